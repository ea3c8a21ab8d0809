//! When and where a PSSCH is answered (TS 38.213 16.3).

use crate::config::nr::{self, CandidateResources};
use crate::event::{Psfch, Pssch};
use crate::nr::Plan;
use crate::time::Slot;

/// m0 of each cyclic shift pair (TS 38.213 table 16.3-1).
pub(crate) fn first_shifts(config: &nr::Psfch) -> impl Iterator<Item = usize> + use<> {
    (0..6).step_by(6 / config.cyclic_shift_pairs)
}

/// How many PRBs can hold the answers to a PSSCH of this width.
fn candidate_prbs(pool: &nr::Pool, config: &nr::Psfch, subchannels: usize) -> usize {
    let share = config.prbs.len() / (pool.subchannels * config.period);
    match config.candidate_resources {
        CandidateResources::StartSubchannel => share,
        CandidateResources::AllocatedSubchannels => share * subchannels,
    }
}

/// The resource on which one receiver answers one PSSCH.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Occasion {
    pub(crate) slot: Slot,
    pool: u8,
    prb: u16,
    m0: u8,
}

impl Occasion {
    /// R: how many receivers can answer a PSSCH of this width, each on a resource of its own.
    pub(crate) fn count(pool: &nr::Pool, subchannels: usize) -> usize {
        (pool.psfch.as_ref()).map_or(0, |config| {
            candidate_prbs(pool, config, subchannels) * config.cyclic_shift_pairs
        })
    }

    /// `member_id` is 0 except in groupcast with ACK and NACK. There is no occasion in a pool
    /// without PSFCH, or for a PSSCH whose second stage is unknown.
    pub(crate) fn of(plan: &Plan, slot: Slot, pssch: &Pssch, member_id: u16) -> Option<Self> {
        let index = usize::from(pssch.pool);
        let (pool, slots) = (&plan.config.pools[index], plan.pool_slots(index));
        let config = pool.psfch.as_ref()?;
        let mut later = slots.starting_at(slot).skip(config.min_time_gap);
        let (slot_of_answer, _) = later.find(|(_, logical)| logical.0 % config.period == 0)?;
        let rank =
            (slots.logical(slot)?.0 + config.min_time_gap - 1) % slots.per_cycle() % config.period;

        let share = candidate_prbs(pool, config, 1);
        let candidates = candidate_prbs(pool, config, pssch.subchannels.into());
        let identity = usize::from(pssch.sci2?.source_id) + usize::from(member_id);
        let resource = identity % (candidates * config.cyclic_shift_pairs);
        let (candidate, pair) = (resource % candidates, resource / candidates);
        let subchannel = usize::from(pssch.subchannel) + candidate / share;
        Some(Self {
            slot: slot_of_answer,
            pool: pssch.pool,
            prb: config.prbs[(rank + subchannel * config.period) * share + candidate % share]
                as u16,
            m0: first_shifts(config).nth(pair)? as u8,
        })
    }

    pub(crate) fn answer(self, ack: bool) -> Psfch {
        Psfch {
            pool: self.pool,
            prb: self.prb,
            m0: self.m0,
            ack,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::nr::testing::{example_config, example_plan, example_pssch};
    use crate::time::Numerology;

    fn at(dfn: u16, slot: u8) -> Slot {
        Slot::at(dfn, slot, Numerology::Khz30)
    }

    #[test]
    fn slots_and_ranks_skip_ssb_slots_and_survive_the_wrap() {
        for (sent, answered, rank) in [
            (at(16, 1), at(16, 4), 3),
            (at(16, 3), at(16, 8), 0),
            (at(16, 5), at(16, 8), 2),
            (at(1023, 16), at(1023, 18), 3),
            (at(1023, 17), at(1024, 1), 0),
            (at(1023, 18), at(1024, 1), 1),
            (at(1023, 19), at(1024, 6), 0),
        ] {
            let occasion = Occasion::of(&example_plan(), sent, &example_pssch(), 0).unwrap();
            assert_eq!(
                (occasion.slot, occasion.prb, occasion.m0),
                (answered, 8 + 2 * rank, 3)
            );
        }
    }

    #[test]
    fn members_spread_over_the_allocated_subchannels() {
        let mut config = example_config();
        let psfch = config.pools[0].psfch.as_mut().unwrap();
        psfch.candidate_resources = CandidateResources::AllocatedSubchannels;
        let plan = Plan::new(config, 1024);
        for (member_id, prb, m0) in [(0, 20, 0), (1, 21, 0), (3, 13, 3), (6, 12, 0)] {
            let occasion = Occasion::of(&plan, at(16, 5), &example_pssch(), member_id).unwrap();
            assert_eq!((occasion.prb, occasion.m0), (prb, m0));
        }
        assert_eq!(Occasion::count(&plan.config.pools[0], 2), 8);
    }

    #[test]
    fn a_set_with_holes_is_counted_by_its_set_bits() {
        let mut config = example_config();
        config.pools[0].subchannels = 3;
        config.pools[0].psfch = Some(nr::Psfch {
            period: 2,
            prbs: (0..36).filter(|prb| prb % 3 != 2).collect(),
            cyclic_shift_pairs: 6,
            min_time_gap: 2,
            hop_id: 0,
            candidate_resources: CandidateResources::AllocatedSubchannels,
        });
        let mut pssch = example_pssch();
        pssch.sci2.as_mut().unwrap().source_id = 201;
        // Logical slot 320 has rank 1.
        let occasion = Occasion::of(&Plan::new(config, 1024), at(16, 4), &pssch, 3).unwrap();
        assert_eq!((occasion.prb, occasion.m0), (30, 1));
    }
}
