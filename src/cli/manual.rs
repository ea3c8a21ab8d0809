//! `pc5 man` and `pc5 completions`, both made from the flags themselves.

use std::io::Write;
use std::path::PathBuf;

use clap::CommandFactory;

use super::{Arguments, Failure, tell, unusable};

#[derive(clap::Args)]
pub(super) struct Pages {
    /// Where pc5.1 and a page for each command go, such as ~/.local/share/man/man1
    folder: PathBuf,
}

#[derive(clap::Args)]
pub(super) struct Completions {
    shell: clap_complete::Shell,
}

pub(super) fn write_pages(Pages { folder }: &Pages) -> Result<(), Failure> {
    std::fs::create_dir_all(folder)
        .and_then(|()| clap_mangen::generate_to(Arguments::command(), folder))
        .map_err(|error| {
            unusable(format!(
                "cannot write to {}: {error}\n  help: name a folder that you may write to",
                folder.display()
            ))
        })?;
    tell(format_args!("wrote  the man pages to {}", folder.display()));
    Ok(())
}

pub(super) fn write_completions(
    arguments: &Completions,
    out: &mut dyn Write,
) -> Result<(), Failure> {
    // It panics if a write fails, as one to a closed pipe does.
    let mut script = Vec::new();
    clap_complete::generate(
        arguments.shell,
        &mut Arguments::command(),
        "pc5",
        &mut script,
    );
    Ok(out.write_all(&script)?)
}
