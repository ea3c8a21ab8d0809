//! Finding every PSFCH in a slot, with no knowledge of which are due.

use super::groups::Groups;
use super::tones::{Elements, STEPS, STEPS_PER_SHIFT, Tone, ToneFitter};
use super::{ACK_SHIFT, LEN, first_shifts, fixed_group, sequence, symbol};
use crate::config::Carrier;
use crate::dsp::Complex32;
use crate::event::{Psfch, Record};
use crate::nr::coarse::{Arrival, MAX_SNR};
use crate::nr::ofdm::SlotView;
use crate::nr::{Plan, subchannel_prb};
use crate::phy::{Detection, MAX_ANTENNAS};

/// A tone's energy over the noise of one element, for one antenna and for two. A PSFCH has no CRC,
/// and noise passes this on less than one resource in a million.
const THRESHOLDS: [f32; MAX_ANTENNAS] = [18.0, 21.5];
/// The thresholds for an answer that is awaited: just under 1 %, as TS 38.101-4 11.1.5 allows.
const FAINT_THRESHOLDS: [f32; MAX_ANTENNAS] = [6.3, 8.5];
/// The delays at which a faint tone is tried, in steps: all that lie within the FFT's window.
const FAINT_LATENESS_STEPS: [isize; 3] = [-2, 3, 8];
/// A PRB's own noise is known only roughly. Up to this many times the median, that is chance.
const NOISE_SCATTER: f32 = 1.5;
/// A carrier offset leaks up to this share of a PRB's energy into a tone in the next PRB, and
/// quantisation up to that share into any.
const LEAK_NEXT_DOOR: f32 = 2e-3;
const LEAK_ANYWHERE: f32 = 3e-5;
/// Senders are more often late than early, which lowers their tone: the middle of that range.
const USUAL_LATENESS_SHIFTS: f32 = 0.15;

pub(in crate::nr) struct Receiver {
    fitter: ToneFitter,
    groups: Groups,
}

impl Receiver {
    pub(in crate::nr) fn new(antennas: usize) -> Self {
        Self {
            fitter: ToneFitter::new(antennas),
            groups: Groups::new(),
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
                let difference = self.fitter.correlate(&change, tone.step);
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
                    for it in self
                        .groups
                        .fit(&self.fitter, config, all, [floor, threshold])
                    {
                        found(heard(it.tone, it.shift, Some(it.group)), false);
                    }
                }
                continue;
            }
            let mut rest = all;
            let (tones, count) = match signals[prb] > floor {
                true => self.fitter.fit(&mut rest, floor),
                false => Default::default(),
            };
            let tones = &tones[..count];
            // Other interference that is the same in both symbols shows only in what the tones leave.
            let unexplained = self
                .fitter
                .mean_power(&rest, count)
                .max(in_guard / NOISE_SCATTER);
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
                self.fitter.add(&mut unreported, tone, -1.0);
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
                    (self.fitter.strongest(&unreported, steps.into_iter()), shift)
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
}
