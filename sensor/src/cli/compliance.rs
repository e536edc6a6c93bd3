//! `fanward compliance`, and the flags that `run` shares with it.

use std::{path::PathBuf, process::ExitCode};

use anyhow::{Context as _, Result, anyhow};
use clap::{Args, builder::BoolishValueParser};
use sensor_compliance::{
    Benchmark, Choice, Filter, Platform, Profile, Report, Runner, Setup,
    render::{DOCKERFILE, Format},
};
use sensor_policy::Problems;

use super::{
    node::{HostRoot, Sockets, host_name},
    output::{self, Json},
    usage::UsageError,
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
            let document = sensor_text::yaml::document(&sensor_text::yaml::read_bounded(
                std::fs::File::open(path)?,
            )?)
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
    /// Check an image instead of this node: a saved tar file, - for one on standard input, an OCI layout,
    /// or HOST/NAME:TAG
    #[arg(long, env = "FANWARD_IMAGE", value_name = "IMAGE", group = "images")]
    image: Option<String>,
    /// Of a file with several images, check only the one of this name [default: all]
    #[arg(long, env = "FANWARD_IMAGE_NAME", value_name = "NAME", requires = "image")]
    image_name: Option<String>,
    /// Check the images of a registry instead of this node
    #[arg(long, env = "FANWARD_REGISTRY", value_name = "HOST", group = "images")]
    registry: Option<String>,
    /// Only its repositories and tags that match, such as team/* or app:1.*; may be repeated
    #[arg(long, env = "FANWARD_FILTER", value_name = "PATTERN", requires = "registry")]
    filter: Vec<Filter>,
    /// Which of an image's platforms, such as linux/arm64, or all [default: this machine's, or else all]
    #[arg(long, env = "FANWARD_PLATFORM", requires = "images")]
    platform: Option<Platform>,
    /// The file of your repository at which SARIF shows an image's findings
    #[arg(long, env = "FANWARD_DOCKERFILE", value_name = "PATH", default_value = DOCKERFILE)]
    dockerfile: String,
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
        sensor_kernel::cgroupfs::see_whole_tree();
        sensor_kernel::system::disfavour_this_thread();
        let platform = self.platform.unwrap_or_default();
        let choice = Choice { name: self.image_name, platform };
        let check = || match (&self.image, &self.registry) {
            (Some(image), _) => sensor_compliance::check_image(image, &choice)
                .with_context(|| format!("cannot check the image {image}")),
            (_, Some(registry)) => {
                sensor_compliance::check_registry(registry, &self.filter, &choice.platform)
                    .context("cannot check the registry")
            }
            _ => Runner::new(self.checks.setup(&self.sockets, &self.host)?)?.run(),
        };
        let report = select(output::with_progress(sensor_compliance::progress, check)?)?;
        let format = if self.output.json { Format::Json } else { self.format };
        let title = self.image.or(self.registry).unwrap_or_else(host_name);
        output::print(&format.render(&report, &title, &self.dockerfile)?)?;
        if report.summary.judged == 0 {
            eprintln!("warning: no check was judged");
        }
        Ok(if report.items.iter().any(|item| item.level.is_finding()) {
            ExitCode::FAILURE
        } else {
            ExitCode::SUCCESS
        })
    }
}
