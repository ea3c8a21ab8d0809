//! Finding the PSFCHs of one PRB when their senders differ in sequence group (proposal harq-1a).
//!
//! Groups are not orthogonal, as cyclic shifts are. So the strongest is fitted and taken out, and
//! each is chosen again without the others.

use super::tones::{Elements, MAX_TONES, STEPS, STEPS_PER_SHIFT, Tone, ToneFitter};
use super::{ACK_SHIFT, GROUPS, LEN, base_sequence, first_shifts};
use crate::config::nr;
use crate::dsp::Complex32;

/// The delays that are tried, in steps: all that lie within the FFT's window.
const LATENESS_STEPS: std::ops::RangeInclusive<isize> = -3..=9;
/// What is left of a fit can pass for a sender of another group with up to this share of its energy.
const ECHO: f32 = 0.03;
/// Noise has thirty times the chances to pass, and this much more is asked for that.
const STRICTER: f32 = 1.2;

#[derive(Clone, Copy, Default)]
pub(super) struct GroupDetection {
    pub(super) group: u8,
    /// m0 + m_cs.
    pub(super) shift: usize,
    pub(super) tone: Tone,
}

pub(super) struct Groups(Vec<[Complex32; LEN]>);

impl Groups {
    pub(super) fn new() -> Self {
        Self((0..GROUPS as u8).map(base_sequence).collect())
    }

    pub(super) fn without(&self, elements: &Elements, group: u8) -> Elements {
        let base = &self.0[usize::from(group)];
        elements.map(|values| std::array::from_fn(|n| values[n] * base[n].conj()))
    }

    fn add(&self, fitter: &ToneFitter, elements: &mut Elements, it: GroupDetection, sign: f32) {
        let (mut tone, base) = (Elements::default(), &self.0[usize::from(it.group)]);
        fitter.add(&mut tone, it.tone, sign);
        for (values, tone) in elements.iter_mut().zip(tone) {
            (0..LEN).for_each(|n| values[n] += tone[n] * base[n]);
        }
    }

    fn strongest(
        &self,
        fitter: &ToneFitter,
        config: &nr::Psfch,
        elements: &Elements,
    ) -> GroupDetection {
        let mut best = GroupDetection::default();
        for group in 0..GROUPS as u8 {
            let tones = self.without(elements, group);
            for shift in first_shifts(config).flat_map(|m0| [m0, m0 + ACK_SHIFT]) {
                let on_time = STEPS + shift * STEPS_PER_SHIFT;
                let steps = LATENESS_STEPS.map(|late| on_time.wrapping_add_signed(-late));
                let tone = fitter.strongest(&tones, steps);
                if tone.energy() > best.tone.energy() {
                    best = GroupDetection { group, shift, tone };
                }
            }
        }
        best
    }

    /// Takes the PSFCHs out of `elements`, from which only the hop has been removed, and gives
    /// those that stand out from `floor`, and by `threshold` from the rest.
    pub(super) fn fit(
        &self,
        fitter: &ToneFitter,
        config: &nr::Psfch,
        mut elements: Elements,
        [floor, threshold]: [f32; 2],
    ) -> impl Iterator<Item = GroupDetection> + use<> {
        // With more, twelve subcarriers would fit any groups at all.
        const MOST: usize = MAX_TONES / 2;
        let (mut found, mut count, floor) =
            ([GroupDetection::default(); MOST], 0, STRICTER * floor);
        let least = |found: &[GroupDetection]| {
            let strongest = found.iter().map(|it| it.tone.energy()).fold(0.0, f32::max);
            floor.max(ECHO * strongest)
        };
        while count < MOST {
            let next = self.strongest(fitter, config, &elements);
            if next.tone.energy() <= least(&found) {
                break;
            }
            self.add(fitter, &mut elements, next, -1.0);
            (found[count], count) = (next, count + 1);
            for _ in 0..3 * usize::from(count > 1) {
                for it in &mut found[..count] {
                    self.add(fitter, &mut elements, *it, 1.0);
                    *it = self.strongest(fitter, config, &elements);
                    self.add(fitter, &mut elements, *it, -1.0);
                }
            }
        }
        let least = least(&found).max(threshold * fitter.mean_power(&elements, count));
        let is_new = move |index: usize| {
            let place = |it: &GroupDetection| (it.group, it.shift);
            found[..index]
                .iter()
                .all(|it| place(it) != place(&found[index]))
        };
        (0..count)
            .filter(move |&index| found[index].tone.energy() > least && is_new(index))
            .map(move |index| found[index])
    }
}
