//! Runs the checks, once, on the calling thread. The command and the sensor both use it.

use std::{
    collections::HashSet,
    path::{Path, PathBuf},
};

use anyhow::{Context as _, Result};

use super::{
    Benchmark, Item, KUBERNETES_CIS, Level, Report, catalogue,
    check::Check,
    container::{self, Container},
    host::Host,
    node::Node,
    probe::HostProbe,
    progress,
    running::Running,
    secrets::Finder,
};
use crate::workload::engine;

#[derive(Clone)]
pub struct Setup {
    pub runtime_sockets: engine::Places,
    /// `None` leaves the host unchecked.
    pub host_root: Option<PathBuf>,
    /// Replaces the built-in Kubernetes checks.
    pub benchmark: Option<Benchmark>,
    pub scan_files: bool,
}

pub struct Runner {
    setup: Setup,
    pub(super) node: Node,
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
    pub fn docker(&self) -> Result<Vec<Item>> {
        let Some(host) = self.host()? else { return Ok(Vec::new()) };
        let evaluate = |check: Check<HostProbe>| match host.docker() {
            Ok(_) => check.evaluate(|probe| host.probe(probe)),
            Err(why) => check.without_reading(why),
        };
        Ok(catalogue::docker_host().into_iter().map(evaluate).collect())
    }

    /// The benchmark's version, and its checks.
    pub fn kubernetes(&self) -> Result<(String, Vec<Item>)> {
        if let Some((benchmark, host_root)) = self.setup.benchmark.as_ref().zip(self.host_root()) {
            return benchmark.run(host_root);
        }
        let host = self.host()?;
        let items = host.iter().flat_map(|host| {
            catalogue::kubernetes()
                .into_iter()
                .map(|check| check.evaluate(|probe| host.probe(probe)))
        });
        Ok((KUBERNETES_CIS.to_owned(), items.collect()))
    }

    /// The engines' sockets as a mount would name them: as given and with links followed, and
    /// without `--host-root`.
    fn sockets_on_node(&self) -> Vec<PathBuf> {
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
        let finder = std::cell::LazyCell::new(Finder::new);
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
        let (version, kubernetes) = self.kubernetes()?;
        let mut items = [self.docker()?, kubernetes].concat();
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
        self.check_containers(
            &self.node.running(&HashSet::new()),
            |_| true,
            |_, found| items.extend(found),
        );
        Ok(Report::new(items, &version))
    }
}
