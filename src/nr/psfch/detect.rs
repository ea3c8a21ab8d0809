//! Finding every PSFCH in a slot, with no knowledge of which are due.
//!
//! With the base sequence taken out, each sender in a PRB is a tone across its 12 subcarriers. Its
//! frequency is the cyclic shift less the sender's delay, so tones are fitted between whole shifts.

use super::groups::Groups;
use super::{ACK_SHIFT, LEN, first_shifts, fixed_group, sequence, symbol};
use crate::config::Carrier;
use crate::dsp::{Complex32, phasor};
use crate::event::{Psfch, Record};
use crate::nr::coarse::{Arrival, MAX_SNR};
use crate::nr::ofdm::SlotView;
use crate::nr::{Plan, subchannel_prb};
use crate::phy::{Detection, MAX_ANTENNAS};

/// A tone's energy over the noise of one element, for one antenna and for two. A PSFCH has no CRC,
/// and noise passes this on less than one resource in a million.
const THRESHOLDS: [f32; MAX_ANTENNAS] = [18.0, 21.5];
/// The same for an answer that is awaited: just under 1 %, as TS 38.101-4 11.1.5 allows.
const FAINT_THRESHOLDS: [f32; MAX_ANTENNAS] = [6.3, 8.5];
/// The delays at which a faint tone is tried, in steps: all that lie within the FFT's window.
const FAINT_LATENESS_STEPS: [isize; 3] = [-2, 3, 8];
/// A PRB's own noise is known only roughly. Up to this many times the median, that is chance.
const NOISE_SCATTER: f32 = 1.5;
/// A weaker tone could be the echo of a stronger one in its PRB: less than this share of one on
/// the next shift, or of any.
const ECHO_NEARBY: f32 = 0.1;
const ECHO_ANYWHERE: f32 = 0.01;
/// A carrier offset leaks up to this share of a PRB's energy into a tone in the next PRB, and
/// quantisation up to that share into any.
const LEAK_NEXT_DOOR: f32 = 2e-3;
const LEAK_ANYWHERE: f32 = 3e-5;
pub(super) const MAX_TONES: usize = 6;
pub(super) const STEPS_PER_SHIFT: usize = 16;
pub(super) const STEPS: usize = LEN * STEPS_PER_SHIFT;
/// Senders are more often late than early, which lowers their tone: the middle of that range.
const USUAL_LATENESS_SHIFTS: f32 = 0.15;

/// One PRB on each antenna.
pub(super) type Elements = [[Complex32; LEN]; MAX_ANTENNAS];

#[derive(Clone, Copy, Default)]
pub(super) struct Tone {
    step: usize,
    /// The tone's correlation with each antenna's elements.
    sums: [Complex32; MAX_ANTENNAS],
}

impl Tone {
    pub(super) fn energy(&self) -> f32 {
        self.sums.iter().map(|sum| sum.norm_sqr()).sum::<f32>() / LEN as f32
    }

    fn shift(&self) -> f32 {
        self.step as f32 / STEPS_PER_SHIFT as f32
    }

    /// The tone's delay in cyclic shifts, if it was sent on `shift`.
    fn lateness(&self, shift: usize) -> f32 {
        shifts_apart(shift as f32, self.shift())
    }

    fn is_echo_of(&self, others: &[Self]) -> bool {
        others.iter().any(|other| {
            let nearby = shifts_apart(other.shift(), self.shift()).abs() < 1.5;
            self.energy() < other.energy() * if nearby { ECHO_NEARBY } else { ECHO_ANYWHERE }
        })
    }
}

/// `a - b` round the circle of shifts.
fn shifts_apart(a: f32, b: f32) -> f32 {
    a - b - LEN as f32 * ((a - b) / LEN as f32).round()
}

fn energy(elements: &Elements) -> f32 {
    elements
        .as_flattened()
        .iter()
        .map(|value| value.norm_sqr())
        .sum()
}

pub(in crate::nr) struct Receiver {
    tones: Vec<[Complex32; LEN]>,
    groups: Groups,
    antennas: usize,
}

impl Receiver {
    pub(in crate::nr) fn new(antennas: usize) -> Self {
        let tone = |step| std::array::from_fn(|n| phasor((step * n) as f64 / STEPS as f64));
        Self {
            tones: (0..STEPS).map(tone).collect(),
            groups: Groups::new(),
            antennas,
        }
    }

