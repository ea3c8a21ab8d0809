//! The files of a live capture, which cannot be made again and so never replace another.
//!
//! A capture locks its files while it writes them. That keeps two radios off one empty file, and
//! tells [`Output`] to leave the file alone.

use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::RecordingError;
use super::output::{Output, is_special, refuse_input, unwritable};
use super::sink::{has_recording_extension, is_standard_output};

/// An empty file that only this run may write. If this run made it, it goes again unless kept.
pub(super) struct Reserved {
    pub(super) file: File,
    made: Option<PathBuf>,
}

impl Reserved {
    /// `None` if the name is that of a file with contents, or of one that another run has reserved.
    pub(super) fn take(path: &Path) -> Result<Option<Self>, RecordingError> {
        let (file, is_new) = match File::create_new(path) {
            Ok(file) => (file, true),
            Err(error) if error.kind() != ErrorKind::AlreadyExists => {
                return Err(unwritable(path, &error));
            }
            // A script may have made an empty file for us, with `mktemp` for example.
            Err(_) => {
                let is_empty = fs::metadata(path).is_ok_and(|it| it.is_file() && it.len() == 0);
                match is_empty.then(|| File::options().write(true).open(path)) {
                    Some(Ok(file)) => (file, false),
                    _ => return Ok(None),
                }
            }
        };
        let is_ours = match file.try_lock() {
            // Its last owner may have written or removed it since we opened it.
            Ok(()) => (file.metadata()).is_ok_and(|it| it.len() == 0 && it.nlink() > 0),
            Err(TryLockError::WouldBlock) => false,
            // On a file system without locks, only making the file shows that nobody else has it.
            Err(TryLockError::Error(_)) => is_new,
        };
        Ok(is_ours.then(|| Self {
            file,
            made: is_new.then(|| path.to_owned()),
        }))
    }

    pub(super) fn keep(&mut self) {
        self.made = None;
    }
}

impl Drop for Reserved {
    fn drop(&mut self) {
        if let Some(path) = &self.made {
            let _ = fs::remove_file(path);
        }
    }
}

impl Write for Reserved {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.file.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.file.flush()
    }
}

/// `path` with `tag` after its stem. The `.9GHz` of `drive-5.9GHz` is no extension.
fn tagged(path: &Path, tag: &str) -> PathBuf {
    let is_extension = |text: &str| text.starts_with(char::is_alphabetic);
    let extension = (path.extension()).filter(|it| it.to_str().is_some_and(is_extension));
    with_tag(path, tag, extension.is_some())
}

/// The same for a recording, whose stem is all of `path` unless that says what kind it is.
pub(crate) fn tagged_recording(path: &Path, tag: &str) -> PathBuf {
    with_tag(path, tag, has_recording_extension(path))
}

fn with_tag(path: &Path, tag: &str, has_extension: bool) -> PathBuf {
    let extension = path.extension().filter(|_| has_extension);
    let mut name = extension
        .map_or(path.to_owned(), |_| path.with_extension(""))
        .into_os_string();
    name.push(tag);
    name.extend(extension.into_iter().flat_map(|it| [".".as_ref(), it]));
    name.into()
}

/// Offers `take` the name `path`, and then that with `-2`, `-3` and so on, until it takes one.
pub(crate) fn first_free<T>(
    path: &Path,
    with_tag: fn(&Path, &str) -> PathBuf,
    mut take: impl FnMut(&Path) -> Result<Option<T>, RecordingError>,
) -> Result<(PathBuf, T), RecordingError> {
    let (mut name, mut number) = (path.to_owned(), 1_u64);
    loop {
        if let Some(taken) = take(&name)? {
            if number > 1 {
                let (wanted, given) = (path.display(), name.display());
                tracing::warn!("{wanted} is taken and stays as it is; this run writes {given}");
            }
            return Ok((name, taken));
        }
        number += 1;
        name = with_tag(path, &format!("-{number}"));
    }
}

/// Opens standard output, a FIFO, or a file under the first free name that `path` leads to.
pub(crate) fn open_capture(
    path: &Path,
    protected: &[PathBuf],
) -> Result<Box<dyn Write + Send>, RecordingError> {
    if is_standard_output(path) || is_special(path) {
        return Output::create_or_standard(path, protected)?.writer();
    }
    refuse_input(path, protected)?;
    if path.is_dir() {
        return Err(unwritable(path, &ErrorKind::IsADirectory.into()));
    }
    let (_, mut file) = first_free(path, tagged, Reserved::take)?;
    file.keep();
    Ok(Box::new(file))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_tag_leaves_the_extension_last() {
        for (path, expected) in [
            ("a/drive.sigmf-meta", "a/drive-2.sigmf-meta"),
            ("drive.cf32", "drive-2.cf32"),
            ("drive.raw", "drive-2.raw"),
            ("drive-5.9GHz", "drive-5.9GHz-2"),
            ("drive.monday", "drive.monday-2"),
        ] {
            assert_eq!(tagged_recording(Path::new(path), "-2"), Path::new(expected));
        }
        assert_eq!(tagged(Path::new("a.pcapng"), "-2"), Path::new("a-2.pcapng"));
        assert_eq!(tagged(Path::new("a-5.9G"), "-2"), Path::new("a-5.9G-2"));
    }

    #[test]
    fn captures_that_start_together_each_get_a_file_of_their_own() {
        let folder = tempfile::tempdir().unwrap();
        let (path, start) = (folder.path().join("a.pcapng"), std::sync::Barrier::new(8));
        fs::write(&path, "").unwrap();
        std::thread::scope(|scope| {
            for number in 0..8 {
                let (path, start) = (&path, &start);
                scope.spawn(move || {
                    start.wait();
                    let mut capture = open_capture(path, &[]).unwrap();
                    start.wait();
                    capture.write_all(&[number]).unwrap();
                });
            }
        });
        let files = fs::read_dir(folder.path()).unwrap();
        let mut contents: Vec<_> = files
            .map(|file| fs::read(file.unwrap().path()).unwrap())
            .collect();
        contents.sort();
        assert_eq!(contents, Vec::from_iter((0..8).map(|number| vec![number])));
    }
}
