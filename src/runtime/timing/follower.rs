//! Keeping a recording's slot timing: when to search, what to believe, and which slot to decode next.
//!
//! Every choice here follows from the samples and from verdicts taken a fixed number of slots late,
//! never from how fast the decoders were. That is why the output is the same on any number of threads.

use super::reference::TimingReference;
use super::tracker::Tracker;
use super::window::{SlotWindow, TimingFeedback};
use crate::dsp::Complex32;
use crate::phy::{Acquisition, Phy, SearchFilter, SearchSpan, Searcher};
use crate::runtime::job::buffers;
use crate::runtime::notice::Notice;
use crate::runtime::rx::history::History;
use crate::time::{FrameTiming, Known, Slot, SlotNumber};
use crate::work::Work;

/// The slots that may be with the decoders at once, and so how late their verdicts apply.
pub(crate) const SLOTS_IN_FLIGHT: usize = 8;
/// Searching resumes once this many slots have been silent.
const QUIET_SLOTS: usize = 4;
/// Enough to go back over all of those, a search window and a block from the radio.
pub(crate) const HISTORY_SLOTS: usize = SLOTS_IN_FLIGHT + QUIET_SLOTS + 9;

/// Within this share of the subcarrier spacing, two carrier offsets are one.
const SAME_FREQUENCY: f32 = 0.05;

/// What the front end must do next.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Need {
    Feedback,
    Search,
    Adopt,
    Cut,
    Samples,
    Nothing,
}

/// How synchronisation stood at the end.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct SyncSummary {
    /// Carrier offset and clock drift, if anything was received.
    pub(crate) offsets: Option<(f32, f32)>,
    /// Control channels that a search found on time, in slots where the decoders had not looked.
    pub(crate) outside_pool: u64,
    /// Whether the samples end in the middle of a transmission.
    pub(crate) cut_short: bool,
}

pub(crate) struct TimingFollower {
    timing: FrameTiming,
    pub(crate) reference: Option<TimingReference>,
    /// The one that was left last. A stray sender must not cost us the DFN.
    parked: Option<TimingReference>,
    pub(crate) searcher: Box<dyn Searcher>,
    span: SearchSpan,
    window: Vec<Vec<Complex32>>,
    /// Where the next search begins to look.
    search_at: i64,
    /// What a search found, counted from sample 0, while the slots in flight come back.
    candidate: Option<Acquisition>,
    in_flight: usize,
    /// How many of those were cut under a wrong number, and will be cut again.
    discarded: usize,
    /// The ends of the latest slot with a verdict, and of the latest that held anything.
    judged_until: i64,
    heard_until: i64,
    /// What `heard_until` is sure to become before any search looks behind it.
    settled_until: i64,
    outside_pool: u64,
    pub(crate) notice: Option<Notice>,
}

impl TimingFollower {
    /// If sample 0 is known to begin the slot `start`, the air gives only carrier offset and drift.
    pub(crate) fn new(
        phy: &dyn Phy,
        antennas: usize,
        start: Option<Slot>,
        max_cfo_hz: f32,
    ) -> Self {
        let (timing, searcher) = (phy.timing(), phy.searcher(antennas, max_cfo_hz));
        let reference = start.map(|slot| {
            let mut tracker = Tracker::new(timing, slot, 0.0, 0.0);
            tracker.trust();
            TimingReference::new(tracker, SlotNumber::exactly(slot), false)
        });
        Self {
            timing,
            reference,
            parked: None,
            span: searcher.span(),
            window: buffers(antennas, searcher.span().len()),
            searcher,
            // A slot may begin a little before the first sample.
            search_at: -(timing.fft_size as i64),
            candidate: None,
            in_flight: 0,
            discarded: 0,
            judged_until: 0,
            heard_until: 0,
            settled_until: 0,
            outside_pool: 0,
            notice: None,
        }
    }

    /// Whether slots are decoded as soon as they are complete.
    fn is_locked(&self) -> bool {
        self.reference
            .as_ref()
            .is_some_and(|reference| reference.confirmed)
    }

