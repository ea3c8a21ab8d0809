//! Builds the virtual SoapySDR device for the tests that load it.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

/// The module's folder, for `SOAPY_SDR_PLUGIN_PATH`. It is built only when a source is newer.
pub static MODULES: LazyLock<PathBuf> = LazyLock::new(|| {
    let sources = Path::new(env!("CARGO_MANIFEST_DIR")).join("tools/virtual-soapy");
    let folder = std::env::current_exe()
        .unwrap()
        .with_file_name("virtual-soapy");
    let changed = |path: PathBuf| fs::metadata(path).and_then(|file| file.modified()).ok();
    let newest = (fs::read_dir(&sources).unwrap()).map(|file| changed(file.unwrap().path()));
    if changed(folder.join("libpc5virt.so")) <= newest.max().flatten() {
        let status = Command::new(sources.join("build.sh")).arg(&folder).status();
        assert!(status.unwrap().success());
    }
    folder
});
