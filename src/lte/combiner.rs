//! A retransmission that failed alone is combined with a first transmission that failed too. If the
//! first passed, the retransmission is only compared with it.

use super::pssch::Grant;
use super::{LtePhy, MAX_CODED_BITS_PER_PRB, transport};
use crate::config::lte::Pool;
use crate::dsp::modulation::SOFT_UNITS_PER_NAT;
use crate::event::{LtePssch, Record};
use crate::phy::{Combiner, Detection, SlotReport, SoftStore};
use crate::time::Slot;

/// The largest `time_gap`.
const MAX_GAP: usize = 15;
/// The gap counts logical subframes: three for synchronisation and a reserved one may lie between.
const MAX_SKIPPED: usize = 4;

/// A first transmission. The store holds its payload if its CRC passed, or else its soft bits.
struct First {
    first_sample: i64,
    record: LtePssch,
    grant: Grant,
}

impl First {
    /// Whether the two SCIs name each other, `subframes` apart (TS 36.213 14.1.1.4C).
    fn pairs_with(&self, second: &LtePssch, grant: &Grant, subframes: usize) -> bool {
        let block = |record: &LtePssch| {
            let sci = record.sci1;
            (
                record.pool,
                record.subchannels,
                sci.time_gap,
                sci.mcs,
                sci.format,
            )
        };
        let gap = second.sci1.time_gap;
        let numbers = self.record.pssch_subframe.zip(second.pssch_subframe);
        // n_ssf counts the same logical subframes as the gap, so it rules out the neighbours.
        let is_in_step = numbers.is_none_or(|(first, second)| (first + gap) % 10 == second);
        let skipped = subframes.checked_sub(gap.into());
        block(&self.record) == block(second)
            && self.grant.assignment.other_subchannel == usize::from(second.subchannel)
            && grant.assignment.other_subchannel == usize::from(self.record.subchannel)
            && skipped.is_some_and(|skipped| skipped == 0 || is_in_step && skipped <= MAX_SKIPPED)
    }
}

enum Recovery {
    /// The block passed its CRC, and its payload has this place in the report.
    Passed(std::ops::Range<usize>),
    LikelyRepeat,
}

pub(super) struct LteCombiner {
    pools: Vec<Pool>,
    subframe_len: i64,
    store: SoftStore<First>,
    decoder: transport::Decoder,
    encoder: transport::Encoder,
}

impl LteCombiner {
    pub(super) fn new(phy: &LtePhy) -> Self {
        let (subframes, coded_bits) = (
            MAX_GAP + MAX_SKIPPED + 2,
            phy.prbs() * MAX_CODED_BITS_PER_PRB,
        );
        Self {
            pools: phy.plan.config.pools.clone(),
            subframe_len: phy.timing.slot_len(Slot(0)) as i64,
            store: SoftStore::new(subframes * phy.prbs() / 2, subframes * coded_bits),
            decoder: transport::Decoder::new(),
            encoder: transport::Encoder::new(coded_bits),
        }
    }

    fn recover(
        &mut self,
        first_sample: i64,
        index: usize,
        second: &LtePssch,
        grant: &Grant,
        report: &mut SlotReport,
    ) -> Option<Recovery> {
        let format = grant.format.as_ref()?;
        let soft_bits = &report.soft_bits[report.heard[index].soft_bits.clone()];
        if soft_bits.is_empty() {
            return None;
        }
        for (first, kept) in self.store.newest_first() {
            let subframes =
                (first_sample - first.first_sample + self.subframe_len / 2) / self.subframe_len;
            if !first.pairs_with(second, grant, subframes as usize) {
                continue;
            }
            if !first.record.crc_ok {
                let earlier = (first.grant.format.as_ref()?, bytemuck::cast_slice(kept));
                if let Some(payload) = self.decoder.decode(&[earlier, (format, soft_bits)]) {
                    return report.payloads.append(payload).map(Recovery::Passed);
                }
            } else if is_consistent(self.encoder.encode(format, kept), soft_bits) {
                return Some(Recovery::LikelyRepeat);
            }
        }
        None
    }
}

/// Whether `soft_bits` agree with `coded` far beyond chance, and about as well as their sizes claim.
fn is_consistent(coded: &[u8], soft_bits: &[i8]) -> bool {
    let mut by_size = [(0, 0); 129];
    for (&bit, &soft) in coded.iter().zip(soft_bits) {
        let (count, agreement) = &mut by_size[usize::from(soft.unsigned_abs())];
        *count += 1;
        *agreement += i32::from(soft) * (1 - 2 * i32::from(bit));
    }
    let (mut found, mut claimed, mut energy) = (0.0, 0.0, 0.0);
    for (size, (count, agreement)) in by_size.into_iter().enumerate() {
        let (size, count) = (size as f32, count as f32);
        found += agreement as f32;
        claimed += count * size * (0.5 * size / SOFT_UNITS_PER_NAT).tanh();
        energy += count * size * size;
    }
    found > (0.7 * claimed).max(7.0 * energy.sqrt())
}

impl Combiner for LteCombiner {
    fn combine(&mut self, first_sample: i64, report: &mut SlotReport) {
        let memory = (MAX_GAP + MAX_SKIPPED + 1) as i64 * self.subframe_len;
        self.store
            .retain(|first| (0..memory).contains(&(first_sample - first.first_sample)));
        for index in 0..report.heard.len() {
            let Detection {
                record: Record::LtePssch(record),
                payload,
                soft_bits,
                ..
            } = report.heard[index].clone()
            else {
                continue;
            };
            let pool = &self.pools[usize::from(record.pool)];
            let grant = Grant::new(pool, record.subchannel.into(), &record.sci1);
            let Some(grant) = grant.filter(|_| record.sci1.time_gap > 0) else {
                continue;
            };
            if record.sci1.retransmission == 0 {
                let kept = if record.crc_ok {
                    &report.payloads[payload]
                } else {
                    bytemuck::cast_slice(&report.soft_bits[soft_bits])
                };
                if !kept.is_empty() {
                    self.store.insert(
                        First {
                            first_sample,
                            record,
                            grant,
                        },
                        kept,
                    );
                }
                continue;
            }
            let recovery = self.recover(first_sample, index, &record, &grant, report);
            let heard = &mut report.heard[index];
            match recovery {
                Some(Recovery::Passed(payload)) => {
                    heard.record = Record::LtePssch(LtePssch {
                        crc_ok: true,
                        combined: Some(2),
                        ..record
                    });
                    (heard.payload, heard.soft_bits) = (payload, 0..0);
                }
                Some(Recovery::LikelyRepeat) => heard.measurements.likely_repeat = true,
                None => {}
            }
        }
    }
}
