//! Following a recording's timings: when to search, what to believe, and which slot to decode next.
//!
//! A recording has no deadline, so it is searched only where that can find something:
//!
//! - Until a first timing is found, the search runs ahead of the decoders.
//! - After that it follows them through the stretches in which they found nothing. So lost samples
//!   and new senders are found with no time-out, and decoding goes back to the first slot that may
//!   have been missed.
//! - A slot whose [guard symbol](super::guard) is occupied is searched at once, before any later
//!   slot is cut. That finds a sender on another timing in a busy channel.
//! - A sender whose slots begin with ours leaves the guard symbol empty. So every slot is searched
//!   while there are several timings, and for a while after a loud slot in which nothing decoded.
//!
//! An S-SSB that a decoder reads, and that belongs to no timing, gives a new one too.
//!
//! Like a live radio, it decodes up to four timings, here in the order in which their slots begin.
//! A new timing may mean that samples were lost, so it becomes the serving one, on which feedback is
//! sent. An older timing takes that place back when it is heard again.
//!
//! Every choice follows from the samples, and from [`TimingFeedback`] that is applied a fixed number
//! of slots late, never from how fast the decoders were. That is why the output is the same on any
//! number of threads, and why more than [`SLOTS_IN_FLIGHT`] threads are of no use.

use super::guard::GuardMonitor;
use super::reference::TimingReference;
use super::search::Search;
use super::set::{FollowedTiming, TimingSet};
use super::tracker::Observation;
use super::window::{SAME_FREQUENCY, SlotWindow, TimingFeedback, tolerance};
use super::{QUIET_SLOTS, SLOTS_IN_FLIGHT, SyncSummary};
use crate::dsp::Complex32;
use crate::phy::{Acquisition, SearchFilter};
use crate::runtime::history::History;
use crate::runtime::notice::Notice;
use crate::runtime::rates::Rates;
use crate::time::{FrameTiming, Known, Slot, SlotNumber};

/// A timing is retuned to a sender that is this share of the subcarrier spacing away from it.
const RETUNING: f32 = 0.05;

/// How long every slot is searched after an unexplained one: a little over an S-SSB period.
const SEARCH_ALL_S: f64 = 0.2;

/// What the front end must do next.
#[derive(Clone, Copy)]
pub(crate) enum Need {
    Feedback,
    Search(Trigger),
    Adopt(Acquisition, Trigger),
    /// Cut the next slot of the timing with this ID.
    Cut(u32),
    Samples,
    Nothing,
}

/// What leads to a search, or to a new timing.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Trigger {
    /// Nothing was decoded at the search's cursor.
    Silence,
    /// The slot that begins at this sample has just been cut, and may overlap an unknown sender.
    Suspect(i64),
    /// A decoder has read an S-SSB that belongs to none of the timings, so no search is needed.
    Ssb,
}

pub(crate) struct TimingFollower {
    timing: FrameTiming,
    pub(crate) timings: TimingSet,
    /// Whether anything has been received. Until then there is at most the timing that the user
    /// gave, whose frequency is a guess.
    is_locked: bool,
    /// A timing that was dropped is remembered, so that a stray sender does not cost the DFN.
    parked: Option<TimingReference>,
    pub(crate) search: Search,
    guard: GuardMonitor,
    /// The start of a slot that has been cut, and is to be searched before the next one is.
    suspect_slot: Option<i64>,
    /// The end of the slot starts that the latest such search covered.
    cleared_until: i64,
    /// Every slot is searched up to this sample, since a loud one held nothing that was decoded.
    searches_all_until: i64,
    /// What a search found, while the slots in flight come back.
    candidate: Option<(Acquisition, Trigger)>,
    in_flight: usize,
    /// How many of the slots in flight follow one with a wrong number, and will be cut again.
    discarded: usize,
    /// The end of the latest slot whose feedback has been applied.
    decoded_until: i64,
    /// The end of the latest such slot that held anything.
    heard_until: i64,
    /// What `heard_until` is sure to become before any search looks behind it.
    settled_until: i64,
    outside_pool: u64,
    pub(crate) notice: Option<Notice>,
}

