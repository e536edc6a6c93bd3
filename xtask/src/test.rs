//! Everything that CI checks: formatting, lints, every test, and that the benchmark runs.

use std::{env, path::Path, process::Command, thread};

use anyhow::Result;

use crate::{
    api_server, ebpf, engines, manifests, setup,
    shell::{as_root, cargo, is_root, run, target, workspace},
};

fn run_lints(python: &Path) -> Result<()> {
    let tool = |program: &Path, arguments: &[&str]| {
        run(Command::new(program).args(arguments).current_dir(workspace()))
    };
    tool(&python.join("ruff"), &["format", "--check", "tests/schemas", "tests/rollout"])?;
    tool(&python.join("ruff"), &["check", "tests/schemas", "tests/rollout"])?;
    tool(
        &python.join("mypy"),
        &["--config-file=tests/schemas/pyproject.toml", "tests/schemas", "tests/rollout"],
    )?;
    tool(
        "shellcheck".as_ref(),
        &[
            ".ci/run",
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
    for manifest in ["Cargo.toml", "sensor-ebpf/Cargo.toml", "fuzz/Cargo.toml"] {
        run(cargo().args(["fmt", "--all", "--check", "--manifest-path", manifest]))?;
        // Cargo fetches the crates, so that cargo-deny can run offline and download no database.
        run(cargo().args(["fetch", "--locked", "--quiet", "--manifest-path", manifest]))?;
        run(Command::new(&cargo_deny)
            .args(["--frozen", "--config=deny.toml", "--manifest-path", manifest])
            .args(["check", "licenses", "bans", "sources"])
            .current_dir(workspace()))?;
    }
    // `--all-targets` leaves out a target that has `test = false`, even one that is named beside it.
    for targets in ["--all-targets", "--test=e2e"] {
        run(cargo()
            .args(["clippy", "--locked", "--workspace", targets])
            .args(["--", "--deny", "warnings"]))?;
    }
    run(cargo()
        .args(["clippy", "--locked", "--manifest-path=fuzz/Cargo.toml", "--target-dir"])
        .arg(target("fuzz"))
        .args(["--", "--deny", "warnings"]))?;
    ebpf::lint()
}

fn cargo_test(filter: Option<&str>) -> Command {
    let mut test = cargo();
    test.args(["test", "--locked", "--workspace", "--no-fail-fast"]).args(filter);
    if !is_root() {
        // Build as the user; only the tests themselves need root.
        test.args(["--config", "target.'cfg(unix)'.runner = 'sudo --preserve-env'"]);
    }
    test
}

pub fn run_all(filter: Option<&str>) -> Result<()> {
    let packages =
        [setup::BUILD, setup::DEMO, setup::TEST, setup::PEERS, setup::PACKAGE, setup::API_SERVER];
    setup::install(&packages.concat())?;
    // The server compiles while the other steps wait for downloads or use a single core.
    thread::scope(|scope| {
        let server = scope.spawn(api_server::build);
        engines::build_all()?;
        let python = setup::python_tools()?;
        if filter.is_none() {
            run_lints(&python)?;
        }
        server.join().expect("no panic")
    })?;
    // Built together, the unit tests and the end-to-end tests keep more cores busy.
    run(cargo_test(None).args(["--no-run", "--lib", "--bins", "--test=e2e"]))?;
    // The ignored unit tests are those that need root. The ignored end-to-end tests need a guest.
    let units = run(cargo_test(filter).args(["--", "--include-ignored"]));
    // They wait for a third of their time, so there are more of them than cores.
    let threads = (thread::available_parallelism()?.get() * 3 / 2).to_string();
    let threads = env::var_os("RUST_TEST_THREADS").unwrap_or(threads.into());
    run(cargo_test(filter).arg("--test=e2e").env("RUST_TEST_THREADS", threads)).and(units)?;
    if filter.is_none() {
        for bench in [&["bench"][..], &["bench", "--soak"]] {
            run(as_root(env::current_exe()?)
                .args(bench)
                .args(["--smoke", "--sensor"])
                .arg(target("debug/fanward")))?;
        }
    }
    Ok(())
}
