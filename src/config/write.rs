//! Writes what RRC can say of a configuration as TOML, with a comment on each key.

mod procedures;

use std::fmt::Display;

use super::Config;
use super::lte::LteConfig;
use super::nr::{CandidateResources, NrConfig, Pool, Psfch, SsbAllocation, TddPattern};
use crate::time::{CyclicPrefix, Numerology};

/// Where comments start, if the line leaves room.
const COMMENT_COLUMN: usize = 36;
const COMMENT: &str = " # ";

/// A rule of the configuration that a value breaks.
#[derive(Debug, thiserror::Error)]
#[error("pc5 cannot use this {rrc_field}: {problem}\n  help: {help}")]
pub(crate) struct Rejection {
    rrc_field: String,
    problem: String,
    help: String,
}

impl NrConfig {
    /// The TOML for values from outside, which may break any rule, once [`Config::parse`] takes it.
    pub(crate) fn to_checked_toml(&self) -> Result<String, Rejection> {
        let mut toml = Toml::new(&|_, rrc_field| Some(rrc_field.into()));
        toml.config(self);
        let Err(error) = Config::parse(&toml.text, "") else {
            return Ok(toml.text);
        };
        let line = error.line.and_then(|line| toml.text.lines().nth(line - 1));
        let comment = line.and_then(|line| line.split_once(COMMENT));
        Err(Rejection {
            rrc_field: comment.map_or("value", |(_, field)| field).to_owned(),
            problem: error.problem,
            help: error.help,
        })
    }
}

impl Config {
    /// `comment` is asked about each key by its whole name, such as `pool[0].pscch.prbs`.
    pub(crate) fn to_toml(&self, comment: &dyn Fn(&str) -> String) -> String {
        let comment = |key: Option<&str>, _: &str| key.map(comment);
        let mut toml = Toml::new(&comment);
        match self {
            Self::Nr(config) => toml.config(config),
            Self::Lte(config) => toml.lte(config),
        }
        toml.text
    }
}

impl Psfch {
    /// sl-PSFCH-RB-Set: a bit for each PRB of the pool, and for any that is set beyond it.
    pub(crate) fn rb_set(&self, pool_prbs: usize) -> Vec<bool> {
        let bits = pool_prbs.max(self.prbs.last().map_or(0, |last| last + 1));
        (0..bits).map(|prb| self.prbs.contains(&prb)).collect()
    }
}

fn quoted(word: &str) -> String {
    format!("\"{word}\"")
}

fn bitmap(bits: &[bool]) -> String {
    let digits = bits.iter().map(|&bit| if bit { '1' } else { '0' });
    quoted(&digits.collect::<String>())
}

fn list(items: impl IntoIterator<Item = impl Display>) -> String {
    let items: Vec<_> = items.into_iter().map(|item| item.to_string()).collect();
    format!("[{}]", items.join(", "))
}

fn in_thousands(number: u64) -> String {
    match number / 1000 {
        0 => number.to_string(),
        thousands => format!("{}_{:03}", in_thousands(thousands), number % 1000),
    }
}

fn khz(numerology: Numerology) -> u32 {
    numerology.spacing_hz() / 1000
}

fn pattern(pattern: TddPattern) -> String {
    format!(
        "{{ period_ms = {}, uplink_slots = {}, uplink_symbols = {} }}",
        f64::from(pattern.period_us) / 1000.0,
        pattern.uplink_slots,
        pattern.uplink_symbols
    )
}

/// Gives a line's comment from its key, which a table's header lacks, and its RRC field.
type Comment<'a> = &'a dyn Fn(Option<&str>, &str) -> Option<String>;

struct Toml<'a> {
    text: String,
    comment: Comment<'a>,
    /// The whole name of the table that is being written.
    table: String,
    pools: usize,
}

impl<'a> Toml<'a> {
    fn new(comment: Comment<'a>) -> Self {
        Self {
            text: String::new(),
            comment,
            table: String::new(),
            pools: 0,
        }
    }

    fn line(&mut self, text: &str, key: Option<&str>, rrc_field: &str) {
        self.text += &match (self.comment)(key, rrc_field) {
            Some(comment) => format!("{text:COMMENT_COLUMN$}{COMMENT}{comment}\n"),
            None => format!("{text}\n"),
        };
    }

    fn table(&mut self, header: &str, rrc_field: &str) {
        self.pools += usize::from(header == "[[pool]]");
        let pool = format!("pool[{}]", self.pools.saturating_sub(1));
        self.table = header.trim_matches(['[', ']']).replace("pool", &pool);
        self.text.push('\n');
        self.line(header, None, rrc_field);
    }

