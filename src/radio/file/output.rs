//! A file that takes its name only once it is whole, or a pipe.

use std::fs::{self, File};
use std::io::{self, ErrorKind, IsTerminal, Write};
use std::path::{Path, PathBuf};

use tempfile::NamedTempFile;

use super::{PIPE, RecordingError};

pub(crate) struct Output {
    /// What messages call it.
    name: PathBuf,
    kind: Kind,
}

enum Kind {
    /// Written beside `target` and renamed onto it. Dropped unfinished, it leaves nothing behind.
    Staged {
        file: NamedTempFile,
        target: PathBuf,
    },
    Pipe(Box<dyn Write + Send>),
}

/// Whether `path` is a FIFO or a device, which must be written in place.
pub(super) fn is_special(path: &Path) -> bool {
    fs::metadata(path).is_ok_and(|status| !status.is_file() && !status.is_dir())
}

fn is_standard_input(path: &Path) -> bool {
    let files = (rustix::fs::fstat(io::stdin()), rustix::fs::stat(path));
    matches!(files, (Ok(a), Ok(b)) if (a.st_dev, a.st_ino) == (b.st_dev, b.st_ino))
}

pub(super) fn unwritable(path: &Path, error: &io::Error) -> RecordingError {
    let help = match error.kind() {
        ErrorKind::NotFound => "create its folder first",
        ErrorKind::BrokenPipe => "the program that reads the pipe has ended; check that one",
        ErrorKind::StorageFull | ErrorKind::QuotaExceeded | ErrorKind::FileTooLarge => {
            "free some space, or write fewer or smaller samples"
        }
        _ => "choose a file in a folder that you may write to",
    };
    // The error's own text may name the temporary file, which means nothing to the user.
    let cause = match error.kind() {
        ErrorKind::NotFound => "there is no such folder".into(),
        kind => kind.to_string(),
    };
    RecordingError::new(path, format!("cannot write it: {cause}"), help)
}

impl Output {
    pub(super) fn standard() -> Result<Self, RecordingError> {
        let name = PathBuf::from("standard output");
        if io::stdout().is_terminal() {
            let help = "pipe it to a program, or name a file in place of -";
            return Err(RecordingError::new(&name, "this is a terminal", help));
        }
        let kind = Kind::Pipe(Box::new(io::stdout()));
        Ok(Self { name, kind })
    }

    pub(crate) fn create(path: &Path, protected: &[PathBuf]) -> Result<Self, RecordingError> {
        // Resolving links keeps a link to the old file a link to the new one.
        let resolved = |path: &Path| {
            let whole = fs::canonicalize(path).or_else(|_| std::path::absolute(path));
            whole.unwrap_or_else(|_| path.to_owned())
        };
        let target = resolved(path);
        let is_target = |input: &PathBuf| resolved(input) == target;
        let kind = if is_special(path) {
            let pipe = File::options().write(true).open(path);
            pipe.map(|pipe| Kind::Pipe(Box::new(pipe)))
        } else if protected.iter().any(is_target) || is_standard_input(path) {
            let problem = "writing it would overwrite an input of this run";
            return Err(RecordingError::new(path, problem, "choose another name"));
        } else {
            stage_beside(&target).map(|file| Kind::Staged { file, target })
        };
        Ok(Self {
            name: path.to_owned(),
            kind: kind.map_err(|error| unwritable(path, &error))?,
        })
    }

    /// A file that has its name from the start, a FIFO, or `-` for standard output.
    pub(crate) fn stream(
        path: &Path,
        protected: &[PathBuf],
    ) -> Result<Box<dyn Write + Send>, RecordingError> {
        let output = if path == Path::new(PIPE) {
            Self::standard()
        } else {
            Self::create(path, protected)
        };
        match output? {
            Self {
                kind: Kind::Pipe(pipe),
                ..
            } => Ok(pipe),
            file => Ok(Box::new(file.publish()?)),
        }
    }

    /// Runs `action` on the open file or pipe, and explains its failure.
    pub(crate) fn write_with(
        &mut self,
        action: impl FnOnce(&mut dyn Write) -> io::Result<()>,
    ) -> Result<(), RecordingError> {
        let result = match &mut self.kind {
            Kind::Staged { file, .. } => action(file.as_file_mut()),
            Kind::Pipe(pipe) => action(pipe),
        };
        result.map_err(|error| unwritable(&self.name, &error))
    }

    /// A second handle on what has been written, from its start.
    pub(super) fn reopen(&self) -> io::Result<File> {
        match &self.kind {
            Kind::Staged { file, .. } => file.reopen(),
            Kind::Pipe(_) => Err(ErrorKind::NotSeekable.into()),
        }
    }

    /// Lets another thread write the file.
    pub(crate) fn second_handle(&self) -> Result<Box<dyn Write + Send>, RecordingError> {
        let file = self
            .reopen()
            .map_err(|error| unwritable(&self.name, &error))?;
        Ok(Box::new(file))
    }

    /// Moves a file into place now, and gives it back to go on with.
    pub(super) fn publish(self) -> Result<File, RecordingError> {
        let result = match self.kind {
            Kind::Staged { file, target } => file.persist(target).map_err(|e| e.error),
            Kind::Pipe(_) => Err(ErrorKind::NotSeekable.into()),
        };
        result.map_err(|error| unwritable(&self.name, &error))
    }

    /// Cuts a file to `bytes` and moves it into place. What a pipe was given cannot be taken back.
    pub(crate) fn finish(self, bytes: Option<u64>) -> Result<(), RecordingError> {
        let result = match self.kind {
            Kind::Pipe(mut pipe) => pipe.flush(),
            Kind::Staged { file, target } => bytes
                .map_or(Ok(()), |bytes| file.as_file().set_len(bytes))
                .and_then(|()| file.persist(target).map(drop).map_err(|e| e.error)),
        };
        result.map_err(|error| unwritable(&self.name, &error))
    }
}

fn stage_beside(target: &Path) -> io::Result<NamedTempFile> {
    let existing = fs::metadata(target).ok();
    match &existing {
        Some(status) if status.is_dir() => return Err(ErrorKind::IsADirectory.into()),
        // A rename would go through, but the owner asked for this file to be left alone.
        Some(status) if status.permissions().readonly() => {
            return Err(ErrorKind::PermissionDenied.into());
        }
        _ => {}
    }
    let folder = target.parent().unwrap_or(Path::new(""));
    // Opened as any file is, where a temporary one would be private to its owner.
    let file = tempfile::Builder::new()
        .prefix("pc5-")
        .suffix(".partial")
        .make_in(folder, |path| File::create_new(path))?;
    if let Some(status) = existing {
        // Some file systems have no permissions to set.
        let _ = file.as_file().set_permissions(status.permissions());
    }
    Ok(file)
}
