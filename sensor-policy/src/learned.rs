//! The applications that each service was seen to use under each rule.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use crate::{Behavior, Caller, Learn, Rule};

/// The most applications that one service can teach one rule.
pub const MAX_PER_RULE: usize = 256;

/// The service and the rule that a learned entry belongs to. The rule's behavior and number are no part of it, so what was
/// learned survives turning a monitoring rule into a blocking one.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Topic {
    pub service_group: String,
    pub rule_group: String,
    /// In its canonical spelling.
    pub filter: String,
    pub recursive: bool,
}

impl Topic {
    pub fn new(service_group: &str, rule: &Rule) -> Self {
        Self {
            service_group: service_group.to_owned(),
            rule_group: rule.group.clone().unwrap_or_default(),
            filter: rule.filter.canonical(),
            recursive: rule.recursive,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct LearnedEntry {
    pub topic: Topic,
    pub caller: Caller,
}

#[derive(Clone, Debug, Default)]
pub struct Learned(BTreeMap<Topic, BTreeSet<Caller>>);

impl Learned {
    /// False if the entry is known, or its rule has learned all that it may.
    pub fn wants(&self, LearnedEntry { topic, caller }: &LearnedEntry) -> bool {
        self.0.get(topic).is_none_or(|known| known.len() < MAX_PER_RULE && !known.contains(caller))
    }

    /// There is no limit here, so that nodes which get entries in different orders end up the same.
    pub fn add(&mut self, entry: LearnedEntry) {
        self.0.entry(entry.topic).or_default().insert(entry.caller);
    }

    pub fn contains(&self, LearnedEntry { topic, caller }: &LearnedEntry) -> bool {
        self.0.get(topic).is_some_and(|known| known.contains(caller))
    }

    /// Adds all that `other` has.
    pub fn unite(&mut self, other: &Self) {
        for (topic, applications) in &other.0 {
            self.0.entry(topic.clone()).or_default().extend(applications.iter().cloned());
        }
    }

    pub fn remove(&mut self, LearnedEntry { topic, caller }: &LearnedEntry) {
        if self.0.get_mut(topic).is_some_and(|known| known.remove(caller) && known.is_empty()) {
            self.forget(topic);
        }
    }

    /// The entries that `other` lacks, in order.
    pub fn beyond<'a>(&'a self, other: &'a Self) -> impl Iterator<Item = LearnedEntry> {
        self.0.iter().flat_map(move |(topic, applications)| {
            let theirs = other.0.get(topic);
            let new = applications
                .iter()
                .filter(move |it| theirs.is_none_or(|theirs| !theirs.contains(it)));
            new.map(|caller| LearnedEntry { topic: topic.clone(), caller: caller.clone() })
        })
    }

    pub fn forget(&mut self, topic: &Topic) {
        self.0.remove(topic);
    }

    /// Under `learn: callers`, the bare applications that were learned before do not count. Nor does
    /// `block_drift` gain what another rule with its filter has learned.
    pub fn of(&self, service_group: &str, rule: &Rule) -> impl Iterator<Item = &Caller> {
        let takes_bare = rule.learn == Learn::Applications;
        let known = (!self.0.is_empty()
            && rule.behavior != Behavior::BlockDrift
            && rule.learn != Learn::Nothing)
            .then(|| self.0.get(&Topic::new(service_group, rule)));
        known.flatten().into_iter().flatten().filter(move |it| takes_bare || !it.is_bare())
    }

    pub fn topics(&self) -> impl Iterator<Item = &Topic> {
        self.0.keys()
    }

    /// The service groups that have taught anything.
    pub fn services(&self) -> impl Iterator<Item = &str> {
        self.0.keys().map(|topic| topic.service_group.as_str()).collect::<BTreeSet<_>>().into_iter()
    }
}