    fn key(&mut self, key: &str, value: impl Display, rrc_field: &str) {
        let name = format!("{}.{key}", self.table);
        self.line(&format!("{key} = {value}"), Some(&name), rrc_field);
    }

    fn lte(&mut self, config: &LteConfig) {
        self.text += "rat = \"lte\"\n";
        self.table("[carrier]", "SL-V2X-PreconfigFreqInfo");
        let center = in_thousands(config.carrier.center_frequency_hz);
        self.key("center_frequency_hz", center, "carrierFreq");
        self.key("prbs", config.carrier.prbs, "sl-bandwidth");
        if !config.sync_offsets.is_empty() {
            self.table("[sync]", "v2x-CommPreconfigSync");
            self.key(
                "offset_subframes",
                list(&config.sync_offsets),
                "syncOffsetIndicators",
            );
        }
        for pool in &config.pools {
            self.table("[[pool]]", "v2x-CommRxPoolList");
            self.key("start_prb", pool.start_prb, "startRB-Subchannel");
            self.key("subchannel_size", pool.subchannel_size, "sizeSubchannel");
            self.key("subchannels", pool.subchannels, "numSubchannel");
            self.key(
                "adjacent",
                pool.pscch_start_prb.is_none(),
                "adjacencyPSCCH-PSSCH",
            );
            if let Some(start) = pool.pscch_start_prb {
                self.key("pscch_start_prb", start, "startRB-PSCCH-Pool");
            }
            self.key("time_bitmap", bitmap(&pool.time_bitmap), "sl-Subframe");
            if !pool.rules.mode4.transmit {
                self.table("[pool.mode4]", "v2x-CommTxPoolList");
                self.key("transmit", false, "v2x-CommTxPoolList");
            }
        }
    }

    fn config(&mut self, config: &NrConfig) {
        let NrConfig {
            carrier,
            bwp,
            tdd,
            sync,
            pools,
            csi_rs,
            proposals: _,
            procedures,
        } = config;
        self.text += "rat = \"nr\"\n";
        self.table("[carrier]", "sl-SCS-SpecificCarrierList");
        let center = in_thousands(carrier.center_frequency_hz);
        self.key("center_frequency_hz", center, "sl-AbsoluteFrequencyPointA");
        self.key("scs_khz", khz(carrier.numerology), "subcarrierSpacing");
        self.key("prbs", carrier.prbs, "carrierBandwidth");
        if carrier.prefix == CyclicPrefix::Extended {
            self.key("cyclic_prefix", quoted("extended"), "cyclicPrefix");
        }

        self.table("[bwp]", "sl-BWP-Generic");
        self.key("start_prb", bwp.start_prb, "locationAndBandwidth");
        self.key("prbs", bwp.prbs, "locationAndBandwidth");
        self.key("start_symbol", bwp.start_symbol, "sl-StartSymbol");
        self.key("length_symbols", bwp.length_symbols, "sl-LengthSymbols");

        if let Some(tdd) = tdd {
            self.table("[tdd]", "sl-TDD-Configuration");
            self.key(
                "reference_scs_khz",
                khz(tdd.reference),
                "referenceSubcarrierSpacing",
            );
            self.key("pattern1", pattern(tdd.pattern1), "sl-TDD-Configuration");
            if let Some(second) = tdd.pattern2 {
                self.key("pattern2", pattern(second), "sl-TDD-Configuration");
            }
        }
        if let Some(sync) = sync {
            self.table("[sync]", "sl-SSB-TimeAllocation1");
            self.key(
                "ssb_start_prb",
                sync.ssb_start_prb,
                "sl-AbsoluteFrequencySSB",
            );
            self.allocation(sync.first);
            for (header, rrc_field, allocation) in [
                ("[sync.second]", "sl-SSB-TimeAllocation2", sync.second),
                ("[sync.third]", "sl-SSB-TimeAllocation3", sync.third),
            ] {
                if let Some(allocation) = allocation {
                    self.table(header, rrc_field);
                    self.allocation(allocation);
                }
            }
        }
        for pool in pools {
            self.pool(pool);
            self.channels(pool);
            self.pool_rules(&pool.rules);
        }
        if let Some(csi_rs) = csi_rs {
            self.table("[csi_rs]", "sl-CSI-RS-Config");
            self.key("ports", csi_rs.ports, "sl-CSI-RS-FreqAllocation");
            self.key(
                "first_subcarrier",
                csi_rs.first_subcarrier,
                "sl-CSI-RS-FreqAllocation",
            );
            self.key("symbol", csi_rs.symbol, "sl-CSI-RS-FirstSymbol");
        }
        self.procedures(procedures);
    }

