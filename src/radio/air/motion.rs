//! Nodes that move, and what their distance does to a link.

use std::sync::Arc;

use serde::Deserialize;

use crate::stack::Position;

const LIGHT_M_PER_S: f64 = 299_792_458.0;
/// Antennas are never nearer.
const LEAST_DISTANCE_M: f64 = 1.0;

/// As long as `--delay-us` may be: 3,000 km. The air keeps each burst for its longest delay.
const MAX_FLIGHT_S: f64 = 0.01;

/// A second of the air's time, a latitude and a longitude.
type Waypoint = (f64, f64, f64);

/// Straight lines at steady speed between waypoints. Before the first and after the last, it stands.
#[derive(Clone, Debug, Deserialize)]
#[serde(try_from = "Vec<Waypoint>")]
pub(super) struct Trajectory(Arc<[(f64, Position)]>);

impl TryFrom<Vec<Waypoint>> for Trajectory {
    type Error = &'static str;

    fn try_from(waypoints: Vec<Waypoint>) -> Result<Self, Self::Error> {
        let placed = waypoints.iter().map(|&(time_s, latitude, longitude)| {
            Position::on_earth(latitude, longitude)
                .filter(|_| time_s.is_finite())
                .map(|at| (time_s, at))
        });
        let placed: Vec<_> = placed
            .collect::<Option<_>>()
            .ok_or("a waypoint is [seconds, latitude, longitude], on Earth")?;
        match !placed.is_empty() && placed.is_sorted_by(|a, b| a.0 < b.0) {
            true => Ok(Self(placed.into())),
            false => Err("a route needs a waypoint, and its times must rise"),
        }
    }
}

impl Trajectory {
    pub(super) fn at(&self, time_s: f64) -> Position {
        let next = self.0.partition_point(|it| it.0 <= time_s);
        let ((from_s, from), (to_s, to)) = (
            self.0[next.saturating_sub(1)],
            self.0[next.min(self.0.len() - 1)],
        );
        let per_s = if to_s > from_s {
            1.0 / (to_s - from_s)
        } else {
            0.0
        };
        Position {
            speed_m_per_s: Some((from.distance_m(to) * per_s) as f32),
            ..from.towards(to, (time_s - from_s) * per_s)
        }
    }
}

/// The way between two nodes that both have a route.
#[derive(Clone, Debug)]
pub(super) struct Motion {
    pub(super) ends: [Trajectory; 2],
    /// The loss grows by ten times this in dB for each decade of distance.
    pub(super) exponent: f64,
    pub(super) carrier_hz: f64,
}

impl Motion {
    pub(super) fn distance_m(&self, time_s: f64) -> f64 {
        self.ends[0].at(time_s).distance_m(self.ends[1].at(time_s))
    }

    pub(super) fn flight_s(&self, time_s: f64) -> f64 {
        (self.distance_m(time_s) / LIGHT_M_PER_S).min(MAX_FLIGHT_S)
    }

    /// The path loss, which is that of free space up to the first metre.
    pub(super) fn loss_db(&self, time_s: f64) -> f64 {
        let first_metre = 4.0 * std::f64::consts::PI * self.carrier_hz / LIGHT_M_PER_S;
        20.0 * first_metre.log10()
            + 10.0 * self.exponent * self.distance_m(time_s).max(LEAST_DISTANCE_M).log10()
    }

    /// The carrier's phase, whose change is the Doppler shift.
    pub(super) fn turns(&self, time_s: f64) -> f64 {
        -self.distance_m(time_s) * self.carrier_hz / LIGHT_M_PER_S
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn free_space_and_doppler_are_those_of_the_textbook() {
        let route = |waypoints: &[Waypoint]| Trajectory::try_from(waypoints.to_vec()).unwrap();
        // 0.009 degrees of latitude are 1,001 m.
        let motion = Motion {
            ends: [
                route(&[(0.0, 48.0, 11.0)]),
                route(&[(5.0, 48.0, 11.0), (25.0, 48.009, 11.0)]),
            ],
            exponent: 2.0,
            carrier_hz: 5.9e9,
        };
        assert!((motion.loss_db(30.0) - (32.45 + 20.0 * 5900_f64.log10())).abs() < 0.02);
        assert!((motion.turns(11.0) - motion.turns(10.0) + 984.8).abs() < 0.5);
        assert_eq!(
            (
                motion.distance_m(2.0),
                motion.ends[1].at(30.0).speed_m_per_s
            ),
            (0.0, Some(0.0))
        );
        assert!(Trajectory::try_from(vec![(1.0, 48.0, 11.0), (1.0, 48.0, 11.0)]).is_err());
    }
}
