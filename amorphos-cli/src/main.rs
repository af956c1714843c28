//! The `amorphos` command.

fn main() -> std::process::ExitCode {
    amorphos_cli::main()
}
