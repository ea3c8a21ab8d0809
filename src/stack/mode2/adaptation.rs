//! What MCS a link can bear: from CSI reports, from the SNR of what the peer sends, and from its
//! ACKs and NACKs (TS 38.214 5.2.2.1, 8.5).

use std::time::Duration;

use super::formats::efficiency;
use crate::config::mac::Link;
use crate::config::nr::McsTable;
use crate::event::{CastType, Sci2Format};
use crate::nr;

pub(super) const CSI_REQUEST: Sci2Format = Sci2Format::A {
    cast_type: CastType::Unicast,
    csi_request: true,
};

/// After this long, a measurement says nothing about a moving radio.
const LIFETIME: Duration = Duration::from_secs(2);
/// The weight of a new SNR.
const SMOOTHING: f32 = 0.125;
const NACK_STEP_DB: f32 = 0.5;
const OFFSET_RANGE_DB: (f32, f32) = (-30.0, 3.0);
const BEST_CQI: u8 = 15;

/// For CQI 1 to 15: the modulation order times the code rate times 1024 (TS 38.214 tables
/// 5.2.2.1-2 to -4).
#[rustfmt::skip]
fn cqi_rows(table: McsTable) -> [u16; 15] {
    match table {
        McsTable::Qam64 => [
            2 * 78, 2 * 120, 2 * 193, 2 * 308, 2 * 449, 2 * 602, 4 * 378, 4 * 490, 4 * 616,
            6 * 466, 6 * 567, 6 * 666, 6 * 772, 6 * 873, 6 * 948,
        ],
        McsTable::Qam256 => [
            2 * 78, 2 * 193, 2 * 449, 4 * 378, 4 * 490, 4 * 616, 6 * 466, 6 * 567, 6 * 666,
            6 * 772, 6 * 873, 8 * 711, 8 * 797, 8 * 885, 8 * 948,
        ],
        McsTable::Qam64LowSe => [
            2 * 30, 2 * 50, 2 * 78, 2 * 120, 2 * 193, 2 * 308, 2 * 449, 2 * 602, 4 * 378,
            4 * 490, 4 * 616, 6 * 466, 6 * 567, 6 * 666, 6 * 772,
        ],
    }
}

/// The SNR at which one block in ten is lost on white noise: Shannon's bound, and a gap fitted to
/// the decoder's figures in `docs/channel-coding.md`.
pub(super) fn needed_snr_db(bits_per_element: f32) -> f32 {
    10.0 * (bits_per_element.exp2() - 1.0).log10() + 1.1 + 0.19 * bits_per_element
}

fn cqi_snr_db(row: u16) -> f32 {
    needed_snr_db(f32::from(row) / 1024.0)
}

/// The CQI of a request that was sent with `table` and heard at `snr_db`.
pub(super) fn cqi(table: McsTable, snr_db: f32) -> u8 {
    // The third table is for one loss in 100,000.
    let margin_db = if table == McsTable::Qam64LowSe {
        2.0
    } else {
        0.0
    };
    cqi_rows(table).partition_point(|&row| cqi_snr_db(row) + margin_db <= snr_db) as u8
}

/// The highest MCS that `snr_db` bears, or else the lowest.
pub(super) fn highest_mcs(table: McsTable, snr_db: f32) -> u8 {
    let borne =
        nr::mcs_rows(table).partition_point(|&row| needed_snr_db(efficiency(row)) <= snr_db);
    borne.saturating_sub(1) as u8
}

#[derive(Clone, Copy)]
struct Estimate {
    snr_db: f32,
    at: Duration,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Adaptation {
    /// Of the reverse direction, which is the same channel.
    heard: Option<Estimate>,
    /// With whether it was the highest CQI, which only bounds the SNR from below.
    reported: Option<(Estimate, bool)>,
    /// The outer loop's correction.
    offset_db: f32,
    /// When the last request went out, with its MCS table, and whether it has been answered.
    request: Option<(Duration, McsTable, bool)>,
}

impl Adaptation {
    pub(super) fn hear(&mut self, now: Duration, snr_db: f32) {
        let old = self.heard.filter(|old| now < old.at + LIFETIME);
        let snr_db = old.map_or(snr_db, |old| old.snr_db + SMOOTHING * (snr_db - old.snr_db));
        self.heard = Some(Estimate { snr_db, at: now });
    }

