//! `cargo bench --features bench --bench speed -- [--json] [PART OF A ROW'S NAME]...`

fn main() -> std::io::Result<()> {
    let program = std::path::Path::new(env!("CARGO_BIN_EXE_pc5"));
    pc5::bench::run(std::env::args().skip(1), program, &mut std::io::stdout())
}
