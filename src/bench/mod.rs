//! The benchmarks of `cargo bench --features bench`. They are here because what they time is
//! private; nothing in this module is a stable interface.

mod feedback;
mod ldpc;
mod load;
mod lte;
mod polar;
mod process;
mod slot;
mod table;

pub use feedback::feedback;

use std::io::{self, Write};
use std::path::Path;

use self::table::Table;

/// Runs the benchmarks that `arguments` choose, or else all, and prints a table. `program` is `pc5`.
pub fn run(
    arguments: impl Iterator<Item = String>,
    program: &Path,
    out: &mut dyn Write,
) -> io::Result<()> {
    let table = &mut Table::new(arguments, out)?;
    process::rows(table, program)?;
    slot::rows(table)?;
    lte::rows(table, program)?;
    ldpc::rows(table)?;
    polar::rows(table)?;
    table.finish()
}