    /// `found` is also told whether a PSFCH is faint: credible, and looked for, only if one
    /// `is_awaited`.
    pub(in crate::nr) fn detect(
        &self,
        plan: &Plan,
        pool_index: usize,
        view: &mut SlotView,
        is_awaited: bool,
        mut found: impl FnMut(Detection, bool),
    ) {
        let pool = &plan.config.pools[pool_index];
        let Some(config) = &pool.psfch else { return };
        let symbol = symbol(&plan.config);
        view.load(symbol - 1..symbol + 2);
        let antennas = view.antennas();
        let base = sequence(
            plan,
            config,
            view.samples().number.slot,
            fixed_group(config),
            0,
        );
        // The two symbols are equal, so their difference is noise and their sum has the signal.
        let combine = |prb: usize, sign: f32| {
            let first = (subchannel_prb(&plan.config, pool, 0) + prb) * LEN;
            let mut elements = Elements::default();
            for (antenna, values) in elements[..antennas].iter_mut().enumerate() {
                let [early, late] =
                    [symbol - 1, symbol].map(|l| view.row(antenna, l, first..first + LEN));
                *values = std::array::from_fn(|n| {
                    (late.at(n) + early.at(n) * sign)
                        * base[n].conj()
                        * std::f32::consts::FRAC_1_SQRT_2
                });
            }
            elements
        };
        let [mut signals, mut noises] = [[0.0; Carrier::MAX_PRBS]; 2];
        for prb in 0..pool.prbs {
            let first = (subchannel_prb(&plan.config, pool, 0) + prb) * LEN;
            for antenna in 0..antennas {
                let row = |symbol| view.row(antenna, symbol, first..first + LEN).iter();
                for (early, late) in row(symbol - 1).zip(row(symbol)) {
                    signals[prb] += 0.5 * (late + early).norm_sqr();
                    noises[prb] += 0.5 * (late - early).norm_sqr();
                }
            }
            noises[prb] /= (LEN * antennas) as f32;
        }
        let mut ranked = noises;
        let median_noise = *ranked[..pool.prbs]
            .select_nth_unstable_by(pool.prbs / 2, f32::total_cmp)
            .1;
        let strongest = signals.iter().copied().fold(0.0, f32::max);
        let threshold = THRESHOLDS[antennas - 1];

        for &prb in &config.prbs {
            let next_door = signals[prb.saturating_sub(1)..(prb + 2).min(pool.prbs)]
                .iter()
                .sum::<f32>()
                - signals[prb];
            let leak = (LEAK_NEXT_DOOR * next_door).max(LEAK_ANYWHERE * strongest);
            let floor = leak.max(threshold * median_noise.max(noises[prb]));
            if !is_awaited && signals[prb] <= floor {
                continue;
            }
            let all = combine(prb, 1.0);
            let heard = |tone: Tone, shift: usize, sequence_group: Option<u8>| {
                let change = combine(prb, -1.0);
                let change = sequence_group.map_or(change, |it| self.groups.without(&change, it));
                let difference = self.correlate(&change, tone.step);
                let sums = tone.sums.iter().zip(difference.sums);
                let rotation: Complex32 = sums
                    .map(|(sum, change)| (sum + change) * (sum - change).conj())
                    .sum();
                let signal_power = tone.energy() / (2 * LEN * antennas) as f32;
                let arrival = Arrival {
                    delay: tone.lateness(shift) / LEN as f32,
                    radians_per_symbol: rotation.arg(),
                    signal_power,
                    noise_power: median_noise.max(signal_power / MAX_SNR),
                };
                let psfch = Psfch {
                    pool: pool_index as u8,
                    prb: prb as u16,
                    m0: (shift % ACK_SHIFT) as u8,
                    ack: shift >= ACK_SHIFT,
                    sequence_group,
                };
                let measurements = arrival.measurements(view.samples(), plan.timing);
                Detection::new(Record::Psfch(psfch), measurements)
            };

            // Data on another timing can put its repeated symbol here, but it fills the guard too.
            let first = (subchannel_prb(&plan.config, pool, 0) + prb) * LEN;
            let guard = (0..antennas)
                .flat_map(|antenna| view.row(antenna, symbol + 1, first..first + LEN).iter());
            let in_guard =
                guard.map(|value| value.norm_sqr()).sum::<f32>() / (LEN * antennas) as f32;
            if fixed_group(config).is_none() {
                // With thirty groups to try, nothing faint is credible.
                let floor = floor.max(threshold * in_guard / NOISE_SCATTER);
                if signals[prb] > floor {
                    for it in self.groups.fit(self, config, all, [floor, threshold]) {
                        found(heard(it.tone, it.shift, Some(it.group)), false);
                    }
                }
                continue;
            }
            let mut rest = all;
            let (tones, count) = match signals[prb] > floor {
                true => self.fit(&mut rest, floor),
                false => Default::default(),
            };
            let tones = &tones[..count];
            // Other interference that is the same in both symbols shows only in what the tones leave.
            let unexplained = self.mean_power(&rest, count).max(in_guard / NOISE_SCATTER);
            let (mut reported, mut unreported) = ([false; LEN], all);
            for &tone in tones {
                let allowed = first_shifts(config).flat_map(|m0| [m0, m0 + ACK_SHIFT]);
                let misfit = |shift: &usize| (tone.lateness(*shift) - USUAL_LATENESS_SHIFTS).abs();
                let Some(shift) = allowed.min_by(|a, b| misfit(a).total_cmp(&misfit(b))) else {
                    continue;
                };
                let weak = tone.energy() <= floor.max(threshold * unexplained);
                if weak
                    || tone.is_echo_of(tones)
                    || misfit(&shift) > 1.0
                    || std::mem::replace(&mut reported[shift], true)
                {
                    continue;
                }
                self.add(&mut unreported, tone, -1.0);
                found(heard(tone, shift, None), false);
            }

            if !is_awaited {
                continue;
            }
            let noise = median_noise.max(noises[prb] / NOISE_SCATTER);
            let faint_floor = leak.max(FAINT_THRESHOLDS[antennas - 1] * noise);
            for m0 in first_shifts(config).filter(|&m0| !reported[m0] && !reported[m0 + ACK_SHIFT])
            {
                let [nack, ack] = [m0, m0 + ACK_SHIFT].map(|shift| {
                    let on_time = STEPS + shift * STEPS_PER_SHIFT;
                    let steps = FAINT_LATENESS_STEPS.map(|late| on_time.wrapping_add_signed(-late));
                    (self.strongest(&unreported, steps.into_iter()), shift)
                });
                let (tone, shift) = if ack.0.energy() > nack.0.energy() {
                    ack
                } else {
                    nack
                };
                if tone.energy() > faint_floor && !tone.is_echo_of(tones) {
                    found(heard(tone, shift, None), true);
                }
            }
        }
    }

