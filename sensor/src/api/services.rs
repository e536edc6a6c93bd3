//! Service groups, and their modes.

use std::{collections::BTreeSet, sync::Arc};

use axum::extract::State;
use serde::Deserialize;

use super::{
    Sensor, Shared,
    error::{ApiError, Body, Code},
};
use crate::{
    policy::{Group, HOST_GROUP, Keyword as _, Mode, Origin, Rulebook, SERVICE_PREFIX},
    store::Edit,
};

impl Sensor {
    /// Every group that exists: defined, taught, or the service of a container that was seen.
    pub(super) fn group_names(&self, rulebook: &Rulebook) -> BTreeSet<String> {
        let defined = rulebook.policy.groups.iter().map(|group| group.name.as_str());
        let names =
            defined.chain(rulebook.learned.services()).chain([HOST_GROUP]).map(str::to_owned);
        names.chain(self.watch.services()).collect()
    }

    /// A group as it stands. One that exists unasked has nothing in it.
    pub(super) fn group(&self, rulebook: &Rulebook, name: &str) -> Result<Group, ApiError> {
        match rulebook.policy.group(name) {
            Some(group) => Ok(Group::clone(group)),
            None if self.group_names(rulebook).contains(name) => {
                Ok(Group::empty(name, Origin::Api))
            }
            None => Err(Code::NotFound.with(format!("there is no group {name}"))),
        }
    }

    /// A group that the API may change.
    pub(super) fn group_to_edit(&self, rulebook: &Rulebook, name: &str) -> Result<Group, ApiError> {
        let group = self.group(rulebook, name)?;
        if group.origin == Origin::File {
            return Err(Code::NotAllowed
                .with(format!("the group {name} comes from a policy file; change it there")));
        }
        Ok(group)
    }
}

/// Checks an edited group as a policy file's would be.
pub fn put(group: &Group) -> Result<Edit, ApiError> {
    let json = crate::text::json_line(group);
    Group::from_json(&json).map(Edit::Put).map_err(|cause| Code::BadRequest.with(cause))
}

#[derive(Deserialize)]
pub struct Config<T> {
    pub config: T,
}

#[derive(Deserialize)]
pub struct ServicesConfig {
    /// Without `nv.`.
    services: Vec<String>,
    /// `policy_mode` is NeuVector's mode for the network, and changes nothing here.
    profile_mode: Option<String>,
}

/// As in NeuVector, services that are unknown or come from a file are passed over, and it is an
/// error only if all are.
pub async fn configure(
    State(sensor): Shared,
    Body(Config { config }): Body<Config<ServicesConfig>>,
) -> Result<(), ApiError> {
    let mode = config
        .profile_mode
        .as_deref()
        .map(Mode::from_word)
        .transpose()
        .map_err(|cause| Code::BadRequest.with(cause))?;
    let control = Arc::clone(&sensor.control);
    let draft = move |rulebook: &Rulebook| {
        let mut refusal = Code::NotFound.with("no service is named");
        let mut groups = Vec::new();
        for service in &config.services {
            let name = if service == HOST_GROUP {
                service.clone()
            } else {
                format!("{SERVICE_PREFIX}{service}")
            };
            match sensor.group_to_edit(rulebook, &name) {
                Ok(group) => groups.push(group),
                Err(error) if !refusal.is(Code::NotAllowed) => refusal = error,
                Err(_) => {}
            }
        }
        if groups.is_empty() {
            return Err(refusal);
        }
        groups
            .into_iter()
            .filter(|_| mode.is_some())
            .map(|group| put(&Group { mode, ..group }))
            .collect()
    };
    control.edit(draft).await
}
