//! Plugs in a radio of our own, made of memory. One station hears silence, so it keeps its own time
//! and broadcasts. A second one then hears what the first has sent.
//!
//!     cargo run --release --example own_radio

use std::io;

use pc5::{Application, Complex32, Config, Read, Sink, Source};

const SAMPLE_RATE_HZ: f64 = 15.36e6;

struct Receiver<'a>(&'a [Complex32]);

impl Source for Receiver<'_> {
    fn sample_rate_hz(&self) -> f64 {
        SAMPLE_RATE_HZ
    }

    fn read(&mut self, samples: &mut [Complex32]) -> io::Result<Read> {
        let count = samples.len().min(self.0.len());
        samples[..count].copy_from_slice(&self.0[..count]);
        self.0 = &self.0[count..];
        Ok(if count == 0 {
            Read::End
        } else {
            Read::Samples(count)
        })
    }
}

struct Transmitter(Vec<Complex32>);

impl Sink for Transmitter {
    fn send(&mut self, first_sample: u64, samples: &[Complex32]) -> io::Result<()> {
        self.0.resize(first_sample as usize, Complex32::ZERO);
        self.0.extend(samples);
        Ok(())
    }
}

struct Greeter(Option<&'static str>);

impl Application for Greeter {
    fn next_broadcast(&mut self, sample: u64) -> Option<Vec<u8>> {
        let is_due = sample as f64 > 0.6 * SAMPLE_RATE_HZ;
        self.0.take_if(|_| is_due).map(Vec::from)
    }

    fn packet(&mut self, source: u32, bytes: Vec<u8>) {
        println!("{source:06x} says {:?}", String::from_utf8_lossy(&bytes));
    }
}

fn main() -> Result<(), pc5::Error> {
    let (config, len) = (Config::load("n47-10mhz")?, (0.8 * SAMPLE_RATE_HZ) as usize);
    let mut air = Vec::new();
    for (layer2_id, greeting) in [(0xa1, Some("Hello, sidelink")), (0xb2, None)] {
        air.resize(len, Complex32::ZERO);
        let (source, mut sink) = (&mut Receiver(&air), Transmitter(Vec::new()));
        pc5::transceive(
            &config,
            layer2_id,
            source,
            &mut sink,
            &mut Greeter(greeting),
        )?;
        air = sink.0;
    }
    Ok(())
}
