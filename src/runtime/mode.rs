//! The kinds of radio that a pipeline runs on.

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Mode {
    /// A file or a pipe. The timing is that of whatever it holds, and the front end may go back in
    /// time. Stages wait for each other, so nothing is dropped.
    Recording,
    /// A live radio whose time is virtual, such as one on `pc5 air` or ZeroMQ. It keeps a timing of
    /// its own, and waits for the stages.
    Simulated,
    /// A board, which is never made to wait: work is shed, and counted.
    RealTime,
}

impl Mode {
    pub(super) fn is_live(self) -> bool {
        self != Self::Recording
    }

    pub(super) fn is_real_time(self) -> bool {
        self == Self::RealTime
    }
}
