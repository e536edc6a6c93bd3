//! Runs the checks, once, on the calling thread. The command and the sensor both use it.

use std::{
    collections::HashSet,
    path::{Path, PathBuf},
};

use anyhow::{Context as _, Result};
use serde_json::Value;

use super::{
    Benchmark, Item, KUBERNETES_CIS, Level, catalogue,
    check::{Check, Unread},
    container::{self, Container},
    host::Host,
    probe::HostProbe,
    progress,
    secrets::Finder,
};
use crate::{
    kernel::{
        cgroupfs::{Cgroup, CgroupId, Hierarchy},
        procfs::Proc,
    },
    workload::{
        Claim, Description,
        engine::{self, Answer, Engines},
    },
};

#[derive(Clone)]
pub struct Setup {
    pub runtime_sockets: engine::Places,
    /// `None` leaves the host unchecked.
    pub host_root: Option<PathBuf>,
    /// Replaces the built-in Kubernetes checks.
    pub benchmark: Option<Benchmark>,
    pub scan_files: bool,
}

/// A running container.
pub struct Running {
    pub cgroup: Cgroup,
    claim: Claim,
    /// The error of an engine that might know it and did not answer.
    pub description: Result<Description, String>,
    /// Its first process first.
    pub members: Vec<u32>,
    /// When that one began, which tells it from a later process with its pid.
    pub born: u64,
}

impl Running {
    pub fn id(&self) -> &str {
        &self.claim.id
    }

    pub fn is_alive(&self) -> bool {
        Proc(self.members[0]).lives_since(self.born)
    }

    /// Whether it may hold the node's own daemon of this name: a system pod, or a container that the
    /// node's administrator named after that daemon.
    pub fn may_be(&self, daemon: &str) -> bool {
        self.description.as_ref().map_or(true, |described| match &described.pod {
            Some(pod) => pod.namespace == "kube-system" || pod.namespace.starts_with("openshift-"),
            None => described.name == daemon,
        })
    }

    pub fn label(&self, mut item: Item) -> Item {
        let described = self.description.as_ref().ok();
        item.workload_id = Some(self.claim.id.clone());
        item.workload_name =
            Some(described.map_or(&self.claim.id, |described| &described.name).clone());
        item.workload_image = described.map(|described| described.image.clone());
        item.workload_domain =
            described.and_then(|described| Some(described.pod.as_ref()?.namespace.clone()));
        item
    }
}

pub struct Runner {
    setup: Setup,
    pub(super) engines: Engines,
    cgroups: Hierarchy,
    runtime: tokio::runtime::Runtime,
}

impl Runner {
    pub fn new(setup: Setup) -> Result<Self> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let engines = Engines::new(&setup.runtime_sockets);
        runtime.block_on(engines.look());
        Ok(Self { setup, engines, cgroups: Hierarchy::find()?, runtime })
    }

    pub(super) fn host_root(&self) -> Option<&Path> {
        self.setup.host_root.as_deref()
    }

    pub(super) fn docker_get(&self, socket: &Path, path: &str) -> Result<Value, Unread> {
        self.runtime
            .block_on(engine::docker_get(socket, path))
            .map_err(|error| Unread::error(socket.display(), error))
    }

    fn host(&self) -> Result<Option<Host<'_>>> {
        self.host_root()
            .map(|path| {
                Host::new(self, path).with_context(|| format!("cannot open {}", path.display()))
            })
            .transpose()
    }

    /// The checks of the Docker host. Without Docker, none applies.
    pub fn docker(&self) -> Result<Vec<Item>> {
        let Some(host) = self.host()? else { return Ok(Vec::new()) };
        let evaluate = |check: Check<HostProbe>| match host.docker() {
            Ok(_) => check.evaluate(|probe| host.probe(probe)),
            Err(why) => check.unread(why),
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

    /// The containers that run, but for those whose cgroup is in `known`.
    pub fn running(&self, known: &HashSet<CgroupId>) -> Vec<Running> {
        let mut found = Vec::new();
        self.cgroups.walk("", &mut |cgroup| {
            let Some(claim) = Claim::of(&cgroup.path) else { return true };
            let members =
                if known.contains(&cgroup.id) { Vec::new() } else { self.cgroups.members(cgroup) };
            let mut members: Vec<_> =
                members.into_iter().filter_map(|pid| Some((Proc(pid).stat()?.born, pid))).collect();
            if members.is_empty() {
                return false;
            }
            members.sort_unstable();
            let description = match self.runtime.block_on(self.engines.describe(&claim)) {
                Ok(Answer::Workload(description)) => Ok(description),
                Ok(Answer::NotAWorkload) => return false,
                Err(error) if claim.has_id() => Err(format!("{error:#}")),
                _ => return true,
            };
            found.push(Running {
                cgroup: cgroup.clone(),
                claim,
                description,
                born: members[0].0,
                members: members.into_iter().map(|(_, pid)| pid).collect(),
            });
            false
        });
        found
    }

    /// The engines' sockets as a mount would name them: as given and with links followed, and
    /// without `--host-root`.
    fn sockets_on_node(&self) -> Vec<PathBuf> {
        let sockets = self.engines.statuses().into_iter().map(|engine| engine.socket);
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
        let (checks, finder) =
            (std::cell::LazyCell::new(catalogue::container), std::cell::LazyCell::new(Finder::new));
        let sockets = self.sockets_on_node();
        progress::CONTAINERS.add(containers.len());
        for running in containers
            .iter()
            .inspect(|_| progress::BEGUN.add(1))
            .filter(|running| running.is_alive())
        {
            let mut variables = Vec::new();
            let mut items: Vec<_> = match &running.description {
                Ok(description) => {
                    let inspection =
                        self.runtime.block_on(self.engines.inspect(&running.claim, description));
                    variables.extend(inspection.iter().flat_map(container::variables));
                    let container =
                        Container::new(description, &running.members, inspection, &sockets, || {
                            self.cgroups.pod_pids_limit(&running.cgroup)
                        });
                    checks
                        .iter()
                        .map(|check| check.evaluate(|probe| container.probe(*probe)))
                        .collect()
                }
                Err(cause) => checks
                    .iter()
                    .map(|check| check.item.with(Level::Error, vec![cause.clone()]))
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

    /// Everything.
    pub fn run(&self) -> Result<super::Report> {
        let (version, kubernetes) = self.kubernetes()?;
        let mut items = [self.docker()?, kubernetes].concat();
        // With the host unchecked, nothing else would tell that an engine is silent.
        for engine in self.engines.statuses().into_iter().filter(|_| self.host_root().is_none()) {
            anyhow::ensure!(
                engine.kind.is_some(),
                "{}: {}",
                engine.socket.display(),
                engine.error.unwrap_or_default()
            );
        }
        self.check_containers(
            &self.running(&HashSet::new()),
            |_| true,
            |_, found| items.extend(found),
        );
        Ok(super::Report::new(items, &version))
    }
}
