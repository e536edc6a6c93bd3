//! fanward: a file sensor for Linux containers. `docs/dev/architecture.md` is the map of the code.

mod advice;
mod cli;
mod daemon;
mod discovery;
mod enforcement;
mod reporting;
mod serving;
mod sources;
mod workload;

fn main() -> std::process::ExitCode {
    cli::main()
}
