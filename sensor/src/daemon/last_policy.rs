//! The last policy files that were in force. They may be broken when a sensor crashes, and its
//! replacement must not leave the node unguarded because of that.

use std::{
    fs::File,
    io::{Read as _, Write as _},
    os::fd::{AsFd as _, OwnedFd},
    path::Path,
};

use anyhow::Result;
use rustix::fs::MemfdFlags;
use sensor_kernel::file;
use sensor_policy::{Origin, Policy, Source};

use crate::{
    daemon::supervisor::Supervised,
    sources::control::{self, files},
};

const NAME: &str = "policy";

pub fn remember(supervised: &Supervised, policy: &Policy) {
    let keep = || {
        let mut memory = File::from(rustix::fs::memfd_create(NAME, MemfdFlags::CLOEXEC)?);
        memory.write_all(sensor_text::text::json_line(policy).as_bytes())?;
        supervised.keep(NAME, memory)
    };
    keep().unwrap_or_else(|error| {
        tracing::warn!("cannot keep the policy for a replacement: {error}")
    });
}

/// The files as they are, and those that an earlier process had.
#[derive(Default)]
pub struct Candidates {
    now: Policy,
    last: Option<OwnedFd>,
}

fn fall_back(last: Option<OwnedFd>, error: anyhow::Error) -> Result<Policy> {
    let Some(memory) = last else { return Err(error) };
    control::refuse_files(&error.to_string());
    let mut bytes = Vec::new();
    file::read_regular(memory.as_fd())?.read_to_end(&mut bytes)?;
    Ok(sensor_policy::parse(&[Source { name: "the last policy".to_owned(), bytes }], Origin::File)?
        .policy)
}

pub fn load(path: &Path, supervised: &Supervised) -> Result<Candidates> {
    let last = supervised.take_kept(NAME);
    match files::load(path) {
        Ok(parsed) => {
            control::log_warnings(&parsed);
            Ok(Candidates { now: parsed.policy, last })
        }
        Err(problems) => Ok(Candidates { now: fall_back(last, problems.into())?, last: None }),
    }
}

impl Candidates {
    /// The first of the two that `fit` accepts, with what it gives.
    pub fn fitted<T>(
        self,
        supervised: &Supervised,
        fit: impl Fn(&Policy) -> Result<T>,
    ) -> Result<(Policy, T)> {
        let (fitted, policy) = match fit(&self.now) {
            Ok(fitted) => (fitted, self.now),
            Err(error) => fall_back(self.last, error).and_then(|last| Ok((fit(&last)?, last)))?,
        };
        remember(supervised, &policy);
        Ok((policy, fitted))
    }
}
