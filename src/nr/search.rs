//! Blind acquisition: slot timing, slot number and carrier offset from an S-SSB or any PSCCH.
//!
//! Every NR sidelink transmission repeats a symbol: the copy for gain control, or the pairs of
//! S-PSS and S-SSS. So the first step compares free-running FFTs that lie one symbol apart, band by
//! band. That needs no guess at offset or sequence, and gives a rough time, and the offset but for
//! whole multiples of the symbol rate. Only then are sequences tried, and a CRC has the last word.

use std::f32::consts::TAU;
use std::ops::Range;
use std::sync::Arc;

use super::detect::Peak;
use super::ofdm::{self, ReceiveGrid};
use super::{Plan, pscch, ssb, subchannel_prb};
use crate::dsp::fft::Fft;
use crate::dsp::planar::{self, Planar, Ramp};
use crate::dsp::{Complex32, phasor};
use crate::phy::{Acquisition, Quest, SearchSpan, Searcher, SlotSamples};
use crate::time::{Known, MAX_SYMBOLS_PER_SLOT, SUBCARRIERS_PER_PRB, Slot, SlotNumber};

/// FFTs start every half symbol.
const STEPS_PER_SYMBOL: usize = 2;
/// From the S-PSS to the S-SSS.
const SECONDARY_STEPS: usize = 2 * STEPS_PER_SYMBOL;
/// Powers over that of noise at which a repetition is followed up. The S-SSB is one band, and has
/// to be found at a lower SNR, so it may raise more false alarms.
const PSCCH_THRESHOLD: f32 = 10.0;
const SSB_THRESHOLD: f32 = 4.0;

/// How well one band repeats between two FFTs.
#[derive(Clone, Copy, Default)]
struct Repetition {
    correlation: Complex32,
    variance: f32,
}

impl std::ops::Add for Repetition {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            correlation: self.correlation + other.correlation,
            variance: self.variance + other.variance,
        }
    }
}

#[derive(Clone, Copy)]
enum Target {
    Ssb,
    Pscch { pool: usize, subchannel: usize },
}

struct Band {
    target: Target,
    subcarriers: Range<usize>,
    /// The first of the two equal symbols.
    symbol: usize,
    /// Where the copy has the longer prefix: what makes it as early as the first, and the phase
    /// with which that begins.
    realignment: Option<(Ramp, Complex32)>,
    /// One for each step of the window.
    repetitions: Vec<Repetition>,
}

impl Band {
    fn at(&self, step: usize) -> Repetition {
        match self.target {
            Target::Ssb => self.repetitions[step] + self.repetitions[step + SECONDARY_STEPS],
            Target::Pscch { .. } => self.repetitions[step],
        }
    }

    /// If a repetition peaks at `step`: its correlation, and where exactly, in steps.
    fn peak_at(&self, step: usize) -> Option<(Complex32, f32)> {
        let threshold = match self.target {
            Target::Ssb => SSB_THRESHOLD,
            Target::Pscch { .. } => PSCCH_THRESHOLD,
        };
        let Repetition {
            correlation,
            variance,
        } = self.at(step);
        if correlation.norm_sqr() <= threshold * variance {
            return None;
        }
        // The correlation rises and falls in straight lines as the FFTs slide over the symbols.
        let [early, middle, late] =
            [step - 1, step, step + 1].map(|step| self.at(step).correlation.norm());
        (middle > early && middle >= late).then(|| {
            (
                correlation,
                step as f32 + 0.5 * (late - early) / (middle - early.min(late)),
            )
        })
    }
}

pub(super) struct BlindSearcher {
    plan: Arc<Plan>,
    max_cfo_hz: f32,
    bands: Vec<Band>,
    fft: Fft,
    /// For each antenna, the last FFTs, as far back as one symbol.
    spectra: Vec<[Planar; STEPS_PER_SYMBOL + 1]>,
    realigned: Planar,
    verifier: Verifier,
}

