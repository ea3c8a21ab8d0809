//! The running radio as the control plane sees it.

use std::sync::{Arc, Mutex};

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};

use super::metrics;
use crate::analysis::Tally;
use crate::analysis::rounded;
use crate::config::Config;
use crate::control::{Applied, Fix, Metric, Refusal, Transceiver};
use crate::logging::Trigger;
use crate::nr::Plan;
use crate::radio::Incident;
use crate::runtime::{CellTiming, Count, PipelineShared, StageKind, lock};
use crate::stack::Layer2Id;
use crate::stack::sync::{Choice, Source};
use crate::stack::ue::physical_layer;
use crate::stack::ue::{self, FixedGrant};
use crate::time::{FRAMES_PER_CYCLE, Slot};

/// The largest N_TA of TS 38.213 4.2.
const MAX_TIMING_ADVANCE_TC: u32 = 3846 * 16 * 64;

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
enum CellKind {
    Gnb,
    Enb,
}

/// A cell's timing as the API takes it.
#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct NetworkReference {
    #[serde(default)]
    sfn: u16,
    /// Where that frame begins: in our samples, or else by our clock.
    #[serde(skip_serializing_if = "Option::is_none")]
    sample: Option<i64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    unix_ns: Option<i64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    kind: Option<CellKind>,
    #[serde(skip_serializing_if = "Option::is_none")]
    timing_advance_tc: Option<u32>,
    #[serde(default)]
    cfo_hz: f32,
}

pub(super) struct Cockpit {
    pub(super) shared: PipelineShared,
    pub(super) config: Mutex<Config>,
    /// Held through a change, so that a grant and the pools are checked against each other.
    grant: Mutex<Option<FixedGrant>>,
    shown_grant: Mutex<Value>,
    network: Mutex<Option<NetworkReference>>,
    fix: Mutex<Option<Fix>>,
    pub(super) tally: Mutex<Tally>,
    /// The share of the latest second of air time that each of [`StageKind::TIMED`] worked.
    pub(super) loads: Mutex<[f64; StageKind::TIMED.len()]>,
    /// What the page calls the run, and what it shows.
    pub(super) name: String,
    pub(super) view: Mutex<Value>,
    pub(super) trigger: Option<Arc<Trigger>>,
    own: Option<Layer2Id>,
    transmits: bool,
    has_script: bool,
}

impl Cockpit {
    pub(super) fn new(
        shared: PipelineShared,
        config: Config,
        own: Option<Layer2Id>,
        transmits: bool,
        has_script: bool,
    ) -> Self {
        Self {
            shared,
            config: Mutex::new(config),
            grant: Mutex::default(),
            shown_grant: Mutex::default(),
            network: Mutex::default(),
            fix: Mutex::default(),
            tally: Mutex::default(),
            loads: Mutex::default(),
            name: String::new(),
            view: Mutex::default(),
            trigger: None,
            own,
            transmits,
            has_script,
        }
    }

    /// Each with its name and its meaning. The radio's incidents are apart.
    pub(super) fn counters(&self) -> Vec<(&'static str, &'static str, u64)> {
        let meters = &self.shared.meters;
        let mut all = vec![(
            "samples",
            "The radio's samples, lost ones included",
            self.shared.samples(),
        )];
        all.extend(
            Count::ALL
                .iter()
                .map(|&(count, name, help)| (name, help, meters.get(count))),
        );
        all.extend(lock(&self.tally).counters());
        all.extend(&lock(&self.shared.stack).counters);
        all
    }

    /// What a `sync` event and the status say of the reference.
    pub(super) fn describe(&self, choice: Choice, cfo_hz: f32) -> Map<String, Value> {
        let mut fields = Map::new();
        let mut add = |key: &str, value: Value| {
            if !value.is_null() {
                fields.insert(key.into(), value);
            }
        };
        add("source", choice.source.name().into());
        add("reason", json!(choice.reason));
        add("holdover", choice.holdover.into());
        add("priority_group", choice.group.into());
        if let Source::Radio(announcer) = choice.source {
            add("slss_id", announcer.ssb.slss_id.into());
            add("in_coverage", announcer.ssb.in_coverage.into());
            add(
                "allocation",
                announcer.allocation.map(|index| index + 1).into(),
            );
        }
        // Without calibration the stack's dBm only count from the noise floor.
        let rsrp_dbm = choice
            .rsrp_dbm
            .filter(|_| self.shared.health.rx_full_scale_dbm.get().is_some());
        add("rsrp_dbm", rsrp_dbm.map(|dbm| rounded(dbm, 1)).into());
        add("sends_slss_id", choice.sends_slss_id.into());
        add("cfo_hz", rounded(cfo_hz, 0).into());
        fields
    }

    pub(super) fn fix(&self) -> Option<Fix> {
        *lock(&self.fix)
    }

    fn plan(&self) -> Option<Plan> {
        let config = lock(&self.config).nr().cloned();
        config.map(|config| Plan::new(config, self.shared.params.rates.timing.fft_size))
    }

