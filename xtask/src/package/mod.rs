//! `cargo xtask package`: a Debian package and a container image, from one binary.

mod deb;
mod image;

use std::{
    fs,
    os::unix::fs::PermissionsExt as _,
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::{Context as _, Result};
use clap::Args;
use tempfile::TempDir;

use crate::{
    setup,
    shell::{self, output},
};

const VERSION: &str = env!("CARGO_PKG_VERSION");

#[derive(Args)]
pub struct Options {
    /// Package this binary, and build none
    #[arg(long, value_name = "PATH")]
    sensor: Option<PathBuf>,
    /// Where the two files go [default: target/package]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
}

/// A directory that is being filled. Its modes do not depend on the umask.
struct Tree(TempDir);

impl Tree {
    fn new() -> Result<Self> {
        let tree = Self(TempDir::new()?);
        tree.directory("").map(|_| tree)
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name.trim_start_matches('/'))
    }

    fn directory(&self, name: &str) -> Result<PathBuf> {
        let path = self.path(name);
        fs::create_dir_all(&path)?;
        for directory in path.ancestors().take_while(|above| above.starts_with(self.0.path())) {
            fs::set_permissions(directory, fs::Permissions::from_mode(0o755))?;
        }
        Ok(path)
    }

    fn write(&self, name: &str, mode: u32, contents: impl AsRef<[u8]>) -> Result<()> {
        self.directory(name.rsplit_once('/').unwrap_or_default().0)?;
        fs::write(self.path(name), contents)?;
        Ok(fs::set_permissions(self.path(name), fs::Permissions::from_mode(mode))?)
    }

    /// Copies a file, or a directory with all in it. A relative path is in the workspace.
    fn copy(&self, from: impl AsRef<Path>, name: &str, mode: u32) -> Result<()> {
        let from = shell::workspace().join(from);
        if !from.is_dir() {
            let contents =
                fs::read(&from).with_context(|| format!("cannot read {}", from.display()))?;
            return self.write(name, mode, contents);
        }
        for entry in fs::read_dir(from)? {
            let entry = entry?;
            self.copy(entry.path(), &format!("{name}/{}", entry.file_name().display()), mode)?;
        }
        Ok(())
    }
}

/// What a command prints. It must succeed.
fn printed(command: &mut Command) -> Result<String> {
    output(command).with_context(|| format!("{command:?} has failed"))
}

pub fn run(options: Options) -> Result<()> {
    setup::install(setup::PACKAGE)?;
    let built =
        options.sensor.map_or_else(shell::build_sensor, |path| Ok(std::path::absolute(path)?))?;
    let out = options.out.unwrap_or_else(|| shell::target("package"));
    fs::create_dir_all(&out)?;
    let work = Tree::new()?;
    let binary = work.path("fanward");
    printed(Command::new("strip").arg("-o").arg(&binary).arg(built))?;
    // Debian and OCI have the same names for x86-64 and 64-bit Arm.
    let architecture = printed(Command::new("dpkg").arg("--print-architecture"))?;
    let deb = format!("fanward_{VERSION}_{architecture}.deb");
    let image = format!("fanward_{VERSION}_{architecture}.image.tar");
    deb::build(&binary, &architecture, &out.join(&deb))?;
    image::build(&binary, &architecture, &out.join(&image))?;
    println!("{}\n{}", out.join(deb).display(), out.join(image).display());
    Ok(())
}
