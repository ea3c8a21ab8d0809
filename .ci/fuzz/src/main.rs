//! Fuzzes the target that `PC5_FUZZ_TARGET` names. One program serves all, since linking is slow.

#![no_main]

use std::sync::LazyLock;

use pc5::fuzz::{TARGETS, Target};

static TARGET: LazyLock<Target> = LazyLock::new(|| {
    let name = std::env::var("PC5_FUZZ_TARGET").expect("set PC5_FUZZ_TARGET");
    let target = TARGETS.iter().find(|it| it.0 == name);
    target.expect("src/fuzz/mod.rs lists the targets").1
});

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| TARGET(bytes));
