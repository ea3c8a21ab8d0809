fn main() -> std::io::Result<()> {
    pc5::bench::run(&mut std::io::stdout())
}