    /// Of one element, in what is left when that many tones have been taken out.
    pub(super) fn mean_power(&self, rest: &Elements, tones: usize) -> f32 {
        energy(rest) / ((LEN - tones) * self.antennas) as f32
    }

    fn correlate(&self, elements: &Elements, step: usize) -> Tone {
        let sum = |values: &[Complex32; LEN]| -> Complex32 {
            values
                .iter()
                .zip(&self.tones[step])
                .map(|(a, b)| a * b.conj())
                .sum()
        };
        let mut sums = [Complex32::ZERO; MAX_ANTENNAS];
        for (total, values) in sums.iter_mut().zip(&elements[..self.antennas]) {
            *total = sum(values);
        }
        Tone { step, sums }
    }

    pub(super) fn strongest(
        &self,
        elements: &Elements,
        steps: impl Iterator<Item = usize>,
    ) -> Tone {
        let tones = steps.map(|step| self.correlate(elements, step % STEPS));
        tones
            .max_by(|a, b| a.energy().total_cmp(&b.energy()))
            .unwrap_or_default()
    }

    pub(super) fn add(&self, elements: &mut Elements, tone: Tone, sign: f32) {
        for (values, sum) in elements.iter_mut().zip(tone.sums) {
            for (value, unit) in values.iter_mut().zip(&self.tones[tone.step]) {
                *value += unit * sum * (sign / LEN as f32);
            }
        }
    }

    /// Takes the tones with more energy than `floor` out of `elements`, the strongest first.
    fn fit(&self, elements: &mut Elements, floor: f32) -> ([Tone; MAX_TONES], usize) {
        const COARSE: usize = STEPS_PER_SHIFT / 4;
        let mut tones = [Tone::default(); MAX_TONES];
        for count in 0..MAX_TONES {
            let next = self.strongest(elements, (0..STEPS).step_by(COARSE));
            if next.energy() <= floor.max(ECHO_ANYWHERE * tones[0].energy()) {
                return (tones, count);
            }
            tones[count] = next;
            self.add(elements, next, -1.0);
            // Tones between whole shifts are not orthogonal: refit each without the others.
            for _ in 0..=2 * count.min(2) {
                for tone in &mut tones[..=count] {
                    self.add(elements, *tone, 1.0);
                    *tone = self.strongest(
                        elements,
                        tone.step + STEPS - COARSE..=tone.step + STEPS + COARSE,
                    );
                    self.add(elements, *tone, -1.0);
                }
            }
        }
        (tones, MAX_TONES)
    }
}
