//! The resources chosen for one block, or for one in each period (TS 36.321 5.14.1.1).

use fastrand::Rng;

use crate::config::mac::Mode2;
use crate::lte::Subframes;
use crate::stack::Destination;
use crate::stack::decision::Reason;

/// A grant that has carried nothing for this many subframes is given up.
const IDLE_SUBFRAMES: i64 = 1000;

/// The first sub-channel of a transmission, in a logical subframe.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Resource {
    pub(super) index: i64,
    pub(super) subchannel: u8,
}

/// What makes a grant semi-persistent.
#[derive(Clone, Copy)]
pub(super) struct SpsState {
    /// The resource reservation interval, which is also its length in logical subframes.
    pub(super) period_ms: u16,
    /// SL_RESOURCE_RESELECTION_COUNTER.
    pub(super) counter: u8,
    /// The occasions in a row that carried nothing.
    unused: u8,
}

impl SpsState {
    pub(super) fn new(period_ms: u16, random: &mut Rng) -> Self {
        // 5 to 15 periods, but never less than the time that those take at 100 ms.
        let scale = (100 / period_ms).max(1) as u8;
        Self {
            period_ms,
            counter: random.u8(5 * scale..=15 * scale),
            unused: 0,
        }
    }

    pub(super) fn period(self) -> i64 {
        self.period_ms.into()
    }
}

/// What becomes of a semi-persistent grant after one of its occasions.
pub(super) enum PeriodOutcome {
    GoesOn,
    /// The counter ran out, and probResourceKeep keeps the grant with this new one.
    Kept(u8),
    Ends(Reason),
}

#[derive(Clone, Copy)]
pub(super) struct SelectedGrant {
    /// The destination of the data that the grant was chosen for. It carries whatever is next in
    /// the queue.
    pub(super) destination: Destination,
    pub(super) width: u8,
    pub(super) first: Resource,
    pub(super) second: Option<Resource>,
    pub(super) sps: Option<SpsState>,
}

impl SelectedGrant {
    pub(super) fn resources(&self) -> impl Iterator<Item = Resource> + use<> {
        [self.first].into_iter().chain(self.second)
    }

    /// Whether the grant has a resource in that subframe, in this period or a later one.
    pub(super) fn takes(&self, index: i64) -> bool {
        self.resources().any(|resource| match self.sps {
            Some(sps) => index >= resource.index && (index - resource.index) % sps.period() == 0,
            None => index == resource.index,
        })
    }

    /// Moves a semi-persistent grant on by a period. Returns `None` for a grant for one block.
    pub(super) fn renew(
        &mut self,
        was_used: bool,
        (rules, subframes): (&Mode2, &Subframes),
        random: &mut Rng,
    ) -> Option<PeriodOutcome> {
        let sps = self.sps.as_mut()?;
        let mut outcome = PeriodOutcome::GoesOn;
        if was_used {
            (sps.counter, sps.unused) = (sps.counter - 1, 0);
            if sps.counter == 0 {
                if random.f32() >= rules.keep_probability {
                    return Some(PeriodOutcome::Ends(Reason::Counter));
                }
                *sps = SpsState::new(sps.period_ms, random);
                outcome = PeriodOutcome::Kept(sps.counter);
            }
        } else {
            sps.unused += 1;
            if rules.reselect_after.is_some_and(|most| sps.unused >= most)
                || i64::from(sps.unused) * sps.period() >= IDLE_SUBFRAMES
            {
                return Some(PeriodOutcome::Ends(Reason::Unused));
            }
        }
        for resource in [&mut self.first].into_iter().chain(&mut self.second) {
            resource.index += sps.period();
            // It can leave the pool where the bitmap's length does not divide the period.
            if !subframes.is_in_pool(resource.index) {
                return Some(PeriodOutcome::Ends(Reason::LeftPool));
            }
        }
        Some(outcome)
    }
}
