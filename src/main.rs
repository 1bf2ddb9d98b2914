//! The `dedup` program.

fn main() -> std::process::ExitCode {
    dedup::cli::run()
}
