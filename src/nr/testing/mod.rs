//! What tests share: the worked example, and random configurations and traffic.

pub(crate) mod air;
pub(crate) mod random;

use super::Plan;
use crate::config::Config;
use crate::config::nr::NrConfig;
use crate::event::{CastType, Pssch, Sci1, Sci2, Sci2Format};

/// 51 PRBs at 30 kHz, five sub-channels of 10, PSFCH in every fourth slot.
pub(crate) fn example_config() -> NrConfig {
    let Ok(Config::Nr(mut config)) = Config::built_in("n47-20mhz") else {
        panic!("the built-in configuration is for NR");
    };
    config.carrier.center_frequency_hz = 5_900_000_000;
    config
}

pub(crate) fn example_plan() -> Plan {
    Plan::new(example_config(), 1024)
}

/// Unicast from 18 to 4660 at MCS 11, on sub-channels 1 and 2.
pub(crate) fn example_pssch() -> Pssch {
    Pssch {
        subchannel: 1,
        subchannels: 2,
        sci1: Sci1 {
            priority: 3,
            frequency_assignment: 5,
            beta_offset_index: 1,
            mcs: 11,
            ..Sci1::default()
        },
        sci2: Some(Sci2 {
            harq_id: 0,
            ndi: 1,
            rv: 0,
            source_id: 18,
            destination_id: 4660,
            feedback: true,
            format: Sci2Format::A {
                cast_type: CastType::Unicast,
                csi_request: false,
            },
        }),
        tbs: Some(3104),
        ..Pssch::default()
    }
}

pub(crate) fn hex_of_bits(bits: &[u8]) -> String {
    let digit = |bits: &[u8]| format!("{:x}", bits.iter().fold(0, |sum, bit| sum << 1 | bit));
    bits.chunks(4).map(digit).collect()
}
