//! The command line. Exit status: 0 success, 1 a finding or failure, 2 wrong usage or an invalid
//! policy.

mod client;
mod compliance;
mod doctor;
mod enter;
mod hook;
mod mode;
mod policy;
mod run;

use std::{io::Write as _, process::ExitCode};

use clap::Parser;

use crate::policy::Problems;

#[derive(Parser)]
#[command(name = "fanward", version, about = "A file sensor for Linux containers")]
enum Command {
    /// Guard this node's containers. Incidents go to standard output, logs to standard error
    Run(Box<run::Run>),
    /// Show what this kernel and these runtimes allow, and how to mend the rest
    Doctor(doctor::Doctor),
    /// Check or export a policy
    #[command(subcommand)]
    Policy(policy::PolicyCommand),
    /// Set the mode of a service group in the running sensor
    Mode(mode::SetMode),
    /// Arm a container before it starts, as an OCI createRuntime or prestart hook
    Hook(hook::Hook),
    /// Check this node and its containers, or an image, against the CIS benchmarks. It needs no sensor
    Compliance(compliance::Compliance),
    #[command(hide = true)]
    Enter(enter::Enter),
}

pub fn main() -> ExitCode {
    let outcome = match Command::parse() {
        Command::Run(run) => run.execute(),
        Command::Doctor(doctor) => doctor.execute(),
        Command::Policy(policy) => policy.execute(),
        Command::Mode(mode) => mode.execute(),
        Command::Hook(hook) => hook.execute(),
        Command::Compliance(compliance) => compliance.execute(),
        Command::Enter(enter) => enter.execute(),
    };
    outcome.unwrap_or_else(|error| match error.downcast_ref::<Problems>() {
        Some(problems) => {
            problems.0.iter().for_each(|problem| eprintln!("error: {problem}"));
            ExitCode::from(2)
        }
        None => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    })
}

/// Writes to standard output. A reader that has had enough, such as `head`, is no error.
fn print(text: &str) -> anyhow::Result<()> {
    match std::io::stdout().write_all(text.as_bytes()) {
        Err(error) if error.kind() != std::io::ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}

fn print_json(value: &impl serde::Serialize) -> anyhow::Result<()> {
    print(&(serde_json::to_string_pretty(value)? + "\n"))
}

fn runtime() -> std::io::Result<tokio::runtime::Runtime> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()
}
