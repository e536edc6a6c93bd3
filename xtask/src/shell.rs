//! Running other programs from the workspace's root.

use std::{
    env,
    ffi::OsStr,
    fs,
    os::unix::process::CommandExt as _,
    path::{Path, PathBuf},
    process::{Command, Stdio},
};

use anyhow::{Context as _, Result, ensure};

pub fn workspace() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().expect("xtask lies in the workspace")
}

pub fn is_root() -> bool {
    rustix::process::geteuid().is_root()
}

/// A command that runs with root's privileges, through sudo where we lack them.
pub fn as_root(program: impl AsRef<OsStr>) -> Command {
    if is_root() {
        return Command::new(program);
    }
    let mut sudo = Command::new("sudo");
    sudo.arg("--preserve-env").arg(program);
    sudo
}

/// Becomes this same task again, as root, with the sensor that the user has built.
pub fn again_as_root(xtask: &Path, sensor: &Path) -> Result<()> {
    let mut task = as_root(xtask);
    Err(task.args(env::args_os().skip(1)).arg("--sensor").arg(sensor).exec())
        .context("cannot become root")
}

pub fn target(path: &str) -> PathBuf {
    workspace().join(env::var_os("CARGO_TARGET_DIR").unwrap_or_else(|| "target".into())).join(path)
}

/// Makes an empty directory, in place of any that is there.
pub fn fresh(directory: &Path) -> Result<PathBuf> {
    let _ = fs::remove_dir_all(directory);
    fs::create_dir_all(directory)?;
    Ok(directory.to_owned())
}

pub fn cargo() -> Command {
    let mut cargo = Command::new(env::var_os("CARGO").unwrap_or_else(|| "cargo".into()));
    cargo.current_dir(workspace());
    cargo
}

fn describe(command: &Command) -> String {
    let words = [command.get_program()].into_iter().chain(command.get_args());
    words.map(OsStr::to_string_lossy).collect::<Vec<_>>().join(" ")
}

/// Shows a command and runs it to a successful end.
pub fn run(command: &mut Command) -> Result<()> {
    let line = describe(command);
    eprintln!("+ {line}");
    let status = command.status().with_context(|| format!("cannot start `{line}`"))?;
    ensure!(status.success(), "`{line}` ended with {status}");
    Ok(())
}

/// What a command prints, if it runs and succeeds.
pub fn output(command: &mut Command) -> Option<String> {
    let output = command.stderr(Stdio::null()).output().ok()?;
    output.status.success().then(|| String::from_utf8_lossy(&output.stdout).trim().to_owned())
}

/// Builds the sensor for release, and gives its path.
pub fn build_sensor() -> Result<PathBuf> {
    crate::setup::install(crate::setup::BUILD)?;
    run(cargo().args(["build", "--locked", "--release", "--package", "fanward"]))?;
    Ok(target("release/fanward"))
}
