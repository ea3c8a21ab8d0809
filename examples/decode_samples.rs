//! Decodes a file of cf32 samples at 30.72 MS/s, such as `build_slot` writes.
//!
//!     cargo run --release --example decode_samples -- slot.cf32

use pc5::Complex32;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let path = std::env::args().nth(1).ok_or("name the file to read")?;
    let bytes = std::fs::read(path)?;
    let pairs = bytes.as_chunks().0.as_chunks().0.iter();
    let samples: Vec<_> = pairs
        .map(|&[i, q]| Complex32::new(f32::from_le_bytes(i), f32::from_le_bytes(q)))
        .collect();

    let config = pc5::Config::load("n47-20mhz")?;
    for event in pc5::decode(&config, 30.72e6, &samples)? {
        let text = String::from_utf8_lossy(event.payload().unwrap_or_default());
        println!(
            "{:?} at sample {}: {:?}",
            event.kind(),
            event.sample(),
            text.trim_end_matches('\0')
        );
    }
    Ok(())
}
