//! Passes each probe of the host to the part that can answer it.

use std::{cell::OnceCell, path::Path};

use super::{docker::Docker, files::HostFiles, kubernetes::Kubernetes};
use crate::compliance::{
    check::{NoReading, Probed, Reading},
    node::Node,
    probe::HostProbe,
};

/// Docker and Kubernetes are looked for when a probe first needs them.
pub struct Host<'a> {
    node: &'a Node,
    files: HostFiles,
    docker: OnceCell<Result<Docker<'a>, NoReading>>,
    kubernetes: OnceCell<Kubernetes>,
}

impl<'a> Host<'a> {
    pub fn new(node: &'a Node, root: &Path) -> std::io::Result<Self> {
        Ok(Self {
            node,
            files: HostFiles::new(root)?,
            docker: OnceCell::new(),
            kubernetes: OnceCell::new(),
        })
    }

    /// Fails as every check of the Docker host would.
    pub fn docker(&self) -> Result<&Docker<'a>, NoReading> {
        self.docker
            .get_or_init(|| Docker::find(self.node, &self.files))
            .as_ref()
            .map_err(Clone::clone)
    }

    fn kubernetes(&self) -> &Kubernetes {
        self.kubernetes.get_or_init(|| Kubernetes::find(self.node, self.files.root_path()))
    }

    pub fn probe(&self, probe: &HostProbe) -> Probed {
        let files = &self.files;
        match probe {
            HostProbe::Paths(paths) => Ok(Reading::of("the file", paths)),
            HostProbe::Unit(name) => Ok(files.unit(name)),
            HostProbe::Tree(paths) => files.tree(&self.probe(paths)?, None),
            HostProbe::Files { suffix, under } => files.tree(&self.probe(under)?, Some(suffix)),
            HostProbe::Mode(paths) => files.mode(&self.probe(paths)?),
            HostProbe::Owner(paths) => files.owner(&self.probe(paths)?),
            HostProbe::Audited(paths) => files.audited(&self.probe(paths)?),
            HostProbe::Mountpoint(paths) => files.mountpoint(&self.probe(paths)?),
            HostProbe::Members(group) => files.members(group),
            HostProbe::Environment(name) => Ok(files.environment(name)),
            HostProbe::Listening(port) => files.listening(*port),
            HostProbe::Dockerd { key, default } => {
                Ok(or_default(self.docker()?.settings()?.get(key), default.as_deref()))
            }
            HostProbe::Docker(probe) => self.docker()?.read(files, probe),
            HostProbe::Flag { component, name, default } => {
                let reading = self.kubernetes().setting(files, *component, name)?;
                Ok(or_default(reading, default.as_deref()))
            }
            HostProbe::Kubernetes(probe) => self.kubernetes().read(files, *probe),
        }
    }
}

fn or_default(setting: Reading, default: Option<&str>) -> Reading {
    match default {
        Some(default) if setting.values.is_empty() => {
            Reading::of(format!("{}, by default,", setting.what), [default])
        }
        _ => setting,
    }
}
