//! How much time a board's front end may spend on the search and on other timings.
//!
//! That work would take all the time that is left. Linux stops a real-time thread that never rests
//! for 50 ms in each second, which would cost our own slots.

use std::time::Instant;

/// The share of the wall clock that all the work of the front end's thread may take.
const DUTY: f64 = 0.8;
/// The most time that can be saved up, or owed.
const LIMIT_S: f64 = 0.005;

#[derive(Default)]
pub(crate) struct CpuBudget {
    left_s: f64,
    /// When the thread had last been seen to have worked this long.
    last: Option<(Instant, f64)>,
}

impl CpuBudget {
    pub(crate) fn update(&mut self, now: Instant, busy_s: f64) {
        if let Some((then, busy_then_s)) = self.last.replace((now, busy_s)) {
            let earned_s = DUTY * (now - then).as_secs_f64() - (busy_s - busy_then_s);
            self.left_s = (self.left_s + earned_s).clamp(-LIMIT_S, LIMIT_S);
        }
    }

    pub(crate) fn is_spent(&self) -> bool {
        self.left_s < 0.0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn endless_optional_work_leaves_the_thread_its_rest() {
        let (mut cpu_budget, began, mut busy_s) = (CpuBudget::default(), Instant::now(), 0.0);
        for ms in 0..1000 {
            cpu_budget.update(began + std::time::Duration::from_millis(ms), busy_s);
            busy_s += if cpu_budget.is_spent() { 0.3e-3 } else { 1e-3 };
        }
        assert!((0.79..0.81).contains(&busy_s), "{busy_s}");
    }
}
