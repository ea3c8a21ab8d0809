//! The benchmarks of `cargo bench --features bench`. They are here because what they time is
//! private; nothing in this module is a stable interface.

mod feedback;

pub use feedback::feedback;

use std::hint::black_box;
use std::io::{self, Write};
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::config::Config;
use crate::dsp::channel::Noise;
use crate::dsp::fft::Fft;
use crate::dsp::{Complex32, simd};
use crate::event::{CastType, DERIVE_FREQUENCY_ASSIGNMENT, Pssch, Record, Sci1, Sci2, Sci2Format};
use crate::fec::ldpc::{BaseGraph, BlockDecoder};
use crate::nr::{NrPhy, Plan};
use crate::phy::{FULL_CARRIER_AMPLITUDE, Phy, SlotSamples};
use crate::time::{Slot, SlotNumber};

const DURATION: Duration = Duration::from_millis(700);
const SLOT_US: f64 = 500.0;
/// Different slots in turn, so that no branch predictor learns one.
const SLOTS: std::ops::Range<i64> = 3..23;
const LDPC_ITERATIONS: usize = 6;

/// The median and the 99th percentile of one call, in µs. `work` gets the call's number.
fn time(mut work: impl FnMut(usize)) -> (f64, f64) {
    let (started, mut times) = (Instant::now(), Vec::new());
    while started.elapsed() < DURATION {
        let call = Instant::now();
        work(times.len());
        times.push(call.elapsed().as_secs_f64() * 1e6);
    }
    times.sort_by(f64::total_cmp);
    (times[times.len() / 2], times[times.len() * 99 / 100])
}

struct Table<'a> {
    out: &'a mut dyn Write,
    /// The unit that carries over between machines and between runs on a busy one.
    fft_us: f64,
}

impl Table<'_> {
    fn row(&mut self, name: &str, (median, tail): (f64, f64), remark: &str) -> io::Result<()> {
        writeln!(
            self.out,
            "{name:<44} {median:>7.1} {tail:>7.1} {:>6.1}  {remark}",
            median / self.fft_us
        )
    }

    fn slot_row(&mut self, name: &str, times: (f64, f64), remark: &str) -> io::Result<()> {
        self.row(
            name,
            times,
            &format!("{:.1} times real time{remark}", SLOT_US / times.0),
        )
    }
}

/// A 40 MHz carrier with no PSFCH, so that every slot is as full as can be.
fn phy() -> NrPhy {
    let Ok(Config::Nr(mut config)) = Config::built_in("n47-40mhz") else {
        unreachable!("the built-in configuration is for NR");
    };
    config.pools[0].psfch = None;
    config.pools[0].pssch.dmrs_patterns = vec![2];
    NrPhy(Arc::new(Plan::new(config, 2048)))
}

type Traffic = Vec<(Slot, Vec<(Record, Vec<u8>)>)>;

/// `senders` equal transmissions in each slot.
fn traffic(phy: &NrPhy, senders: u8, mcs: u8) -> Traffic {
    let mut random = fastrand::Rng::with_seed(1);
    let mut transmission = |slot, sender| {
        let mut record = Record::Pssch(Pssch {
            subchannel: sender * 10 / senders,
            subchannels: 10 / senders,
            sci1: Sci1 {
                frequency_assignment: DERIVE_FREQUENCY_ASSIGNMENT,
                beta_offset_index: 1,
                mcs,
                ..Sci1::default()
            },
            sci2: Some(Sci2 {
                harq_id: 0,
                ndi: 0,
                rv: 0,
                source_id: sender,
                destination_id: random.u16(..),
                feedback: false,
                format: Sci2Format::A {
                    cast_type: CastType::Broadcast,
                    csi_request: false,
                },
            }),
            pscch_occ: random.u8(..3),
            ..Pssch::default()
        });
        let (Ok(()), Record::Pssch(Pssch { tbs: Some(tbs), .. })) =
            (phy.complete(slot, &mut record), record)
        else {
            unreachable!("the benchmark's transmissions are legal");
        };
        (record, (0..tbs / 8).map(|_| random.u8(..)).collect())
    };
    SLOTS
        .map(|slot| {
            (
                Slot(slot),
                (0..senders)
                    .map(|sender| transmission(Slot(slot), sender))
                    .collect(),
            )
        })
        .collect()
}

fn noise_power(phy: &NrPhy, snr_db: f32) -> f32 {
    let oversampling = phy.timing().fft_size as f32 / phy.0.config.carrier.subcarriers() as f32;
    FULL_CARRIER_AMPLITUDE.powi(2) * oversampling * 10f32.powf(-snr_db / 10.0)
}

