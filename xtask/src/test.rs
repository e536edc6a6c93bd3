//! Everything that CI checks: formatting, lints, every test, and that the benchmark runs.

use std::{env, path::Path, process::Command, thread};

use anyhow::Result;

use crate::{
    ebpf, engines, kubernetes, manifests,
    nextest::{self, Tests},
    setup,
    shell::{as_root, cargo, run, target, workspace},
};

/// All but the workspace's clippy, which needs the target directory to itself.
fn run_lints(python: &Path) -> Result<()> {
    let tool = |program: &Path, arguments: &[&str]| {
        run(Command::new(program).args(arguments).current_dir(workspace()))
    };
    tool(&python.join("ruff"), &["format", "--check", "tests/schemas", "tests/rollout", "xtask"])?;
    tool(&python.join("ruff"), &["check", "tests/schemas", "tests/rollout", "xtask"])?;
    tool(
        &python.join("mypy"),
        &["--config-file=tests/schemas/pyproject.toml", "tests/schemas", "tests/rollout", "xtask"],
    )?;
    tool(
        "shellcheck".as_ref(),
        &[
            ".ci/run",
            "tests/cluster-root",
            "tests/guest-commands",
            "tests/guest-init",
            "tests/rollout/entrypoint",
            "tests/rollout/health",
            "deploy/debian/postinst",
            "deploy/debian/postrm",
            "deploy/debian/prerm",
        ],
    )?;
    manifests::check()?;
    let cargo_deny = setup::cargo_deny(python)?;
    for manifest in ["Cargo.toml", "sensor-ebpf/Cargo.toml"] {
        run(cargo().args(["fmt", "--all", "--check", "--manifest-path", manifest]))?;
        // Cargo fetches the crates, so that cargo-deny can run offline and download no database.
        run(cargo().args(["fetch", "--locked", "--quiet", "--manifest-path", manifest]))?;
        run(Command::new(&cargo_deny)
            .args(["--frozen", "--config=deny.toml", "--manifest-path", manifest])
            .args(["check", "licenses", "bans", "sources"])
            .current_dir(workspace()))?;
    }
    ebpf::lint()
}

fn run_clippy() -> Result<()> {
    // `--all-targets` leaves out a target that has `test = false`, even one that is named beside it.
    for targets in ["--all-targets", "--test=e2e"] {
        run(cargo()
            .args(["clippy", "--locked", "--workspace", targets])
            .args(["--", "--deny", "warnings"]))?;
    }
    Ok(())
}

fn run_benchmark_briefly() -> Result<()> {
    for bench in [&["bench"][..], &["bench", "--soak"]] {
        run(as_root(env::current_exe()?)
            .args(bench)
            .args(["--smoke", "--sensor"])
            .arg(target("debug/fanward")))?;
    }
    Ok(())
}

pub fn run_cluster(filter: Option<&str>) -> Result<()> {
    kubernetes::prepare_cluster()?;
    nextest::test(Tests::Cluster, filter)
}

pub fn run_all(filter: Option<&str>) -> Result<()> {
    setup::install(setup::BUILD)?;
    // The compiler works while the other steps wait for downloads or use a single core.
    thread::scope(|scope| {
        let compiling = scope.spawn(|| {
            if filter.is_none() {
                run_clippy()?;
            }
            nextest::build()
        });
        let packages = [setup::DEMO, setup::TEST, setup::PEERS, setup::PACKAGE];
        setup::install(&packages.concat())?;
        let python = setup::python_tools()?;
        nextest::install()?;
        kubernetes::install()?;
        if filter.is_none() {
            run_lints(&python)?;
        }
        engines::build_all()?;
        compiling.join().expect("no panic")
    })?;
    // The benchmark mostly waits, and its figures do not count here.
    let (units, benchmark) = thread::scope(|scope| {
        let units = scope.spawn(|| nextest::test(Tests::Unit, filter));
        let benchmark = if filter.is_none() { run_benchmark_briefly() } else { Ok(()) };
        (units.join().expect("no panic"), benchmark)
    });
    nextest::test(Tests::EndToEnd, filter).and(units).and(benchmark)
}
