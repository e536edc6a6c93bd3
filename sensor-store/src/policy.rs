//! What is stored of the policy, and the interface of the two places that can keep it: the node's
//! own database, and a fleet's etcd.

use std::{collections::BTreeMap, sync::Arc};

use anyhow::Result;
use futures_util::future::BoxFuture;
use sensor_policy::{Group, Learned, LearnedEntry};

#[derive(Clone, Default)]
pub struct Stored {
    /// It rises with each commit, and not always by one. 0 before the first.
    pub revision: u64,
    pub groups: BTreeMap<String, Arc<Group>>,
    pub learned: Learned,
    /// JSON documents by name, such as the compliance profile.
    pub settings: BTreeMap<String, String>,
}

#[derive(Clone)]
pub enum Edit {
    Put(Arc<Group>),
    Delete(String),
    Learn(LearnedEntry),
    Forget(LearnedEntry),
    Set(String, String),
}

pub trait PolicyStore: Send + Sync {
    /// The revision of the latest commit, by anybody.
    fn revision(&self) -> BoxFuture<'_, Result<u64>>;

    /// Makes all of the edits durably, and gives the new revision. Makes none and gives `None` if
    /// anybody has done more than learn since `base`. Edits that only learn are always made, as they
    /// merge in any order.
    fn commit<'a>(&'a self, base: u64, edits: &'a [Edit]) -> BoxFuture<'a, Result<Option<u64>>>;

    /// Gives `take` the contents, and again whenever they change, until it fails. `known` was
    /// given to `take` before, and need not be read again if it is still the latest.
    fn follow<'a>(
        &'a self,
        known: Option<Arc<Stored>>,
        take: &'a (dyn Fn(Arc<Stored>) + Sync),
    ) -> BoxFuture<'a, Result<()>>;
}

impl Edit {
    pub fn only_learns(&self) -> bool {
        matches!(self, Self::Learn(_))
    }
}

impl Stored {
    pub fn apply(&mut self, edit: &Edit) {
        match edit {
            Edit::Put(group) => drop(self.groups.insert(group.name.clone(), Arc::clone(group))),
            Edit::Delete(name) => drop(self.groups.remove(name)),
            Edit::Learn(entry) => self.learned.add(entry.clone()),
            Edit::Forget(entry) => self.learned.remove(entry),
            Edit::Set(name, json) => drop(self.settings.insert(name.clone(), json.clone())),
        }
    }

    /// The edits that make `later` of this. A setting is never taken away, only emptied.
    pub fn edits_to(&self, later: &Self) -> Vec<Edit> {
        let json = |group: &Arc<Group>| sensor_text::text::json_line(group);
        let is_new = |group: &&Arc<Group>| {
            self.groups
                .get(&group.name)
                .is_none_or(|old| !Arc::ptr_eq(old, group) && json(old) != json(group))
        };
        let gone = self.groups.keys().filter(|name| !later.groups.contains_key(*name));
        let mut edits: Vec<_> = gone.cloned().map(Edit::Delete).collect();
        edits.extend(later.groups.values().filter(is_new).cloned().map(Edit::Put));

        edits.extend(
            self.learned.entries().filter(|it| !later.learned.contains(it)).map(Edit::Forget),
        );
        edits.extend(later.learned.beyond(&self.learned).map(Edit::Learn));

        let emptied = self
            .settings
            .keys()
            .filter(|name| !later.settings.contains_key(*name))
            .map(|name| (name, "{}"));
        let settings =
            later.settings.iter().map(|(name, json)| (name, json.as_str())).chain(emptied);
        let settings =
            settings.filter(|(name, json)| self.settings.get(*name).is_none_or(|old| old != json));
        edits.extend(settings.map(|(name, json)| Edit::Set(name.clone(), json.to_owned())));
        edits
    }
}
