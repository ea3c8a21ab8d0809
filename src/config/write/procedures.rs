//! Writes the settings of the procedures that RRC carries. Those of a pool, of the timing and of the
//! MAC are left out where they have their defaults.

use std::fmt::Display;
use std::time::Duration;

use super::{Toml, list, quoted};
use crate::config::layer2::{Bearer, Layer2Config};
use crate::config::mac::{Limit, MacConfig, PoolRules, Ranges, Window};
use crate::config::nr::Procedures;
use crate::config::timing::{SyncPriority, TimingRules};

/// A key, its value if it is to be written, and its RRC field.
type Entry = (&'static str, Option<String>, &'static str);

fn changed<T: PartialEq + Display>(value: T, usual: T) -> Option<String> {
    (value != usual).then(|| value.to_string())
}

fn given(value: Option<impl Display>) -> Option<String> {
    value.map(|value| value.to_string())
}

/// A list, or the one value that stands for all its items.
fn each<T: PartialEq + Display>(values: &[T]) -> String {
    match values {
        [first, rest @ ..] if rest.iter().all(|other| other == first) => first.to_string(),
        _ => list(values),
    }
}

fn or_infinite(value: Option<impl Display>) -> String {
    given(value).unwrap_or_else(|| quoted("infinite"))
}

#[rustfmt::skip]
fn ranges(Ranges { mcs, subchannels }: Ranges) -> [Entry; 4] {
    let any = Ranges::ANY;
    [
        ("min_mcs", changed(mcs.0, any.mcs.0), "sl-MinMCS-PSSCH"),
        ("max_mcs", changed(mcs.1, any.mcs.1), "sl-MaxMCS-PSSCH"),
        ("min_subchannels", changed(subchannels.0, any.subchannels.0), "sl-MinSubChannelNumPSSCH"),
        ("max_subchannels", changed(subchannels.1, any.subchannels.1), "sl-MaxSubchannelNumPSSCH"),
    ]
}

