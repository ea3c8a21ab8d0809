//! Whole radios, on a simulated channel in virtual time.

mod air;
mod pair;

use self::air::{GROUP, id};
use crate::config::Config;
use crate::nr::Plan;
use crate::stack::{Cast, Destination, Layer2Id};

const CASTS: [Cast; 3] = [Cast::Unicast, Cast::Groupcast, Cast::Broadcast];
const N47_20MHZ: &str = include_str!("../../../../firmware-config/n47-20mhz.toml");

fn plan_of(text: &str) -> Plan {
    match Config::parse(text, "test") {
        Ok(Config::Nr(config)) => {
            let fft_size = config.carrier.usual_fft_size();
            Plan::new(config, fft_size)
        }
        other => panic!("{other:?}"),
    }
}

/// The built-in 20 MHz configuration, with more tables.
pub(super) fn plan(more: &str) -> Plan {
    plan_of(&format!("{N47_20MHZ}\n{more}"))
}

/// What reaches `radio` by `cast`.
fn to(radio: usize, cast: Cast) -> Destination {
    let id = match cast {
        Cast::Unicast => id(radio),
        Cast::Groupcast => GROUP,
        Cast::Broadcast => Layer2Id::BROADCAST,
    };
    Destination { id, cast }
}
