//! `fanward run`.

use std::{
    io::IsTerminal as _,
    path::PathBuf,
    process::ExitCode,
    sync::{Arc, mpsc},
    thread,
    time::Duration,
};

use anyhow::{Result, ensure};
use clap::{Args, builder::BoolishValueParser};
use sensor_kernel::{cgroupfs, system};
use sensor_store::StateDir;
use tracing_appender::non_blocking::{NonBlockingBuilder, WorkerGuard};
use tracing_subscriber::EnvFilter;

use super::{
    client::DEFAULT_STATE_DIR,
    compliance::Checks,
    fleet::Fleet,
    kubernetes::Cluster,
    node::{HostRoot, Runtimes, host_name},
    serving::{Api, IncidentOutput},
    usage::UsageError,
};
use crate::{
    daemon::{
        self, Settings,
        supervisor::{self, OnCrash, Supervised},
    },
    discovery,
    enforcement::marks::ChangeEvents,
    reporting::{incident::Node, metrics::METRICS},
    serving::compliance,
};

#[derive(Args)]
pub struct Run {
    /// A policy file, or a directory of them. Without it, only the predefined rules apply
    #[arg(long, env = "FANWARD_POLICY", value_name = "FILE|DIR")]
    policy: Option<PathBuf>,
    /// Where the tokens, API changes, learned applications and incidents are kept
    #[arg(long, env = "FANWARD_STATE_DIR", value_name = "DIR", default_value = DEFAULT_STATE_DIR)]
    state_dir: PathBuf,
    #[command(flatten)]
    runtimes: Runtimes,
    /// The longest that a container's start waits to be armed; 0 turns this start barrier off
    #[arg(long = "hold-timeout", env = "FANWARD_HOLD_TIMEOUT", value_name = "SECONDS", default_value = "5", value_parser = seconds)]
    barrier_timeout: Duration,
    /// What workloads do between a crash of the sensor and its replacement
    #[arg(long, env = "FANWARD_ON_CRASH", value_enum, default_value = "open", ignore_case = true)]
    on_crash: OnCrash,
    /// How long the sensor may be stopped or stuck before it is replaced; at least 1
    #[arg(long, env = "FANWARD_STALL_TIMEOUT", value_name = "SECONDS", default_value = "2", value_parser = stall_seconds)]
    stall_timeout: Duration,
    #[command(flatten)]
    host: HostRoot,
    #[command(flatten)]
    checks: Checks,
    /// How often compliance is checked; 0 checks on request alone, and not at start or for new containers
    #[arg(long, env = "FANWARD_COMPLIANCE_INTERVAL", value_name = "SECONDS", default_value = "21600", value_parser = seconds)]
    compliance_interval: Duration,
    /// Let the API set custom checks. Whoever has the token can then run commands on this node
    #[arg(long, env = "FANWARD_CUSTOM_CHECKS", value_parser = BoolishValueParser::new())]
    custom_checks: bool,
    /// The longest that one custom check may take
    #[arg(long, env = "FANWARD_CUSTOM_CHECK_TIMEOUT", value_name = "SECONDS", default_value = "60", value_parser = seconds)]
    custom_check_timeout: Duration,
    /// Detect changes with inotify everywhere, not only where fanotify cannot report them
    #[arg(long, env = "FANWARD_INOTIFY", value_parser = BoolishValueParser::new())]
    inotify: bool,
    /// This node's name, in criteria and incidents [default: the host name]
    #[arg(long, env = "FANWARD_NODE_NAME", value_name = "NAME")]
    node_name: Option<String>,
    /// The `cluster_name` of incidents
    #[arg(
        long,
        env = "FANWARD_CLUSTER_NAME",
        value_name = "NAME",
        default_value = "cluster.local"
    )]
    cluster_name: String,
    /// What is logged: error, warn, info, debug, or a filter such as `info,sensor_ebpf=debug`
    #[arg(long, env = "FANWARD_LOG", value_name = "FILTER", default_value = "info")]
    log: String,
    #[command(flatten)]
    api: Api,
    #[command(flatten)]
    incidents: IncidentOutput,
    #[command(flatten)]
    fleet: Fleet,
    #[command(flatten)]
    cluster: Cluster,
}

fn seconds(text: &str) -> Result<Duration> {
    let seconds: f64 = text.parse()?;
    ensure!((0.0..=1e8).contains(&seconds), "give from 0 to 100000000 seconds");
    Ok(Duration::from_secs_f64(seconds))
}

fn stall_seconds(text: &str) -> Result<Duration> {
    let time = seconds(text)?;
    ensure!(time >= 2 * supervisor::HEARTBEAT, "give at least 1 second");
    Ok(time)
}

