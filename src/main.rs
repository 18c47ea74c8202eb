fn main() -> std::process::ExitCode {
    zigzagfs::cli::main()
}
