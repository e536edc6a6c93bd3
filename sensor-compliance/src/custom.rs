//! The user's own checks: shell scripts for a group's containers, or for the host.

use std::{collections::BTreeMap, io, path::Path, process::Command, time::Duration};

use sensor_kernel::enter;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::{Item, Level, running::Running, shell};

const MAX_OUTPUT: usize = 8 << 10;
const MAX_SCRIPT: usize = 64 << 10;

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct Script {
    pub name: String,
    #[serde(default)]
    pub script: String,
}

/// By group.
pub type Scripts = BTreeMap<String, Vec<Script>>;

/// Why a change to a group's scripts is refused. Each variant has the script's name.
#[derive(Debug, thiserror::Error)]
pub enum ScriptError {
    #[error(
        "`{}` is not a name for a check: use letters, digits and `.:_-`, and not D., K. or I. at the start",
        .0.escape_debug()
    )]
    InvalidName(String),
    #[error("the script {0} must have from 1 to {MAX_SCRIPT} bytes, and no NUL")]
    InvalidText(String),
    #[error("there is no script {0}")]
    Missing(String),
    #[error("there is a script {0} already")]
    Duplicate(String),
}

impl Script {
    pub fn check(&self) -> Result<(), ScriptError> {
        let is_name = self.name.starts_with(|c: char| c.is_ascii_alphanumeric())
            && self.name.len() <= 128
            && self.name.chars().all(|c| c.is_ascii_alphanumeric() || ".:_-".contains(c));
        if !is_name || ["D.", "K.", "I."].iter().any(|taken| self.name.starts_with(taken)) {
            Err(ScriptError::InvalidName(self.name.clone()))
        } else if self.script.trim().is_empty()
            || self.script.len() > MAX_SCRIPT
            || self.script.contains('\0')
        {
            Err(ScriptError::InvalidText(self.name.clone()))
        } else {
            Ok(())
        }
    }

    /// As the sensor's own user, in the host's root directory.
    pub fn run_on_host(&self, group: &str, host_root: &Path, timeout: Duration) -> Item {
        let mut command = shell::sh(&self.script);
        command.current_dir(host_root).env("HOST_ROOT", host_root);
        self.item_for(group, "host", shell::run(command, timeout, MAX_OUTPUT))
    }

    /// With what the container's first process has, and no more.
    pub fn run_in_container(&self, group: &str, container: &Running, timeout: Duration) -> Item {
        let run = || {
            let copy = enter::sealed_copy_of_self()?;
            let mut command =
                Command::new(sensor_kernel::file::by_descriptor(std::os::fd::AsFd::as_fd(&copy)));
            command.env_clear().env("PATH", shell::PATH).args([
                "enter",
                &container.oldest.to_string(),
                &container.born.to_string(),
                "--",
                &self.script,
            ]);
            let finished = shell::run(command, timeout, MAX_OUTPUT)?;
            match finished.output.strip_prefix(enter::FAILED) {
                Some(cause) if finished.status.code() == Some(enter::FAILURE.into()) => {
                    Err(io::Error::other(cause.trim().to_owned()))
                }
                _ => Ok(finished),
            }
        };
        self.item_for(group, "container", run())
    }

    fn item_for(&self, group: &str, kind: &str, outcome: io::Result<shell::Finished>) -> Item {
        let item = Item {
            group: Some(group.to_owned()),
            ..Item::new(&self.name, "custom", kind, &self.name, "")
        };
        match outcome {
            Ok(shell::Finished { status, output, truncated }) => {
                let notes = [
                    Some(output.trim().to_owned()),
                    truncated.then(|| "(more output was dropped)".to_owned()),
                    (!status.success()).then(|| status.to_string()),
                ];
                let message = notes.into_iter().flatten().filter(|note| !note.is_empty()).collect();
                item.with(if status.success() { Level::Pass } else { Level::Warn }, message)
            }
            Err(error) => item.with(Level::Error, vec![error.to_string()]),
        }
    }
}
