//! The settings of the bearers: SDAP, PDCP, RLC and logical channels. Each comment names the field
//! of TS 38.331.

use std::ops::RangeInclusive;
use std::time::Duration;

use super::mac::Zone;
use super::proposals::Proposals;
use super::reader::{Field, Result, Schema, Table};

#[rustfmt::skip]
const KEYS: Schema = &[
    ("layer2", &[
        "broadcast_ids", "push_back_bytes", "reassembly_bytes", "max_peers", "max_senders",
        "block_reordering_ms",
    ]),
    ("bearer", &[
        "casts", "pqis", "default", "lcid", "priority", "prioritised_kbytes_per_s", "bucket_ms",
        "rlc_mode", "rlc_sn_bits", "reassembly_ms", "poll_retransmit_ms", "poll_pdus",
        "poll_kbytes", "max_retransmissions", "status_prohibit_ms", "pdcp_sn_bits", "discard_ms",
        "reordering_ms", "out_of_order_delivery", "sdap_header", "harq_feedback", "range_m",
        "delay_budget_ms", "reservation_period_ms", "queue_bytes",
    ]),
];

/// The logical channels that carry data (TS 38.321 table 6.2.4-1).
pub(crate) const DATA_LCIDS: RangeInclusive<u8> = 4..=19;

/// PQI, priority and delay budget in ms (TS 23.287 table 5.4.4-1).
#[rustfmt::skip]
const STANDARD_PQIS: [(u8, u8, u64); 10] = [
    (21, 3, 20), (22, 4, 50), (23, 3, 100), (55, 3, 10), (56, 6, 20),
    (57, 5, 25), (58, 4, 100), (59, 6, 500), (90, 3, 10), (91, 2, 3),
];
/// The LCIDs of the built-in bearers of [`STANDARD_PQIS`], in that order.
const PQI_LCIDS: RangeInclusive<u8> = 10..=19;

/// `[layer2]` and `[[bearer]]`.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Layer2Config {
    /// Each cast type has exactly one default bearer, and no LCID or PQI twice.
    pub(crate) unicast: Vec<Bearer>,
    pub(crate) groupcast: Vec<Bearer>,
    pub(crate) broadcast: Vec<Bearer>,
    /// The broadcasts to take; `None` is all.
    pub(crate) broadcast_ids: Option<Vec<u32>>,
    pub(crate) push_back_bytes: usize,
    pub(crate) reassembly_bytes: usize,
    pub(crate) max_peers: usize,
    pub(crate) max_senders: usize,
    /// How far HARQ may put blocks out of order.
    pub(crate) block_reordering: Duration,
}

/// One bearer of one cast type. A timer that is `Duration::MAX` never ends.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Bearer {
    /// sl-MappedQoS-Flows.
    pub(crate) pqis: Vec<u8>,
    /// sl-DefaultRB.
    pub(crate) is_default: bool,
    /// sl-LogicalChannelIdentity.
    pub(crate) lcid: u8,
    /// sl-Priority.
    pub(crate) priority: u8,
    /// sl-PrioritisedBitRate; `None` is infinite.
    pub(crate) prioritised_bytes_per_s: Option<usize>,
    /// sl-BucketSizeDuration.
    pub(crate) bucket: Duration,
    /// sl-AM-RLC; `None` is sl-UM-RLC.
    pub(crate) acknowledged: Option<Acknowledged>,
    /// sl-SN-FieldLengthAM or sl-SN-FieldLengthUM.
    pub(crate) rlc_sn_bits: u32,
    /// t-Reassembly.
    pub(crate) reassembly: Duration,
    /// sl-PDCP-SN-Size.
    pub(crate) pdcp_sn_bits: u32,
    /// sl-DiscardTimer. Without it, packets are dropped only from a queue that stands still.
    pub(crate) discard: Option<Duration>,
    /// t-Reordering.
    pub(crate) reordering: Duration,
    /// sl-OutOfOrderDelivery.
    pub(crate) out_of_order_delivery: bool,
    /// sl-SDAP-Header.
    pub(crate) sdap_header: bool,
    /// sl-HARQ-FeedbackEnabled.
    pub(crate) harq_feedback: bool,
    /// Whether `harq_feedback = true` was given. If not, a pool without PSFCH serves it too.
    pub(crate) requires_feedback: bool,
    /// sl-TransRange.
    pub(crate) range_m: Option<u16>,
    /// sl-PacketDelayBudget; see [`Self::budget_of`].
    pub(crate) delay_budget: Duration,
    /// Whether `delay_budget` was given. If not, it is only a target for scheduling.
    pub(crate) is_budget_firm: bool,
    /// One of the pool's sl-ResourceReservePeriodList.
    pub(crate) reservation_period_ms: Option<u16>,
    pub(crate) queue_bytes: usize,
}

