//! The parameters of a pipeline that stay the same for a whole run.

use crate::config::Config;
use crate::config::nr::NrConfig;
use crate::runtime::rates::Rates;

/// The shortest PSFCH gap, in slots.
const LEAST_LEAD_SLOTS: i64 = 2;
/// What decoding a slot and building the answer may take.
const PROCESSING_S: f64 = 0.3e-3;

#[derive(Clone, Copy, Debug)]
pub(crate) struct PipelineParams {
    pub(crate) rates: Rates,
    pub(crate) antennas: usize,
    /// The number of decoders. With 1, all stages but a board's receive stage share one thread.
    pub(crate) threads: usize,
    pub(crate) max_cfo_hz: f32,
    /// See [`Sink::lead_s`](crate::radio::Sink::lead_s).
    pub(crate) lead_s: f64,
}

impl PipelineParams {
    /// Once slot n is decoded, the PSFCH of slot n + this is sent, and then the PSSCH of the slot
    /// after. So bursts reach the radio in time order, each as early as it can be known.
    pub(crate) fn lead_slots(&self, config: &Config) -> i64 {
        let timing = self.rates.timing;
        let nr = config.nr();
        let psfch_symbol = nr.map_or(11, |NrConfig { bwp, .. }| {
            bwp.start_symbol + bwp.length_symbols - 3
        });
        let before_psfch = psfch_symbol as f64 / timing.symbols_per_slot() as f64;
        let latency_s = if self.lead_s > 0.0 {
            self.lead_s + PROCESSING_S
        } else {
            0.0
        };
        let latency = latency_s * 1e3 * timing.numerology.slots_per_ms() as f64;
        let pools = nr.into_iter().flat_map(|config| &config.pools);
        let gap = pools
            .filter_map(|pool| Some(pool.psfch.as_ref()?.min_time_gap))
            .min();
        (gap.map_or(LEAST_LEAD_SLOTS, |gap| gap as i64))
            .max((1.0 + latency - before_psfch).ceil() as i64)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_lead_is_the_psfch_gap_unless_the_board_needs_longer() {
        for (name, lead_s, slots) in [
            ("n47-20mhz", 0.0, 2),
            ("n47-20mhz", 0.5e-3, 2),
            ("n47-20mhz", 1e-3, 3),
            ("bench-5900mhz", 0.0, 3),
            ("bench-5900mhz", 1e-3, 3),
            ("lte-10mhz", 2e-3, 3),
        ] {
            let config = Config::built_in(name).unwrap();
            let params = PipelineParams {
                rates: Rates::usual(config.carrier()),
                antennas: 1,
                threads: 1,
                max_cfo_hz: 0.0,
                lead_s,
            };
            assert_eq!(params.lead_slots(&config), slots, "{name} {lead_s}");
        }
    }
}
