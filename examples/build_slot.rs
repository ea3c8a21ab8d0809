//! Builds one slot with a greeting in it, and saves it as cf32.
//!
//!     cargo run --release --example build_slot -- slot.cf32

const SLOT: &str = r#"{"type":"pssch","dfn":16,"slot":5,"subchannels":2,"sci1":{"mcs":11},"sci2":{"source_id":18},"payload":"48656c6c6f"}"#;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let path = std::env::args().nth(1).ok_or("name the file to write")?;
    let config = pc5::Config::load("n47-20mhz")?;
    let samples = pc5::generate(&config, config.sample_rate_hz(), SLOT)?;

    let values = samples.iter().flat_map(|sample| [sample.re, sample.im]);
    std::fs::write(&path, values.flat_map(f32::to_le_bytes).collect::<Vec<_>>())?;
    println!("wrote {} samples to {path}", samples.len());
    Ok(())
}
