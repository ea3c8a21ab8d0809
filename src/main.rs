use std::io::{self, BufWriter, IsTerminal};
use std::process::ExitCode;

fn main() -> ExitCode {
    // A terminal shows each line at once; a file or a pipe takes large writes.
    let capacity = if io::stdout().is_terminal() {
        0
    } else {
        1 << 16
    };
    pc5::cli::run(
        std::env::args_os(),
        &mut BufWriter::with_capacity(capacity, io::stdout()),
    )
}
