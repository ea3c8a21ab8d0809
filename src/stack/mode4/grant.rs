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
pub(super) struct Renewal {
    /// Also its length in logical subframes.
    pub(super) period_ms: u16,
    /// SL_RESOURCE_RESELECTION_COUNTER.
    pub(super) counter: u8,
    /// The occasions in a row that carried nothing.
    unused: u8,
}

impl Renewal {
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
pub(super) enum Outlook {
    GoesOn,
    /// With this new counter.
    Kept(u8),
    Ends(Reason),
}

#[derive(Clone, Copy)]
pub(super) struct Grant {
    /// That of the data which it was chosen for. It carries whatever is next in the queue.
    pub(super) destination: Destination,
    pub(super) width: u8,
    pub(super) first: Resource,
    pub(super) second: Option<Resource>,
    pub(super) renewal: Option<Renewal>,
}

impl Grant {
    pub(super) fn resources(&self) -> impl Iterator<Item = Resource> + use<> {
        [self.first].into_iter().chain(self.second)
    }

    /// Whether it is to send in that subframe, in this period or a later one.
    pub(super) fn takes(&self, index: i64) -> bool {
        self.resources().any(|resource| match self.renewal {
            Some(renewal) => {
                index >= resource.index && (index - resource.index) % renewal.period() == 0
            }
            None => index == resource.index,
        })
    }

    /// Moves it on by a period. `None` if it is for one block.
    pub(super) fn renew(
        &mut self,
        was_used: bool,
        (rules, subframes): (&Mode2, &Subframes),
        random: &mut Rng,
    ) -> Option<Outlook> {
        let renewal = self.renewal.as_mut()?;
        let mut outlook = Outlook::GoesOn;
        if was_used {
            (renewal.counter, renewal.unused) = (renewal.counter - 1, 0);
            if renewal.counter == 0 {
                if random.f32() >= rules.keep_probability {
                    return Some(Outlook::Ends(Reason::Counter));
                }
                *renewal = Renewal::new(renewal.period_ms, random);
                outlook = Outlook::Kept(renewal.counter);
            }
        } else {
            renewal.unused += 1;
            if rules
                .reselect_after
                .is_some_and(|most| renewal.unused >= most)
                || i64::from(renewal.unused) * renewal.period() >= IDLE_SUBFRAMES
            {
                return Some(Outlook::Ends(Reason::Unused));
            }
        }
        for resource in [&mut self.first].into_iter().chain(&mut self.second) {
            resource.index += renewal.period();
            // It can leave the pool where the bitmap's length does not divide the period.
            if !subframes.is_in_pool(resource.index) {
                return Some(Outlook::Ends(Reason::LeftPool));
            }
        }
        Some(outlook)
    }
}
