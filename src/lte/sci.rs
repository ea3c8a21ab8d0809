//! SCI format 1 (TS 36.212 5.4.3.1.2) and its resource indication value (TS 36.213 14.1.1.4C).

use crate::event::LteSci;

pub(super) const SCI_BITS: usize = 32;

/// The keys and widths of the fields, first on air first, in a pool of `subchannels`.
pub(super) fn fields(subchannels: usize) -> [(&'static str, u32); 7] {
    let assignments = subchannels * (subchannels + 1) / 2;
    [
        ("priority", 3),
        ("reservation", 4),
        (
            "frequency_assignment",
            assignments.next_power_of_two().ilog2(),
        ),
        ("time_gap", 4),
        ("mcs", 5),
        ("retransmission", 1),
        ("format", 1),
    ]
}

/// The values of [`fields`].
pub(super) fn values(sci: &LteSci) -> [u32; 7] {
    [
        sci.priority.into(),
        sci.reservation.into(),
        sci.frequency_assignment.into(),
        sci.time_gap.into(),
        sci.mcs.into(),
        sci.retransmission.into(),
        sci.format.into(),
    ]
}

pub(super) fn emit(sci: &LteSci, subchannels: usize) -> u32 {
    let (mut word, mut free) = (0, u32::BITS);
    for ((_, width), value) in fields(subchannels).into_iter().zip(values(sci)) {
        free -= width;
        word |= value << free;
    }
    word
}

/// Ignores the reserved bits, as TS 36.213 14.2.2 asks.
pub(super) fn parse(word: u32, subchannels: usize) -> LteSci {
    let mut left = u32::BITS;
    let [
        priority,
        reservation,
        assignment,
        time_gap,
        mcs,
        retransmission,
        format,
    ] = fields(subchannels).map(|(_, width)| {
        left -= width;
        word >> left & ((1 << width) - 1)
    });
    LteSci {
        priority: priority as u8,
        reservation: reservation as u8,
        frequency_assignment: assignment as u16,
        time_gap: time_gap as u8,
        mcs: mcs as u8,
        retransmission: retransmission as u8,
        format: format as u8,
    }
}

/// What `frequency_assignment` says.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Assignment {
    /// The width of both transmissions of the block.
    pub(super) subchannels: usize,
    /// Where the other transmission starts, if there is one.
    pub(super) other_subchannel: usize,
}

impl Assignment {
    pub(super) fn parse(value: u16, pool_subchannels: usize) -> Option<Self> {
        let (value, all) = (usize::from(value), pool_subchannels);
        let (row, column) = (value / all, value % all);
        (value < all * (all + 1) / 2).then(|| {
            if row + column < all {
                Self {
                    subchannels: row + 1,
                    other_subchannel: column,
                }
            } else {
                Self {
                    subchannels: all - row + 1,
                    other_subchannel: all - 1 - column,
                }
            }
        })
    }

    pub(super) fn emit(self, pool_subchannels: usize) -> u16 {
        let all = pool_subchannels;
        let value = if self.subchannels - 1 <= all / 2 {
            all * (self.subchannels - 1) + self.other_subchannel
        } else {
            all * (all - self.subchannels + 1) + all - 1 - self.other_subchannel
        };
        value as u16
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_sci_of_a_real_modem_goes_both_ways() {
        let sci = LteSci {
            priority: 2,
            reservation: 0,
            frequency_assignment: 7,
            time_gap: 1,
            mcs: 6,
            retransmission: 1,
            format: 0,
        };
        assert_eq!(emit(&sci, 5), 0x40e2_6800);
        assert_eq!(parse(0x40e2_6800 | 0x3ff, 5), sci);
        assert_eq!(
            Assignment::parse(7, 5),
            Some(Assignment {
                subchannels: 2,
                other_subchannel: 2
            })
        );
    }

    #[test]
    fn every_assignment_round_trips_or_is_refused() {
        for (all, width) in [(1, 0), (3, 3), (5, 4), (8, 6), (10, 6), (15, 7), (20, 8)] {
            assert_eq!(fields(all)[2].1, width);
            let parsed =
                (0..1 << width).filter_map(|value| Some((value, Assignment::parse(value, all)?)));
            assert_eq!(parsed.clone().count(), all * (all + 1) / 2);
            for (value, assignment) in parsed {
                assert!(assignment.other_subchannel + assignment.subchannels <= all);
                assert_eq!(assignment.emit(all), value);
            }
        }
    }
}