#[rustfmt::skip]
impl Toml<'_> {
    fn entries(&mut self, entries: &[Entry]) {
        for (key, value, rrc_field) in entries {
            if let Some(value) = value {
                self.key(key, value, rrc_field);
            }
        }
    }

    /// Writes a table unless it would be empty.
    fn section(&mut self, header: &str, rrc_field: &str, entries: &[Entry]) {
        if entries.iter().any(|entry| entry.1.is_some()) {
            self.table(header, rrc_field);
            self.entries(entries);
        }
    }

    pub(super) fn pool_rules(&mut self, rules: &PoolRules) {
        let (PoolRules { mode2, power, congestion, zone }, usual) = (rules, PoolRules::default());
        let level = mode2.preemption_below_priority;
        let [windows, percentages, thresholds] = [
            changed(each(&mode2.selection_window_ms), each(&usual.mode2.selection_window_ms)),
            changed(each(&mode2.min_candidates_percent), each(&usual.mode2.min_candidates_percent)),
            changed(each(&mode2.rsrp_threshold_dbm), each(&usual.mode2.rsrp_threshold_dbm)),
        ];
        let sensing_ms = changed(mode2.sensing_window_ms, usual.mode2.sensing_window_ms);
        let keep = changed(mode2.keep_probability, usual.mode2.keep_probability);
        self.section("[pool.mode2]", "sl-UE-SelectedConfigRP", &[
            ("transmit", changed(mode2.transmit, true), "sl-TxPoolSelectedNormal"),
            ("sensing_window_ms", sensing_ms, "sl-SensingWindow"),
            ("selection_window_ms", windows, "sl-SelectionWindowList"),
            ("rsrp_threshold_dbm", thresholds, "sl-Thres-RSRP-List"),
            ("min_candidates_percent", percentages, "sl-TxPercentageList"),
            ("keep_probability", keep, "sl-ProbResourceKeep"),
            ("reselect_after", given(mode2.reselect_after), "sl-ReselectAfter"),
            ("preemption", changed(level > 1, false), "sl-PreemptionEnable"),
            ("preemption_below_priority", given((2..=8).find(|&it| it == level)), "sl-PreemptionEnable"),
        ]);
        let filter = changed(power.filter_coefficient, usual.power.filter_coefficient);
        self.section("[pool.power]", "sl-PowerControl", &[
            ("max_dbm", given(power.max_dbm), "sl-MaxTransPower"),
            ("p0_dbm", given(power.p0_dbm), "sl-P0-PSSCH-PSCCH"),
            ("alpha", changed(power.alpha, usual.power.alpha), "sl-Alpha-PSSCH-PSCCH"),
            ("filter_coefficient", filter, "sl-FilterCoefficient"),
        ]);
        let slots = |window, text| (window == Window::Slots).then(|| quoted(text));
        let busy = changed(congestion.rssi_threshold_dbm, usual.congestion.rssi_threshold_dbm);
        self.section("[pool.congestion]", "sl-CBR-PriorityTxConfigList", &[
            ("limits", changed(congestion.limits, true), "sl-CBR-PriorityTxConfigList"),
            ("rssi_threshold_dbm", busy, "sl-ThreshS-RSSI-CBR"),
            ("cbr_window", slots(congestion.cbr_window, "100 slots"), "sl-TimeWindowSizeCBR"),
            ("cr_window", slots(congestion.cr_window, "1000 slots"), "sl-TimeWindowSizeCR"),
            ("default_cbr", changed(congestion.default_cbr, 0.0), "sl-DefaultTxConfigIndex"),
        ]);
        if *zone != usual.zone {
            self.table("[pool.zone]", "sl-ZoneConfigMCR-List");
            self.key("ranges_m", list(zone.0.iter().map(|it| it.range_m)), "sl-TransRange");
            self.key("lengths_m", list(zone.0.iter().map(|it| it.length_m)), "sl-ZoneLength");
        }
    }

    pub(super) fn procedures(&mut self, procedures: &Procedures) {
        self.timing(&procedures.timing);
        self.mac(&procedures.mac);
        let layer2 = &procedures.layer2;
        if *layer2 != Layer2Config::default() {
            layer2.unicast.iter().for_each(|it| self.bearer("unicast", it));
            layer2.groupcast.iter().for_each(|it| self.bearer("groupcast", it));
            layer2.broadcast.iter().for_each(|it| self.bearer("broadcast", it));
        }
    }

    fn timing(&mut self, rules: &TimingRules) {
        let usual = TimingRules::default();
        let db = |db: f32| or_infinite(db.is_finite().then_some(db));
        let cell = (rules.priority == SyncPriority::Cell).then(|| quoted("cell"));
        let least = changed(rules.min_hysteresis_db, usual.min_hysteresis_db);
        let difference = changed(db(rules.hysteresis_db), db(usual.hysteresis_db));
        let filter = changed(rules.filter_coefficient, usual.filter_coefficient);
        let relay = changed(rules.relay_below_dbm, usual.relay_below_dbm);
        self.section("[timing]", "sl-SyncConfigList", &[
            ("priority", cell, "sl-SyncPriority"),
            ("cell_as_reference", changed(rules.cell_as_reference, false), "sl-NbAsSync"),
            ("offset_dfn_us", changed(rules.offset_dfn_us, 0), "sl-OffsetDFN"),
            ("cell_slss_id", changed(rules.cell_slss_id, usual.cell_slss_id), "sl-SSID"),
            ("min_hysteresis_db", least, "sl-SyncRefMinHyst"),
            ("hysteresis_db", difference, "sl-SyncRefDiffHyst"),
            ("filter_coefficient", filter, "sl-FilterCoefficient"),
            ("relay_below_dbm", relay, "syncTxThreshOoC"),
        ]);
    }

    fn mac(&mut self, mac: &MacConfig) {
        let (usual, none) = (MacConfig::default(), Limit::NONE);
        let most = changed(mac.harq.max_transmissions, usual.harq.max_transmissions);
        let harq = [("max_transmissions", most, "sl-MaxTxTransNumPSSCH")];
        self.section("[harq]", "sl-PSSCH-TxConfigList", &harq);
        let mut link = Vec::from(ranges(mac.link.ranges));
        link.push(("max_silences", given(mac.link.max_consecutive_dtx), "sl-MaxNumConsecutiveDTX"));
        self.section("[link]", "sl-PSSCH-TxConfigList", &link);
        for limit in &mac.limits {
            let most = changed(limit.max_transmissions, none.max_transmissions);
            self.table("[[congestion.limit]]", "sl-CBR-PSSCH-TxConfigList");
            self.entries(&[
                ("up_to_priority", given(Some(limit.up_to_priority)), "sl-PriorityThreshold"),
                ("up_to_cbr", given(Some(limit.up_to_cbr)), "sl-CBR-RangeConfigList"),
                ("above_speed_kmph", given(limit.above_speed_kmph), "sl-ThresUE-Speed"),
                ("cr_limit", given(Some(limit.cr_limit)), "sl-CR-Limit"),
                ("max_transmissions", most, "sl-MaxTxTransNumPSSCH"),
                ("max_power_dbm", given(limit.max_power_dbm), "sl-MaxTxPower"),
            ]);
            self.entries(&ranges(limit.ranges));
        }
    }

    fn bearer(&mut self, cast: &str, bearer: &Bearer) {
        let ms = |time: Duration| or_infinite((time < Duration::MAX).then_some(time.as_millis()));
        let count = |count: usize, unit| or_infinite((count < usize::MAX).then_some(count / unit));
        let rate = count(bearer.prioritised_bytes_per_s.unwrap_or(usize::MAX), 1000);
        let is_feedback_fixed = bearer.requires_feedback || !bearer.harq_feedback;
        self.table("[[bearer]]", "sl-RadioBearerPreConfigList");
        self.key("casts", list([quoted(cast)]), "sl-CastType");
        self.key("pqis", list(&bearer.pqis), "sl-MappedQoS-Flows");
        self.key("default", bearer.is_default, "sl-DefaultRB");
        self.key("priority", bearer.priority, "sl-Priority");
        self.key("prioritised_kbytes_per_s", rate, "sl-PrioritisedBitRate");
        self.key("bucket_ms", ms(bearer.bucket), "sl-BucketSizeDuration");
        self.entries(&[
            ("harq_feedback", given(is_feedback_fixed.then_some(bearer.harq_feedback)), "sl-HARQ-FeedbackEnabled"),
            ("range_m", given(bearer.range_m), "sl-TransRange"),
            ("discard_ms", bearer.discard.map(ms), "sl-DiscardTimer"),
        ]);
        if cast != "unicast" {
            return;
        }
        self.key("sdap_header", bearer.sdap_header, "sl-SDAP-Header");
        self.key("pdcp_sn_bits", bearer.pdcp_sn_bits, "sl-PDCP-SN-Size");
        self.key("out_of_order_delivery", bearer.out_of_order_delivery, "sl-OutOfOrderDelivery");
        self.key("rlc_mode", quoted(bearer.acknowledged.map_or("um", |_| "am")), "sl-RLC-Config");
        self.key("rlc_sn_bits", bearer.rlc_sn_bits, "sl-RLC-Config");
        if let Some(am) = bearer.acknowledged {
            self.key("poll_retransmit_ms", ms(am.poll_retransmit), "sl-T-PollRetransmit");
            self.key("poll_pdus", count(am.poll_pdus, 1), "sl-PollPDU");
            self.key("poll_kbytes", count(am.poll_bytes, 1000), "sl-PollByte");
            self.key("max_retransmissions", am.max_retransmissions, "sl-MaxRetxThreshold");
        }
    }
}