/// What only RLC AM has.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Acknowledged {
    /// sl-T-PollRetransmit.
    pub(crate) poll_retransmit: Duration,
    /// sl-PollPDU.
    pub(crate) poll_pdus: usize,
    /// sl-PollByte.
    pub(crate) poll_bytes: usize,
    /// sl-MaxRetxThreshold.
    pub(crate) max_retransmissions: usize,
    /// t-StatusProhibit.
    pub(crate) status_prohibit: Duration,
}

/// sl-CastType.
#[derive(Clone, Copy, PartialEq)]
enum Cast {
    Unicast,
    Groupcast,
    Broadcast,
}

const CASTS: [(&str, Cast); 3] = [
    ("unicast", Cast::Unicast),
    ("groupcast", Cast::Groupcast),
    ("broadcast", Cast::Broadcast),
];

impl Default for Layer2Config {
    fn default() -> Self {
        Self {
            unicast: vec![Bearer::usual(Cast::Unicast)],
            groupcast: vec![Bearer::usual(Cast::Groupcast)],
            broadcast: vec![Bearer::usual(Cast::Broadcast)],
            broadcast_ids: None,
            push_back_bytes: 300_000,
            reassembly_bytes: 32_000_000,
            max_peers: 256,
            max_senders: 1024,
            block_reordering: Duration::from_millis(50),
        }
    }
}

impl Layer2Config {
    /// Adds a logical channel for each standard PQI that no bearer lists, so that its packets have
    /// the PQI's priority and overtake less urgent ones. Its LCID and headers are fixed, so that a
    /// unicast peer needs no table for it. Where a bearer has that LCID, the default one serves.
    pub(crate) fn with_pqi_bearers(mut self) -> Self {
        for (bearers, rlc_sn_bits) in [
            (&mut self.unicast, 12),
            (&mut self.groupcast, 6),
            (&mut self.broadcast, 6),
        ] {
            for ((pqi, priority, _), lcid) in STANDARD_PQIS.into_iter().zip(PQI_LCIDS) {
                let is_free = |it: &Bearer| it.lcid != lcid && !it.pqis.contains(&pqi);
                if let Some(default) = bearers.iter().find(|it| it.is_default)
                    && bearers.iter().all(is_free)
                {
                    bearers.push(Bearer {
                        pqis: vec![pqi],
                        is_default: false,
                        lcid,
                        priority,
                        is_budget_firm: false,
                        // AM would repeat a packet, and in-order delivery hold it, past its budget.
                        acknowledged: None,
                        reordering: Bearer::RECEIVE_TIMER,
                        out_of_order_delivery: true,
                        sdap_header: false,
                        rlc_sn_bits,
                        pdcp_sn_bits: 12,
                        ..default.clone()
                    });
                }
            }
        }
        self
    }

    pub(super) fn read(root: &Table, proposals: &Proposals) -> Result<Self> {
        let (root, mut config) = (root.with_schema(KEYS), Self::default());
        if let Some(table) = root.optional("layer2", Field::table)? {
            let count = |key, range, usual| or(&table, key, usual, |field| field.integer(range));
            let ids = |field: Field| field.list(0..=64, "a list of up to 64 IDs", layer2_id);
            config = Self {
                broadcast_ids: table.optional("broadcast_ids", ids)?,
                push_back_bytes: count("push_back_bytes", 1..=8_000_000, config.push_back_bytes)?,
                reassembly_bytes: count(
                    "reassembly_bytes",
                    5_000_000..=1_000_000_000,
                    config.reassembly_bytes,
                )?,
                max_peers: count("max_peers", 1..=4096, config.max_peers)?,
                max_senders: count("max_senders", 1..=65_536, config.max_senders)?,
                block_reordering: or(
                    &table,
                    "block_reordering_ms",
                    config.block_reordering,
                    |f| millis(f, 0..=1000),
                )?,
                ..config
            };
        }
        let tables = root.field("bearer");
        if tables.is_given() {
            config.unicast = bearers(tables, Cast::Unicast, proposals)?;
            config.groupcast = bearers(tables, Cast::Groupcast, proposals)?;
            config.broadcast = bearers(tables, Cast::Broadcast, proposals)?;
        }
        Ok(config)
    }
}

