//! `fanward doctor`. It tries what `run` would, and marks nothing.

use std::process::ExitCode;

use anyhow::Result;
use clap::Args;
use sensor_engines::Engines;
use sensor_kernel::{
    cgroupfs::{self, Hierarchy},
    descriptors,
    ebpf::Hooks,
    system,
};
use sensor_text::text::visible;
use serde::Serialize;

use super::{
    node::{HostRoot, Runtimes, host_name},
    output::{Json, print, print_json},
    overview::{prefix_line, unidentified_line},
    sinks::Sinks,
    usage::UsageError,
};
use crate::{
    daemon::preflight,
    discovery::{barrier, engine_health},
    enforcement::marks::ChangeEvents,
    reporting::{
        health::{self, Feature},
        incident::{Incident, Node},
        sink::{self, Address},
    },
    workload::Unidentified,
};

// A sensor's environment names its sinks, and must not make each run of `doctor` post to them.
#[derive(Args)]
#[command(
    mut_arg("syslog", |flag| flag.env(None).help("Send a test message to syslog at this URL")),
    mut_arg("webhook", |flag| flag.env(None).help("Send a test message to this webhook")),
    mut_arg("webhook_file", |flag| flag.env(None).help("Send a test message to each webhook in this file")),
    mut_arg("alertmanager", |flag| flag.env(None).help("Send a test alert to this Alertmanager"))
)]
pub struct Doctor {
    #[command(flatten)]
    runtimes: Runtimes,
    #[command(flatten)]
    host: HostRoot,
    #[command(flatten)]
    sinks: Sinks,
    /// Send a test message to each sink in FANWARD_SYSLOG, FANWARD_WEBHOOK_FILE, FANWARD_WEBHOOK and
    /// FANWARD_ALERTMANAGER
    #[arg(long)]
    test_sinks: bool,
    #[command(flatten)]
    output: Json,
}

#[derive(Serialize)]
struct Check {
    name: &'static str,
    /// `ok`; `warn` if the sensor runs with less; `fail` if it guards nothing, or a sink cannot be reached.
    result: &'static str,
    detail: String,
}

impl Check {
    fn new(name: &'static str, result: &'static str, detail: impl Into<String>) -> Self {
        Self { name, result, detail: detail.into() }
    }

    /// Fine, unless trying the feature has degraded it.
    fn of(name: &'static str, feature: Feature, fine: impl Into<String>) -> Self {
        health::reason(feature, "")
            .map_or_else(|| Self::new(name, "ok", fine), |reason| Self::new(name, "warn", reason))
    }
}

fn kernel_checks(checks: &mut Vec<Check>) -> Result<(), Check> {
    let failed = |name| move |error| Check::new(name, "fail", format!("{error:#}"));
    preflight::privileges().map_err(failed("privileges"))?;
    checks.push(Check::new("privileges", "ok", "the needed capabilities are held"));
    descriptors::set_limit().map_err(|error| failed("open files")(error.into()))?;
    let marks = preflight::marks(0, ChangeEvents::Fanotify).map_err(failed("fanotify"))?;
    let release = system::release();
    checks.push(Check::new("fanotify", "ok", format!("Linux {release} has permission events")));
    checks.push(Check::of("audit", Feature::Audit, "audit records carry the rule's number"));
    checks.push(Check::of("changes", Feature::Changes, "fanotify reports changes by handle"));
    // The LSM programs write to the ring, so they load only while it is open.
    let (tracker, _ring) = preflight::tracker(&marks, "/").map_err(failed("cgroups"))?;
    checks.push(Check::of("ebpf", Feature::Attribution, "the programs load and attach"));
    let attach = |hooks| tracker.tables.as_ref().ok_or("eBPF is not in use")?.lsm.attach(hooks);
    checks.push(match attach(Hooks::Changes).and_then(|()| attach(Hooks::Execs)) {
        Ok(()) => Check::new("lsm", "ok", "BPF-LSM can deny changes, and execs from a memfd"),
        Err(cause) => {
            let effect = "a rule with `deny_changes` is only partly in force: its changes are reported, but not denied";
            Check::new("lsm", "warn", format!("{cause}, so {effect}"))
        }
    });
    Ok(())
}

fn sink_check(address: &Address) -> Check {
    let name = host_name();
    let node = Node { cluster: String::new(), id: name.clone(), name };
    match sink::send_test(address, &Incident::test(&node)) {
        Ok(outcome) => Check::new("sink", "ok", format!("{}: {outcome}", address.name())),
        Err(error) => Check::new("sink", "fail", format!("{}: {error:#}", address.name())),
    }
}

impl Doctor {
    fn sinks_to_test(&self) -> Result<Vec<Address>, UsageError> {
        let mut sinks = self.sinks.addresses()?;
        if self.test_sinks {
            sinks.extend(Sinks::of_environment().addresses()?);
            if sinks.is_empty() {
                return Err(UsageError::new(
                    "--test-sinks",
                    "neither a flag nor a variable names a sink",
                ));
            }
        }
        Ok(sinks)
    }

    pub fn execute(self) -> Result<ExitCode> {
        let sinks = self.sinks_to_test()?;
        cgroupfs::see_whole_tree();
        let mut checks = Vec::new();
        if let Err(failure) = kernel_checks(&mut checks) {
            checks.push(failure);
        }

        let places = self.runtimes.sockets.places(&self.host);
        let engines = Engines::new(&places);
        let runtime = super::runtime::new()?;
        runtime.block_on(engine_health::probe(&engines));
        checks.extend(
            health::reason(Feature::Runtime, "").map(|reason| Check::new("engine", "fail", reason)),
        );
        for engine in engines.statuses() {
            let socket = engine.socket.display();
            checks.push(match engine.kind {
                Some(kind) => Check::new("engine", "ok", format!("{kind:?} answers at {socket}")),
                None => Check::new(
                    "engine",
                    "fail",
                    format!(
                        "{socket}: {}; start the engine, or correct --runtime-socket",
                        engine.error.unwrap_or_default()
                    ),
                ),
            });
        }

        let mut binaries: Vec<_> = self
            .runtimes
            .binaries(&self.host)
            .find()
            .iter()
            .filter_map(|path| path.canonicalize().ok())
            .collect();
        binaries.sort();
        binaries.dedup();
        let names: Vec<_> = binaries.iter().map(|path| path.display().to_string()).collect();
        checks.push(match names.join(", ") {
            none if none.is_empty() => Check::new("hold", "warn", barrier::NO_RUNTIME_BINARY),
            names => Check::new("hold", "ok", format!("starts can be held at {names}")),
        });

        if let Ok(cgroups) = Hierarchy::find() {
            let cgroups = cgroups.searched_under(&places.cgroup_prefix);
            let prefix = cgroups.narrowed_to();
            checks.extend(prefix.map(|it| Check::new("cgroups", "warn", prefix_line(&it))));
            for container in runtime.block_on(Unidentified::find_all(&cgroups, &engines)) {
                let line = unidentified_line(&serde_json::json!(container));
                checks.push(Check::new("unidentified", "warn", line));
            }
        }

        checks.extend(sinks.iter().map(sink_check));

        if self.output.json {
            print_json(&serde_json::json!({"checks": checks}))?;
        } else {
            let line = |check: &Check| {
                format!("{:4}  {:10}  {}\n", check.result, check.name, visible(&check.detail))
            };
            print(&checks.iter().map(line).collect::<String>())?;
        }
        Ok(if checks.iter().any(|check| check.result == "fail") {
            ExitCode::FAILURE
        } else {
            ExitCode::SUCCESS
        })
    }
}
