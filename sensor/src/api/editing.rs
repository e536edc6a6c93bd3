//! Finds the group that a request names, and stores what the request has made of it.

use std::{collections::BTreeSet, sync::Arc};

use super::{
    Sensor,
    error::{ApiError, Code, invalid},
};
use crate::{
    policy::{ALL_CONTAINERS, Group, HOST_GROUP, Origin, Rulebook},
    store::Edit,
};

const MAX_COMMENT: usize = 1024;

impl Sensor {
    /// Every group that exists: defined, taught, or the service of a container that was seen.
    pub(super) fn group_names(&self, rulebook: &Rulebook) -> BTreeSet<String> {
        let defined = rulebook.policy.groups.iter().map(|group| group.name.as_str());
        let names = defined.chain(rulebook.learned.services()).chain([HOST_GROUP, ALL_CONTAINERS]);
        names.map(str::to_owned).chain(self.watch.services()).collect()
    }

    /// One that exists unasked has nothing in it.
    pub(super) fn groups(&self, rulebook: &Rulebook) -> Vec<Group> {
        let group = |name: String| {
            rulebook
                .policy
                .group(&name)
                .map_or_else(|| Group::empty(&name, Origin::Api), |it| Group::clone(it))
        };
        self.group_names(rulebook).into_iter().map(group).collect()
    }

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
        editable(self.group(rulebook, name)?)
    }

    /// An empty group of a name that is valid and free.
    pub(super) fn new_group(&self, rulebook: &Rulebook, name: &str) -> Result<Group, ApiError> {
        Group::check_name(name).map_err(|cause| Code::BadName.with(cause))?;
        match self.group(rulebook, name) {
            Ok(_) => Err(Code::Duplicate.with(format!("there is a group {name} already"))),
            Err(_) => Ok(Group::empty(name, Origin::Api)),
        }
    }

    /// Stores the edits that `draft` makes of the rules as they are, and puts them in force.
    pub(super) async fn edit(
        self: Arc<Self>,
        draft: impl Fn(&Self, &Rulebook) -> Result<Vec<Edit>, ApiError> + Send + Sync + 'static,
    ) -> Result<(), ApiError> {
        Arc::clone(&self.control).edit(move |view| draft(&self, &view.rulebook)).await
    }
}

pub fn editable(group: Group) -> Result<Group, ApiError> {
    match group.origin {
        Origin::Api => Ok(group),
        Origin::File => Err(Code::NotAllowed
            .with(format!("the group {} comes from a policy file; change it there", group.name))),
    }
}

/// Checks an edited group as a policy file's would be.
pub fn put(group: &Group) -> Result<Edit, ApiError> {
    if group.comment.len() > MAX_COMMENT {
        return Err(invalid(format!("a comment may have {MAX_COMMENT} bytes")));
    }
    Group::from_json(&crate::text::json_line(group)).map(Edit::Put).map_err(invalid)
}