/// The bearers that serve `cast`, with the built-in one if none of them is the default.
fn bearers(tables: Field, cast: Cast, proposals: &Proposals) -> Result<Vec<Bearer>> {
    let name = CASTS[cast as usize].0;
    let free_lcid = |bearers: &[Bearer]| {
        let is_free = |lcid: &u8| bearers.iter().all(|bearer| bearer.lcid != *lcid);
        DATA_LCIDS.into_iter().find(is_free).ok_or_else(|| {
            let problem = format!("leaves no LCID for another {name} bearer");
            tables.error(problem, "use at most 16, one of them with default = true")
        })
    };
    let mut bearers: Vec<Bearer> = Vec::new();
    tables.tables(3 * DATA_LCIDS.len(), |table| {
        let allowed = "a list of one or more of \"unicast\", \"groupcast\" and \"broadcast\"";
        let casts = |field: Field| field.list(1..=3, allowed, |item| item.word(&CASTS));
        if (table.optional("casts", casts)?).is_some_and(|casts| !casts.contains(&cast)) {
            return Ok(());
        }
        let new = Bearer::read(table, cast, free_lcid(&bearers)?, proposals)?;
        for earlier in &bearers {
            let (key, help) = if earlier.lcid == new.lcid {
                ("lcid", "give each bearer of a cast type its own LCID")
            } else if earlier.pqis.iter().any(|pqi| new.pqis.contains(pqi)) {
                ("pqis", "map each PQI to one bearer of a cast type")
            } else if earlier.is_default && new.is_default {
                (
                    "default",
                    "keep one default; a bearer with no `pqis` is one",
                )
            } else {
                continue;
            };
            let problem = format!("clashes with an earlier {name} bearer");
            return Err(table.field(key).error(problem, help));
        }
        bearers.push(new);
        Ok(())
    })?;
    if !bearers.iter().any(|bearer| bearer.is_default) {
        bearers.push(Bearer {
            lcid: free_lcid(&bearers)?,
            ..Bearer::usual(cast)
        });
    }
    Ok(bearers)
}

impl Acknowledged {
    const USUAL: Self = Self {
        // The receiver may hold its answer back for t-Reassembly.
        poll_retransmit: Duration::from_millis(120),
        poll_pdus: 256,
        poll_bytes: 500_000,
        max_retransmissions: 32,
        // Longer than a round trip, so that a report does not ask again for what is on its way.
        status_prohibit: Duration::from_millis(50),
    };

    fn read(table: &Table) -> Result<Self> {
        let usual = Self::USUAL;
        let time = |key, range, usual| or(table, key, usual, |field| millis(field, range));
        let count = |key, range, unit: usize, usual| {
            or(table, key, usual, |field| {
                Ok(or_infinite(field, range)?.map_or(usize::MAX, |count| count * unit))
            })
        };
        let poll_retransmit = time("poll_retransmit_ms", 1..=4000, usual.poll_retransmit)?;
        // A report that is held back must still come before the poll is repeated.
        let status_prohibit = usual.status_prohibit.min(poll_retransmit / 2);
        Ok(Self {
            poll_retransmit,
            poll_pdus: count("poll_pdus", 4..=65_536, 1, usual.poll_pdus)?,
            poll_bytes: count("poll_kbytes", 1..=40_000, 1000, usual.poll_bytes)?,
            max_retransmissions: or(
                table,
                "max_retransmissions",
                usual.max_retransmissions,
                |f| f.one_of(&[1, 2, 3, 4, 6, 8, 16, 32]),
            )?,
            status_prohibit: time("status_prohibit_ms", 0..=2400, status_prohibit)?,
        })
    }
}

impl Bearer {
    /// sl-PQFI has 6 bits, and one value is for all other flows.
    pub(crate) const MAX_PQIS: usize = 62;
    /// t-Reassembly and t-Reordering, which the standard leaves to the receiver.
    pub(crate) const RECEIVE_TIMER: Duration = Duration::from_millis(100);

    /// The delay budget that a packet has of its own: the bearer's, or else that of its PQI.
    pub(crate) fn budget_of(&self, pqi: Option<u8>) -> Option<Duration> {
        let standard = STANDARD_PQIS.iter().find(|row| Some(row.0) == pqi);
        (self.is_budget_firm.then_some(self.delay_budget))
            .or(standard.map(|row| Duration::from_millis(row.2)))
    }