    fn locate(&self, reference: NetworkReference) -> Result<CellTiming, Refusal> {
        let invalid = |text: &str| Err(Refusal::Invalid(text.into()));
        let (params, clock) = (self.shared.params, self.shared.status().clock);
        let sample = match (reference.sample, reference.unix_ns, clock) {
            (Some(sample), None, _) => sample as f64,
            (None, Some(ns), Some(clock)) => {
                clock.sample as f64
                    + ns.saturating_sub(clock.unix_ns) as f64 * 1e-9 * params.rates.radio_hz
            }
            (None, Some(_), None) => {
                return invalid("this radio has no clock for `unix_ns`; give `sample`");
            }
            _ => return invalid("give one of `sample` and `unix_ns`: where the frame begins"),
        };
        if usize::from(reference.sfn) >= FRAMES_PER_CYCLE {
            return invalid("`sfn` must be from 0 to 1023");
        }
        if reference.cfo_hz.abs() > params.max_cfo_hz {
            return invalid("`cfo_hz` is beyond --max-cfo");
        }
        if (sample - self.shared.samples() as f64).abs() > 86_400.0 * params.rates.radio_hz {
            return invalid("that frame is over a day away; `unix_ns` counts nanoseconds");
        }
        if reference.timing_advance_tc > Some(MAX_TIMING_ADVANCE_TC) {
            return invalid("`timing_advance_tc` must be at most 3938304, which is 2 ms");
        }
        if reference.kind.is_none() && lock(&self.config).proposals().enb_gnb_offset_us != 0 {
            return invalid("proposals.enb_gnb_offset_us needs a `kind`: \"enb\" or \"gnb\"");
        }
        Ok(CellTiming {
            is_enb: reference.kind == Some(CellKind::Enb),
            timing_advance_tc: reference.timing_advance_tc.unwrap_or(0),
            frame: reference.sfn,
            sample,
            cfo_hz: reference.cfo_hz,
        })
    }
}

fn parse<T: serde::de::DeserializeOwned>(value: Value) -> Result<Option<T>, Refusal> {
    serde_path_to_error::deserialize(value).map_err(|error| Refusal::Invalid(error.to_string()))
}

/// Whether two configurations are alike but for their pools.
fn differ_in_pools_alone(running: &Config, new: &Config) -> bool {
    let mut with_new_pools = running.clone();
    match (&mut with_new_pools, new) {
        (Config::Nr(old), Config::Nr(new)) => old.pools.clone_from(&new.pools),
        (Config::Lte(old), Config::Lte(new)) => old.pools.clone_from(&new.pools),
        _ => {}
    }
    with_new_pools == *new
}

impl Transceiver for Cockpit {
    fn status(&self) -> Value {
        let (status, health) = (self.shared.status(), &self.shared.health);
        let (rates, fix) = (self.shared.params.rates, *lock(&self.fix));
        let numerology = rates.timing.numerology;
        let sync = status.choice.map(|choice| {
            let mut sync = self.describe(choice, status.cfo_hz);
            sync.insert("drift_ppm".into(), rounded(status.drift_ppm, 2).into());
            sync.insert("timings".into(), status.timings.into());
            sync
        });
        let counters = self
            .counters()
            .into_iter()
            .map(|(name, _, value)| (name, value));
        let incidents = Incident::ALL.map(|incident| (incident.name(), health.count(incident)));
        let (pools, busy_ratios) = (
            lock(&self.config).pool_count(),
            lock(&self.shared.stack).busy_ratios,
        );
        let busy_ratios: Vec<_> = busy_ratios[..pools]
            .iter()
            .map(|ratio| ratio.map(|it| rounded(it, 3)))
            .collect();
        let decibels = |db: Option<f32>| db.map(|db| rounded(db, 1));
        let full_scale_dbm = health.rx_full_scale_dbm.get();
        json!({
            "synchronized": status.slot.is_some(),
            "sync_source": match (status.choice, status.slot) {
                (Some(choice), _) => choice.source.name(),
                (None, Some(_)) => "recording",
                (None, None) => "none",
            },
            "dfn": status.slot.and_then(|number| number.certain()).map(|slot| slot.dfn(numerology)),
            "slot": status.slot.map(|number| number.slot.in_frame(numerology)),
            "sync": sync,
            "l2_id": self.own,
            "transmits": self.transmits,
            "sample_rate_hz": rates.radio_hz,
            "levels": {
                "calibrated": full_scale_dbm.is_some(),
                "noise_dbfs": decibels(status.noise_dbfs),
                "noise_dbm": decibels(status.noise_dbfs.zip(full_scale_dbm).map(|(a, b)| a + b)),
                "rx_gain_db": decibels(health.rx_gain_db.get()),
            },
            "gnss": {
                "gives_timing": status.clock.is_some_and(|clock| clock.disciplined),
                "source": fix.map(|fix| fix.source),
                "position": fix.and_then(|fix| fix.position),
                "unix_ms": fix.and_then(|fix| fix.unix_ms),
                "leap_seconds": fix.and_then(|fix| fix.leap_seconds),
            },
            "channel_busy_ratio": busy_ratios,
            "counters": counters.chain(incidents).map(|(name, value)| (name.to_owned(), value.into())).collect::<Map<_, _>>(),
        })
    }

