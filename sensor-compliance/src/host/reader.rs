//! Passes each probe of the host to the part that can answer it.

use std::{cell::OnceCell, path::Path};

use super::{docker::Docker, files::HostFiles, kubernetes::Kubernetes, units};
use crate::{
    check::{NoReading, Probed, Reading},
    node::Node,
    probe::{Component, HostProbe},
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
        self.kubernetes.get_or_init(|| Kubernetes::find(self.node, &self.files))
    }

    pub fn describe_kubernetes(&self) -> String {
        self.kubernetes().describe()
    }

    /// Fails as the checks of a component would, if it is not seen.
    pub fn runs(&self, component: Component) -> Result<(), NoReading> {
        self.kubernetes().runs(&self.files, component)
    }

    pub fn probe(&self, probe: &HostProbe) -> Probed {
        let files = &self.files;
        match probe {
            HostProbe::Paths(paths) => Ok(Reading::of("the file", paths)),
            HostProbe::Unit(name) => Ok(units::files(files, name)),
            HostProbe::Required(paths) => files.required(self.probe(paths)?),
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
                Ok(self.docker()?.settings()?.get(key).or_default(default.as_deref()))
            }
            HostProbe::Docker(probe) => self.docker()?.read(files, probe),
            HostProbe::Flag { component, name, default } => {
                let reading = self.kubernetes().setting(files, *component, name)?;
                Ok(reading.or_default(default.as_deref()))
            }
            HostProbe::Kubernetes(probe) => self.kubernetes().read(files, *probe),
        }
    }
}
