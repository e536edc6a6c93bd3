//! Builds and lints the eBPF crate, and tells whether the checked-in object is stale.

use std::{
    env, fs,
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::{Context as _, Result};
use sha2::{Digest as _, Sha256};

use crate::{
    setup,
    shell::{self, output, run, workspace},
};

const OBJECT: &str = "sensor-kernel/ebpf/sensor.bpf.o";
/// Holds the digest of the object together with what it was built from.
const DIGEST_FILE: &str = "sensor-kernel/ebpf/sensor.bpf.sha256";
const INPUTS: &[&str] = &[
    "sensor-common/src",
    "sensor-ebpf/Cargo.lock",
    "sensor-ebpf/Cargo.toml",
    "sensor-ebpf/src",
    OBJECT,
];
const TARGET: &str = "bpfel-unknown-none";

pub fn build() -> Result<()> {
    install_linker()?;
    run(&mut cargo_for_bpf("build")?)?;
    let built = workspace().join("target/ebpf").join(TARGET).join("release/sensor-ebpf");
    fs::write(workspace().join(OBJECT), fs::read(built)?)?;
    // DWARF is most of the file, and the loader reads only BTF.
    let strip = ["llvm-strip-22", "llvm-strip"]
        .into_iter()
        .find(|strip| output(Command::new(strip).arg("--version")).is_some())
        .context("llvm-strip is missing: install LLVM")?;
    run(Command::new(strip).arg("--strip-debug").arg(workspace().join(OBJECT)))?;
    fs::write(workspace().join(DIGEST_FILE), digest(workspace())? + "\n")?;
    eprintln!("Wrote {OBJECT}");
    Ok(())
}

/// Clippy for the BPF target. It links nothing, so it needs no bpf-linker.
pub fn lint() -> Result<()> {
    run(cargo_for_bpf("clippy")?.args(["--", "--deny", "warnings"]))
}

fn install_linker() -> Result<()> {
    if output(Command::new("bpf-linker").arg("--version")).is_some() {
        return Ok(());
    }
    setup::install(setup::EBPF_LINKER)?;
    let path = format!("/usr/lib/llvm-22/bin:{}", env::var("PATH").unwrap_or_default());
    run(shell::cargo()
        .args(["install", "bpf-linker", "--version", "0.13.0", "--locked"])
        .args(["--no-default-features", "--features", "llvm-22"])
        .env("PATH", path))
}

/// The root of a toolchain that can build `core`: nightly if it has `rust-src`, else Debian's.
fn toolchain() -> Result<PathBuf> {
    let nightly =
        output(Command::new("rustup").args(["run", "nightly", "rustc", "--print", "sysroot"]));
    match nightly.map(PathBuf::from) {
        Some(root) if root.join("lib/rustlib/src/rust/library").is_dir() => Ok(root),
        _ => setup::install(setup::EBPF_COMPILER).map(|()| "/usr".into()),
    }
}

fn cargo_for_bpf(subcommand: &str) -> Result<Command> {
    let toolchain = toolchain()?;
    let bin = toolchain.join("bin");
    let mut flags = vec![
        // Only `read_call` knows a machine's registers, and the sensor runs it on x86-64 alone. So one
        // object serves every little-endian machine.
        "--cfg=bpf_target_arch=\"x86_64\"".to_owned(),
        "-Cdebuginfo=2".to_owned(),
        "-Clink-arg=--btf".to_owned(),
    ];
    // BTF names source files; keep the builder's directories out of the object.
    let mut remap =
        |from: &Path, to| flags.push(format!("--remap-path-prefix={}={to}", from.display()));
    remap(&toolchain, "rust");
    remap(workspace(), ".");
    let cargo_home = env::var_os("CARGO_HOME").context("run this through `cargo xtask`")?;
    for registry in fs::read_dir(Path::new(&cargo_home).join("registry/src"))? {
        remap(&registry?.path(), "crates");
    }

    // `cargo clippy` would find rustup's clippy, whatever cargo it is.
    let mut cargo =
        Command::new(bin.join(if subcommand == "clippy" { "cargo-clippy" } else { "cargo" }));
    cargo
        .current_dir(workspace().join("sensor-ebpf"))
        .args([subcommand, "--locked", "--release", "--target", TARGET, "-Zbuild-std=core"])
        .env_remove("RUSTUP_TOOLCHAIN")
        .env_remove("RUSTUP_HOME")
        .env_remove("LD_LIBRARY_PATH")
        .env("CARGO", bin.join("cargo"))
        .env("CARGO_TARGET_DIR", workspace().join("target/ebpf"))
        .env("RUSTC", bin.join("rustc"))
        .env("RUSTC_BOOTSTRAP", "1")
        .env("CARGO_ENCODED_RUSTFLAGS", flags.join("\x1f"));
    Ok(cargo)
}

/// Contents rather than times, which a checkout does not keep.
fn digest(root: &Path) -> Result<String> {
    let mut hash = Sha256::new();
    let mut pending: Vec<PathBuf> = INPUTS.iter().map(PathBuf::from).collect();
    while let Some(name) = pending.pop() {
        let path = root.join(&name);
        if path.is_dir() {
            for entry in fs::read_dir(&path)? {
                pending.push(name.join(entry?.file_name()));
            }
            pending.sort();
        } else {
            let contents =
                fs::read(&path).with_context(|| format!("reading {}", name.display()))?;
            hash.update(name.as_os_str().as_encoded_bytes());
            hash.update(Sha256::digest(contents));
        }
    }
    Ok(hex::encode(hash.finalize()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_checked_in_object_is_built_from_these_sources() {
        let recorded = fs::read_to_string(workspace().join(DIGEST_FILE)).unwrap();
        let now = digest(workspace()).unwrap();
        assert_eq!(recorded.trim(), now, "{OBJECT} is stale: run `cargo xtask build-ebpf`");
    }

    #[test]
    fn a_change_to_any_input_makes_the_object_stale() {
        let copy = tempfile::tempdir().unwrap();
        let mut cp = Command::new("cp");
        run(cp.current_dir(workspace()).args(["-r", "--parents"]).args(INPUTS).arg(copy.path()))
            .unwrap();
        let mut before = digest(copy.path()).unwrap();
        assert_eq!(before, digest(workspace()).unwrap());
        for file in ["sensor-common/src/lib.rs", "sensor-ebpf/src/new.rs", OBJECT] {
            fs::write(copy.path().join(file), "changed").unwrap();
            let after = digest(copy.path()).unwrap();
            assert_ne!(before, after, "{file}");
            before = after;
        }
    }
}