impl BlindSearcher {
    pub(super) fn new(plan: Arc<Plan>, antennas: usize, max_cfo_hz: f32) -> Self {
        let config = &plan.config;
        let realignment = |first: usize, symbol| {
            let turns = (Self::lag(&plan, symbol) - plan.timing.short_symbol_len()) as f64
                / plan.timing.fft_size as f64;
            let from_centre = first as f64 - (config.carrier.subcarriers() / 2) as f64;
            (turns > 0.0).then(|| (Ramp::new(turns as f32), phasor(turns * from_centre)))
        };
        let band = |target, subcarriers: Range<usize>, symbol| Band {
            target,
            realignment: realignment(subcarriers.start, symbol),
            subcarriers,
            symbol,
            repetitions: vec![Repetition::default(); Self::steps(&plan) + 2 + SECONDARY_STEPS],
        };
        let ssb = plan.ssb.iter();
        let mut bands: Vec<_> = ssb
            .map(|format| {
                band(
                    Target::Ssb,
                    format.subcarriers.clone(),
                    ssb::PRIMARY_SYMBOLS.start,
                )
            })
            .collect();
        for (index, pool) in config.pools.iter().enumerate() {
            for subchannel in 0..pool.subchannels {
                let [first, end] = [0, 1]
                    .map(|n| subchannel_prb(config, pool, subchannel + n) * SUBCARRIERS_PER_PRB);
                bands.push(band(
                    Target::Pscch {
                        pool: index,
                        subchannel,
                    },
                    first..end,
                    config.bwp.start_symbol,
                ));
            }
        }
        let spectrum = || Planar::zeroed(config.carrier.subcarriers());
        Self {
            max_cfo_hz,
            bands,
            fft: Fft::forward(plan.timing.fft_size),
            spectra: (0..antennas)
                .map(|_| std::array::from_fn(|_| spectrum()))
                .collect(),
            realigned: spectrum(),
            verifier: Verifier {
                grid: ReceiveGrid::new(config.carrier, plan.timing, antennas),
                ssb: ssb::Receiver::new(antennas),
                pscch: pscch::Receiver::new(antennas),
            },
            plan,
        }
    }

    /// The steps that one call covers. One more on either side shows whether they are peaks.
    fn steps(plan: &Plan) -> usize {
        2 * plan.timing.symbols_per_slot() * STEPS_PER_SYMBOL
    }

    /// Where the FFT of a step starts in the window.
    fn position(&self, step: f32) -> f32 {
        let step_len = self.plan.timing.short_symbol_len() as f32 / STEPS_PER_SYMBOL as f32;
        self.span().before as f32 + (step - 1.0) * step_len
    }

    /// Samples from a symbol to its copy, one of which may have the longer prefix.
    fn lag(plan: &Plan, symbol: usize) -> usize {
        plan.timing.body_start(Slot(0), symbol + 1) - plan.timing.body_start(Slot(0), symbol)
    }

    fn measure_repetitions(&mut self, window: &[Vec<Complex32>], bands: usize) {
        let (timing, width) = (self.plan.timing, self.plan.config.carrier.subcarriers());
        let steps = self.bands[0].repetitions.len();
        self.bands
            .iter_mut()
            .for_each(|band| band.repetitions.fill(Repetition::default()));
        for step in 0..steps + STEPS_PER_SYMBOL {
            let start = self.position(step as f32) as usize;
            for (samples, spectra) in window.iter().zip(&mut self.spectra) {
                self.fft
                    .input()
                    .copy_from_slice(&samples[start..start + timing.fft_size]);
                let newest = &mut spectra[step % (STEPS_PER_SYMBOL + 1)];
                let scale = Complex32::from(1.0 / timing.fft_size as f32);
                ofdm::bins_to_subcarriers(self.fft.run(), scale, newest.get_mut(0..width));
                let Some(earlier) = step.checked_sub(STEPS_PER_SYMBOL) else {
                    continue;
                };
                for band in &mut self.bands[..bands] {
                    let subcarriers = band.subcarriers.clone();
                    let [first, mut second] = [earlier, step]
                        .map(|step| spectra[step % spectra.len()].get(subcarriers.clone()));
                    if let Some((ramp, _)) = &band.realignment {
                        self.realigned
                            .get_mut(subcarriers.clone())
                            .copy_from(second);
                        ramp.apply(self.realigned.get_mut(subcarriers.clone()));
                        second = self.realigned.get(subcarriers);
                    }
                    let (correlation, variance) = planar::correlate_with_variance(second, first);
                    let correlation = band
                        .realignment
                        .as_ref()
                        .map_or(correlation, |(_, first)| correlation * first);
                    band.repetitions[earlier] = band.repetitions[earlier]
                        + Repetition {
                            correlation,
                            variance,
                        };
                }
            }
        }
    }

