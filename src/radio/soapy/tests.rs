//! The driver on the virtual device, through the real SoapySDR library.

#[path = "../../../tests/commands/virtual_soapy.rs"]
mod virtual_soapy;

use std::net::{SocketAddr, TcpListener};
use std::sync::Once;
use std::thread::JoinHandle;
use std::time::Instant;

use super::timeline::TimestampQuality;
use super::*;
use crate::config::Carrier;
use crate::dsp::Complex32;
use crate::radio::air::{self, Propagation, Scene, ServerSettings};
use crate::radio::{Delivery, Incident, Read};
use crate::time::{CyclicPrefix, Numerology};

const MANNERS: [&str; 2] = ["uhd", "lime"];
/// Samples in a millisecond.
const MS: u64 = 1920;
/// Far from the host's clock.
const EPOCH_NS: i64 = 4_000_000_000_000_000_000;
const CARRIER: Carrier = Carrier {
    center_frequency_hz: 2_477_000_000,
    numerology: Numerology::Khz15,
    prefix: CyclicPrefix::Normal,
    prbs: 6,
};
static PULSE: [Complex32; 3000] = [Complex32::new(0.5, 0.0); 3000];
static NEVER: AtomicBool = AtomicBool::new(false);

struct Air {
    address: SocketAddr,
    folder: tempfile::TempDir,
    stop: Arc<AtomicBool>,
    server: Option<JoinHandle<()>>,
}

impl Air {
    fn start() -> Self {
        static LOAD: Once = Once::new();
        LOAD.call_once(|| library::load(&virtual_soapy::MODULES.join("libpc5virt.so")));
        let door = TcpListener::bind("127.0.0.1:0").unwrap();
        let settings = ServerSettings {
            record: None,
            scene: Scene::new(Propagation::default(), 0.0, 1).unwrap(),
            speed: Some(1.0),
            epoch_unix_ns: EPOCH_NS,
        };
        let stop = Arc::new(AtomicBool::new(false));
        Self {
            address: door.local_addr().unwrap(),
            folder: tempfile::tempdir().unwrap(),
            stop: stop.clone(),
            server: Some(std::thread::spawn(move || {
                air::serve(&door, settings, &stop).unwrap()
            })),
        }
    }

    /// A board that hears its own bursts 15 dB down and 40 samples late, and can hold 4 s.
    fn profile(&self, manner: &str, args: &str, keys: &str) -> SoapyProfile {
        let (air, faults) = (self.address, self.folder.path().join("faults"));
        let changes = format!(
            "device_args = 'driver=pc5virt,air={air},manner={manner},faults={},leak_db=30,\
             tx_delay=40,num_recv_frames=4000,{args}'\n\
             sample_rate_hz = 1.92e6\ntx_offset_samples = 40\n{keys}",
            faults.display()
        );
        SoapyProfile::shipped(&format!("virtual-{manner}"), &changes).unwrap()
    }

    fn open(&self, manner: &str, args: &str, keys: &str) -> Board {
        let radio = open(&self.profile(manner, args, keys), request(true), &NEVER).unwrap();
        Board::new(radio)
    }

    /// A USRP that only listens, before its source is made.
    fn connect(&self, keys: &str) -> (BoardSetup, Connection) {
        let profile = self.profile("uhd", "", keys);
        let mut setup = BoardSetup {
            tuning: Tuning::new(&profile, CARRIER).unwrap(),
            profile,
            request: request(false),
        };
        let connection = Connection::open(&mut setup, &NEVER).unwrap();
        (setup, connection)
    }

    fn inflict(&self, fault: &str) {
        std::fs::write(self.folder.path().join("faults"), fault).unwrap();
    }
}

impl Drop for Air {
    fn drop(&mut self) {
        self.stop.store(true, Ordering::Relaxed);
        let _ = self.server.take().map(JoinHandle::join);
    }
}

fn request(transmit: bool) -> Request {
    Request {
        carrier: CARRIER,
        transmit,
    }
}

