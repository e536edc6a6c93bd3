//! `cargo xtask`: the commands that build, run, show, test and package fanward, each with its own set-up.
#![allow(
    clippy::expect_used,
    clippy::indexing_slicing,
    clippy::string_slice,
    clippy::unwrap_used,
    reason = "a panic ends only this tool"
)]

mod bench;
mod demo;
mod ebpf;
mod engines;
mod fuzz;
#[cfg(test)]
mod imports;
mod kernels;
mod kubernetes;
mod manifests;
mod nextest;
mod package;
mod setup;
mod shell;
#[cfg(test)]
mod sources;
mod test;
#[cfg(test)]
mod words;

use std::os::unix::process::CommandExt as _;

use anyhow::{Context as _, Result};
use clap::Parser;

#[derive(Parser)]
#[command(bin_name = "cargo xtask", about = "Build, run, show, test and package fanward")]
enum Task {
    /// Compile the eBPF programs into the object that the sensor embeds
    BuildEbpf,
    /// Build the sensor and start it
    Run {
        /// Flags for `fanward run`
        #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
        flags: Vec<String>,
    },
    /// Show an allowed read, a denial, its incident, its audit record and `fanward verify`, on a real container
    Demo {
        /// Show this binary, and build and install nothing
        #[arg(long, value_name = "PATH")]
        sensor: Option<std::path::PathBuf>,
    },
    /// Measure the sensor against no sensor, a minimal responder and fapolicyd
    Bench(bench::Options),
    /// Fuzz the parsers of fanotify records, filters, cgroup paths and audit lines
    Fuzz {
        #[arg(long, default_value_t = 300)]
        seconds: u32,
    },
    /// Render the Helm chart into the plain manifests of deploy/kubernetes
    Manifests,
    /// Build a Debian package and a container image
    Package(package::Options),
    /// Check formatting and lints, and run the tests that need neither Kubernetes nor QEMU
    Test {
        /// Run only the tests whose name contains this, and no lints
        filter: Option<String>,
        /// Run only the tests under QEMU: the core scenarios on Debian's kernels 6.1 and 6.12, and the package under systemd
        #[arg(long)]
        kernels: bool,
        /// Run only the tests that need Kubernetes: its API server, and a node with a kubelet
        #[arg(long, conflicts_with = "kernels")]
        cluster: bool,
        /// How many CPUs the kernels' guests have. With more than two, only Linux 6.12 is booted
        #[arg(long, default_value_t = kernels::USUAL_CPUS, requires = "kernels")]
        cpus: u32,
    },
}

fn main() -> Result<()> {
    match Task::parse() {
        Task::BuildEbpf => ebpf::build(),
        Task::Run { flags } => {
            let sensor = shell::build_sensor()?;
            Err(shell::as_root(sensor).arg("run").args(flags).exec())
                .context("cannot start fanward")
        }
        Task::Demo { sensor } => demo::run(sensor),
        Task::Bench(options) => bench::run(options),
        Task::Fuzz { seconds } => fuzz::run(seconds),
        Task::Manifests => manifests::write(),
        Task::Package(options) => package::run(options),
        Task::Test { filter, kernels: true, cpus, .. } => kernels::test(filter.as_deref(), cpus),
        Task::Test { filter, cluster: true, .. } => test::run_cluster(filter.as_deref()),
        Task::Test { filter, .. } => test::run_all(filter.as_deref()),
    }
}
