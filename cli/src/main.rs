//! The `pushpace` command.

fn main() -> std::process::ExitCode {
    pushpace_cli::main()
}