    /// The carrier offsets that turn a copy by the phase of `correlation`, the smallest first.
    fn offsets_hz(
        &self,
        symbol: usize,
        correlation: Complex32,
    ) -> impl Iterator<Item = f32> + use<> {
        let timing = self.plan.timing;
        let restart = ofdm::carrier_turns(
            self.plan.config.carrier,
            timing,
            Self::lag(&self.plan, symbol),
        );
        let turns = correlation.arg() / TAU + restart as f32;
        let turns = turns - turns.round();
        let symbol_rate_hz = timing.sample_rate_hz() as f32 / timing.short_symbol_len() as f32;
        // The phase of a weak signal is rough, so the bound has some slack.
        let limit = self.max_cfo_hz / symbol_rate_hz + 0.1;
        let inwards = -turns.signum();
        let wholes = (1..).flat_map(move |n| [inwards * n as f32, -inwards * n as f32]);
        let candidates = [0.0]
            .into_iter()
            .chain(wholes)
            .map(move |whole| turns + whole);
        candidates
            .take_while(move |turns| turns.abs() <= limit)
            .map(move |turns| turns * symbol_rate_hz)
    }
}

impl Searcher for BlindSearcher {
    fn span(&self) -> SearchSpan {
        let symbol_len = self.plan.timing.short_symbol_len();
        SearchSpan {
            before: (self.plan.config.bwp.start_symbol.max(1) + 3) * symbol_len,
            hop: Self::steps(&self.plan) / STEPS_PER_SYMBOL * symbol_len,
            after: MAX_SYMBOLS_PER_SLOT * symbol_len,
        }
    }

    fn search(&mut self, window: &[Vec<Complex32>]) -> Option<Acquisition> {
        let anything = Quest {
            sync_only: false,
            is_new: &|_| true,
        };
        self.search_further(window, anything)
    }

    fn search_further(&mut self, window: &[Vec<Complex32>], quest: Quest) -> Option<Acquisition> {
        // The S-SSB's band, if there is one, is the first.
        let bands = match quest.sync_only {
            true => usize::from(self.plan.ssb.is_some()),
            false => self.bands.len(),
        };
        if bands == 0 {
            return None;
        }
        self.measure_repetitions(window, bands);
        let timing = self.plan.timing;
        for step in 1..=Self::steps(&self.plan) {
            for band in &self.bands[..bands] {
                let Some((correlation, place)) = band.peak_at(step) else {
                    continue;
                };
                // At the peak, the FFT lies in the middle of the symbol with its prefix.
                let body = self.position(place) as usize + timing.short_prefix_len() / 2;
                let guesses = self
                    .offsets_hz(band.symbol, correlation)
                    .map(|cfo_hz| SlotSamples {
                        antennas: window,
                        start: body - timing.body_start(Slot(0), band.symbol),
                        number: SlotNumber::default(),
                        cfo_hz,
                    });
                let found = match band.target {
                    Target::Ssb => self.verifier.ssb(&self.plan, guesses),
                    Target::Pscch { pool, subchannel } => {
                        self.verifier.pscch(&self.plan, pool, subchannel, guesses)
                    }
                };
                if found.as_ref().is_some_and(quest.is_new) {
                    return found;
                }
            }
        }
        None
    }

