fn main() -> std::process::ExitCode {
    pc5::cli::main()
}
