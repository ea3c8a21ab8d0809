//! The stage that sends given samples in place of the stack's bursts.

use super::port::TxPort;
use crate::dsp::Complex32;
use crate::radio::{RadioError, Sink};
use crate::runtime::Error;
use crate::runtime::exec::ring::RingReceiver;
use crate::runtime::exec::stage::{Stage, Step};
use crate::runtime::mode::Mode;

/// This stage reads a file, so it keeps well ahead of a board.
const BOARD_AHEAD_S: f64 = 0.01;
/// Silence of this many samples ends a burst, so that the radio can listen.
const LEAST_PAUSE: usize = 256;

/// Fills a buffer with the next samples at the radio's rate. It gives fewer only at their end.
pub(crate) type Samples<'a> =
    &'a mut (dyn FnMut(&mut [Complex32]) -> Result<usize, RadioError> + Send);

pub(crate) struct PlayStage<'a> {
    samples: Option<Samples<'a>>,
    port: TxPort<'a>,
    ticks: RingReceiver<()>,
    piece: Vec<Complex32>,
    /// Where the next piece goes.
    position: u64,
    committed: u64,
    /// How far past the samples received it sends; it starts again there if it has fallen behind.
    ahead: u64,
    mode: Mode,
    in_burst: bool,
}

impl<'a> PlayStage<'a> {
    pub(crate) fn new(
        samples: Samples<'a>,
        port: TxPort<'a>,
        ticks: RingReceiver<()>,
        mode: Mode,
    ) -> Self {
        let params = port.shared.params;
        let slot_len = params.rates.radio_slot_len();
        let board_s = if params.lead_s > 0.0 {
            params.lead_s + BOARD_AHEAD_S
        } else {
            0.0
        };
        let ahead = (3 * slot_len) as u64 + (board_s * params.rates.radio_hz) as u64;
        Self {
            samples: Some(samples),
            port,
            ticks,
            piece: vec![Complex32::ZERO; (slot_len / 2).max(2 * LEAST_PAUSE)],
            position: if mode.is_live() { ahead } else { 0 },
            committed: 0,
            ahead,
            mode,
            in_burst: false,
        }
    }

    fn send_piece(&mut self) -> Result<(), RadioError> {
        let len = self
            .samples
            .as_mut()
            .map_or(Ok(0), |samples| samples(&mut self.piece))?;
        if len < self.piece.len() {
            self.samples = None;
            self.piece[len..].fill(Complex32::ZERO);
        }
        let is_sound = |sample: &Complex32| *sample != Complex32::ZERO;
        let first = if self.in_burst {
            Some(0)
        } else {
            self.piece.iter().position(is_sound)
        };
        if let Some(first) = first {
            let end = self
                .piece
                .iter()
                .rposition(is_sound)
                .map_or(1, |last| last + 1);
            let at = self.position + first as u64;
            self.in_burst = self.piece.len() - end < LEAST_PAUSE;
            match self.in_burst {
                true => self.port.send_part(at, &[&self.piece[first..]])?,
                false => self.port.send(at, &[&self.piece[first..end]])?,
            };
        }
        self.position += self.piece.len() as u64;
        Ok(())
    }
}

impl Stage for PlayStage<'_> {
    fn step(&mut self) -> Result<Step, Error> {
        while self.ticks.receive().is_some() {}
        let (has_ended, received) = (self.ticks.is_finished(), self.port.shared.samples());
        if self.mode.is_live() && self.position < received {
            self.position = received + self.ahead;
        }
        if self.position < received + self.ahead {
            self.send_piece()?;
            return Ok(Step::Worked);
        }
        if self.committed < self.position {
            self.committed = self.position;
            self.port.commit(self.position);
        }
        if has_ended && self.in_burst {
            self.port.send(self.position, &[&[Complex32::ZERO]])?;
        }
        Ok(Step::idle_or_done(has_ended))
    }
}
