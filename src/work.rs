//! What the receiver is busy with, for the benchmark's table of shares. Without the `bench` feature
//! a mark compiles to nothing.

macro_rules! kinds {
    ($($variant:ident $name:literal,)+) => {
        #[derive(Clone, Copy)]
        pub(crate) enum Work {
            $($variant,)+
        }

        #[cfg(feature = "bench")]
        pub(crate) const NAMES: &[&str] = &[$($name,)+ "the rest"];
    };
}

kinds! {
    Read "read the file",
    Levels "levels and DC offset",
    Search "search for timing",
    Cut "cut slots, as floats",
    Fft "frequency correction and FFT",
    Screen "screen for S-SSB and PSCCH",
    Pscch "decode PSCCH",
    Estimate "estimate the channel",
    Sci2 "decode SCI 2",
    Demap "equalise, demap, descramble, EVM",
    Ldpc "rate recovery, LDPC, CRC",
    SecondPass "further tries on failed blocks",
    Output "JSON, hex and writing",
}

/// While it lives, time counts for one kind of work.
pub(crate) struct Mark {
    #[cfg(feature = "bench")]
    outer: Option<usize>,
}

#[cfg(not(feature = "bench"))]
impl Work {
    #[inline(always)]
    pub(crate) fn mark(self) -> Mark {
        Mark {}
    }
}

#[cfg(feature = "bench")]
pub(crate) use marks::watch;

#[cfg(feature = "bench")]
mod marks {
    use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

    use super::{Mark, NAMES, Work};

    static CURRENT: AtomicUsize = AtomicUsize::new(NAMES.len() - 1);
    /// Threads that nobody watches must not fight over `CURRENT`.
    static IS_WATCHED: AtomicBool = AtomicBool::new(false);

    /// Turns the marks on while `job` runs, which must decode on one thread only. It gets a function
    /// that gives the work in hand, as an index into [`NAMES`].
    pub(crate) fn watch<T>(job: impl FnOnce(fn() -> usize) -> T) -> T {
        IS_WATCHED.store(true, Relaxed);
        let result = job(|| CURRENT.load(Relaxed));
        IS_WATCHED.store(false, Relaxed);
        result
    }

    impl Work {
        #[inline]
        pub(crate) fn mark(self) -> Mark {
            // These two count with all that they call.
            let yields = |&outer: &usize| {
                ![Self::Search as usize, Self::SecondPass as usize].contains(&outer)
            };
            let outer = IS_WATCHED.load(Relaxed).then(|| CURRENT.load(Relaxed));
            Mark {
                outer: (outer.filter(yields)).inspect(|_| CURRENT.store(self as usize, Relaxed)),
            }
        }
    }

    impl Drop for Mark {
        #[inline]
        fn drop(&mut self) {
            if let Some(outer) = self.outer {
                CURRENT.store(outer, Relaxed);
            }
        }
    }
}
