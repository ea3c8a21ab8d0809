//! The timings that a live radio decodes at once. It sends on one of them.

use super::reference::TimingReference;
use super::tracker::Tracker;
use crate::config::proposals::Proposals;
use crate::phy::Acquisition;
use crate::time::{FrameTiming, Known};

pub(crate) const MAX_TIMINGS: usize = Proposals::MAX_TIMING_REFERENCES;
/// Within this share of the subcarrier spacing, a decoder takes a sender for one of its timing.
const SAME_FREQUENCY: f32 = 0.15;

#[derive(Clone, Copy)]
pub(crate) struct FollowedTiming {
    /// Never used twice, so that a verdict cannot reach another timing than its own.
    pub(crate) id: u32,
    pub(crate) reference: TimingReference,
    /// The latest slot in which anything was decoded.
    pub(crate) heard_at: i64,
}

pub(crate) struct TimingSet {
    timing: FrameTiming,
    carrier_hz: f32,
    all: Vec<FollowedTiming>,
    serving: Option<u32>,
    next_id: u32,
}

impl TimingSet {
    pub(crate) fn new(timing: FrameTiming, carrier_hz: f32) -> Self {
        Self {
            timing,
            carrier_hz,
            all: Vec::with_capacity(MAX_TIMINGS),
            serving: None,
            next_id: 1,
        }
    }

    pub(crate) fn count(&self) -> usize {
        self.all.len()
    }

    pub(crate) fn serving_id(&self) -> Option<u32> {
        self.serving
    }

    /// The one that we send on.
    pub(crate) fn serving(&self) -> Option<&TimingReference> {
        let followed = self
            .all
            .iter()
            .find(|followed| Some(followed.id) == self.serving);
        followed.map(|followed| &followed.reference)
    }

    pub(crate) fn serve(&mut self, id: Option<u32>) {
        self.serving = id;
    }

    pub(crate) fn get_mut(&mut self, id: u32) -> Option<&mut FollowedTiming> {
        self.all.iter_mut().find(|followed| followed.id == id)
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &FollowedTiming> {
        self.all.iter()
    }

    pub(crate) fn iter_mut(&mut self) -> impl Iterator<Item = &mut FollowedTiming> {
        self.all.iter_mut()
    }

    pub(crate) fn clear(&mut self) {
        self.all.clear();
        self.serving = None;
    }

    /// One crystal sets both a radio's carrier and its sample clock.
    pub(crate) fn drift_ppm_at(&self, cfo_hz: f32) -> f32 {
        -1e6 * cfo_hz / self.carrier_hz
    }

    fn holds(&self, reference: &TimingReference, found: Acquisition) -> bool {
        let (counted, late) = reference.compare(found, self.timing.numerology);
        let spacing_hz = self.timing.numerology.spacing_hz() as f32;
        counted.is_some()
            && late.abs() <= 0.7 * self.timing.fft_size as f64 * 9.0 / 128.0
            && (found.cfo_hz - reference.tracker.cfo_hz()).abs() < SAME_FREQUENCY * spacing_hz
    }

    /// The timing on which `found` is decoded already; ours, if that is one of several.
    pub(crate) fn holding(&self, found: Acquisition) -> Option<u32> {
        let holders = self
            .all
            .iter()
            .filter(|followed| self.holds(&followed.reference, found));
        holders
            .map(|followed| followed.id)
            .max_by_key(|&id| Some(id) == self.serving)
    }

    /// Decodes a further timing from the slot of `found` on. If it takes the place of the one that
    /// has been silent longest, that one's ID comes second.
    pub(crate) fn add(&mut self, found: Acquisition) -> (u32, Option<u32>) {
        let others = self
            .all
            .iter()
            .filter(|followed| Some(followed.id) != self.serving);
        let stalest = others
            .min_by_key(|followed| followed.heard_at)
            .map(|followed| followed.id);
        let dropped = stalest.filter(|_| self.all.len() == MAX_TIMINGS);
        self.all.retain(|followed| Some(followed.id) != dropped);

        let mut tracker = Tracker::new(self.timing, found.number.slot, found.start, found.cfo_hz);
        tracker.set_drift_ppm(self.drift_ppm_at(found.cfo_hz));
        let id = self.next_id;
        self.next_id = id.wrapping_add(1);
        self.all.push(FollowedTiming {
            id,
            reference: TimingReference::new(tracker, found.number, true),
            heard_at: found.start as i64,
        });
        (id, dropped)
    }

    /// Moves a timing onto `found`, whose DFN is known. Its count of slots goes on.
    pub(crate) fn align(&mut self, id: u32, found: Acquisition) {
        let (timing, drift_ppm) = (self.timing, self.drift_ppm_at(found.cfo_hz));
        if let Some(FollowedTiming { reference, .. }) = self.get_mut(id) {
            let (tracked, _) = reference.tracker.nearest(found.start);
            reference.tracker = Tracker::new(timing, tracked, found.start, found.cfo_hz);
            reference.tracker.set_drift_ppm(drift_ppm);
            if reference.known < Known::Frame {
                reference.renumber(tracked, found.number.slot);
            }
        }
    }

    /// Drops one timing that has been silent since before `sample`, or has become the same as ours.
    pub(crate) fn retire(&mut self, sample: i64) -> Option<u32> {
        let is_spent = |followed: &&FollowedTiming| {
            let ours = self
                .serving()
                .filter(|ours| self.holds(ours, followed.reference.upcoming()));
            Some(followed.id) != self.serving && (followed.heard_at < sample || ours.is_some())
        };
        let id = self.all.iter().find(is_spent)?.id;
        self.all.retain(|followed| followed.id != id);
        Some(id)
    }
}
