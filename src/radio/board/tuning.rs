//! Chooses a board's frequency, sample rate, master clock and filters for a carrier.

use super::mega;
use crate::config::Carrier;
use crate::config::board::{SoapyProfile, TxOffset};
use crate::time::FrameTiming;

/// The share of a sample rate that the boards' decimating filters leave flat.
const FLAT_SHARE: f64 = 0.8;
/// The share beyond which the carrier's edges would be lost to those filters.
const USABLE_SHARE: f64 = 0.9;
/// How far outside the carrier's edge the oscillator is put.
const LO_CLEARANCE_HZ: f64 = 0.5e6;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Tuning {
    /// The carrier's centre at the board's connector.
    pub(crate) frequency_hz: f64,
    pub(crate) sample_rate_hz: f64,
    pub(crate) master_clock_hz: Option<f64>,
    /// Where the oscillator lies, from the carrier's centre. The board shifts the carrier back.
    pub(crate) lo_offset_hz: f64,
    /// The width of the analogue filters, which are centred on the oscillator.
    pub(crate) filter_hz: f64,
}

impl Tuning {
    /// Fails with every reason why the board cannot take the carrier.
    pub(crate) fn new(profile: &SoapyProfile, carrier: Carrier) -> Result<Self, Vec<String>> {
        let (frequency_hz, rate_hz) = match (frequency(profile, carrier), rate(profile, carrier)) {
            (Ok(frequency_hz), Ok(rate_hz)) => (frequency_hz, rate_hz),
            (frequency, rate) => {
                return Err(frequency.err().into_iter().chain(rate.err()).collect());
            }
        };
        let width_hz = carrier.bandwidth_hz();
        let span_hz = |offset_hz: f64| 2.0 * offset_hz.abs() + width_hz;
        let has_room = |offset_hz: f64, clock_hz: Option<f64>| {
            let digital_hz = clock_hz.map_or(f64::INFINITY, |hz| USABLE_SHARE * hz);
            span_hz(offset_hz) <= digital_hz.min(profile.max_bandwidth_hz)
                && (profile.tuning_range_hz).contains(&(frequency_hz + offset_hz))
        };
        // Sidelink has data on its centre subcarriers, where leakage and the DC notch would fall.
        let clear_hz = ((width_hz / 2.0 + LO_CLEARANCE_HZ) / 1e5).ceil() * 1e5;
        let offsets = match profile.lo_offset_hz {
            Some(given) => vec![given],
            None => vec![clear_hz, -clear_hz, 0.0],
        };
        let clocks = master_clocks(profile, rate_hz);
        let found = offsets.iter().find_map(|&offset| {
            let clock = clocks.iter().find(|&&clock| has_room(offset, clock))?;
            Some((offset, *clock))
        });
        let (lo_offset_hz, master_clock_hz) = found.ok_or_else(|| {
            let offset_hz = offsets[offsets.len() - 1];
            vec![format!(
                "with its oscillator {} MHz off centre the carrier spans {} MHz, more than the \
                 board's master clock, filters or tuning range allow\n  \
                 help: use lo_offset_hz = \"auto\", or a narrower carrier",
                mega(offset_hz),
                mega(span_hz(offset_hz))
            )]
        })?;
        Ok(Self {
            frequency_hz,
            sample_rate_hz: rate_hz,
            master_clock_hz,
            lo_offset_hz,
            // A filter's nominal width lies between points that are already 3 dB down.
            filter_hz: (span_hz(lo_offset_hz) / FLAT_SHARE).min(profile.max_bandwidth_hz),
        })
    }
}

fn frequency(profile: &SoapyProfile, carrier: Carrier) -> Result<f64, String> {
    let carrier_hz = carrier.center_frequency_hz as f64;
    let board_hz = carrier_hz - profile.transverter_offset_hz;
    if profile.tuning_range_hz.contains(&board_hz) {
        return Ok(board_hz);
    }
    let wanted = match profile.transverter_offset_hz {
        0.0 => format!("the carrier at {} MHz", mega(carrier_hz)),
        _ => format!("{} MHz, the carrier less the transverter", mega(board_hz)),
    };
    Err(format!(
        "the board tunes from {} to {} MHz, and cannot reach {wanted}\n  \
         help: on a cable, use the bench-2400mhz configuration; behind a transverter, set \
         transverter_offset_hz to the frequency on the air less the frequency at the board",
        mega(*profile.tuning_range_hz.start()),
        mega(*profile.tuning_range_hz.end())
    ))
}

/// The master clocks that divide down to `rate_hz`; `None` for a board that finds its own.
fn master_clocks(profile: &SoapyProfile, rate_hz: f64) -> Vec<Option<f64>> {
    if profile.master_clocks_hz.is_empty() {
        return vec![None];
    }
    let divides = |&clock_hz: &f64| {
        let ratio = clock_hz / rate_hz;
        clock_hz <= profile.max_rate_hz && ratio > 0.5 && (ratio - ratio.round()).abs() < 1e-6
    };
    let clocks = profile.master_clocks_hz.iter().copied();
    clocks.filter(divides).map(Some).collect()
}

pub(super) fn needs_no_resampling(rate_hz: f64, carrier: Carrier) -> bool {
    let fft_size = rate_hz / f64::from(carrier.numerology.spacing_hz());
    fft_size % FrameTiming::FFT_STEP as f64 == 0.0
}

/// The lowest rate that holds the carrier; best one that needs no resampling and leaves it flat.
fn rate(profile: &SoapyProfile, carrier: Carrier) -> Result<f64, String> {
    let width_hz = carrier.bandwidth_hz();
    let possible = || {
        let rates = profile.sample_rates_hz.iter().copied();
        rates.filter(|&hz| hz <= profile.max_rate_hz && !master_clocks(profile, hz).is_empty())
    };
    let best = possible()
        .filter(|hz| width_hz <= USABLE_SHARE * hz)
        .min_by_key(|&hz| {
            (
                !needs_no_resampling(hz, carrier),
                width_hz > FLAT_SHARE * hz,
            )
        });
    let channels = match profile.max_rate_hz.is_finite() {
        true => " with two channels",
        false => "",
    };
    best.ok_or_else(|| match possible().next_back() {
        Some(fastest_hz) => format!(
            "the carrier is {} MHz wide and needs {:.2} MS/s or more, but the profile allows \
             {} MS/s{channels}\n  \
             help: use a narrower carrier, or see sample_rates_hz and rx_channels in the profile",
            mega(width_hz),
            width_hz / USABLE_SHARE / 1e6,
            mega(fastest_hz)
        ),
        None => format!(
            "the board cannot make any sample rate of the profile{channels}\n  \
             help: use a rate that is one of master_clocks_hz divided by a whole number"
        ),
    })
}

/// The TX-to-RX offset at `rate_hz`, and whether the profile has it for that very rate.
///
/// The delay lies mostly in digital filters, so in samples it changes little with the rate.
pub(crate) fn tx_offset(profile: &SoapyProfile, rate_hz: f64) -> (f64, bool) {
    let distance = |&&(hz, _): &&(f64, f64)| (hz - rate_hz).abs() as u64;
    match &profile.tx_offset {
        TxOffset::Always(samples) => (*samples, true),
        TxOffset::ByRate(pairs) => (pairs.iter().min_by_key(distance))
            .map_or((0.0, true), |pair| (pair.1, distance(&pair) == 0)),
    }
}