    fn usual(cast: Cast) -> Self {
        let is_unicast = cast == Cast::Unicast;
        Self {
            pqis: Vec::new(),
            is_default: true,
            lcid: *DATA_LCIDS.start(),
            priority: 4,
            prioritised_bytes_per_s: None,
            bucket: Duration::from_millis(100),
            acknowledged: is_unicast.then_some(Acknowledged::USUAL),
            rlc_sn_bits: if is_unicast { 18 } else { 6 },
            reassembly: Self::RECEIVE_TIMER,
            pdcp_sn_bits: if is_unicast { 18 } else { 12 },
            discard: None,
            // AM fills every gap or fails the link, so giving up sooner only loses packets.
            reordering: Duration::MAX,
            out_of_order_delivery: false,
            sdap_header: false,
            harq_feedback: cast != Cast::Broadcast,
            requires_feedback: false,
            range_m: None,
            delay_budget: Duration::from_millis(50),
            is_budget_firm: false,
            reservation_period_ms: None,
            queue_bytes: 1_000_000,
        }
    }

    fn read(table: &Table, cast: Cast, lcid: u8, proposals: &Proposals) -> Result<Self> {
        let usual = Self::usual(cast);
        let flag = |key, usual| or(table, key, usual, Field::boolean);
        let time = |key, range, usual| or(table, key, usual, |field| millis(field, range));
        let small = |key, range, usual| or(table, key, usual, |f| Ok(f.integer(range)? as u8));
        let endless = |key, range| {
            table.optional(key, |field| {
                let ms = or_infinite(field, range)?;
                Ok(ms.map_or(Duration::MAX, |ms| Duration::from_millis(ms as u64)))
            })
        };
        let modes = [("am", true), ("um", false)];
        let is_am = or(table, "rlc_mode", cast == Cast::Unicast, |f| f.word(&modes))?;
        refuse_misplaced(table, cast, is_am)?;
        // The last of each is the usual one. TS 38.331 9.1.1.5 fixes those of a group.
        let (rlc_sizes, pdcp_sizes): (&[usize], &[usize]) = match cast {
            Cast::Unicast if is_am => (&[12, 18], &[12, 18]),
            Cast::Unicast => (&[6, 12], &[12, 18]),
            _ => (&[6], &[12]),
        };
        let bits = |key, sizes: &[usize]| {
            or(table, key, sizes[sizes.len() - 1], |f| f.one_of(sizes)).map(|bits| bits as u32)
        };
        let pqis = or(table, "pqis", Vec::new(), |field| {
            let pqi = |item: Field| Ok(item.integer(0..=255)? as u8);
            field.list(
                0..=Self::MAX_PQIS,
                "a list of up to 62 PQIs, such as [21, 55]",
                pqi,
            )
        })?;
        let standard = || STANDARD_PQIS.iter().filter(|row| pqis.contains(&row.0));
        let priority = standard().map(|row| row.1).min();
        let budget = standard().map(|row| Duration::from_millis(row.2)).min();
        Ok(Self {
            is_default: flag("default", pqis.is_empty())?,
            lcid: small("lcid", 4..=19, lcid)?,
            priority: small("priority", 1..=8, priority.unwrap_or(usual.priority))?,
            prioritised_bytes_per_s: or(table, "prioritised_kbytes_per_s", None, |field| {
                Ok(or_infinite(field, 0..=65_536)?.map(|kbytes| kbytes * 1000))
            })?,
            bucket: time("bucket_ms", 5..=1000, usual.bucket)?,
            acknowledged: is_am.then(|| Acknowledged::read(table)).transpose()?,
            rlc_sn_bits: bits("rlc_sn_bits", rlc_sizes)?,
            reassembly: time("reassembly_ms", 0..=10_000, usual.reassembly)?,
            pdcp_sn_bits: bits("pdcp_sn_bits", pdcp_sizes)?,
            discard: endless("discard_ms", 1..=600_000)?,
            reordering: match endless("reordering_ms", 0..=10_000)? {
                Some(given) => given,
                None if is_am || cast != Cast::Unicast => usual.reordering,
                None => Self::RECEIVE_TIMER,
            },
            out_of_order_delivery: flag("out_of_order_delivery", usual.out_of_order_delivery)?,
            sdap_header: flag("sdap_header", usual.sdap_header)?,
            harq_feedback: flag("harq_feedback", usual.harq_feedback)?,
            requires_feedback: flag("harq_feedback", false)?,
            range_m: table.optional("range_m", |field| match proposals.fixed_ranges {
                // A sender rounds up to the next of the fixed ones.
                true => Ok(field.integer(1..=1000)? as u16),
                false => Ok(field.one_of(&Zone::RANGES_M)? as u16),
            })?,
            delay_budget: time(
                "delay_budget_ms",
                1..=10_000,
                budget.unwrap_or(usual.delay_budget),
            )?,
            is_budget_firm: table.field("delay_budget_ms").is_given(),
            reservation_period_ms: table.optional("reservation_period_ms", |field| {
                Ok(field.integer(1..=1000)? as u16)
            })?,
            queue_bytes: or(table, "queue_bytes", usual.queue_bytes, |field| {
                field.integer(10_000..=16_000_000)
            })?,
            pqis,
        })
    }
}

