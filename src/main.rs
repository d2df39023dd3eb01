//! The `boxmin` command.

fn main() -> std::process::ExitCode {
    boxmin::run_command(std::env::args_os()).into()
}
