//! The polar decoder, at the sizes of the three control channels.

use std::hint::black_box;
use std::io;

use super::table::{Table, time};
use crate::fec::polar::{PolarCode, PolarDecoder};

const WORDS: usize = 64;

pub(super) fn rows(table: &mut Table) -> io::Result<()> {
    table.heading("One polar code word");
    let (mut decoder, mut random) = (PolarDecoder::new(), fastrand::Rng::with_seed(1));
    for (channel, message_bits, coded_bits, is_interleaved) in [
        ("SCI 1", 54, 360, false),
        ("SCI 2", 59, 240, true),
        ("PSBCH", 56, 1782, false),
    ] {
        let code = PolarCode::new(message_bits, coded_bits, is_interleaved);
        let mut word = |_| {
            let (message, mut bits) = (random.u128(..1 << message_bits), vec![0; coded_bits]);
            code.encode(message, &mut bits);
            let soft = |bit: &u8| 1.0 - 2.0 * f32::from(*bit) + 2.2 * (random.f32() - 0.5);
            (message, bits.iter().map(soft).collect::<Vec<_>>())
        };
        let words: Vec<_> = (0..WORDS).map(&mut word).collect();
        for (outcome, passes) in [
            ("that passes its CRC", true),
            ("that needs the list", false),
        ] {
            let name = format!("polar {channel}, {message_bits} of {coded_bits} bits, {outcome}");
            table.row(&name, || {
                time(|call| {
                    let (sent, soft) = &words[call % WORDS];
                    black_box(decoder.decode(&code, soft, |message| passes && message == *sent));
                })
            })?;
        }
    }
    Ok(())
}
