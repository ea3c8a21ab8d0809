fn main() -> std::io::Result<()> {
    pc5::bench::feedback(&mut std::io::stdout())
}
