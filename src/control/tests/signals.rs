//! A signal reaches every test of a process, so this one runs itself in another.

use std::process::Command;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use rustix::process::{Signal, getpid, kill_process};

use super::*;

const CHILD: &str = "PC5_TEST_SIGNALS";

fn raise(signal: Signal) {
    kill_process(getpid(), signal).unwrap();
}

fn take_signals() {
    let (rig, without_api) = (Rig::new("--listen 0"), Rig::new(""));
    *lock(&rig.file) = "rat = 5".into();
    *lock(&without_api.file) = NR.into();
    raise(Signal::HUP);
    wait_until(|| rig.count("reloads_refused_total") == 1);
    wait_until(|| lock(&without_api.radio.configs).len() == 1);
    assert_eq!(rig.get("/api/config").text(), NR);

    *lock(&rig.file) = NR.replace("hop_id = 0", "hop_id = 5");
    raise(Signal::HUP);
    wait_until(|| rig.count("reloads_total") == 1);
    assert_eq!(rig.get("/api/pools/0").ok()["psfch"]["hop_id"], 5);
    assert_eq!(lock(&rig.radio.configs).len(), 1);

    static STOPS: AtomicUsize = AtomicUsize::new(0);
    let _guard = on_termination(|| _ = STOPS.fetch_add(1, SeqCst)).unwrap();
    raise(Signal::INT);
    wait_until(|| STOPS.load(SeqCst) == 1);
    wait_until(|| {
        raise(Signal::TERM);
        STOPS.load(SeqCst) > 1
    });
}

#[test]
fn hangups_reload_one_termination_stops_and_a_second_exits() {
    if std::env::var_os(CHILD).is_some() {
        return take_signals();
    }
    let mut command = Command::new(std::env::current_exe().unwrap());
    let child = command.arg("control::tests::signals::").env(CHILD, "1");
    let output = child.output().unwrap();
    let log = String::from_utf8_lossy(&output.stdout);
    assert_eq!(output.status.code(), Some(143), "{log}");
}
