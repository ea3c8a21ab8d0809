use std::io::{BufRead, BufReader};
use std::net::TcpListener;
use std::process::{Child, Command, Stdio};

use super::*;

/// 2026-03-01T12:34:00Z, by `date +%s`.
const START_UNIX_MS: i64 = 1_772_368_440_000;

/// What a receiver at 48.1173 N, 11.5 W says so many `seconds` after the start.
fn sentences(seconds: u32) -> String {
    let time = format!("12{:02}{:02}.00", 34 + seconds / 60, seconds % 60);
    let bodies = [
        format!("GPGGA,{time},4807.038,N,01130.000,W,1,08,0.9,545.4,M,46.9,M,,"),
        format!("GPRMC,{time},A,4807.038,N,01130.000,W,036.0,084.4,010326,,,A"),
    ];
    bodies.map(|body| sentence(&body)).concat()
}

fn sentence(body: &str) -> String {
    let sum = body.bytes().fold(0, |sum, byte| sum ^ byte);
    format!("${body}*{sum:02X}\r\n")
}

/// The first fix that has a time and a speed, and the seconds that it lies after the start.
fn whole_fix(rig: &Rig) -> Option<(Fix, i64)> {
    let fixes = lock(&rig.radio.fixes);
    fixes.iter().flatten().find_map(|fix| {
        let position = fix.position?;
        assert!((position.latitude_deg - 48.1173).abs() < 1e-6, "{fix:?}");
        assert!((position.longitude_deg + 11.5).abs() < 1e-6, "{fix:?}");
        assert!((position.speed_m_per_s? - 18.52).abs() < 0.01, "{fix:?}");
        Some((*fix, (fix.unix_ms? - START_UNIX_MS) / 1000))
    })
}

#[test]
fn a_file_is_replayed_at_its_own_pace_and_then_the_fix_is_lost() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let noise = "x".repeat(40_000);
    std::fs::write(
        &file,
        format!("{noise}\nnoise\n{}{}", sentences(0), sentences(1)),
    )
    .unwrap();
    let start = Instant::now();
    let rig = Rig::new(&format!("--listen 0 --nmea {}", file.path().display()));
    wait_until(|| rig.count("gnss_reports_total") == 4 && rig.radio.fix().is_none());
    assert!(start.elapsed() >= Duration::from_secs(1 + 3));
    let (fix, seconds) = whole_fix(&rig).unwrap();
    assert_eq!((fix.source, seconds), ("nmea", 0));
    assert_eq!(rig.count("gnss_bad_lines_total"), 1);
}

#[test]
fn a_fifo_outlives_its_writers() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("nmea");
    assert!(
        Command::new("mkfifo")
            .arg(&path)
            .status()
            .unwrap()
            .success()
    );
    let rig = Rig::new(&format!("--listen 0 --nmea {}", path.display()));
    for writer in 1..=3 {
        std::fs::write(&path, sentences(writer)).unwrap();
        wait_until(|| rig.count("gnss_reports_total") == u64::from(2 * writer));
    }
    assert_eq!(whole_fix(&rig).unwrap().1, 1);
}

#[test]
fn the_board_gives_a_fix_and_a_position_set_by_hand_overrides_it() {
    let rig = Rig::new("--listen 0");
    *lock(&rig.radio.node.shared.health.nmea) = sentences(7).lines().map(str::to_owned).collect();
    wait_until(|| whole_fix(&rig).is_some_and(|(fix, at)| (fix.source, at) == ("board", 7)));
    let put = |body: &str| rig.call("PUT /api/position", body);
    put(r#"{"latitude_deg":91,"longitude_deg":0}"#).refused(422, "latitude_deg = 91");
    put(r#"{"latitude_deg":1,"longitude_deg":"x"}"#).refused(422, "longitude_deg");
    put(r#"{"latitude_deg":-1.5,"longitude_deg":2}"#).ok();
    // The board falls silent, and its time goes; the position stays.
    wait_until(|| rig.radio.fix().unwrap().unix_ms.is_none());
    let fix = rig.radio.fix().unwrap();
    assert_eq!(
        (fix.source, fix.position.unwrap().latitude_deg),
        ("api", -1.5)
    );
    rig.call("DELETE /api/position", "").ok();
    assert_eq!(rig.radio.fix(), None);
}

#[test]
fn gpsd_is_dialled_again() {
    let server = TcpListener::bind("127.0.0.1:0").unwrap();
    let rig = Rig::new(&format!(
        "--listen 0 --gpsd {}",
        server.local_addr().unwrap()
    ));
    let serve = |latitude: f64| {
        let (mut stream, mut request) = (server.accept().unwrap().0, String::new());
        BufReader::new(&stream).read_line(&mut request).unwrap();
        assert!(request.starts_with("?WATCH="));
        let report = json!({ "class": "TPV", "mode": 2, "lat": latitude, "lon": 0 });
        writeln!(stream, "{{\"class\":\"NEW\",\"mode\":\"?\"}}\n{report}").unwrap();
        let is_it = |fix: &Fix| fix.position.unwrap().latitude_deg == latitude;
        wait_until(|| lock(&rig.radio.fixes).iter().flatten().any(is_it));
    };
    serve(1.0);
    serve(2.0);
    assert_eq!(rig.count("gnss_bad_lines_total"), 0);
}

/// Kills its process, also when the test fails.
struct Daemon(Child);

impl Drop for Daemon {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// Prints the name of a pseudo-terminal, and copies its input there. From any other kind of
/// device, gpsd would offer the false time to this machine's NTP daemon.
const PTY: &str = "import os, sys, tty
master, slave = os.openpty()
tty.setraw(slave)
print(os.ttyname(slave), flush=True)
for line in sys.stdin.buffer: os.write(master, line)";

#[test]
fn a_real_gpsd_gives_time_and_position() {
    if ["gpsd", "python3"]
        .iter()
        .any(|name| Command::new(name).arg("-V").output().is_err())
    {
        // Not `eprintln!`, which the test harness would hide.
        return writeln!(std::io::stderr(), "skipped: gpsd or python3 is not on PATH").unwrap();
    }
    let mut python = Command::new("python3");
    python
        .args(["-c", PTY])
        .stdin(Stdio::piped())
        .stdout(Stdio::piped());
    let mut pty = Daemon(python.spawn().unwrap());
    let mut feed = pty.0.stdin.take().unwrap();
    let device = BufReader::new(pty.0.stdout.take().unwrap()).lines().next();
    let free = TcpListener::bind("127.0.0.1:0").and_then(|listener| listener.local_addr());
    let port = free.unwrap().port();
    // In the foreground, read-only, and reading its receiver before any client asks.
    let gpsd = Command::new("gpsd")
        .args(["-N", "-b", "-n", "-S", &port.to_string()])
        .arg(device.unwrap().unwrap())
        // Not the shared memory of a gpsd that this machine may be running.
        .env("GPSD_SHM_KEY", "0x70633574")
        .stderr(Stdio::null())
        .spawn();
    let _gpsd = Daemon(gpsd.unwrap());
    wait_until(|| TcpStream::connect(("127.0.0.1", port)).is_ok());
    let rig = Rig::new(&format!("--gpsd {port}"));
    let mut fed = 0;
    wait_until(|| {
        feed.write_all(sentences(fed).as_bytes()).unwrap();
        fed += 1;
        thread::sleep(Duration::from_millis(100));
        whole_fix(&rig).is_some()
    });
    let (fix, seconds) = whole_fix(&rig).unwrap();
    assert_eq!(fix.source, "gpsd");
    assert!((0..fed.into()).contains(&seconds), "{fix:?}");
}
