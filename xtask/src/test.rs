//! Everything that CI checks: formatting, lints, every test, and that the benchmark runs.

use std::{path::Path, process::Command};

use anyhow::Result;

use crate::{
    ebpf, engines, setup,
    shell::{as_root, cargo, is_root, run, target, workspace},
};

fn run_lints(python: &Path) -> Result<()> {
    let tool = |program: &Path, arguments: &[&str]| {
        run(Command::new(program).args(arguments).current_dir(workspace()))
    };
    tool(&python.join("ruff"), &["format", "--check", "tests/schemas"])?;
    tool(&python.join("ruff"), &["check", "tests/schemas"])?;
    tool(&python.join("mypy"), &["--config-file=tests/schemas/pyproject.toml", "tests/schemas"])?;
    tool(
        "shellcheck".as_ref(),
        &[
            ".ci/run",
            "tests/guest-init",
            "deploy/debian/postinst",
            "deploy/debian/postrm",
            "deploy/debian/prerm",
        ],
    )?;
    let cargo_deny = setup::cargo_deny(python)?;
    for manifest in ["Cargo.toml", "sensor-ebpf/Cargo.toml", "fuzz/Cargo.toml"] {
        run(cargo().args(["fmt", "--all", "--check", "--manifest-path", manifest]))?;
        // Cargo fetches the crates, so that cargo-deny can run offline and download no database.
        run(cargo().args(["fetch", "--locked", "--quiet", "--manifest-path", manifest]))?;
        run(Command::new(&cargo_deny)
            .args(["--frozen", "--config=deny.toml", "--manifest-path", manifest])
            .args(["check", "licenses", "bans", "sources"])
            .current_dir(workspace()))?;
    }
    run(cargo()
        .args(["clippy", "--locked", "--workspace", "--all-targets"])
        .args(["--", "--deny", "warnings"]))?;
    run(cargo()
        .args(["clippy", "--locked", "--manifest-path=fuzz/Cargo.toml", "--target-dir"])
        .arg(target("fuzz"))
        .args(["--", "--deny", "warnings"]))?;
    ebpf::lint()
}

pub fn run_all(filter: Option<&str>) -> Result<()> {
    setup::install(
        &[setup::BUILD, setup::DEMO, setup::TEST, setup::PEERS, setup::PACKAGE].concat(),
    )?;
    engines::build_debian_13()?;
    let python = setup::python_tools()?;
    if filter.is_none() {
        run_lints(&python)?;
    }
    let mut test = cargo();
    test.args(["test", "--locked", "--workspace", "--no-fail-fast"]).args(filter);
    if !is_root() {
        // Build as the user; only the tests themselves need root.
        test.args(["--config", "target.'cfg(unix)'.runner = 'sudo --preserve-env'"]);
    }
    run(&mut test)?;
    if filter.is_none() {
        for bench in [&["bench"][..], &["bench", "--soak"]] {
            run(as_root(std::env::current_exe()?)
                .args(bench)
                .args(["--smoke", "--sensor"])
                .arg(target("debug/fanward")))?;
        }
    }
    Ok(())
}