fn decode_slots(
    table: &mut Table,
    phy: &NrPhy,
    name: &str,
    traffic: &Traffic,
    snr_db: f32,
) -> io::Result<()> {
    let (mut modulator, mut noise, lead) = (phy.modulator(1), Noise::new(1), phy.timing().fft_size);
    let on_air = |(slot, transmissions): &(Slot, Vec<(Record, Vec<u8>)>)| {
        let mut samples = [vec![Complex32::ZERO; phy.timing().longest_slot_len()]];
        transmissions
            .iter()
            .for_each(|(record, payload)| modulator.add(*slot, record, payload, 1.0));
        modulator.finish(*slot, &mut samples);
        samples[0].splice(..0, vec![Complex32::ZERO; lead]);
        noise.add(&mut samples[0], noise_power(phy, snr_db));
        samples
    };
    let slots: Vec<_> = traffic.iter().map(on_air).collect();
    let (mut decoder, mut report, mut decoded, mut sent) = (phy.decoder(1), phy.report(), 0, 0);
    let times = time(|call| {
        let (antennas, (slot, transmissions)) =
            (&slots[call % slots.len()], &traffic[call % slots.len()]);
        report.clear();
        // Tracking changes the offset in every slot.
        let cfo_hz = (call % 2) as f32;
        decoder.decode(
            SlotSamples {
                antennas,
                start: lead,
                number: SlotNumber::exactly(*slot),
                cfo_hz,
            },
            &mut report,
        );
        decoded += report
            .heard
            .iter()
            .filter(|heard| !heard.payload.is_empty())
            .count();
        sent += transmissions.len();
    });
    let share = (100 * decoded)
        .checked_div(sent)
        .map_or(String::new(), |percent| format!(", {percent}% decoded"));
    table.slot_row(name, times, &share)
}

fn ldpc(table: &mut Table) -> io::Result<()> {
    let (mut decoder, mut random) = (BlockDecoder::new(), fastrand::Rng::with_seed(1));
    for lifting in [384, 64] {
        for (graph, number, columns, layers) in [
            (BaseGraph::One, 1, 22, 4),
            (BaseGraph::One, 1, 22, 46),
            (BaseGraph::Two, 2, 10, 4),
            (BaseGraph::Two, 2, 10, 42),
        ] {
            let soft: Vec<i8> = (0..(columns + layers - 2) * lifting)
                .map(|_| if random.bool() { 10 } else { -10 })
                .collect();
            let mut bits = vec![0; columns * lifting / 8];
            let times = time(|_| {
                decoder.run_iterations(
                    (graph, lifting),
                    layers,
                    LDPC_ITERATIONS,
                    &soft,
                    black_box(&mut bits),
                )
            });
            let name = format!(
                "LDPC graph {number}, Z {lifting}, {layers} layers, {LDPC_ITERATIONS} iterations"
            );
            table.row(
                &name,
                times,
                &format!("{:.0} Mbit/s", (columns * lifting) as f64 / times.0),
            )?;
        }
    }
    Ok(())
}

/// Runs every benchmark on one thread, and prints a table.
pub fn run(out: &mut dyn Write) -> io::Result<()> {
    let mut fft = Fft::forward(2048);
    let (fft_us, _) = time(|_| {
        fft.input().fill(Complex32::ONE);
        black_box(fft.run());
    });
    writeln!(
        out,
        "{} code; one FFT of 2048 points takes {fft_us:.2} µs. Slots are 40 MHz at 30 kHz.\n",
        simd::level().name()
    )?;
    writeln!(out, "{:<44} {:>7} {:>7} {:>6}", "", "µs", "99%", "FFTs")?;
    let (table, phy) = (&mut Table { out, fft_us }, &phy());
    let (wide, many) = (traffic(phy, 1, 27), traffic(phy, 10, 16));
    decode_slots(table, phy, "decode one 64QAM block, 28 dB", &wide, 28.0)?;
    decode_slots(table, phy, "decode one 64QAM block, 20 dB", &wide, 20.0)?;
    decode_slots(table, phy, "decode ten 16QAM blocks, 20 dB", &many, 20.0)?;
    decode_slots(table, phy, "decode ten 16QAM blocks, 10 dB", &many, 10.0)?;
    decode_slots(table, phy, "decode an empty slot", &traffic(phy, 0, 0), 0.0)?;

    let mut searcher = phy.searcher(1, 30e3);
    let mut noise = Noise::new(2);
    let mut windows = vec![[vec![Complex32::ZERO; searcher.span().len()]]; 16];
    windows
        .iter_mut()
        .for_each(|[window]| noise.add(window, 1e-3));
    let slots = searcher.span().hop as f64 / phy.timing().mean_slot_len();
    let (median, tail) =
        time(|call| assert!(searcher.search(&windows[call % windows.len()]).is_none()));
    table.slot_row("search a slot of noise", (median / slots, tail / slots), "")?;

    for (name, traffic) in [
        ("transmit one 64QAM block", &wide),
        ("transmit ten 16QAM blocks", &many),
    ] {
        let (mut modulator, mut samples) = (
            phy.modulator(1),
            [vec![Complex32::ZERO; phy.timing().longest_slot_len()]],
        );
        let times = time(|call| {
            let (slot, transmissions) = &traffic[call % traffic.len()];
            transmissions
                .iter()
                .for_each(|(record, payload)| modulator.add(*slot, record, payload, 1.0));
            black_box(modulator.finish(*slot, &mut samples));
        });
        table.slot_row(name, times, "")?;
    }
    ldpc(table)
}
