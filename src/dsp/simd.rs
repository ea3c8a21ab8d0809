//! Which vector instructions the kernels use, chosen when the program runs.

use std::sync::OnceLock;

/// The environment variable that caps the instruction set: `portable`, `avx2` or `avx512`.
pub(crate) const LIMIT_VARIABLE: &str = "PC5_SIMD";

/// A level of vector instructions. Each one includes those before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Level {
    /// What the compilation target guarantees: SSE2 on x86-64, NEON on AArch64.
    Portable,
    /// AVX2, FMA, BMI1, BMI2 and PCLMULQDQ.
    Avx2,
    /// AVX-512 F, BW, DQ and VL.
    Avx512,
}

impl Level {
    const ALL: [Self; 3] = [Self::Portable, Self::Avx2, Self::Avx512];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Portable => "portable",
            Self::Avx2 => "avx2",
            Self::Avx512 => "avx512",
        }
    }

    pub(crate) fn from_name(name: &str) -> Option<Self> {
        Self::ALL
            .into_iter()
            .find(|level| level.name().eq_ignore_ascii_case(name))
    }

    fn of_this_cpu() -> Self {
        #[cfg(target_arch = "x86_64")]
        if is_x86_feature_detected!("avx2")
            && is_x86_feature_detected!("fma")
            && is_x86_feature_detected!("bmi1")
            && is_x86_feature_detected!("bmi2")
            && is_x86_feature_detected!("pclmulqdq")
        {
            let wide = is_x86_feature_detected!("avx512f")
                && is_x86_feature_detected!("avx512bw")
                && is_x86_feature_detected!("avx512dq")
                && is_x86_feature_detected!("avx512vl");
            return if wide { Self::Avx512 } else { Self::Avx2 };
        }
        Self::Portable
    }
}

#[cfg(test)]
thread_local! {
    static FORCED: std::cell::Cell<Option<Level>> = const { std::cell::Cell::new(None) };
}

/// The level to use. It never exceeds what the CPU has, which is what makes dispatch on it sound.
#[inline]
pub(crate) fn level() -> Level {
    static CHOSEN: OnceLock<Level> = OnceLock::new();
    #[cfg(test)]
    if let Some(forced) = FORCED.get() {
        return forced;
    }
    *CHOSEN.get_or_init(|| {
        let limit = std::env::var(LIMIT_VARIABLE).ok();
        let limit = limit.as_deref().and_then(Level::from_name);
        Level::of_this_cpu().min(limit.unwrap_or(Level::Avx512))
    })
}

/// Runs `test` once at every level that this CPU has, the portable one first.
#[cfg(test)]
pub(crate) fn at_each_level(mut test: impl FnMut(Level)) {
    for level in Level::ALL {
        if level <= Level::of_this_cpu() {
            FORCED.set(Some(level));
            test(level);
        }
    }
    FORCED.set(None);
}

/// Compiles a plain function once for each [`Level`] and calls the best one.
///
/// Rust never fuses or reorders float operations, so every level gives the same bits. Whatever the
/// body calls in a hot loop must be `#[inline(always)]`, or it keeps the portable instructions.
macro_rules! vectorised {
    (
        $(#[$attribute:meta])*
        $visibility:vis fn $name:ident $(<$(const $generic:ident: usize),+>)?
            ($($argument:ident: $type:ty),* $(,)?) $(-> $result:ty)? $body:block
    ) => {
        $(#[$attribute])*
        #[allow(unsafe_code)]
        $visibility fn $name $(<$(const $generic: usize),+>)? ($($argument: $type),*) $(-> $result)? {
            #[inline(always)]
            fn plain $(<$(const $generic: usize),+>)? ($($argument: $type),*) $(-> $result)? $body

            #[cfg(target_arch = "x86_64")]
            {
                use $crate::dsp::simd::{Level, level};

                #[target_feature(enable = "avx2,fma,bmi1,bmi2")]
                fn avx2 $(<$(const $generic: usize),+>)? ($($argument: $type),*) $(-> $result)? {
                    plain $(::<$($generic),+>)? ($($argument),*)
                }

                #[target_feature(enable = "avx2,fma,bmi1,bmi2,avx512f,avx512bw,avx512dq,avx512vl")]
                fn avx512 $(<$(const $generic: usize),+>)? ($($argument: $type),*) $(-> $result)? {
                    plain $(::<$($generic),+>)? ($($argument),*)
                }

                match level() {
                    // SAFETY: `level` names only instructions that this CPU has.
                    Level::Avx512 => return unsafe { avx512 $(::<$($generic),+>)? ($($argument),*) },
                    // SAFETY: as above.
                    Level::Avx2 => return unsafe { avx2 $(::<$($generic),+>)? ($($argument),*) },
                    Level::Portable => {}
                }
            }
            plain $(::<$($generic),+>)? ($($argument),*)
        }
    };
}
pub(crate) use vectorised;

/// A zeroed buffer of fixed length that starts on a cache line, so no vector straddles two.
pub(crate) struct Aligned<T> {
    storage: Vec<T>,
    range: std::ops::Range<usize>,
}

impl<T: bytemuck::Pod> Aligned<T> {
    const CACHE_LINE: usize = 64;

    pub(crate) fn zeroed(len: usize) -> Self {
        let slack = Self::CACHE_LINE / size_of::<T>();
        let storage: Vec<T> = bytemuck::zeroed_vec(len + slack);
        let start = storage.as_ptr().align_offset(Self::CACHE_LINE).min(slack);
        Self {
            storage,
            range: start..start + len,
        }
    }
}

impl<T> std::ops::Deref for Aligned<T> {
    type Target = [T];

    #[inline]
    fn deref(&self) -> &[T] {
        &self.storage[self.range.clone()]
    }
}

impl<T> std::ops::DerefMut for Aligned<T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut [T] {
        &mut self.storage[self.range.clone()]
    }
}
