use std::thread;

use super::*;
use crate::dsp::{decibels, phasor};

const AIR: AirSettings = AirSettings {
    sample_rate_hz: 3.84e6,
    center_frequency_hz: 5.9e9,
    bandwidth_hz: 2.7e6,
    noise_power: 0.0,
    duration_s: 0.1,
    seed: 1,
};
/// 0.5 ms, which is a slot too.
const LEAD: u64 = 1920;

type Burst = (u64, Vec<Complex32>);

/// Runs a node to the end, handing over each burst just before its commit passes it.
fn run(
    (mut source, mut sink): (AirSource, AirSink),
    bursts: &[Burst],
    buffer: usize,
) -> Vec<Complex32> {
    let mut bursts = bursts.iter().peekable();
    let (mut heard, mut buffers) = (Vec::new(), [vec![Complex32::ZERO; buffer]]);
    loop {
        let count = source.read(&mut buffers).unwrap().count();
        if count == 0 {
            return heard;
        }
        heard.extend(&buffers[0][..count]);
        let horizon = heard.len() as u64 + LEAD;
        while let Some((first, burst)) = bursts.next_if(|(first, _)| *first < horizon) {
            assert_eq!(sink.send(*first, &[burst]).unwrap(), Delivery::Queued);
        }
        sink.commit(horizon);
    }
}

fn run_all(
    radios: Vec<(AirSource, AirSink)>,
    bursts: &[Vec<Burst>],
    buffer: usize,
) -> Vec<Vec<Complex32>> {
    thread::scope(|scope| {
        let nodes = radios.into_iter().zip(bursts);
        let spawn =
            |(radio, bursts)| scope.spawn(move || run(radio, Vec::as_slice(bursts), buffer));
        let threads: Vec<_> = nodes.map(spawn).collect();
        threads
            .into_iter()
            .map(|thread| thread.join().unwrap())
            .collect()
    })
}

fn node(clock_ppm: f64, start_s: f64) -> NodeSettings {
    NodeSettings { clock_ppm, start_s }
}

fn clear(_from: usize, _to: usize) -> LinkSettings {
    LinkSettings::default()
}

fn power(samples: &[Complex32]) -> f32 {
    samples.iter().map(Complex32::norm_sqr).sum::<f32>() / samples.len() as f32
}

#[test]
fn a_chirp_arrives_with_the_loss_delay_drift_and_offset_of_its_link() {
    let nodes = [node(20.0, 0.001_234_5), node(-15.0, 0.007)];
    let link = LinkSettings {
        loss_db: 20.0,
        delay_s: 3.3e-6,
        fading: None,
    };
    // It sweeps half of the sample rate, so a slip in time would show as one in phase.
    let chirp_turns = |n: f64| (n - 200_000.0).powi(2) / 800_000.0;
    let slot = |first: u64| {
        (
            first,
            (first..first + LEAD)
                .map(|n| phasor(chirp_turns(n as f64)))
                .collect(),
        )
    };
    let bursts = [
        (53..156).map(|index| slot(index * LEAD)).collect(),
        Vec::new(),
    ];
    let heard = run_all(Air::new(AIR, &nodes, |_, _| link), &bursts, 4096);

    let rates_hz = [3.84e6 * (1.0 + 20e-6), 3.84e6 * (1.0 - 15e-6)];
    assert_eq!((heard[0].len(), heard[1].len()), (379_267, 357_115));
    assert_eq!(power(&heard[0]), 0.0);
    assert_eq!(power(&heard[1][..79_000]), 0.0);
    let expected = |n: usize| {
        let time_s = 0.007 + n as f64 / rates_hz[1];
        let sent = (time_s - 3.3e-6 - 0.001_234_5) * rates_hz[0];
        0.1 * phasor(chirp_turns(sent) + 5.9e9 * 35e-6 * time_s)
    };
    let ratios: Vec<_> = (80_000..277_000)
        .map(|n| heard[1][n] / expected(n))
        .collect();
    let carrier_phase = ratios[0].unscale(ratios[0].norm());
    let worst = ratios
        .iter()
        .map(|ratio| (ratio - carrier_phase).norm_sqr());
    assert!(decibels(worst.fold(0.0, f32::max)) < -55.0);
}