    /// How far the verdicts must have come past a point before a search under lock starts there.
    fn search_lag(&self) -> i64 {
        (self.span.hop + self.span.after + QUIET_SLOTS * self.timing.longest_slot_len()) as i64
    }

    /// Looks at a verdict before its time, which changes no result. Returns the sample before which
    /// nothing will be read again.
    pub(crate) fn preview(&mut self, TimingFeedback { cut, heard, .. }: &TimingFeedback) -> i64 {
        self.settled_until = self.settled_until.max(self.heard_until);
        if *heard && cut.start < self.settled_until + self.search_lag() / 2 {
            self.settled_until = self
                .settled_until
                .max(cut.start + self.timing.slot_len(cut.tracked) as i64);
        }
        self.settled_until - self.span.before.max(3 * self.timing.short_symbol_len()) as i64
    }

    /// `received` is the end of the samples so far, and `ended` whether that is all.
    pub(crate) fn need(&self, received: i64, ended: bool) -> Need {
        if self.in_flight == SLOTS_IN_FLIGHT || (self.candidate.is_some() && self.in_flight > 0) {
            return Need::Feedback;
        }
        if self.candidate.is_some() {
            return Need::Adopt;
        }
        // Without a lock the search goes ahead of the decoders; with one it follows them through
        // the slots in which they found nothing.
        let window_end = self.search_at + (self.span.hop + self.span.after) as i64;
        let unsearched = self.search_at < received;
        let search_is_due = match self.is_locked() {
            false => window_end <= received || ended,
            true => self.search_at + self.search_lag() <= self.judged_until,
        };
        if unsearched && search_is_due {
            return Need::Search;
        }
        if let Some(reference) = &self.reference {
            let start = reference.tracker.start_of(reference.next);
            let end = reference.end_of_next(self.timing);
            let is_due = match ended {
                true => start + (self.timing.short_symbol_len() as i64) < received,
                false => {
                    end <= if reference.confirmed {
                        received
                    } else {
                        self.search_at
                    }
                }
            };
            if is_due {
                return Need::Cut;
            }
        }
        match (ended, self.in_flight, unsearched) {
            (false, ..) => Need::Samples,
            (true, 1.., _) => Need::Feedback,
            (true, 0, true) => Need::Search,
            (true, 0, false) => Need::Nothing,
        }
    }

    pub(crate) fn search(&mut self, history: &History) {
        let _mark = Work::Search.mark();
        let first = self.search_at - self.span.before as i64;
        self.search_at += self.span.hop as i64;
        let window = &mut history.window(first, &mut self.window);
        let found = self.searcher.search_further(window, SearchFilter::ANYTHING);
        self.candidate = found.map(|found| Acquisition {
            start: found.start + first as f64,
            ..found
        });
    }

    /// Takes up what the search found, and goes back to the first slot that may have been missed.
    pub(crate) fn adopt(&mut self, history: &History) {
        let Some(found) = self.candidate.take() else {
            return;
        };
        if found.start + self.timing.mean_slot_len() / 2.0 < self.heard_until as f64
            && self.is_locked()
        {
            // The timing in use has since shown that it is alive.
            return;
        }
        if !self.reconcile(found) {
            return;
        }
        let Some(reference) = &mut self.reference else {
            return;
        };
        // A slot may begin within the guard symbol of the last one heard, or a prefix before the
        // samples do.
        let after_heard = self.heard_until - self.timing.short_symbol_len() as i64;
        let earliest = after_heard.max(history.start() - self.timing.short_prefix_len() as i64);
        reference.next = reference.first_from(earliest);
        self.judged_until = reference.tracker.start_of(reference.next);
    }

