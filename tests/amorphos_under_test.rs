//! The `amorphos` command, for tests that run it as a process.

fn main() -> std::process::ExitCode {
    amorphos_cli::main()
}
