//! A panic in any thread ends the process, after the radio has had a moment to stop in order.

use std::panic::{self, AssertUnwindSafe};
use std::process::{self, ExitCode};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex, Weak};
use std::thread;
use std::time::Duration;

use super::tell;
use crate::runtime::lock;

/// Enough for a board to end its burst, and for logs to be closed.
const GRACE: Duration = Duration::from_secs(3);
const MESSAGE: &str =
    "error: a thread panicked, so pc5 has stopped; this is a bug, and the lines above say where";

static HAS_PANICKED: AtomicBool = AtomicBool::new(false);
static STOPPING: Mutex<Weak<AtomicBool>> = Mutex::new(Weak::new());

pub(super) fn raise_on_panic(stopping: &Arc<AtomicBool>) {
    *lock(&STOPPING) = Arc::downgrade(stopping);
    stopping.fetch_or(HAS_PANICKED.load(SeqCst), SeqCst);
}

fn end_process() {
    tell(MESSAGE);
    process::exit(1)
}

pub(super) fn supervise(program: impl FnOnce() -> ExitCode) -> ExitCode {
    let print = panic::take_hook();
    panic::set_hook(Box::new(move |cause| {
        print(cause);
        if HAS_PANICKED.swap(true, SeqCst) {
            return;
        }
        if let Some(stopping) = lock(&STOPPING).upgrade() {
            stopping.store(true, SeqCst);
        }
        // The others may be waiting for the thread that is gone.
        let watchdog = thread::Builder::new().spawn(|| {
            thread::sleep(GRACE);
            end_process();
        });
        if watchdog.is_err() {
            end_process();
        }
    }));
    match panic::catch_unwind(AssertUnwindSafe(program)) {
        Ok(status) if !HAS_PANICKED.load(SeqCst) => status,
        _ => {
            tell(MESSAGE);
            ExitCode::FAILURE
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The hook belongs to the whole process, so this test runs itself as another one.
    #[test]
    fn a_panic_in_a_side_thread_ends_the_process_whether_or_not_the_radio_stops() {
        const CASE: &str = "PC5_TEST_PANIC";
        if let Ok(case) = std::env::var(CASE) {
            let status = supervise(|| {
                let stopping = Arc::default();
                raise_on_panic(&stopping);
                thread::spawn(|| panic!("a bug"));
                while case == "stuck" || !stopping.load(SeqCst) {
                    thread::sleep(Duration::from_millis(1));
                }
                tell("stopped in order");
                ExitCode::SUCCESS
            });
            process::exit(i32::from(status == ExitCode::FAILURE));
        }
        for case in ["orderly", "stuck"] {
            let mut command = process::Command::new(std::env::current_exe().unwrap());
            command.args(["--nocapture", "a_panic_in_a_side_thread"]);
            let output = command.env(CASE, case).output().unwrap();
            let log = String::from_utf8_lossy(&output.stderr);
            assert_eq!(output.status.code(), Some(1), "{log}");
            assert!(log.contains("a bug") && log.contains(MESSAGE), "{log}");
            assert_eq!(log.contains("stopped in order"), case == "orderly");
        }
    }
}
