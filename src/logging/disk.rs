//! Sizes, free space, and getting what has been written onto the disk.

use std::fs::File;
use std::path::Path;
use std::str::FromStr;
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use crate::runtime::lock;

/// With the time that a write takes, this keeps what a power cut can cost under a second.
pub(super) const SYNC_INTERVAL: Duration = Duration::from_millis(400);

/// A size such as `500M` or `2 GB`, in powers of 1000.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Bytes(pub(crate) u64);

impl FromStr for Bytes {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let text = text.trim().to_ascii_lowercase();
        let text = text.strip_suffix('b').unwrap_or(&text);
        let units = [("k", 1e3), ("m", 1e6), ("g", 1e9), ("t", 1e12), ("", 1.0)].into_iter();
        let mut sizes = units.filter_map(|(unit, scale)| {
            Some(text.strip_suffix(unit)?.trim().parse::<f64>().ok()? * scale)
        });
        let bytes = sizes.next().filter(|bytes| (0.0..1e18).contains(bytes));
        bytes
            .map(|bytes| Self(bytes as u64))
            .ok_or("write a size such as 500M or 2G")
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Limits {
    pub(crate) rotate_at: Option<Bytes>,
    pub(crate) keep_free: Bytes,
}

/// The folder that holds `path`.
pub(super) fn folder_of(path: &Path) -> &Path {
    path.parent()
        .filter(|it| !it.as_os_str().is_empty())
        .unwrap_or(Path::new("."))
}

/// Says so if fewer than `bytes` are free in `folder`.
pub(super) fn check_room(folder: &Path, bytes: u64) -> Result<(), String> {
    match rustix::fs::statvfs(folder).map(|it| it.f_bavail.saturating_mul(it.f_frsize)) {
        Ok(free) if free < bytes => Err(format!(
            "only {} MB are free in {}; free some space, or lower --keep-free",
            free / 1_000_000,
            folder.display()
        )),
        _ => Ok(()),
    }
}

/// Keeps syncing some files on a thread of its own, so that their writer never waits for that.
pub(super) struct Syncer(Arc<Mutex<Vec<Arc<File>>>>);

impl Syncer {
    /// Two recordings' worth, each with its metadata and its folder.
    const MAX_FILES: usize = 6;

    pub(super) fn start() -> Self {
        let files = Arc::<Mutex<Vec<Arc<File>>>>::default();
        let watched = Arc::downgrade(&files);
        std::thread::spawn(move || {
            while let Some(files) = Weak::upgrade(&watched).map(|files| lock(&files).clone()) {
                // The writer hears of a disk that fails.
                files.iter().for_each(|file| drop(file.sync_data()));
                std::thread::sleep(SYNC_INTERVAL);
            }
        });
        Self(files)
    }

    pub(super) fn add(&self, more: impl IntoIterator<Item = File>) {
        let mut files = lock(&self.0);
        files.extend(more.into_iter().map(Arc::new));
        let excess = files.len().saturating_sub(Self::MAX_FILES);
        files.drain(..excess);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_read_as_people_write_them() {
        for (text, bytes) in [
            ("4096", 4096),
            ("1.5k", 1500),
            ("500M", 500_000_000),
            ("2 GB", 2_000_000_000),
        ] {
            assert_eq!(text.parse(), Ok(Bytes(bytes)));
        }
        assert!(
            ["", "-1M", "5 MiB", "nan"]
                .iter()
                .all(|text| text.parse::<Bytes>().is_err())
        );
    }
}
