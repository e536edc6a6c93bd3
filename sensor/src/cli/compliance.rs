//! `fanward compliance`, and the flags that `run` shares with it.

use std::{path::PathBuf, process::ExitCode};

use anyhow::{Context as _, Result, anyhow};
use clap::{Args, builder::BoolishValueParser};

use super::{
    node::{HostRoot, Sockets, host_name},
    output::{self, Json},
    usage::UsageError,
};
use crate::{
    compliance::{self, Benchmark, KUBERNETES_CIS, Profile, Report, Runner, Setup, render::Format},
    policy::Problems,
};

#[derive(Args)]
pub struct Checks {
    /// A kube-bench `cfg` directory to run in place of the built-in Kubernetes checks. Only root
    /// may be able to change it
    #[arg(long, env = "FANWARD_BENCHMARK_DIR", value_name = "DIR")]
    benchmark_dir: Option<PathBuf>,
    /// Which of its benchmarks, such as cis-1.11 [default: by the Kubernetes version]
    #[arg(long, env = "FANWARD_BENCHMARK", value_name = "NAME", requires = "benchmark_dir")]
    benchmark: Option<String>,
    /// The version to choose a benchmark by [default: the kubelet's]
    #[arg(
        long,
        env = "FANWARD_KUBERNETES_VERSION",
        value_name = "VERSION",
        requires = "benchmark_dir"
    )]
    kubernetes_version: Option<String>,
    /// A file of your own regulations and waivers
    #[arg(long, env = "FANWARD_COMPLIANCE_PROFILE", value_name = "FILE")]
    compliance_profile: Option<PathBuf>,
    /// Do not search containers for secrets and setuid files
    #[arg(long, env = "FANWARD_NO_SECRET_SCAN", value_parser = BoolishValueParser::new())]
    no_secret_scan: bool,
}

impl Checks {
    pub fn setup(&self, sockets: &Sockets, host: &HostRoot) -> Result<Setup> {
        let benchmark = |directory| Benchmark {
            directory,
            name: self.benchmark.clone(),
            kubernetes_version: self.kubernetes_version.clone(),
        };
        let benchmark = self.benchmark_dir.clone().map(benchmark);
        benchmark.as_ref().map(Benchmark::check).transpose()?;
        Ok(Setup {
            runtime_sockets: sockets.places(host),
            host_root: host.path()?,
            benchmark,
            scan_files: !self.no_secret_scan,
        })
    }

    pub fn profile(&self) -> Result<Option<Profile>, Problems> {
        let Some(path) = &self.compliance_profile else { return Ok(None) };
        let read = || -> Result<Profile> {
            let document =
                crate::yaml::document(&crate::yaml::read_bounded(std::fs::File::open(path)?)?)
                    .map_err(|cause| anyhow!(cause))?;
            let profile: Profile = serde_json::from_value(document)?;
            profile.check()?;
            Ok(profile)
        };
        read().map(Some).map_err(|error| Problems::in_file(path.display(), error))
    }
}

#[derive(Args)]
pub struct Compliance {
    /// Check an image instead of this node: a saved tar file, an OCI layout, or HOST/NAME:TAG
    #[arg(long, env = "FANWARD_IMAGE", value_name = "IMAGE")]
    image: Option<String>,
    /// Report only the checks of this regulation, such as PCI; may be repeated
    #[arg(long, env = "FANWARD_TAG", value_delimiter = ',')]
    tag: Vec<String>,
    /// The table shows the findings alone, and the others every result
    #[arg(long, env = "FANWARD_FORMAT", value_enum, default_value = "table")]
    format: Format,
    #[command(flatten)]
    output: Json,
    #[command(flatten)]
    sockets: Sockets,
    #[command(flatten)]
    host: HostRoot,
    #[command(flatten)]
    checks: Checks,
}

impl Compliance {
    pub fn execute(self) -> Result<ExitCode> {
        let profile = self.checks.profile()?.unwrap_or_default();
        let select = |report| {
            profile.apply(report, &self.tag).map_err(|cause| UsageError::new("--tag", cause))
        };
        select(Report::default())?;
        crate::kernel::cgroupfs::see_whole_tree();
        crate::kernel::system::disfavour_this_thread();
        let check = || match &self.image {
            Some(image) => compliance::check_image(image)
                .map(|items| Report::new(items, KUBERNETES_CIS))
                .with_context(|| format!("cannot check the image {image}")),
            None => Runner::new(self.checks.setup(&self.sockets, &self.host)?)?.run(),
        };
        let report = select(output::with_progress(compliance::progress, check)?)?;
        let format = if self.output.json { Format::Json } else { self.format };
        output::print(&format.render(&report, &self.image.unwrap_or_else(host_name))?)?;
        Ok(if report.items.iter().any(|item| item.level.is_finding()) {
            ExitCode::FAILURE
        } else {
            ExitCode::SUCCESS
        })
    }
}
