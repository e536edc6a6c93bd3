//! Runs a kube-bench `cfg` directory, unchanged, through the same engine.

mod config;
mod controls;
mod jsonpath;

use std::{
    fs,
    os::unix::fs::MetadataExt as _,
    path::{Path, PathBuf},
};

use anyhow::{Context as _, Result, ensure};

use self::config::Config;
use super::Item;

/// A `cfg` directory, and which of its benchmarks to run.
#[derive(Clone)]
pub struct Benchmark {
    pub directory: PathBuf,
    /// Such as `cis-1.11`. Without it, the Kubernetes version decides.
    pub name: Option<String>,
    /// Without it, the kubelet is asked.
    pub kubernetes_version: Option<String>,
}

/// These files hold commands that we run as root, so only root may be able to change them, or the
/// way to them.
fn read_trusted(path: &Path) -> Result<Vec<u8>> {
    let real = path.canonicalize().with_context(|| format!("cannot read {}", path.display()))?;
    for part in std::path::absolute(path)?.ancestors().chain(real.ancestors()) {
        let (link, file) = (fs::symlink_metadata(part)?, fs::metadata(part)?);
        let sticky = file.is_dir() && file.mode() & 0o1000 != 0;
        let safe = link.uid() == 0 && file.uid() == 0 && (file.mode() & 0o022 == 0 || sticky);
        ensure!(
            safe,
            "{} must belong to root and be writable by nobody else, as a benchmark holds shell commands",
            part.display()
        );
    }
    Ok(fs::read(real)?)
}

impl Benchmark {
    /// Fails now if the directory will be refused later.
    pub fn check(&self) -> Result<()> {
        Config::read(&self.directory).map(drop)
    }

    /// The benchmark's name, and its results.
    pub fn run(&self, host_root: &Path) -> Result<(String, Vec<Item>)> {
        let mut config = Config::read(&self.directory)?;
        let name = match &self.name {
            Some(name) => name.clone(),
            None => config.benchmark_for(
                &self.kubernetes_version.clone().map_or_else(config::kubelet_version, Ok)?,
            )?,
        };
        let directory = self.directory.join(&name);
        ensure!(directory.is_dir(), "there is no benchmark {}", directory.display());
        config.add(&directory)?;
        let mut items = Vec::new();
        for target in config.targets(&name) {
            let file = directory.join(format!("{target}.yaml"));
            if file.exists() {
                let text = crate::text::decode(&read_trusted(&file)?)?.into_owned();
                items.extend(
                    controls::run(&text, &config.target(&target, host_root))
                        .with_context(|| file.display().to_string())?,
                );
            }
        }
        ensure!(!items.is_empty(), "{} holds no checks", directory.display());
        Ok((name, items))
    }
}