    fn view(&self) -> Value {
        lock(&self.view).clone()
    }

    fn take_snapshot(&self) -> Result<String, Refusal> {
        let no_memory = "this radio keeps no IQ in memory\n  help: start it with --log DIR and --snapshot-seconds";
        let trigger = self
            .trigger
            .as_ref()
            .ok_or(Refusal::Conflict(no_memory.into()))?;
        let path = trigger.pull("api").ok_or(Refusal::Unavailable(
            "another snapshot is being saved".into(),
        ))?;
        Ok(path.display().to_string())
    }

    fn metrics(&self, add: &mut dyn FnMut(Metric)) {
        metrics::list(self, add);
    }

    fn reconfigure(&self, config: Config, at: Option<(u16, u8)>) -> Result<Applied, Refusal> {
        let conflict = |text: String| Err(Refusal::Conflict(text));
        let (grant, rates) = (lock(&self.grant), self.shared.params.rates);
        let numerology = rates.timing.numerology;
        if !differ_in_pools_alone(&lock(&self.config), &config) {
            return conflict(
                "only the pools can change while the radio runs; restart it for the other tables"
                    .into(),
            );
        }
        if self.has_script {
            return conflict(
                "the pools cannot change under --script, whose events were checked for them".into(),
            );
        }
        let last_slot = numerology.slots_per_frame() - 1;
        if at.is_some_and(|(dfn, slot)| {
            usize::from(dfn) >= FRAMES_PER_CYCLE || usize::from(slot) > last_slot
        }) {
            return Err(Refusal::Invalid(format!(
                "`at` must be from 0:0 to 1023:{last_slot}"
            )));
        }
        if at.is_some()
            && self
                .shared
                .status()
                .slot
                .and_then(|number| number.certain())
                .is_none()
        {
            return Err(Refusal::Unavailable(
                "`at` names a slot, but the radio has no DFN yet".into(),
            ));
        }
        let (phy, plan) = physical_layer(&config, rates.timing.fft_size);
        if let (Some(grant), ue::Plan::Nr(plan)) = (&*grant, &plan)
            && let Err(problem) = grant.check(plan)
        {
            return conflict(format!(
                "the fixed grant would not fit ({problem}); delete it first"
            ));
        }
        let at = at.map(|(dfn, slot)| Slot::at(dfn, slot, numerology));
        let first = self.shared.reconfigure(&config, &*phy, plan, at);
        let first = first.map_err(|ended| Refusal::Unavailable(ended.to_string()))?;
        *lock(&self.config) = config;
        Ok(Applied {
            dfn: first.map(|slot| slot.dfn(numerology)),
            slot: first.map(|slot| slot.in_frame(numerology)),
        })
    }

    fn grant(&self) -> Value {
        lock(&self.shown_grant).clone()
    }

    fn set_grant(&self, grant: Value) -> Result<(), Refusal> {
        let (new, mut current) = (parse::<FixedGrant>(grant)?, lock(&self.grant));
        if let Some(new) = &new {
            let plan = self
                .plan()
                .ok_or_else(|| Refusal::Conflict("a fixed grant is for NR".into()))?;
            new.check(&plan).map_err(Refusal::Invalid)?;
        }
        *lock(&self.shown_grant) = json!(new);
        current.clone_from(&new);
        self.shared.grant.post(new);
        Ok(())
    }

    fn network_reference(&self) -> Value {
        json!(*lock(&self.network))
    }

    fn set_network_reference(&self, reference: Value) -> Result<(), Refusal> {
        let (new, mut current) = (parse::<NetworkReference>(reference)?, lock(&self.network));
        let rules = lock(&self.config).timing_rules();
        if new.is_some() && Source::Cell.group(&rules).is_none() {
            return Err(Refusal::Conflict(
                "this configuration takes no cell as its reference; set timing.cell_as_reference \
                 = true or timing.priority = \"cell\""
                    .into(),
            ));
        }
        self.shared
            .cell
            .post(new.map(|new| self.locate(new)).transpose()?);
        *current = new;
        Ok(())
    }

    fn set_fix(&self, fix: Option<Fix>) {
        let had_one = std::mem::replace(&mut *lock(&self.fix), fix).is_some();
        let has_pulse = self
            .shared
            .status()
            .clock
            .is_some_and(|clock| clock.disciplined);
        if let Some(Fix {
            source: source @ ("gpsd" | "nmea"),
            ..
        }) = fix.filter(|_| !had_one && !has_pulse)
        {
            tracing::info!(
                "{source} gives position and UTC; without a PPS at the board it is no timing \
                 reference, and slot timing comes from S-SSB or SLSS"
            );
        }
        self.shared.position.post(fix.and_then(|fix| fix.position));
    }

    fn count_dropped(&self, packets: u64) {
        self.shared.meters.add(Count::InputDropped, packets);
    }

    fn take_board_nmea(&self) -> Vec<String> {
        std::mem::take(&mut lock(&self.shared.health.nmea))
    }
}
