//! Chooses a benchmark in a `cfg` directory, and runs its files.

use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result, ensure};

use super::{
    config::{self, Config},
    controls,
    trusted::read_trusted,
};
use crate::{Report, host::Host};

/// A `cfg` directory, and which of its benchmarks to run.
#[derive(Clone)]
pub struct Benchmark {
    pub directory: PathBuf,
    /// Such as `cis-1.11`. Without it, the Kubernetes version decides.
    pub name: Option<String>,
    /// Without it, the kubelet is asked.
    pub kubernetes_version: Option<String>,
}

impl Benchmark {
    /// Fails now if the directory will be refused later.
    pub fn check(&self) -> Result<()> {
        Config::read(&self.directory).map(drop)
    }

    /// The report has the benchmark's name as its version.
    pub fn run(&self, host_root: &Path, host: &Host<'_>) -> Result<Report> {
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
                let text = sensor_text::text::decode(&read_trusted(&file)?)?.into_owned();
                items.extend(
                    controls::run(&text, &config.target(&target, host_root, host))
                        .with_context(|| file.display().to_string())?,
                );
            }
        }
        ensure!(!items.is_empty(), "{} holds no checks", directory.display());
        Ok(Report::new(items, &name))
    }
}
