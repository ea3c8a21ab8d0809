//! The PT-RS of single transmissions, and the thresholds that explain them all (TS 38.214 8.2.3).

use super::extent::Elements;
use crate::config::nr::Ptrs;
use crate::nr::pssch::Layout;

/// Thresholds that no MCS and no allocation reaches.
const NO_MCS: usize = 29;
const NO_PRBS: usize = 276;

/// Thresholds of which every MCS passes `time`, and every allocation `frequency`.
fn passing(time: usize, frequency: usize, re_offset: usize) -> Ptrs {
    Ptrs {
        frequency_density: [0, 1].map(|n| if n < frequency { 1 } else { NO_PRBS }),
        time_density: [0, 1, 2].map(|n| if n < time { 0 } else { NO_MCS }),
        re_offset,
    }
}

/// `clear_from` is the first symbol after the PSCCH.
pub(super) fn likeliest(elements: &Elements, layout: &Layout, clear_from: usize) -> Option<Ptrs> {
    let (mut best, mut most) = (None, 0.0);
    for (time, frequency) in (1..=3).flat_map(|time| [(time, 1), (time, 2)]) {
        for ptrs in (0..4).map(|re_offset| passing(time, frequency, re_offset)) {
            let evidence = elements.ptrs_evidence(layout, ptrs, clear_from);
            if evidence > most {
                (best, most) = (Some(ptrs), evidence);
            }
        }
    }
    best
}

/// What a block that passed its CRC had.
pub(super) struct ObservedPtrs {
    mcs: usize,
    prbs: usize,
    ptrs: Option<Ptrs>,
    /// For each number of time thresholds: whether passing as many gives the same elements.
    fits: [bool; 4],
}

impl ObservedPtrs {
    pub(super) fn new(layout: &Layout, ptrs: Option<Ptrs>, mcs: u8) -> Self {
        let like = ptrs.unwrap_or(passing(0, 1, 0));
        let elements = layout.ptrs_elements(like);
        Self {
            mcs: mcs.into(),
            prbs: layout.prbs,
            ptrs,
            fits: std::array::from_fn(|time| {
                let time_density = passing(time, 0, 0).time_density;
                layout.ptrs_elements(Ptrs {
                    time_density,
                    ..like
                }) == elements
            }),
        }
    }
}

/// `None` if no block had any.
pub(super) fn thresholds(pscchs: &[ObservedPtrs]) -> Option<Ptrs> {
    let with = || pscchs.iter().filter_map(|it| Some((it.prbs, it.ptrs?)));
    let re_offset =
        (0..4).max_by_key(|&offset| with().filter(|it| it.1.re_offset == offset).count())?;
    let narrowest = with().map(|it| it.0).min()?;
    let sparse = with()
        .filter(|it| it.1.frequency_density[1] != NO_PRBS)
        .map(|it| it.0);
    let from_sparse = sparse.min().unwrap_or(NO_PRBS);
    let triples = (0..=NO_MCS)
        .flat_map(|a| (a..=NO_MCS).flat_map(move |b| (b..=NO_MCS).map(move |c| [a, b, c])));
    // A narrow block without PT-RS is put down to its width only if its MCS cannot be the reason.
    let candidates = triples.flat_map(|time_density| {
        [1, narrowest].map(|from_dense| Ptrs {
            frequency_density: [from_dense, from_sparse],
            time_density,
            re_offset,
        })
    });
    candidates.min_by_key(|ptrs| {
        let fits = |it: &ObservedPtrs| match it.prbs < ptrs.frequency_density[0] {
            true => it.ptrs.is_none(),
            false => {
                it.fits[ptrs
                    .time_density
                    .iter()
                    .filter(|&&from| from <= it.mcs)
                    .count()]
            }
        };
        (
            pscchs.iter().filter(|it| !fits(it)).count(),
            ptrs.frequency_density[0],
        )
    })
}
