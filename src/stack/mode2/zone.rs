//! Zones, by which a groupcast tells receivers how far away its sender is (TS 38.331 5.8.11).

use crate::config::mac::Zone;
use crate::event::Sci2Format;
use crate::stack::Position;

const ZONES_PER_SIDE: f64 = 64.0;

/// The WGS84 distances from (0°, 0°). The clause leaves their lines and signs open: here they are
/// unsigned, along the equator and along the meridian.
fn metres(position: Position) -> (f64, f64) {
    let degrees = position.latitude_deg.abs();
    let sine = |multiple: f64| (multiple * degrees.to_radians()).sin();
    (
        6_378_137.0 * position.longitude_deg.abs().to_radians(),
        111_132.952_548 * degrees - 16_038.508_7 * sine(2.0) + 16.8326 * sine(4.0)
            - 0.022 * sine(6.0),
    )
}

fn zone_id(position: Position, length_m: u16) -> u16 {
    let (x, y) = metres(position);
    let count = |metres: f64| ((metres / f64::from(length_m)).floor() % ZONES_PER_SIDE) as u16;
    count(y) * 64 + count(x)
}

/// To the centre of the nearest zone that has this ID.
fn distance_m(position: Position, zone_id: u16, length_m: u16) -> f64 {
    let (length, (x, y)) = (f64::from(length_m), metres(position));
    let repeat = ZONES_PER_SIDE * length;
    let apart = |count: u16, own: f64| {
        ((f64::from(count) + 0.5) * length - own + repeat / 2.0).rem_euclid(repeat) - repeat / 2.0
    };
    let (sine, cosine) = position.latitude_deg.to_radians().sin_cos();
    let ground_per_x = cosine / (1.0 - 0.006_694_38 * sine * sine).sqrt();
    (ground_per_x * apart(zone_id % 64, x)).hypot(apart(zone_id / 64, y))
}

/// The fields of SCI 2-B for the shortest of `zones` that covers `range_m`.
pub(super) fn announce(zones: &[Zone], position: Position, range_m: u16) -> Option<Sci2Format> {
    let covering = (zones.iter().enumerate()).filter(|(_, zone)| zone.range_m >= range_m);
    let (index, zone) = covering.min_by_key(|(_, zone)| zone.range_m)?;
    Some(Sci2Format::B {
        zone_id: zone_id(position, zone.length_m),
        range_index: index as u8,
    })
}

/// Whether a receiver is known to be too far away to send NACK (TS 38.321 5.22.2.2.2).
pub(super) fn is_beyond(zones: &[Zone], position: Option<Position>, format: Sci2Format) -> bool {
    let (
        Sci2Format::B {
            zone_id,
            range_index,
        },
        Some(position),
    ) = (format, position)
    else {
        return false;
    };
    (zones.get(usize::from(range_index)))
        .is_some_and(|zone| distance_m(position, zone_id, zone.length_m) > f64::from(zone.range_m))
}

#[test]
fn zones_and_distances_have_the_worked_values() {
    let at = |latitude_deg, longitude_deg| Position {
        latitude_deg,
        longitude_deg,
        speed_m_per_s: None,
    };
    let zones = crate::config::mac::PoolRules::default().zone.0;
    let format = announce(&zones, at(48.137, 11.575), 190).unwrap();
    let expected = Sci2Format::B {
        zone_id: 3818,
        range_index: 7,
    };
    assert_eq!(format, expected);
    for (receiver, metres, beyond) in [
        (at(48.138, 11.5765), 147.9, false),
        (at(48.139, 11.577), 257.4, true),
        (at(48.1485, 11.575), 11.4, false),
    ] {
        assert!((distance_m(receiver, 3818, 20) - metres).abs() < 0.06);
        assert_eq!(is_beyond(&zones, Some(receiver), format), beyond);
    }
    assert!(!is_beyond(&zones, None, format));
    assert_eq!(zone_id(at(42.3314, -83.0458), 50), 572);
}
