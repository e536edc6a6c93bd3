//! The node's container engines and cgroups, behind calls that block.

use std::{collections::HashSet, path::Path};

use anyhow::Result;
use sensor_engines::{Answer, Claim, Description, Engines, Inspection};
use sensor_kernel::{
    cgroupfs::{CgroupId, Hierarchy},
    procfs::Proc,
};
use serde_json::Value;

use crate::{check::NoReading, running::Running};

pub struct Node {
    pub engines: Engines,
    pub cgroups: Hierarchy,
    runtime: tokio::runtime::Runtime,
}

impl Node {
    pub fn connect(sockets: &sensor_engines::Places) -> Result<Self> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let engines = Engines::new(sockets);
        runtime.block_on(engines.look());
        let cgroups = Hierarchy::find()?.searched_under(&sockets.cgroup_prefix);
        Ok(Self { engines, cgroups, runtime })
    }

    pub fn docker_get(&self, socket: &Path, path: &str) -> Result<Value, NoReading> {
        self.runtime
            .block_on(sensor_engines::docker_get(socket, path))
            .map_err(|error| NoReading::error(socket.display(), error))
    }

    pub fn inspect(&self, claim: &Claim, description: &Description) -> Result<Inspection> {
        self.runtime.block_on(self.engines.inspect(claim, description))
    }

    /// The running containers, except those whose cgroup is in `known`.
    pub fn running(&self, known: &HashSet<CgroupId>) -> Vec<Running> {
        let mut found = Vec::new();
        self.cgroups.search(&mut |cgroup| {
            let Some(claim) = Claim::of(&cgroup.path) else { return true };
            let members =
                if known.contains(&cgroup.id) { Vec::new() } else { self.cgroups.members(cgroup) };
            let mut members: Vec<_> =
                members.into_iter().filter_map(|pid| Some((Proc(pid).stat()?.born, pid))).collect();
            members.sort_unstable();
            let Some(&(born, oldest)) = members.first() else { return false };
            let description = match self.runtime.block_on(self.engines.describe(&claim)) {
                Ok(Answer::Workload(description)) => Ok(description),
                Ok(Answer::NotAWorkload) => return false,
                Err(error) if claim.has_id() => Err(error),
                _ => return true,
            };
            found.push(Running {
                cgroup: cgroup.clone(),
                claim,
                description,
                oldest,
                born,
                members: members.into_iter().map(|(_, pid)| pid).collect(),
            });
            false
        });
        found
    }
}
