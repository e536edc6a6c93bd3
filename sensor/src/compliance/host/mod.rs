//! Answers probes about the host: its files, and the few daemons that checks are about.

mod daemons;
mod docker;
mod dockerd;
mod files;
mod kubelet;
mod kubernetes;

use std::{
    cell::OnceCell,
    path::{Path, PathBuf},
};

use serde_json::Value;

pub use self::daemons::{Daemon, find as find_daemon};
use self::{docker::Docker, kubernetes::Kubernetes};
use super::{
    Runner,
    check::{Probed, Reading, Unread},
    probe::HostProbe,
};
use crate::kernel::root::Root;

pub struct Host<'a> {
    runner: &'a Runner,
    path: &'a Path,
    root: Root,
    docker: OnceCell<Result<Docker<'a>, Unread>>,
    kubernetes: OnceCell<Kubernetes>,
    audited: OnceCell<Vec<PathBuf>>,
}

impl<'a> Host<'a> {
    pub fn new(runner: &'a Runner, path: &'a Path) -> std::io::Result<Self> {
        Ok(Self {
            runner,
            path,
            root: Root::new(path)?,
            docker: OnceCell::new(),
            kubernetes: OnceCell::new(),
            audited: OnceCell::new(),
        })
    }

    /// Fails as every check of the Docker host would.
    pub fn docker(&self) -> Result<&Docker<'a>, Unread> {
        self.docker.get_or_init(|| Docker::find(self)).as_ref().map_err(Clone::clone)
    }

    fn kubernetes(&self) -> &Kubernetes {
        self.kubernetes.get_or_init(|| Kubernetes::find(self.runner, self.path))
    }

    pub fn probe(&self, probe: &HostProbe) -> Probed {
        match probe {
            HostProbe::Paths(paths) => Ok(Reading::of("the file", paths)),
            HostProbe::Unit(name) => Ok(self.unit(name)),
            HostProbe::Tree(paths) => self.tree(&self.probe(paths)?, None),
            HostProbe::Files { suffix, under } => self.tree(&self.probe(under)?, Some(suffix)),
            HostProbe::Mode(paths) => self.mode(&self.probe(paths)?),
            HostProbe::Owner(paths) => self.owner(&self.probe(paths)?),
            HostProbe::Audited(paths) => self.audited(&self.probe(paths)?),
            HostProbe::Mountpoint(paths) => self.mountpoint(&self.probe(paths)?),
            HostProbe::Members(group) => self.members(group),
            HostProbe::Environment(name) => Ok(self.environment(name)),
            HostProbe::Listening(port) => self.listening(*port),
            HostProbe::Dockerd { key, default } => {
                Ok(or_default(self.docker()?.settings()?.get(key), default.as_deref()))
            }
            HostProbe::Docker(probe) => self.docker()?.read(self, probe),
            HostProbe::Flag { component, name, default } => {
                let reading = self.kubernetes().setting(self, *component, name)?;
                Ok(or_default(reading, default.as_deref()))
            }
            HostProbe::Kubernetes(probe) => self.kubernetes().read(self, *probe),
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

/// A JSON value as the values of a setting: none for null and the empty string, one for each element.
fn values_of(value: &Value) -> Vec<String> {
    match value {
        Value::Null => Vec::new(),
        Value::String(text) => {
            Vec::from_iter(Some(text.trim().to_owned()).filter(|it| !it.is_empty()))
        }
        Value::Array(elements) => elements.iter().flat_map(values_of).collect(),
        other => vec![other.to_string()],
    }
}

/// The value at a path such as `Swarm.Managers`.
fn at<'a>(value: &'a Value, path: &str) -> &'a Value {
    path.split('.').fold(value, |value, key| &value[key])
}

/// Lays one document over another: mappings key by key, and anything else whole.
pub fn merge(base: &mut Value, patch: Value) {
    match (base, patch) {
        (Value::Object(base), Value::Object(patch)) => patch
            .into_iter()
            .for_each(|(key, value)| merge(base.entry(key).or_insert(Value::Null), value)),
        (_, Value::Null) => {}
        (base, patch) => *base = patch,
    }
}