/// Refuses the keys that would have no effect on this kind of bearer.
fn refuse_misplaced(table: &Table, cast: Cast, is_am: bool) -> Result<()> {
    let refuse = |is_wrong: bool, keys: &[&'static str], problem: &str, help: &str| {
        let mut fields = keys.iter().map(|key| table.field(key));
        match fields.find(|field| is_wrong && field.is_given()) {
            Some(field) => Err(field.error(problem, format!("remove it, or use {help}"))),
            None => Ok(()),
        }
    };
    #[rustfmt::skip]
    let am_keys = [
        "poll_retransmit_ms", "poll_pdus", "poll_kbytes", "max_retransmissions",
        "status_prohibit_ms",
    ];
    let is_group = cast != Cast::Unicast;
    let unicast = |is_wrong: bool, keys: &[&'static str]| {
        let help = "casts = [\"unicast\"]";
        refuse(is_group && is_wrong, keys, "is only for unicast", help)
    };
    unicast(is_am, &["rlc_mode"])?;
    unicast(true, &am_keys)?;
    unicast(true, &["reordering_ms", "out_of_order_delivery"])?;
    unicast(
        or(table, "sdap_header", false, Field::boolean)?,
        &["sdap_header"],
    )?;
    refuse(!is_am, &am_keys, "is only for RLC AM", "rlc_mode = \"am\"")?;
    refuse(
        cast != Cast::Groupcast,
        &["range_m"],
        "is only for groupcast",
        "casts = [\"groupcast\"]",
    )?;
    refuse(
        cast == Cast::Broadcast && or(table, "harq_feedback", false, Field::boolean)?,
        &["harq_feedback"],
        "is not possible for broadcast",
        "casts = [\"unicast\", \"groupcast\"]",
    )
}

/// The value of `key`, or `usual` if it is left out.
fn or<'t, T>(
    table: &'t Table,
    key: &'static str,
    usual: T,
    read: impl FnOnce(Field<'t>) -> Result<T>,
) -> Result<T> {
    Ok(table.optional(key, read)?.unwrap_or(usual))
}

pub(super) fn millis(field: Field, range: RangeInclusive<usize>) -> Result<Duration> {
    Ok(Duration::from_millis(field.integer(range)? as u64))
}

/// `None` is "infinite".
fn or_infinite(field: Field, range: RangeInclusive<usize>) -> Result<Option<usize>> {
    let (least, most) = (range.start(), range.end());
    let allowed = format!("a whole number from {least} to {most}, or \"infinite\"");
    (field.word(&[("infinite", None)]))
        .or_else(|_| (field.integer_where(&allowed, |n| range.contains(&n))).map(Some))
}

/// Up to six hex digits, with or without `0x`.
pub(crate) fn parse_layer2_id(text: &str) -> Option<u32> {
    let digits = text.strip_prefix("0x").or(text.strip_prefix("0X"));
    let id = u32::from_str_radix(digits.unwrap_or(text), 16).ok();
    id.filter(|&id| id < 1 << 24)
}

pub(super) fn layer2_id(field: Field) -> Result<u32> {
    let allowed = "up to six hex digits in quotes, such as \"ffffff\"";
    let text = field.string(allowed)?;
    parse_layer2_id(text)
        .ok_or_else(|| field.error("is not a layer-2 ID", format!("use {allowed}")))
}