#[test]
fn a_node_hears_only_noise_while_it_sends() {
    let air = AirSettings {
        noise_power: 0.01,
        duration_s: 0.02,
        ..AIR
    };
    let ones = |len| vec![Complex32::ONE; len];
    let bursts = [vec![(10_000, ones(40_000))], vec![(20_000, ones(10_000))]];
    let heard = run_all(Air::new(air, &[node(0.0, 0.0); 2], clear), &bursts, 4096);
    assert!((power(&heard[0]) - 0.01).abs() < 2e-4);
    assert!((power(&heard[1][20_000..30_000]) - 0.01).abs() < 5e-4);
    let loud = |sample: usize| heard[1][sample].norm() > 0.5;
    let edges: Vec<_> = (1..heard[1].len())
        .filter(|&n| loud(n) != loud(n - 1))
        .collect();
    assert_eq!(edges, [10_000, 20_000, 30_000, 50_000]);
}

#[test]
fn the_samples_follow_from_the_seed_alone() {
    let nodes = [node(2.0, 0.0), node(-3.0, 0.0203), node(0.5, 0.000_11)];
    let fading = |from: usize, to: usize| LinkSettings {
        loss_db: 3.0 * from as f32,
        delay_s: 1e-6 * to as f64,
        fading: Some((TdlProfile::C300, 1400.0)),
    };
    let mut rng = fastrand::Rng::with_seed(2);
    let bursts = nodes.map(|_| {
        let slots: Vec<u64> = (1..200).filter(|_| rng.bool()).collect();
        let burst = |slot| (slot * LEAD, (0..1800).map(|_| phasor(rng.f64())).collect());
        slots.into_iter().map(burst).collect()
    });
    let hear = |seed, buffer| {
        let air = AirSettings {
            noise_power: 1e-3,
            seed,
            ..AIR
        };
        run_all(Air::new(air, &nodes, fading), &bursts, buffer)
    };
    let first = hear(1, 4096);
    assert!(power(&first[0]) > 0.1);
    assert!(hear(1, 4096) == first && hear(1, 101) == first);
    assert!(hear(2, 4096) != first);
}

#[test]
fn a_burst_before_the_commit_or_upon_the_last_one_is_late() {
    let (mut source, mut sink) = Air::new(AIR, &[node(0.0, 0.0)], clear).remove(0);
    let send = |sink: &mut AirSink, first| sink.send(first, &[&[Complex32::ONE; 10]]).unwrap();
    assert_eq!(send(&mut sink, LEAD - 1), Delivery::Late);
    assert_eq!(send(&mut sink, LEAD), Delivery::Queued);
    assert_eq!(send(&mut sink, LEAD + 9), Delivery::Late);
    sink.commit(5000);
    sink.commit(4000);
    assert_eq!(send(&mut sink, 4999), Delivery::Late);
    assert_eq!(send(&mut sink, 5000), Delivery::Queued);
    sink.finish(0).unwrap();
    assert_eq!(send(&mut sink, 9000), Delivery::Late);
    assert_eq!(
        source
            .read(&mut [vec![Complex32::ZERO; 4096]])
            .unwrap()
            .count(),
        480
    );
}

#[test]
fn dropped_halves_hold_nobody_back_and_memory_stays_flat() {
    let air = AirSettings {
        duration_s: 0.3,
        ..AIR
    };
    let radios = Air::new(air, &[node(0.0, 0.0); 4], clear);
    let medium = Arc::clone(&radios[0].1.medium);
    let [deaf, mute, gone, whole] = radios.try_into().ok().unwrap();
    let ((deaf_source, mut deaf_sink), (mut mute_source, mute_sink)) = (deaf, mute);
    drop((deaf_source, mute_sink, gone));
    thread::scope(|scope| {
        scope.spawn(move || {
            for slot in 1..700 {
                deaf_sink
                    .send(slot * LEAD, &[&[Complex32::ONE; LEAD as usize]])
                    .unwrap();
            }
            assert!(medium.largest_store_s() < 0.0161);
        });
        // Small reads make this the slowest node by far.
        scope.spawn(move || {
            let mut buffers = [vec![Complex32::ZERO; 50]];
            while mute_source.read(&mut buffers).unwrap().count() > 0 {}
        });
        let heard = run(whole, &[], 4096);
        assert_eq!(heard.len(), 1_152_000);
        assert!(
            heard[2000..]
                .iter()
                .all(|sample| (sample.norm() - 1.0).abs() < 1e-3)
        );
    });
}
