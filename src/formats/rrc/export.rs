//! From a configuration to the value of a message. It holds no field that the keys do not call for.

use super::asn1::{Member, Value};
use super::layout::{MAX_TX_POOLS, TDD_PERIODS_US};
use super::raster::{Distances, Placement};
use super::{CANDIDATE_RESOURCES, ExportError, MCS_TABLES};
use crate::config::Carrier;
use crate::config::nr::{
    Bwp, NrConfig, Pool, Pscch, Psfch, Pssch, Ptrs, SsbAllocation, SyncConfig, Tdd, TddPattern,
};
use crate::time::{CyclicPrefix, Numerology};

/// The members of a sequence or a choice; those that are `None` are absent.
macro_rules! members {
    ($($name:literal: $value:expr),* $(,)?) => {{
        let fields = [$(($name, Option::<Value>::from($value))),*].into_iter();
        let present = fields.filter_map(|(name, value)| Some(Member::new(name, value?, 0)));
        Value::Members(present.collect())
    }};
}

fn number(number: usize) -> Value {
    Value::Number(number as i64)
}

fn numbers(numbers: &[usize]) -> Value {
    Value::List(numbers.iter().copied().map(number).collect())
}

fn flag(is_present: bool) -> Option<Value> {
    is_present.then_some(number(0))
}

fn only(item: Value) -> Value {
    Value::List(vec![item])
}

fn index_in<T: PartialEq>(names: &[T], value: &T) -> Option<Value> {
    names.iter().position(|name| name == value).map(number)
}

fn spacing(numerology: Numerology) -> Value {
    number(numerology.spacing_hz() as usize / 1000)
}

pub(super) fn message(config: &NrConfig) -> Result<Value, ExportError> {
    let placement = placement(config)?;
    let grid = members! {
        "offsetToCarrier": number(0),
        "subcarrierSpacing": spacing(config.carrier.numerology),
        "carrierBandwidth": number(config.carrier.prbs),
    };
    let part = members! {
        "sl-BWP-Generic": bwp(config.bwp, config.carrier),
        "sl-BWP-PoolConfigCommon": pools(&config.pools),
    };
    let frequency = members! {
        "sl-SCS-SpecificCarrierList": only(grid),
        "sl-AbsoluteFrequencyPointA": Value::Number(placement.point_a),
        "sl-AbsoluteFrequencySSB": placement.ssb.map(Value::Number),
        "frequencyShift7p5khzSL": flag(placement.half_subcarrier_shift),
        "valueN": Value::Number(placement.value_n),
        "sl-BWP-List": only(part),
        "sl-SyncConfigList": config.sync.map(sync).map(only),
    };
    Ok(members! {
        "sl-PreconfigFreqInfoList": only(frequency),
        "sl-PreconfigGeneral": config.tdd.map(general),
    })
}

fn placement(config: &NrConfig) -> Result<Placement, ExportError> {
    let ssb_prb = config
        .sync
        .map(|sync| config.bwp.start_prb + sync.ssb_start_prb);
    let distances = Distances::new(config.carrier, ssb_prb);
    let center_hz = config.carrier.center_frequency_hz as i64;
    distances
        .place(center_hz)
        .ok_or_else(|| match distances.nearest_center_hz(center_hz) {
            Some(nearest_hz) => ExportError::OffRaster {
                center_hz,
                nearest_hz,
            },
            None => ExportError::SsbOffRaster,
        })
}

fn bwp(bwp: Bwp, carrier: Carrier) -> Value {
    const PRBS: usize = Carrier::MAX_PRBS;
    // The resource indication value of TS 38.214 5.1.2.2.2, always for 275 PRBs.
    let riv = if bwp.prbs - 1 <= PRBS / 2 {
        PRBS * (bwp.prbs - 1) + bwp.start_prb
    } else {
        PRBS * (PRBS + 1 - bwp.prbs) + PRBS - 1 - bwp.start_prb
    };
    let location = members! {
        "locationAndBandwidth": number(riv),
        "subcarrierSpacing": spacing(carrier.numerology),
        "cyclicPrefix": flag(carrier.prefix == CyclicPrefix::Extended),
    };
    members! {
        "sl-BWP": location,
        "sl-LengthSymbols": number(bwp.length_symbols),
        "sl-StartSymbol": number(bwp.start_symbol),
    }
}

fn general(tdd: Tdd) -> Value {
    let tdd = members! {
        "referenceSubcarrierSpacing": spacing(tdd.reference),
        "pattern1": tdd_pattern(tdd.pattern1),
        "pattern2": tdd.pattern2.map(tdd_pattern),
    };
    members! { "sl-TDD-Configuration": tdd }
}

