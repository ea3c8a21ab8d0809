//! Channel selection (proposal harq-1b): one PSFCH answers all of a sender's unicast blocks. Which
//! block's resource it takes, and two bits, tell what became of each (TS 36.213 10.1.3).

use crate::config::proposals::PsfchMapping;
use crate::event::Psfch;
use crate::nr::Plan;

/// The longest PSFCH period.
pub(super) const MAX_RANKS: usize = 4;

/// What became of the PSSCH of each rank: ACK, NACK, or `None` for no SCI.
pub(super) type Pattern = [Option<bool>; MAX_RANKS];

/// A is ACK, N is NACK, D is no SCI, and x is either of those two. Then the rank and the bits.
type Row = (&'static str, usize, u8);

#[rustfmt::skip]
const OF_TWO: [Row; 5] = [
    ("AA", 1, 0b11), ("Ax", 0, 0b01), ("xA", 1, 0b00), ("xN", 1, 0b10), ("ND", 0, 0b10),
];
#[rustfmt::skip]
const OF_FOUR: [Row; 19] = [
    ("AAAA", 1, 0b11), ("AAAx", 1, 0b10), ("AAxA", 1, 0b10), ("AAxx", 1, 0b10), ("AxAA", 3, 0b01),
    ("AxAx", 2, 0b01), ("AxxA", 0, 0b01), ("Axxx", 0, 0b11), ("xAAA", 3, 0b01), ("xAAx", 2, 0b10),
    ("xAxA", 3, 0b10), ("xAxx", 1, 0b01), ("xxAA", 3, 0b01), ("xxAx", 2, 0b00), ("xxxA", 3, 0b00),
    ("xxxN", 3, 0b11), ("xxND", 2, 0b11), ("xNDD", 1, 0b00), ("NDDD", 0, 0b10),
];

/// A pool's PSFCH period, if it has channel selection.
pub(super) fn period(plan: &Plan, pool: usize) -> Option<usize> {
    let config = plan.config.pools[pool].psfch.as_ref()?;
    (config.mapping == PsfchMapping::ChannelSelection).then_some(config.period)
}

/// The rank whose resource is used, and the bits; `None` if nothing was heard.
pub(super) fn select(period: usize, pattern: Pattern) -> Option<(usize, u8)> {
    let rows: &[Row] = if period == 2 { &OF_TWO } else { &OF_FOUR };
    let fits = |(letter, result)| match letter {
        b'A' => result == Some(true),
        b'N' => result == Some(false),
        b'D' => Option::is_none(&result),
        _ => result != Some(true),
    };
    let row = rows
        .iter()
        .find(|row| row.0.bytes().zip(pattern).all(fits))?;
    Some((row.1, row.2))
}

/// Bits 00, 01, 11 and 10 are m_cs 0, 3, 6 and 9.
pub(super) fn carrying(resource: Psfch, bits: u8) -> Psfch {
    Psfch {
        ack: bits & 2 != 0,
        m0: 3 * ((bits ^ bits >> 1) & 1),
        ..resource
    }
}

/// For each rank, whether every pattern that fits what was sent and what `is_heard` has an ACK
/// there. `None` if none fits.
pub(super) fn read(
    period: usize,
    is_sent: [bool; MAX_RANKS],
    is_heard: impl Fn(usize, u8) -> bool,
) -> Option<[bool; MAX_RANKS]> {
    let result =
        |code: u32, rank| [None, Some(false), Some(true)][(code / 3u32.pow(rank) % 3) as usize];
    (0..3u32.pow(period as u32))
        .map(|code| -> Pattern { std::array::from_fn(|rank| result(code, rank as u32)) })
        .filter(|pattern| (0..MAX_RANKS).all(|rank| is_sent[rank] || pattern[rank].is_none()))
        .filter(|&pattern| select(period, pattern).is_some_and(|(rank, bits)| is_heard(rank, bits)))
        .map(|pattern| pattern.map(|result| result == Some(true)))
        .reduce(|all, other| std::array::from_fn(|rank| all[rank] && other[rank]))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn harq_1b_every_pattern_picks_a_heard_slot_and_none_is_read_as_a_false_ack() {
        for (period, code) in [2, 4]
            .into_iter()
            .flat_map(|n| (1..3u32.pow(n)).map(move |c| (n, c)))
        {
            let (period, results) = (period as usize, [None, Some(false), Some(true)]);
            let pattern: Pattern =
                std::array::from_fn(|rank| results[(code / 3u32.pow(rank as u32) % 3) as usize]);
            let chosen = select(period, pattern).unwrap();
            assert!(pattern[chosen.0].is_some(), "{pattern:?}");
            let all_sent = std::array::from_fn(|rank| rank < period);
            let acks = read(period, all_sent, |rank, bits| (rank, bits) == chosen).unwrap();
            let truth = pattern.map(|result| result == Some(true));
            assert!((0..MAX_RANKS).all(|rank| truth[rank] || !acks[rank]));
            assert!(period == 4 || acks == truth);
        }
        let (ack, nack) = (Some(true), Some(false));
        assert_eq!(select(4, [ack, ack, nack, ack]), Some((1, 0b10)));
        let ambiguous = read(4, [true; 4], |rank, bits| (rank, bits) == (1, 0b10));
        assert_eq!(ambiguous, Some([true, true, false, false]));
        let shifts = [0b00, 0b01, 0b11, 0b10].map(|bits| {
            let psfch = carrying(Psfch::default(), bits);
            psfch.m0 + 6 * u8::from(psfch.ack)
        });
        assert_eq!(shifts, [0, 3, 6, 9]);
    }
}