    /// Brings the reference in line with `found`. Returns whether that changed it.
    fn reconcile(&mut self, found: Acquisition) -> bool {
        let (
            timing,
            sample,
            Acquisition {
                mut number, cfo_hz, ..
            },
        ) = (self.timing, found.start.round() as i64, found);
        let follow = |number: SlotNumber| {
            TimingReference::new(
                Tracker::new(timing, number.slot, found.start, cfo_hz),
                number,
                true,
            )
        };
        // The reference's own number for the slot, if it has the slot's start within `samples`.
        let within = |reference: &TimingReference, samples: usize| {
            let (counted, late) = reference.compare(found, timing.numerology);
            counted.filter(|_| late.abs() <= samples as f64)
        };
        let Some(current) = &mut self.reference else {
            self.notice = Some(Notice::Acquired {
                sample,
                number,
                cfo_hz,
            });
            self.reference = Some(follow(number));
            return true;
        };
        if within(current, 7 * timing.short_prefix_len() / 10).is_some() {
            let offset =
                (cfo_hz - current.tracker.cfo_hz()).abs() / timing.numerology.spacing_hz() as f32;
            if current.confirmed && offset < SAME_FREQUENCY {
                self.outside_pool += 1;
                return false;
            }
            current.confirmed = true;
            current.tracker.set_cfo_hz(cfo_hz);
            return true;
        }
        // Within a symbol of a timing that we have had, its count of slots still holds.
        for reference in [Some(&*current), self.parked.as_ref()]
            .into_iter()
            .flatten()
        {
            let counted = within(reference, timing.short_symbol_len());
            number = counted
                .filter(|counted| counted.known >= number.known)
                .unwrap_or(number);
        }
        self.notice = Some(Notice::Moved {
            sample,
            number,
            late_samples: current.compare(found, timing.numerology).1.round() as i64,
            was_given: !current.confirmed,
        });
        let left = std::mem::replace(current, follow(number));
        if self
            .parked
            .as_ref()
            .is_none_or(|parked| parked.known <= left.known)
        {
            self.parked = Some(left);
        }
        true
    }

    /// Copies the next slot into `buffers`, from `lead` samples before it.
    pub(crate) fn cut(
        &mut self,
        history: &History,
        buffers: &mut [Vec<Complex32>],
        lead: usize,
    ) -> Option<SlotWindow> {
        let reference = self.reference.as_mut()?;
        let mut cut = reference.cut(0, true);
        history.read(cut.start - lead as i64, buffers);
        // Here and not from the verdict, so that the slots right after the block have their DFN.
        if reference.known < Known::Frame
            && let Some(slot) = self.searcher.read_frame_number(cut.samples(buffers, lead))
        {
            reference.renumber(cut.tracked, slot);
            cut.number = reference.number_of(cut.tracked);
        }
        self.in_flight += 1;
        Some(cut)
    }

    /// The samples before this one are lost.
    pub(crate) fn jump_to(&mut self, sample: i64) {
        self.search_at = self.search_at.max(sample);
        if let Some(reference) = &mut self.reference {
            reference.skip_to(sample - self.timing.short_prefix_len() as i64);
        }
    }

    pub(crate) fn judge(&mut self, feedback: TimingFeedback) {
        let cut = feedback.cut;
        self.in_flight -= 1;
        if self.discarded > 0 {
            self.discarded -= 1;
            return;
        }
        self.judged_until = cut.start + self.timing.slot_len(cut.tracked) as i64;
        if feedback.heard {
            self.heard_until = self.judged_until;
            self.search_at = self.search_at.max(self.heard_until);
        }
        let Some(reference) = &mut self.reference else {
            return;
        };
        if let Some(observation) = feedback.observation {
            reference.confirmed = true;
            reference.tracker.observe(cut.tracked, observation);
        }
        if let Some(announced) = feedback.correction {
            // The collector discards the slots since, which were cut under the wrong number too.
            reference.renumber(cut.tracked, announced);
            (reference.next, self.discarded) = (cut.tracked.after(1), self.in_flight);
            let counted = cut.number.slot;
            self.notice = Some(Notice::Renumbered { counted, announced });
        }
    }

    pub(crate) fn summary(&self, received: i64) -> SyncSummary {
        let tracker = self
            .reference
            .as_ref()
            .filter(|reference| reference.confirmed)
            .map(|reference| &reference.tracker);
        SyncSummary {
            offsets: tracker.map(|tracker| (tracker.cfo_hz(), tracker.drift_ppm())),
            outside_pool: self.outside_pool,
            // The last symbol of a slot is its guard.
            cut_short: self.heard_until - received > 3 * self.timing.short_symbol_len() as i64 / 2,
        }
    }
}