fn tdd_pattern(pattern: TddPattern) -> Value {
    // 3 and 4 ms came later. The first field must still be there, and is then ignored.
    let (plain_us, later_us) = match i64::from(pattern.period_us) {
        us if TDD_PERIODS_US.contains(&us) => (us, None),
        us => (TDD_PERIODS_US[0], Some(us)),
    };
    members! {
        "dl-UL-TransmissionPeriodicity": Value::Number(plain_us),
        "nrofDownlinkSlots": number(0),
        "nrofDownlinkSymbols": number(0),
        "nrofUplinkSlots": number(pattern.uplink_slots),
        "nrofUplinkSymbols": number(pattern.uplink_symbols),
        "dl-UL-TransmissionPeriodicity-v1530": later_us.map(Value::Number),
    }
}

fn sync(sync: SyncConfig) -> Value {
    let times = |sync: SsbAllocation| {
        members! {
            "sl-NumSSB-WithinPeriod": number(sync.ssbs_per_period),
            "sl-TimeOffsetSSB": number(sync.offset_slots),
            "sl-TimeInterval": number(sync.interval_slots),
        }
    };
    members! {
        "sl-SSB-TimeAllocation1": times(sync.first),
        "sl-SSB-TimeAllocation2": sync.second.map(times),
        "sl-SSB-TimeAllocation3": sync.third.map(times),
        "txParameters": Value::Members(Vec::new()),
    }
}

fn pools(pools: &[Pool]) -> Value {
    let sent = (1..=MAX_TX_POOLS).zip(pools).map(|(id, sent)| {
        members! { "sl-ResourcePoolID": number(id), "sl-ResourcePool": pool(sent) }
    });
    members! {
        "sl-RxPool": Value::List(pools.iter().map(pool).collect()),
        "sl-TxPoolSelectedNormal": Value::List(sent.collect()),
    }
}

fn pool(pool: &Pool) -> Value {
    let setup = |value: Value| members! { "setup": value };
    members! {
        "sl-PSCCH-Config": setup(pscch(pool.pscch)),
        "sl-PSSCH-Config": setup(pssch(&pool.pssch)),
        "sl-PSFCH-Config": pool.psfch.as_ref().map(|it| setup(psfch(it, pool.prbs))),
        "sl-SubchannelSize": number(pool.subchannel_size),
        "sl-StartRB-Subchannel": number(pool.start_prb),
        "sl-NumSubchannel": number(pool.subchannels),
        "sl-Additional-MCS-Table": index_in(&MCS_TABLES, &&pool.additional_mcs_tables[..]),
        "sl-PTRS-Config": pool.ptrs.map(ptrs),
        "sl-UE-SelectedConfigRP": selection(pool),
        "sl-RB-Number": number(pool.prbs),
        "sl-X-Overhead": (pool.x_overhead != 0).then_some(number(pool.x_overhead)),
        "sl-TimeResource": Value::Bits(pool.time_bitmap.clone()),
    }
}

fn selection(pool: &Pool) -> Value {
    let periods = pool.reservation_periods_ms.iter().map(|&ms| match ms {
        1..=99 => members! { "sl-ResourceReservePeriod2": number(ms.into()) },
        _ => members! { "sl-ResourceReservePeriod1": number(ms.into()) },
    });
    let is_periodic = !pool.reservation_periods_ms.is_empty();
    members! {
        "sl-MultiReserveResource": flag(is_periodic),
        "sl-MaxNumPerReserve": number(pool.max_reservations),
        "sl-ResourceReservePeriodList": is_periodic.then(|| Value::List(periods.collect())),
        // Mandatory, and we have no key for it: `pscch`.
        "sl-RS-ForSensing": number(0),
    }
}

fn pscch(pscch: Pscch) -> Value {
    members! {
        "sl-TimeResourcePSCCH": number(pscch.symbols),
        "sl-FreqResourcePSCCH": number(pscch.prbs),
        "sl-DMRS-ScrambleID": number(pscch.dmrs_scramble_id.into()),
        "sl-NumReservedBits": number(pscch.reserved_bits),
    }
}

fn pssch(pssch: &Pssch) -> Value {
    members! {
        "sl-PSSCH-DMRS-TimePatternList": numbers(&pssch.dmrs_patterns),
        "sl-BetaOffsets2ndSCI": numbers(&pssch.beta_offset_indices),
        "sl-Scaling": number(pssch.scaling_twentieths),
    }
}

fn psfch(psfch: &Psfch, pool_prbs: usize) -> Value {
    members! {
        "sl-PSFCH-Period": number(psfch.period),
        "sl-PSFCH-RB-Set": Value::Bits(psfch.rb_set(pool_prbs)),
        "sl-NumMuxCS-Pair": number(psfch.cyclic_shift_pairs),
        "sl-MinTimeGapPSFCH": number(psfch.min_time_gap),
        "sl-PSFCH-HopID": number(psfch.hop_id.into()),
        "sl-PSFCH-CandidateResourceType": index_in(&CANDIDATE_RESOURCES, &psfch.candidate_resources),
    }
}

fn ptrs(ptrs: Ptrs) -> Value {
    members! {
        "sl-PTRS-FreqDensity": numbers(&ptrs.frequency_density),
        "sl-PTRS-TimeDensity": numbers(&ptrs.time_density),
        "sl-PTRS-RE-Offset": (ptrs.re_offset != 0).then_some(number(ptrs.re_offset)),
    }
}