    fn read_frame_number(&mut self, samples: SlotSamples) -> Option<Slot> {
        self.verifier
            .read_ssb(&self.plan, samples)
            .map(|reading| reading.slot)
    }
}

/// Tries the sequences and CRCs of the ordinary receivers on guesses, which are all of slot 0.
struct Verifier {
    grid: ReceiveGrid,
    ssb: ssb::Receiver,
    pscch: pscch::Receiver,
}

/// `guess` as `number`, `delay` FFT lengths later. Slots differ in their first prefix.
fn moved<'a>(
    plan: &Plan,
    guess: SlotSamples<'a>,
    number: SlotNumber,
    delay: f32,
) -> SlotSamples<'a> {
    let first_prefix = |slot| plan.timing.body_start(slot, 0);
    let start = guess.start + first_prefix(guess.number.slot) - first_prefix(number.slot);
    SlotSamples {
        start: start.saturating_add_signed((delay * plan.timing.fft_size as f32).round() as isize),
        number,
        ..guess
    }
}

impl Verifier {
    fn read_ssb(&mut self, plan: &Plan, samples: SlotSamples) -> Option<ssb::Reading> {
        let (format, mut view) = (plan.ssb.as_ref()?, self.grid.open(samples));
        let primary = self.ssb.find_primary(format, &mut view);
        self.ssb.decode(format, &mut view, primary)
    }

    fn ssb<'a>(
        &mut self,
        plan: &Plan,
        guesses: impl Iterator<Item = SlotSamples<'a>>,
    ) -> Option<Acquisition> {
        let format = plan.ssb.as_ref()?;
        let (guess, primary): (_, ssb::Primary) = guesses
            .map(|guess| {
                (
                    guess,
                    self.ssb.find_primary(format, &mut self.grid.open(guess)),
                )
            })
            .max_by(|(_, a), (_, b)| a.peak.strength.total_cmp(&b.peak.strength))
            .filter(|(_, primary)| primary.peak.is_worth_decoding())?;
        let samples = moved(plan, guess, guess.number, primary.delay());
        let reading = self.read_ssb(plan, samples)?;
        Some(reading.arrival.acquisition(
            moved(plan, samples, SlotNumber::exactly(reading.slot), 0.0),
            plan.timing,
        ))
    }

    fn pscch<'a>(
        &mut self,
        plan: &Plan,
        pool: usize,
        subchannel: usize,
        guesses: impl Iterator<Item = SlotSamples<'a>>,
    ) -> Option<Acquisition> {
        let format = &plan.pools[pool].pscch;
        let mut best: Option<(SlotSamples, Slot, Peak)> = None;
        for guess in guesses {
            let mut view = self.grid.open(guess);
            for slot in (0..plan.timing.numerology.slots_per_frame() as i64).map(Slot) {
                let peak = self.pscch.screen(format, &mut view, slot, subchannel);
                if peak.is_worth_decoding()
                    && best.is_none_or(|(_, _, best)| peak.strength > best.strength)
                {
                    best = Some((guess, slot, peak));
                }
            }
        }
        // The DM-RS leaves the delay open by whole covers; only the data between them can tell.
        let (guess, slot, peak) = best?;
        let covers = -peak.turns_per_pilot * f32::from(pscch::COVERS);
        let number = SlotNumber {
            slot,
            known: Known::SlotInFrame,
        };
        [0, 1, -1, 2, -2, 3, -3, 4, -4, 5, -5]
            .into_iter()
            .find_map(|whole| {
                let delay = (covers - covers.round() + whole as f32) * pscch::DELAY_PER_COVER;
                let samples = moved(plan, guess, number, delay);
                let mut view = self.grid.open(samples);
                let peak = Some(self.pscch.screen(format, &mut view, slot, subchannel))
                    .filter(|peak| peak.is_plain())?;
                let (_, arrival) = self.pscch.decode(format, &view, subchannel, peak)?;
                Some(arrival.acquisition(samples, plan.timing))
            })
    }
}
