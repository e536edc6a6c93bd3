//! Answers probes about the host: its files, and the few daemons that checks are about.
//!
//! A probe is words. Some take another probe, whose values are paths: `mode dockerd tlskey` is the
//! mode of the file that dockerd's setting `tlskey` names.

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

    pub fn probe(&self, probe: &str) -> Probed {
        // A last word `=value` is the default of a setting.
        let (probe, default) =
            probe.split_once(" =").map_or((probe, None), |(probe, default)| (probe, Some(default)));
        self.read(&probe.split(' ').collect::<Vec<_>>(), default)
    }

    fn read(&self, words: &[&str], default: Option<&str>) -> Probed {
        let paths = |inner: &[&str]| self.read(inner, default);
        let setting = |reading: Reading| match default.filter(|_| reading.values.is_empty()) {
            Some(default) => Reading::of(format!("{}, by default,", reading.what), [default]),
            None => reading,
        };
        match *words {
            ["path", ref paths @ ..] => Ok(Reading::of("the file", paths)),
            ["unit", name] => Ok(self.unit(name)),
            ["tree", ref inner @ ..] => self.tree(&paths(inner)?, None),
            ["files", suffix, ref inner @ ..] => {
                self.tree(&paths(inner)?, Some(suffix.trim_start_matches('*')))
            }
            ["mode", ref inner @ ..] => self.mode(&paths(inner)?),
            ["owner", ref inner @ ..] => self.owner(&paths(inner)?),
            ["audited", ref inner @ ..] => self.audited(&paths(inner)?),
            ["mountpoint", ref inner @ ..] => self.mountpoint(&paths(inner)?),
            ["members", group] => self.members(group),
            ["environment", name] => Ok(self.environment(name)),
            ["listening", port] => self.listening(port),
            ["dockerd", key] => Ok(setting(self.docker()?.settings()?.get(key))),
            ["docker", ref rest @ ..] => self.docker()?.read(self, rest),
            [component, ref rest @ ..] => self
                .kubernetes
                .get_or_init(|| Kubernetes::find(self.runner, self.path))
                .read(self, component, rest)
                .map(setting),
            [] => Err(unknown(words)),
        }
    }
}

pub(super) fn unknown(words: &[&str]) -> Unread {
    Unread::Error(format!("there is no probe `{}`", words.join(" ")))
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