    fn allocation(&mut self, times: SsbAllocation) {
        self.key(
            "ssbs_per_period",
            times.ssbs_per_period,
            "sl-NumSSB-WithinPeriod",
        );
        self.key("offset_slots", times.offset_slots, "sl-TimeOffsetSSB");
        self.key("interval_slots", times.interval_slots, "sl-TimeInterval");
    }

    fn pool(&mut self, pool: &Pool) {
        self.table("[[pool]]", "sl-RxPool");
        self.key("start_prb", pool.start_prb, "sl-StartRB-Subchannel");
        self.key("subchannel_size", pool.subchannel_size, "sl-SubchannelSize");
        self.key("subchannels", pool.subchannels, "sl-NumSubchannel");
        self.key("prbs", pool.prbs, "sl-RB-Number");
        self.key("time_bitmap", bitmap(&pool.time_bitmap), "sl-TimeResource");
        if pool.receive_in_all_slots {
            self.key("receive_in_all_slots", true, "sl-TimeResource");
        }
        self.key("x_overhead", pool.x_overhead, "sl-X-Overhead");
        let tables = pool
            .additional_mcs_tables
            .iter()
            .map(|table| quoted(table.name()));
        self.key(
            "additional_mcs_tables",
            list(tables),
            "sl-Additional-MCS-Table",
        );
        self.key(
            "max_reservations",
            pool.max_reservations,
            "sl-MaxNumPerReserve",
        );
        let periods = list(&pool.reservation_periods_ms);
        self.key(
            "reservation_periods_ms",
            periods,
            "sl-ResourceReservePeriodList",
        );
    }

    fn channels(&mut self, pool: &Pool) {
        let Pool {
            pscch,
            pssch,
            psfch,
            ptrs,
            ..
        } = pool;
        self.table("[pool.pscch]", "sl-PSCCH-Config");
        self.key("symbols", pscch.symbols, "sl-TimeResourcePSCCH");
        self.key("prbs", pscch.prbs, "sl-FreqResourcePSCCH");
        self.key(
            "dmrs_scramble_id",
            pscch.dmrs_scramble_id,
            "sl-DMRS-ScrambleID",
        );
        self.key("reserved_bits", pscch.reserved_bits, "sl-NumReservedBits");

        self.table("[pool.pssch]", "sl-PSSCH-Config");
        let (patterns, betas) = (list(&pssch.dmrs_patterns), list(pssch.beta_offset_indices));
        self.key("dmrs_patterns", patterns, "sl-PSSCH-DMRS-TimePatternList");
        self.key("beta_offset_indices", betas, "sl-BetaOffsets2ndSCI");
        let scaling = pssch.scaling_twentieths as f64 / 20.0;
        self.key("scaling", format!("{scaling:?}"), "sl-Scaling");

        if let Some(psfch) = psfch {
            self.table("[pool.psfch]", "sl-PSFCH-Config");
            self.key("period", psfch.period, "sl-PSFCH-Period");
            self.key(
                "rb_set",
                bitmap(&psfch.rb_set(pool.prbs)),
                "sl-PSFCH-RB-Set",
            );
            self.key(
                "cyclic_shift_pairs",
                psfch.cyclic_shift_pairs,
                "sl-NumMuxCS-Pair",
            );
            self.key("min_time_gap", psfch.min_time_gap, "sl-MinTimeGapPSFCH");
            self.key("hop_id", psfch.hop_id, "sl-PSFCH-HopID");
            let candidates = quoted(match psfch.candidate_resources {
                CandidateResources::StartSubchannel => "start-subchannel",
                CandidateResources::AllocatedSubchannels => "allocated-subchannels",
            });
            self.key(
                "candidate_resources",
                candidates,
                "sl-PSFCH-CandidateResourceType",
            );
        }
        if let Some(ptrs) = ptrs {
            self.table("[pool.ptrs]", "sl-PTRS-Config");
            self.key(
                "frequency_density",
                list(ptrs.frequency_density),
                "sl-PTRS-FreqDensity",
            );
            self.key(
                "time_density",
                list(ptrs.time_density),
                "sl-PTRS-TimeDensity",
            );
            self.key("re_offset", ptrs.re_offset, "sl-PTRS-RE-Offset");
        }
    }
}