impl TimingFollower {
    /// If sample 0 is known to begin the slot `start`, the air gives only carrier offset and drift.
    pub(crate) fn new(rates: Rates, search: Search, start: Option<Slot>) -> Self {
        let mut timings = TimingSet::new(rates.timing);
        if let Some(slot) = start {
            let mut given = TimingReference::from_search(
                rates.timing,
                Acquisition {
                    start: 0.0,
                    number: SlotNumber::exactly(slot),
                    cfo_hz: 0.0,
                },
            );
            given.tracker.trust();
            let (id, _) = timings.add(given);
            timings.serve(Some(id));
        }
        Self {
            timing: rates.timing,
            timings,
            is_locked: false,
            parked: None,
            search,
            guard: GuardMonitor::new(rates),
            suspect_slot: None,
            cleared_until: i64::MIN,
            searches_all_until: i64::MIN,
            candidate: None,
            in_flight: 0,
            discarded: 0,
            decoded_until: 0,
            heard_until: 0,
            settled_until: 0,
            outside_pool: 0,
            notice: None,
        }
    }

    /// `received` is the end of the samples so far, and `ended` whether that is all.
    pub(crate) fn need(&self, received: i64, ended: bool) -> Need {
        match (self.candidate, self.in_flight) {
            (Some((found, trigger)), 0) => return Need::Adopt(found, trigger),
            (Some(_), _) | (None, SLOTS_IN_FLIGHT) => return Need::Feedback,
            (None, _) => {}
        }
        let cursor = self.search.cursor;
        let has_window = |start| ended || self.search.window_end(start) <= received;
        let search_is_due = match self.is_locked {
            false => has_window(cursor),
            true => cursor + self.search_lag() <= self.decoded_until,
        };
        if cursor < received && search_is_due {
            return Need::Search(Trigger::Silence);
        }
        match self.suspect_slot {
            Some(start) if has_window(start) => return Need::Search(Trigger::Suspect(start)),
            Some(_) => return Need::Samples,
            None => {}
        }
        if let Some(FollowedTiming { id, reference, .. }) = self.timings.earliest(|_| true) {
            let is_due = match (ended, self.is_locked) {
                (true, _) => reference.start_of_next() + self.symbol_len() < received,
                (false, true) => reference.end_of_next(self.timing) <= received,
                (false, false) => reference.end_of_next(self.timing) <= cursor,
            };
            if is_due {
                return Need::Cut(*id);
            }
        }
        match (ended, self.in_flight) {
            (false, _) => Need::Samples,
            (true, 1..) => Need::Feedback,
            (true, 0) if cursor < received => Need::Search(Trigger::Silence),
            (true, 0) => Need::Nothing,
        }
    }

    fn symbol_len(&self) -> i64 {
        self.timing.short_symbol_len() as i64
    }

    fn end_of(&self, window: SlotWindow) -> i64 {
        window.start + self.timing.slot_len(window.tracked) as i64
    }

    /// How far the decoders must have come past a point before a search through silence starts there.
    fn search_lag(&self) -> i64 {
        self.search
            .window_end((QUIET_SLOTS * self.timing.longest_slot_len()) as i64)
    }

    /// Whether the slot at `sample` is searched whatever its guard symbol shows.
    fn searches_all(&self, sample: i64) -> bool {
        self.timings.count() > 1 || sample < self.searches_all_until
    }

    pub(crate) fn search(&mut self, history: &History, trigger: Trigger) {
        let found = match trigger {
            Trigger::Silence | Trigger::Ssb => self.search.advance(history, SearchFilter::ANYTHING),
            Trigger::Suspect(start) => {
                (self.suspect_slot, self.cleared_until) =
                    (None, start + self.search.span.hop as i64);
                let searches_all = self.searches_all(start);
                let (timing, timings) = (self.timing, &self.timings);
                let is_new = &|found: &Acquisition| {
                    let has_edge = |it: &FollowedTiming| {
                        it.reference.has_edge_near(found.start, tolerance(timing))
                    };
                    if searches_all {
                        !timings.is_followed(*found)
                    } else {
                        !timings.iter().any(has_edge)
                    }
                };
                self.search.look_from(
                    start,
                    history,
                    SearchFilter {
                        sync_only: false,
                        is_new,
                    },
                )
            }
        };
        self.candidate = found.map(|found| (found, trigger));
    }