struct Board {
    radio: Radio,
    buffers: Vec<Vec<Complex32>>,
    position: u64,
    /// Every loss and restart.
    notices: Vec<Read>,
}

impl Board {
    fn new(radio: Radio) -> Self {
        let mut board = Self {
            buffers: vec![vec![Complex32::ZERO; 700]; radio.source.stream().antennas],
            radio,
            position: 0,
            notices: Vec::new(),
        };
        board.skip(1);
        board
    }

    /// How many samples came.
    fn read(&mut self) -> usize {
        let read = self.radio.source.read(&mut self.buffers).unwrap();
        match read {
            Read::Samples(count) => self.position += count as u64,
            Read::Lost(count) | Read::Restarted(count) => {
                self.position += count;
                self.notices.push(read);
            }
            Read::Pending => {}
            Read::End => panic!("a board never ends"),
        }
        if let Read::Samples(count) = read {
            count
        } else {
            0
        }
    }

    #[track_caller]
    fn until(&mut self, mut is_done: impl FnMut(&mut Self) -> bool) {
        let start = Instant::now();
        while !is_done(self) {
            assert!(start.elapsed() < Duration::from_secs(300));
            self.read();
        }
    }

    fn skip(&mut self, samples: u64) {
        let end = self.position + samples;
        self.until(|board| board.position >= end);
    }

    fn sink(&mut self) -> &mut dyn Sink {
        self.radio.sink.as_deref_mut().unwrap()
    }

    fn send(&mut self, ahead: u64) -> Delivery {
        let first = self.position + ahead;
        self.sink().send(first, &[&PULSE]).unwrap()
    }

    fn count(&self, incident: Incident) -> u64 {
        self.radio.health.count(incident)
    }

    fn is_disciplined(&self) -> bool {
        self.radio.source.clock().unwrap().disciplined
    }

    /// Checks that a burst comes back on every channel at exactly its time, and then stops.
    #[track_caller]
    fn hears_itself(&mut self) {
        // On a busy machine a burst can be late, and then it is sent again.
        self.until(|board| {
            let first = board.position + 100 * MS;
            board.send(100 * MS);
            let mut loud = vec![Vec::new(); board.buffers.len()];
            while board.position < first + 10 * MS {
                let (start, count) = (board.position, board.read());
                for (loud, buffer) in loud.iter_mut().zip(&board.buffers) {
                    let samples = (start..).zip(&buffer[..count]);
                    loud.extend(samples.filter(|(_, x)| x.norm() > 0.04).map(|(n, _)| n));
                }
            }
            let end = first + PULSE.len() as u64;
            assert!(loud.iter().flatten().all(|n| (first..end).contains(n)));
            loud.iter().all(|loud| loud.len() == PULSE.len())
        });
    }
}

#[test]
fn a_burst_leaves_on_time_and_ends_whatever_the_length_of_reads_and_writes() {
    let air = Air::start();
    for manner in MANNERS {
        for keys in ["rx_channels = 1", "rx_channels = 2"] {
            let mut board = air.open(manner, "chunk=random", keys);
            board.hears_itself();
            assert_eq!(board.notices, [], "{manner} {keys}");
        }
    }
}

#[test]
fn without_leave_to_transmit_there_is_no_sink_and_time_is_the_hosts() {
    let air = Air::start();
    let before_ns = clocks::host_utc_ns();
    let mut radio = open(&air.profile("lime", "", ""), request(false), &NEVER).unwrap();
    assert!(radio.sink.is_none());
    while radio.source.read(&mut [vec![Complex32::ZERO]]).unwrap() != Read::Samples(1) {}
    let clock = radio.source.clock().unwrap();
    assert_eq!((clock.sample, clock.disciplined), (0, false));
    assert!((before_ns..clocks::host_utc_ns()).contains(&clock.unix_ns));
}

