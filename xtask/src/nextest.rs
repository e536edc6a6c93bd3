//! Builds the tests, and runs them with cargo-nextest. Its settings are in `.config/nextest.toml`.

use std::{env, path::PathBuf, process::Command, thread};

use anyhow::Result;

use crate::{
    setup,
    shell::{cargo, is_root, run, workspace},
};

/// Always the whole workspace, or cargo would build the dependencies again with other features.
const UNIT: &[&str] = &["--locked", "--workspace"];
/// The sensor's own crates are optimised a little. That costs a minute, and saves more in the emulated guests.
pub const END_TO_END: &[&str] = &[
    "--locked",
    "--workspace",
    "--test=e2e",
    "--config=profile.dev.opt-level=1",
    "--config=profile.dev.package.'*'.opt-level=0",
    "--config=profile.dev.package.testbed.opt-level=0",
];

#[derive(Clone, Copy)]
pub enum Tests {
    Unit,
    /// Those of `tests/e2e` that need neither Kubernetes nor a guest.
    EndToEnd,
    Cluster,
}

pub fn install() -> Result<PathBuf> {
    Ok(setup::conda("nextest", &["cargo-nextest==0.9.132"])?.join("cargo-nextest"))
}

/// Builds the end-to-end tests, and the sensor with them.
pub fn build() -> Result<()> {
    run(cargo().args(["test", "--no-run"]).args(END_TO_END))
}

/// Runs those whose name contains `filter`.
pub fn test(tests: Tests, filter: Option<&str>) -> Result<()> {
    let cores = thread::available_parallelism()?.get();
    // An end-to-end test waits for much of its time.
    let (targets, chosen, ignored, at_once) = match tests {
        // The ignored ones need root.
        Tests::Unit => (UNIT, "all()", "all", cores),
        // The ignored ones need a guest.
        Tests::EndToEnd => (END_TO_END, "not test(/^cluster::/)", "default", 2 * cores),
        Tests::Cluster => (END_TO_END, "test(/^cluster::/)", "default", 2 * cores),
    };
    let mut nextest = Command::new(install()?);
    nextest.current_dir(workspace()).args(["nextest", "run"]).args(targets);
    nextest.args(["--filterset", chosen, "--run-ignored", ignored]).args(filter);
    // A filter may match tests of one kind alone.
    nextest.arg(if filter.is_some() { "--no-tests=warn" } else { "--no-tests=fail" });
    if env::var_os("NEXTEST_TEST_THREADS").is_none() {
        nextest.arg(format!("--test-threads={at_once}"));
    }
    if !is_root() {
        // Build as the user; only the tests themselves need root.
        nextest.args(["--config", "target.'cfg(unix)'.runner = 'sudo --preserve-env'"]);
    }
    run(&mut nextest)
}