    /// Takes up what a search found, and goes back to the first slot that may have been missed.
    pub(crate) fn adopt(&mut self, history: &History, found: Acquisition, trigger: Trigger) {
        self.candidate = None;
        let slot_len = self.timing.mean_slot_len();
        let middle = found.start + slot_len / 2.0;
        // Events leave in time order, so no slot is cut that begins before one that was heard.
        let earliest = match trigger {
            Trigger::Silence if self.is_locked && middle < self.heard_until as f64 => return,
            // A slot may begin within the guard symbol of the last one heard.
            Trigger::Silence | Trigger::Ssb => self.heard_until - self.symbol_len(),
            Trigger::Suspect(_) => (middle.max(self.heard_until as f64) - slot_len) as i64,
        };
        // A slot may also begin a prefix before the samples do.
        let earliest = earliest.max(history.start() - self.timing.short_prefix_len() as i64);
        let id = self.reconcile(found);
        if let Some(FollowedTiming { reference, .. }) = id.and_then(|id| self.timings.get_mut(id)) {
            reference.next = reference.first_from(earliest);
            if !matches!(trigger, Trigger::Suspect(_)) {
                self.decoded_until = reference.start_of_next();
            }
        }
    }

    /// Retunes or adds a timing so that `found` is decoded. Returns its ID, if anything changed.
    fn reconcile(&mut self, mut found: Acquisition) -> Option<u32> {
        let (timing, same_edge) = (self.timing, 7 * self.timing.short_prefix_len() / 10);
        let was_locked = std::mem::replace(&mut self.is_locked, true);
        let original = found;
        // A timing's own number for the slot, if it agrees and has the slot's start within `samples`.
        let within = |reference: &TimingReference, samples: usize| {
            let (counted, late) = reference.compare(original, timing.numerology);
            counted.filter(|_| late.abs() <= samples as f64)
        };
        let offset = |it: &FollowedTiming| {
            (found.cfo_hz - it.reference.tracker.cfo_hz()).abs()
                / timing.numerology.spacing_hz() as f32
        };
        let holds = |it: &FollowedTiming| {
            within(&it.reference, same_edge).is_some()
                && (!was_locked || offset(it) < SAME_FREQUENCY)
        };
        if let Some(holder) = self.timings.iter_mut().find(|it| holds(it)) {
            if was_locked && offset(holder) < RETUNING {
                self.outside_pool += 1;
                return None;
            }
            holder.reference.tracker.set_cfo_hz(found.cfo_hz);
            return Some(holder.id);
        }
        // Within a symbol of a timing that we have had, its count of slots still holds.
        for reference in (self.timings.iter().map(|it| &it.reference)).chain(&self.parked) {
            let counted = within(reference, timing.short_symbol_len());
            found.number =
                (counted.filter(|it| it.known >= found.number.known)).unwrap_or(found.number);
        }
        let (sample, number, cfo_hz) = (found.start.round() as i64, found.number, found.cfo_hz);
        self.notice = Some(match self.timings.serving() {
            None => Notice::Acquired {
                sample,
                number,
                cfo_hz,
            },
            Some(serving) => Notice::Moved {
                sample,
                number,
                late_samples: serving.tracker.nearest(found.start).1.round() as i64,
                was_given: !was_locked,
            },
        });
        // A timing that the user gave, and that the signal does not have, is not decoded further.
        let replaced = self.timings.remove(|_| !was_locked);
        let (id, dropped) = self
            .timings
            .add(TimingReference::from_search(timing, found));
        self.timings.serve(Some(id));
        self.park(replaced.or(dropped));
        Some(id)
    }

    fn park(&mut self, dropped: Option<FollowedTiming>) {
        let candidates = self
            .parked
            .into_iter()
            .chain(dropped.map(|it| it.reference));
        self.parked = candidates.max_by_key(|reference| reference.known);
    }

    /// Looks at a slot that has just been cut into `buffers`, from `lead` samples before it.
    pub(crate) fn inspect(
        &mut self,
        window: &mut SlotWindow,
        buffers: &[Vec<Complex32>],
        lead: usize,
    ) {
        self.in_flight += 1;
        // Where timings differ only in their numbers, an S-SSB may be any one's.
        let has_twin = self
            .timings
            .near(window.start as f64, window.cfo_hz)
            .count()
            > 1;
        window.may_be_renumbered = !has_twin;
        let numerology = self.timing.numerology;
        let samples = window.samples(buffers, lead);
        if self.is_locked
            && self.timings.serving_id() == Some(window.timing)
            && (self.guard.is_occupied(samples) || self.searches_all(window.start))
            && self.end_of(*window) - self.symbol_len() > self.cleared_until
        {
            self.suspect_slot = Some(window.start);
        }
        window.is_loud = self.guard.is_loud(samples);
        // The DFN is read here and not from the feedback, so that the next slots have it already.
        if let Some(FollowedTiming { reference, .. }) = self.timings.get_mut(window.timing)
            && reference.known < Known::Frame
            && let Some(slot) = self.search.searcher.read_frame_number(samples)
            && (!has_twin || slot.in_frame(numerology) == window.number.slot.in_frame(numerology))
        {
            reference.renumber(window.tracked, slot);
            window.number = reference.number_of(window.tracked);
        }
    }