#[test]
fn a_start_time_that_has_passed_is_tried_again() {
    let air = Air::start();
    let Connection {
        mut receiver,
        controls,
        ..
    } = air.connect("rx_channels = 2").1;
    receiver.stream.deactivate(None).unwrap();
    let mut stale_ns = 1_000_000_000;
    let now_ns = || {
        Ok(Some(
            controls.device.get_hardware_time(None)? - std::mem::take(&mut stale_ns),
        ))
    };
    assert_eq!(
        receiver.start(now_ns, 1.92e6, &NEVER).unwrap(),
        TimestampQuality::Sound
    );
}

#[test]
fn late_bursts_are_counted_with_or_without_the_drivers_help() {
    let air = Air::start();
    for manner in MANNERS {
        let mut silent = air.open(manner, "late_reports=no", "");
        assert_eq!(silent.send(MS - 1), Delivery::Late);
        assert_eq!(silent.send(MS), Delivery::Queued);
        drop(silent);

        let mut slow = air.open(manner, "latency_us=5000", "");
        assert_eq!(slow.send(2 * MS), Delivery::Queued);
        slow.until(|board| {
            board.sink().commit(0);
            board.count(Incident::LateAtBoard) > 0
        });
    }
}

#[test]
fn only_a_burst_that_runs_dry_is_an_underflow() {
    let air = Air::start();
    let mut lime = air.open("lime", "", "");
    lime.skip(300 * MS);
    lime.hears_itself();
    assert_eq!(lime.count(Incident::Underflow), 0);
    drop(lime);

    let mut usrp = air.open("uhd", "", "");
    usrp.until(|board| {
        let first = board.position + 100 * MS;
        board.sink().send_part(first, &[&PULSE]).unwrap();
        board.skip(120 * MS);
        board.sink().finish(0).unwrap();
        board.count(Incident::Underflow) > 0
    });
}

#[test]
fn an_overflow_is_measured_and_keeps_the_timing() {
    let air = Air::start();
    for manner in MANNERS {
        let mut board = air.open(manner, "", "");
        let clock = board.radio.source.clock();
        air.inflict("overflow");
        board.until(|board| !board.notices.is_empty());
        board.hears_itself();
        let is_measured = matches!(board.notices[..], [Read::Lost(count)] if count >= 5 * MS);
        assert!(is_measured, "{manner}: {:?}", board.notices);
        assert_eq!(board.count(Incident::Overflow), 1);
        assert_eq!(board.radio.source.clock(), clock);
    }
}

#[test]
fn a_jump_either_way_restarts_the_timing_and_blocks_no_later_burst() {
    let air = Air::start();
    for manner in MANNERS {
        let mut board = air.open(manner, "", "");
        for (jumps, fault) in [(1, "time_jump 7200"), (2, "time_jump -3600")] {
            board.send(500 * MS);
            air.inflict(fault);
            board.until(|board| board.notices.len() == jumps);
            assert!(matches!(board.notices[jumps - 1], Read::Restarted(_)));
            board.skip(600 * MS);
            board.hears_itself();
            assert_eq!(board.count(Incident::TimeJump), jumps as u64);
        }
        assert_eq!(board.count(Incident::Disconnected), 0);
    }
}

#[test]
fn an_unplugged_board_is_opened_again() {
    let air = Air::start();
    for manner in MANNERS {
        let mut board = air.open(manner, "", "");
        air.inflict("unplug 1.5");
        board.until(|board| board.count(Incident::Disconnected) == 1);
        assert_eq!(board.send(100 * MS), Delivery::Late);
        board.until(|board| board.count(Incident::Reconnected) == 1);
        let is_timed = matches!(board.notices[..], [Read::Restarted(count)] if count >= 1000 * MS);
        assert!(is_timed, "{manner}: {:?}", board.notices);
        board.hears_itself();
    }
}

