//! Compiles the probe, optimised, for the images to carry. Cargo has no way to depend on a binary.
#![allow(clippy::expect_used, clippy::unwrap_used, reason = "a panic fails the build")]

use std::{env, process::Command};

fn main() {
    println!("cargo::rerun-if-changed=src/bin/probe");
    let variable = |name| env::var(name).expect(name);
    let built = Command::new(variable("RUSTC"))
        .args([
            "--edition=2024",
            "-O",
            "-Cstrip=symbols",
            "-Cpanic=abort",
            "src/bin/probe/main.rs",
            "-o",
        ])
        .arg(variable("OUT_DIR") + "/probe")
        .status();
    assert!(built.is_ok_and(|status| status.success()), "cannot compile the probe");
}