    /// Looks at feedback before its time, which changes no result. Returns the sample before which
    /// nothing will be read again.
    pub(crate) fn preview(&mut self, feedback: &TimingFeedback) -> i64 {
        self.settled_until = self.settled_until.max(self.heard_until);
        if feedback.heard && feedback.window.start < self.settled_until + self.search_lag() / 2 {
            self.settled_until = self.settled_until.max(self.end_of(feedback.window));
        }
        // The slots of another timing overlap the last one that was heard.
        let has_others =
            self.timings.count() > 1 || self.suspect_slot.is_some() || self.candidate.is_some();
        let overlap = usize::from(has_others) * self.timing.longest_slot_len();
        // A search may find a slot at the very start of its window, and be made from there in turn.
        let margin = 2 * self.search.span.before + self.timing.short_symbol_len();
        self.settled_until - (overlap + margin) as i64
    }

    /// Applies the feedback on the oldest slot in flight.
    pub(crate) fn apply(&mut self, feedback: TimingFeedback) {
        let window = feedback.window;
        self.in_flight -= 1;
        if self.discarded > 0 {
            self.discarded -= 1;
            return;
        }
        self.decoded_until = self.end_of(window);
        if feedback.heard {
            self.heard_until = self.decoded_until;
            self.search.cursor = self.search.cursor.max(self.heard_until);
        } else if window.is_loud {
            self.searches_all_until =
                window.start + (SEARCH_ALL_S * self.timing.sample_rate_hz()) as i64;
        }
        let stray = (feedback.ssb).filter(|ssb| {
            self.is_locked && feedback.correction.is_none() && !self.timings.is_followed(*ssb)
        });
        // Another timing's sender may decode on this one, and must not pull it away.
        if let Some(observation) = feedback.observation
            && stray.is_none()
            && self.may_track(window.timing, observation)
            && let Some(followed) = self.timings.get_mut(window.timing)
        {
            (self.is_locked, followed.heard_at) = (true, window.start);
            followed
                .reference
                .tracker
                .observe(window.tracked, observation);
            self.timings.prefer_oldest(window.timing, window.start);
        }
        if let Some(announced) = feedback.correction {
            self.renumber(window, announced);
        } else if let Some(ssb) = stray {
            self.candidate.get_or_insert((ssb, Trigger::Ssb));
        }
        let retired = self.timings.retire(window.start);
        self.park(retired);
    }

    /// Whether the senders of `observation` suit the timing `id`, or at least suit no other one.
    fn may_track(&self, id: u32, observation: Observation) -> bool {
        let near = || {
            self.timings
                .near(observation.start, observation.cfo_hz as f32)
        };
        near().any(|it| it.id == id) || near().next().is_none()
    }

    /// Undoes a wrong DFN. The collector discards the slots in flight until it sees the notice, so
    /// every timing goes back to cut them again.
    fn renumber(&mut self, window: SlotWindow, announced: Slot) {
        for FollowedTiming { id, reference, .. } in self.timings.iter_mut() {
            if *id == window.timing {
                reference.renumber(window.tracked, announced);
                reference.next = window.tracked.after(1);
            } else {
                reference.next = reference.next.min(reference.first_from(window.start));
            }
        }
        self.discarded = self.in_flight;
        let counted = window.number.slot;
        self.notice = Some(Notice::Renumbered { counted, announced });
    }

    /// Goes on at `sample`, since the samples before it are lost.
    pub(crate) fn jump_to(&mut self, sample: i64) {
        self.search.cursor = self.search.cursor.max(sample);
        self.timings
            .skip_to(sample - self.timing.short_prefix_len() as i64);
    }

    pub(crate) fn summary(&self, received: i64) -> SyncSummary {
        let serving = self.timings.serving().filter(|_| self.is_locked);
        SyncSummary {
            offsets: serving.map(TimingReference::offsets),
            outside_pool: self.outside_pool,
            // The last symbol of a slot is its guard.
            cut_short: self.heard_until - received > 3 * self.symbol_len() / 2,
        }
    }
}
