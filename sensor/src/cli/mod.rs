//! The command line. Exit status: 0 success, 1 a finding or failure, 2 wrong usage or an invalid
//! policy.

mod client;
mod compliance;
mod doctor;
mod enter;
mod explain;
mod fleet;
mod hook;
mod incidents;
#[cfg(test)]
mod inline_examples;
mod kubernetes;
mod learned;
mod manual;
mod mode;
mod node;
mod output;
mod overview;
mod policy;
mod recommend;
mod run;
mod runtime;
mod serving;
mod sinks;
mod suggest;
mod usage;
mod verify;

use std::process::ExitCode;

use clap::{CommandFactory as _, Parser};
use sensor_policy::Problems;
use sensor_text::text::visible;

use self::usage::UsageError;
use crate::serving::api;

#[derive(Parser)]
#[command(name = "fanward", version, about = "A file sensor for Linux containers")]
#[command(
    after_long_help = "Exit status: 0 for success, 1 for a finding or a failure, 2 for wrong usage or an invalid policy."
)]
enum Command {
    /// Guard this node's containers. Incidents go to standard output, logs to standard error
    Run(Box<run::Run>),
    /// Show what this kernel and these runtimes allow, and how to fix what is missing
    Doctor(doctor::Doctor),
    /// Show how the running sensor is doing
    Status(overview::Overview),
    /// List the running containers, with their modes and groups
    Workloads(overview::Overview),
    /// List the groups
    Groups(overview::Overview),
    /// List the rules, with the workloads and files that each reaches, and the opens that it decided
    Rules(overview::Overview),
    /// Prove with real opens that the rules are in force. It exits with 1 if a workload is unguarded, a proof fails or nothing is proved
    Verify(verify::Verify),
    /// List the nodes of the fleet
    Nodes(overview::Overview),
    /// Print the latest incidents, oldest first
    Incidents(incidents::Incidents),
    /// Say whether an open would be allowed, and by which rule. A denial exits with 1
    Explain(explain::Explain),
    /// Print the smallest policy change that would allow what was denied. It applies nothing
    Suggest(suggest::Suggest),
    /// Look into a running container, and print a policy to start from. It applies nothing
    Recommend(recommend::Recommend),
    /// List what Discover has learned, with when and where, or approve or forget entries
    #[command(args_conflicts_with_subcommands = true)]
    Learned(learned::Learned),
    /// List what Discover has seen and could not learn, so that Protect would deny it
    Unlearned(overview::Overview),
    /// Check or export a policy
    #[command(subcommand)]
    Policy(policy::PolicyCommand),
    /// Print the definitions of the Kubernetes resources, for `kubectl apply -f -`
    Crds(kubernetes::Crds),
    /// Print the OpenAPI document of the HTTP API
    Openapi,
    /// Set the mode of a group in the running sensor
    Mode(mode::SetMode),
    /// Arm a container before it starts, as an OCI createRuntime or prestart hook
    Hook(hook::Hook),
    /// Check this node and its containers, or an image, against the CIS benchmarks. It needs no sensor
    Compliance(compliance::Compliance),
    /// Print the completions for a shell
    Completions(manual::Completions),
    /// Print the manual page
    Man(manual::Man),
    #[command(hide = true)]
    Enter(enter::Enter),
}

pub fn main() -> ExitCode {
    let outcome = match Command::parse() {
        Command::Run(run) => run.execute(),
        Command::Doctor(doctor) => doctor.execute(),
        Command::Status(overview) => overview.status(),
        Command::Workloads(overview) => overview.workloads(),
        Command::Groups(overview) => overview.groups(),
        Command::Rules(overview) => overview.rules(),
        Command::Verify(verify) => verify.execute(),
        Command::Nodes(overview) => overview.nodes(),
        Command::Incidents(incidents) => incidents.execute(),
        Command::Explain(explain) => explain.execute(),
        Command::Suggest(suggest) => suggest.execute(),
        Command::Recommend(recommend) => recommend.execute(),
        Command::Learned(learned) => learned.execute(),
        Command::Unlearned(overview) => overview.unlearned(),
        Command::Completions(completions) => completions.execute(Command::command()),
        Command::Man(man) => man.execute(Command::command()),
        Command::Policy(policy) => policy.execute(),
        Command::Crds(crds) => crds.execute(),
        Command::Openapi => {
            output::print_json(&api::routes::document()).map(|()| ExitCode::SUCCESS)
        }
        Command::Mode(mode) => mode.execute(),
        Command::Hook(hook) => hook.execute(),
        Command::Compliance(compliance) => compliance.execute(),
        Command::Enter(enter) => enter.execute(),
    };
    outcome.unwrap_or_else(|error| report(&error))
}

/// Prints an error, and gives the exit status for it.
fn report(error: &anyhow::Error) -> ExitCode {
    if let Some(Problems(problems)) = error.downcast_ref() {
        for problem in problems {
            eprintln!("error: {}", visible(&problem.to_string()));
        }
        ExitCode::from(2)
    } else if let Some(usage) = error.downcast_ref::<UsageError>() {
        eprintln!("error: {}", visible(&usage.to_string()));
        ExitCode::from(2)
    } else {
        eprintln!("error: {error:#}");
        ExitCode::FAILURE
    }
}