impl Run {
    pub fn execute(self) -> Result<ExitCode> {
        // Before any thread starts, as each has a namespace and a priority of its own.
        cgroupfs::see_whole_tree();
        system::ignore_terminal_stops();
        let supervised = Supervised::find()?;
        let log = start_log(log_filter(&self.log)?);
        // A sensor that has lost a thread would leave opens waiting; one that has ended frees them.
        let report_panic = std::panic::take_hook();
        std::panic::set_hook(Box::new(move |panic| {
            system::end_soon();
            report_panic(panic);
            std::process::abort();
        }));
        let runtime = super::runtime::new()?;
        let outcome = match &supervised {
            None => runtime.block_on(supervisor::run(supervisor::Options {
                on_crash: self.on_crash,
                stall_timeout: self.stall_timeout,
            })),
            Some(supervised) => runtime.block_on(async {
                let settings = self.settings(supervised.generation == 0).await?;
                daemon::run(settings, Arc::clone(supervised)).await.map(|()| ExitCode::SUCCESS)
            }),
        };
        runtime.shutdown_background();
        // Standard error may be blocked.
        let (flushing, flushed) = mpsc::channel::<()>();
        thread::spawn(move || drop((log, flushing)));
        let _ = flushed.recv_timeout(Duration::from_secs(1));
        if let Some(supervised) = supervised
            && outcome.is_ok()
        {
            supervised.leaving();
        }
        outcome
    }

    async fn settings(self, is_first: bool) -> Result<Settings> {
        let fleet = self.fleet.settings(self.api.allow_plain_http)?;
        let name = self.node_name.unwrap_or_else(host_name);
        Ok(Settings {
            stall_timeout: self.stall_timeout,
            policy: self.policy,
            state_dir: StateDir(self.state_dir),
            kubernetes: self.cluster.settings(fleet.is_some(), is_first).await?,
            fleet,
            access: self.api.access()?,
            retention: self.incidents.retention(),
            command_lines: self.incidents.command_lines(),
            sinks: self.incidents.sinks.addresses()?,
            change_events: if self.inotify {
                ChangeEvents::Inotify
            } else {
                ChangeEvents::Fanotify
            },
            node: Node { cluster: self.cluster_name, id: name.clone(), name: name.clone() },
            containers: discovery::Options {
                node_name: name,
                host_root: self.host.path()?,
                runtime_binaries: self.runtimes.binaries(&self.host),
                barrier_timeout: self.barrier_timeout,
                opens_wait_after_crash: self.on_crash == OnCrash::Hold,
            },
            compliance: compliance::Options {
                setup: self.checks.setup(&self.runtimes.sockets, &self.host)?,
                interval: self.compliance_interval,
                custom: self.custom_checks.then_some(self.custom_check_timeout),
                profile: self.checks.profile()?,
            },
            runtime_sockets: self.runtimes.sockets.places(&self.host),
        })
    }
}

fn log_filter(filter: &str) -> Result<EnvFilter> {
    let mut parsed = EnvFilter::try_new(filter)
        .map_err(|error| UsageError::new("--log", format!("{filter}: {error}")))?;
    // kube logs each failed request, which the sensor shows once as a degradation.
    if !filter.contains("kube_client") {
        parsed = parsed.add_directive("kube_client=off".parse()?);
    }
    Ok(parsed)
}

/// Lines are written by a thread of their own, and dropped if standard error blocks.
fn start_log(filter: EnvFilter) -> WorkerGuard {
    let (writer, flush) = NonBlockingBuilder::default()
        .buffered_lines_limit(1024)
        .thread_name("log")
        .finish(std::io::stderr());
    let _ = METRICS.log_losses.set(writer.error_counter());
    let log = tracing_subscriber::fmt().with_env_filter(filter).with_target(false);
    log.with_ansi(std::io::stderr().is_terminal()).with_writer(writer).init();
    flush
}

#[cfg(test)]
mod tests {
    use clap::FromArgMatches as _;

    use super::*;

    /// What the sensor would start with. It is not started.
    fn settings(flags: &str) -> Result<Settings> {
        let command = Run::augment_args(clap::Command::new("run").no_binary_name(true));
        let run = Run::from_arg_matches(&command.try_get_matches_from(flags.split(' '))?)?;
        log_filter(&run.log)?;
        crate::cli::runtime::new()?.block_on(run.settings(true))
    }

    fn usage_error(flags: &str) -> String {
        settings(flags).err().unwrap().downcast::<UsageError>().unwrap().to_string()
    }

    #[test]
    fn a_bad_value_of_a_flag_is_wrong_usage_and_names_the_flag() {
        for (flag, value) in [("--host-root", "/dev/null/none"), ("--log", "x=nonsense")] {
            let error = usage_error(&format!("{flag}={value}"));
            assert!(error.starts_with(&format!("{flag}: {value}")), "{error}");
        }
    }

    #[test]
    fn listening_beyond_loopback_needs_tls_or_a_flag() {
        assert!(usage_error("--listen=0.0.0.0:9465").contains("--allow-plain-http"));
        let allowed = settings("--listen=0.0.0.0:9465 --allow-plain-http").unwrap();
        assert_eq!(allowed.access.listen.to_string(), "0.0.0.0:9465");
    }
}
