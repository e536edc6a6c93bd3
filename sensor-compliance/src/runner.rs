//! Runs the checks, once, on the calling thread. The command and the sensor both use it.

use std::{
    collections::HashSet,
    path::{Path, PathBuf},
};

use anyhow::{Context as _, Result};
use sensor_secrets::Finder;

use crate::{
    Benchmark, Item, KUBERNETES_CIS, Level, Report, catalogue,
    check::{Check, NoReading},
    container::{self, Container},
    host::Host,
    node::Node,
    probe::HostProbe,
    progress,
    running::Running,
};

#[derive(Clone)]
pub struct Setup {
    pub runtime_sockets: sensor_engines::Places,
    /// `None` leaves the host unchecked.
    pub host_root: Option<PathBuf>,
    /// Replaces the built-in Kubernetes checks.
    pub benchmark: Option<Benchmark>,
    pub scan_files: bool,
}

pub struct Runner {
    setup: Setup,
    pub node: Node,
}

fn without_host(part: &str) -> Report {
    Report::new(Vec::new(), KUBERNETES_CIS)
        .recognising(vec![format!("{part} on the host was not checked")])
}

impl Runner {
    pub fn new(setup: Setup) -> Result<Self> {
        let node = Node::connect(&setup.runtime_sockets)?;
        Ok(Self { setup, node })
    }

    fn host_root(&self) -> Option<&Path> {
        self.setup.host_root.as_deref()
    }

    fn host(&self) -> Result<Option<Host<'_>>> {
        self.host_root()
            .map(|path| {
                Host::new(&self.node, path)
                    .with_context(|| format!("cannot open {}", path.display()))
            })
            .transpose()
    }

    /// The checks of the Docker host. Without Docker, none applies.
    pub fn docker(&self) -> Result<Report> {
        let Some(host) = self.host()? else { return Ok(without_host("Docker")) };
        let evaluate = |check: Check<HostProbe>| match host.docker() {
            Ok(_) => check.evaluate(|probe| host.probe(probe)),
            Err(why) => check.without_reading(why),
        };
        let recognised = match host.docker() {
            Ok(docker) => docker.describe(),
            Err(NoReading::NotApplicable(_)) => "no Docker".to_owned(),
            Err(NoReading::Error(cause)) => format!("an engine that does not answer: {cause}"),
        };
        let items = catalogue::docker_host().into_iter().map(evaluate).collect();
        Ok(Report::new(items, KUBERNETES_CIS).recognising(vec![recognised]))
    }

    pub fn kubernetes(&self) -> Result<Report> {
        let Some((host, root)) = self.host()?.zip(self.host_root()) else {
            return Ok(without_host("Kubernetes"));
        };
        let report = match &self.setup.benchmark {
            Some(benchmark) => benchmark.run(root, &host)?,
            None => {
                let evaluate = |check: Check<HostProbe>| check.evaluate(|probe| host.probe(probe));
                Report::new(
                    catalogue::kubernetes().into_iter().map(evaluate).collect(),
                    KUBERNETES_CIS,
                )
            }
        };
        Ok(report.recognising(vec![host.describe_kubernetes()]))
    }

    /// What a report of containers has to say of their scans.
    pub fn scan_remark(&self) -> Option<String> {
        let remark = "containers were not scanned for secrets and setuid files";
        (!self.setup.scan_files).then(|| remark.to_owned())
    }

    /// The engines' sockets as a mount would name them: as given and with links followed, and
    /// without `--host-root`.
    pub(super) fn sockets_on_node(&self) -> Vec<PathBuf> {
        let sockets = self.node.engines.statuses().into_iter().map(|engine| engine.socket);
        sockets
            .flat_map(|path| [path.canonicalize().ok(), Some(path)])
            .flatten()
            .map(|path| self.setup.runtime_sockets.node.as_on_node(path))
            .collect()
    }

    /// Passes each container's results to `take`, with those of the scans if `scan` says so. One
    /// that ends meanwhile is left out.
    pub fn check_containers(
        &self,
        containers: &[Running],
        scan: impl Fn(&Running) -> bool,
        mut take: impl FnMut(&Running, Vec<Item>),
    ) {
        let checks = std::cell::LazyCell::new(catalogue::container);
        let finder = std::cell::LazyCell::new(Finder::default);
        let sockets = self.sockets_on_node();
        progress::CONTAINERS.add(containers.len());
        for running in containers {
            progress::BEGUN.add(1);
            if !running.is_alive() {
                continue;
            }
            let mut variables = Vec::new();
            let mut items: Vec<_> = match &running.description {
                Ok(description) => {
                    let inspection = self.node.inspect(&running.claim, description);
                    variables.extend(inspection.iter().flat_map(container::variables));
                    let container =
                        Container::new(description, &running.members, inspection, &sockets, || {
                            self.node.cgroups.pod_pids_limit(&running.cgroup)
                        });
                    checks
                        .iter()
                        .map(|check| check.evaluate(|probe| container.probe(*probe)))
                        .collect()
                }
                Err(cause) => checks
                    .iter()
                    .map(|check| check.item.with(Level::Error, vec![format!("{cause:#}")]))
                    .collect(),
            };
            if self.setup.scan_files && running.description.is_ok() && scan(running) {
                items.extend(container::scan(running, &variables, &finder));
            }
            if running.is_alive() {
                take(running, items.into_iter().map(|item| running.label(item)).collect());
            }
        }
    }

    /// Runs the checks of Kubernetes, the Docker host and every container.
    pub fn run(&self) -> Result<Report> {
        let mut report = self.docker()?.join(self.kubernetes()?);
        // With the host unchecked, nothing else would report an engine that does not answer.
        if self.host_root().is_none() {
            for engine in self.node.engines.statuses() {
                anyhow::ensure!(
                    engine.kind.is_some(),
                    "{}: {}",
                    engine.socket.display(),
                    engine.error.unwrap_or_default()
                );
            }
        }
        let mut containers = 0;
        self.check_containers(
            &self.node.running(&HashSet::new()),
            |_| true,
            |_, found| {
                containers += 1;
                report.items.extend(found)
            },
        );
        let engines = self.node.engines.answering();
        let sockets = Vec::from_iter(engines.iter().map(|it| it.display().to_string()));
        report.summary.recognised.push(match sockets.join(", ") {
            none if none.is_empty() => "no container engine".to_owned(),
            sockets => format!("running containers, of the engines at {sockets}: {containers}"),
        });
        report.summary.recognised.extend(self.scan_remark());
        report.recount();
        Ok(report)
    }
}