#[test]
fn a_gpsdo_gives_utc_and_position_for_as_long_as_it_is_locked() {
    let air = Air::start();
    let mut board = air.open("uhd", "gpsdo=1,ppm=2", "clock_source = 'gpsdo'");
    let clock = board.radio.source.clock().unwrap();
    assert!(clock.disciplined);
    // A second to lock, and three pulses to set the time.
    assert!((3..300).contains(&((clock.unix_ns - EPOCH_NS) / 1_000_000_000)));
    board.until(|board| board.radio.health.nmea.lock().unwrap().len() == 2);
    assert!(board.radio.health.nmea.lock().unwrap()[0].contains("4808.2200,N"));

    air.inflict("gps_unlock 3");
    board.until(|board| !board.is_disciplined());
    board.until(|board| board.is_disciplined());
    assert_eq!(board.radio.source.clock(), Some(clock));

    air.inflict("time_jump 100.25");
    board.until(|board| !board.notices.is_empty());
    assert!(!board.is_disciplined());
    board.until(|board| board.is_disciplined());
    // The board lost no samples, but the restart counted some: that is all the difference.
    let [Read::Restarted(counted)] = board.notices[..] else {
        panic!("{:?}", board.notices);
    };
    let again = board.radio.source.clock().unwrap();
    let expected_ns = clock.unix_ns + ((again.sample - counted) * 1_000_000 / MS) as i64;
    assert!(again.unix_ns.abs_diff(expected_ns) < 1000, "{again:?}");
}

#[test]
fn a_neighbour_turns_the_gain_down_and_our_own_bursts_do_not() {
    let air = Air::start();
    let keys = "tx_gain_db = 89\nrx_full_scale_dbm = [[40, -25]]\n\
                tx_full_scale_dbm = [[60, 38]]\ntx_backoff_db = 1";
    let mut board = air.open("uhd", "serial=a", keys);
    let health = board.radio.health.clone();
    assert_eq!(health.tx_full_scale_dbm.get(), Some(66.0));
    for _ in 0..10 {
        board.send(30 * MS);
        board.skip(50 * MS);
    }
    assert_eq!(board.count(Incident::ReceiveClipped), 0);
    assert_eq!(health.rx_full_scale_dbm.get(), Some(-25.0));

    let mut neighbour = air.open("uhd", "serial=b", "tx_gain_db = 89");
    neighbour.until(|neighbour| {
        neighbour.send(30 * MS);
        neighbour.skip(60 * MS);
        board.skip(50 * MS);
        board.count(Incident::GainChanged) > 0
    });
    drop(neighbour);
    assert!(board.count(Incident::ReceiveClipped) > 0);
    drop(board);
    let gain_db = health.rx_gain_db.get().unwrap();
    assert!(gain_db < 40.0);
    assert_eq!(health.rx_full_scale_dbm.get(), Some(15.0 - gain_db));
}

#[test]
fn a_board_without_timestamps_only_listens_and_loses_its_timing_in_an_overflow() {
    let air = Air::start();
    let (mut setup, mut connection) = air.connect("");
    assert!(!connection::accept(TimestampQuality::Absent, &setup).unwrap());
    connection.receiver.tick_rate_hz = None;
    let mut board = Board::new(assemble(&setup, connection).unwrap());
    air.inflict("overflow");
    board.until(|board| !board.notices.is_empty());
    assert!(matches!(board.notices[..], [Read::Restarted(_)]));
    assert_eq!(board.count(Incident::Overflow), 1);

    setup.request.transmit = true;
    let RadioError(refusal) = connection::accept(TimestampQuality::Absent, &setup).unwrap_err();
    assert!(refusal.contains("can only listen"));
}

#[test]
fn an_external_pulse_disciplines_a_board_only_with_an_external_reference() {
    let air = Air::start();
    for (reference, expected) in [("external", true), ("internal", false)] {
        let keys = format!("clock_source = '{reference}'\ntime_source = 'external'");
        let before_ns = clocks::host_utc_ns();
        let clock = air.open("uhd", "", &keys).radio.source.clock().unwrap();
        assert_eq!(clock.disciplined, expected);
        // The host names the second, whatever the air's own calendar says.
        let by_the_host = before_ns..clocks::host_utc_ns() + 1_000_000_000;
        assert!(by_the_host.contains(&clock.unix_ns), "{clock:?}");
    }
}