    /// Whether an ordinary fade would leave the peer's PSFCH too weak to be an event.
    pub(super) fn is_faint(&self, now: Duration) -> bool {
        const FAINT_SNR_DB: f32 = 8.0;
        (self.heard).is_some_and(|heard| now < heard.at + LIFETIME && heard.snr_db < FAINT_SNR_DB)
    }

    /// The answer to a first transmission. The steps balance at the target error rate.
    pub(super) fn learn(&mut self, rules: &Link, ack: bool) {
        let up = rules.target_bler / (1.0 - rules.target_bler);
        let step = NACK_STEP_DB * if ack { up } else { -1.0 };
        self.offset_db = (self.offset_db + step).clamp(OFFSET_RANGE_DB.0, OFFSET_RANGE_DB.1);
    }

    /// `latency` is the time for which an unanswered request bars the next.
    pub(super) fn wants_csi(&self, rules: &Link, now: Duration, latency: Duration) -> bool {
        let period = Duration::from_millis(rules.csi_period_ms);
        let is_due = |(at, _, answered)| {
            now >= at
                + if answered {
                    period
                } else {
                    period.max(latency)
                }
        };
        !period.is_zero() && self.request.is_none_or(is_due)
    }

    pub(super) fn request_csi(&mut self, now: Duration, table: McsTable) {
        self.request = Some((now, table, false));
    }

    pub(super) fn report_csi(&mut self, now: Duration, cqi: u8) {
        let Some((_, table, answered)) = &mut self.request else {
            return;
        };
        *answered = true;
        let rows = cqi_rows(*table);
        let snr_db = match cqi.min(BEST_CQI) {
            0 => cqi_snr_db(rows[0]) - 3.0,
            cqi => cqi_snr_db(rows[usize::from(cqi - 1)]),
        };
        self.reported = Some((Estimate { snr_db, at: now }, cqi >= BEST_CQI));
    }

    /// The SNR to choose an MCS by. The peer's own word counts before our guess.
    pub(super) fn snr_db(&self, rules: &Link, now: Duration) -> Option<f32> {
        let heard = self.heard.filter(|heard| now < heard.at + LIFETIME);
        let heard = heard.map(|heard| heard.snr_db);
        let fresh = LIFETIME.min(3 * Duration::from_millis(rules.csi_period_ms));
        let snr_db = match self.reported.filter(|(report, _)| now < report.at + fresh) {
            Some((report, true)) => report.snr_db.max(heard.unwrap_or(report.snr_db)),
            Some((report, false)) => report.snr_db,
            None => heard?,
        };
        // Beyond what the highest MCS needs, more SNR would only delay the outer loop.
        let useful_db = needed_snr_db(7.5);
        Some((snr_db - rules.margin_db).min(useful_db) + self.offset_db)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_model_follows_the_measured_decoder() {
        for (bits, rate, snr_db) in [
            (2.0, 120.0, -6.27),
            (2.0, 526.0, 0.96),
            (4.0, 378.0, 3.96),
            (4.0, 658.0, 8.33),
            (6.0, 719.0, 14.14),
            (6.0, 910.0, 18.11),
            (8.0, 948.0, 24.82),
        ] {
            assert!((needed_snr_db(bits * rate / 1024.0) - snr_db).abs() < 0.55);
        }
        let cqis = [-20.0, 4.2, 40.0].map(|snr_db| cqi(McsTable::Qam64, snr_db));
        assert_eq!(cqis, [0, 7, 15]);
        // CQI 7 of the first table is MCS 11.
        assert_eq!(highest_mcs(McsTable::Qam64, 4.2), 11);
    }

    #[test]
    fn a_request_waits_for_its_report_or_its_bound() {
        let ms = Duration::from_millis;
        let rules = Link {
            csi_period_ms: 10,
            ..Link::default()
        };
        let mut link = Adaptation::default();
        link.hear(ms(0), 20.0);
        link.request_csi(ms(0), McsTable::Qam64);
        assert!(!link.wants_csi(&rules, ms(79), ms(80)) && link.wants_csi(&rules, ms(80), ms(80)));
        link.report_csi(ms(20), 7);
        assert!(link.wants_csi(&rules, ms(20), ms(80)));
        assert!(link.snr_db(&rules, ms(30)).unwrap() < 2.0);
        assert_eq!(link.snr_db(&rules, ms(60)), Some(17.0));
    }
}
