//! Everything that CI checks: formatting, lints, every test, and that the benchmark runs.

use anyhow::Result;

use crate::{
    ebpf, setup,
    shell::{as_root, cargo, is_root, run, target},
};

fn run_lints() -> Result<()> {
    for manifest in ["Cargo.toml", "sensor-ebpf/Cargo.toml"] {
        run(cargo().args(["fmt", "--all", "--check", "--manifest-path", manifest]))?;
    }
    run(cargo()
        .args(["clippy", "--locked", "--workspace", "--all-targets"])
        .args(["--", "--deny", "warnings"]))?;
    ebpf::lint()
}

pub fn run_all(filter: Option<&str>) -> Result<()> {
    setup::install(&[setup::BUILD, setup::DEMO, setup::TEST].concat())?;
    if filter.is_none() {
        run_lints()?;
    }
    let mut test = cargo();
    test.args(["test", "--locked", "--workspace", "--no-fail-fast"]).args(filter);
    if !is_root() {
        // Build as the user; only the tests themselves need root.
        test.args(["--config", "target.'cfg(unix)'.runner = 'sudo --preserve-env'"]);
    }
    run(&mut test)?;
    if filter.is_none() {
        run(as_root(std::env::current_exe()?)
            .args(["bench", "--smoke", "--sensor"])
            .arg(target("debug/fanward")))?;
    }
    Ok(())
}
