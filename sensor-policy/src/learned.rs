//! The programs that each service was seen to use under each rule.

use std::collections::{BTreeMap, BTreeSet};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use sha2::{Digest as _, Sha256};

use crate::{Caller, ProcessOrigin, Rule};

/// The most entries that one service can teach one rule.
pub const MAX_PER_RULE: usize = 256;

/// The service and the rule that a learned entry belongs to. The rule's behavior and number are no part of it, so what was
/// learned survives turning a monitoring rule into a blocking one.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Topic {
    pub service_group: String,
    pub rule_group: String,
    /// The filter's [key](crate::Filter::key).
    pub filter: String,
    pub recursive: bool,
}

impl Topic {
    pub fn new(service_group: &str, rule: &Rule) -> Self {
        Self {
            service_group: service_group.to_owned(),
            rule_group: rule.group.clone().unwrap_or_default(),
            filter: rule.filter.key(),
            recursive: rule.recursive,
        }
    }

    /// The topics whose entries are this rule's. A rule keeps its entries when it becomes recursive or stops
    /// being so, as a change of its behavior may do that.
    pub fn all_of(service_group: &str, rule: &Rule) -> impl Iterator<Item = Self> + use<> {
        let own = Self::new(service_group, rule);
        let other = (!rule.has_twin).then(|| Self { recursive: !own.recursive, ..own.clone() });
        [own].into_iter().chain(other)
    }
}

/// How far an entry is trusted in Protect. It only ever moves on, so nodes can merge in any order.
#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    Serialize,
    Deserialize,
    JsonSchema,
    utoipa::ToSchema,
)]
#[serde(rename_all = "snake_case")]
pub enum Approval {
    // The variants have plain comments, as doc comments would give a schema that Kubernetes refuses.
    // It counts for the containers that went to Protect after it was learned.
    Learned,
    // It was learned while the service had a container in Protect.
    Waiting,
    // A person has approved it, or has promoted the container that taught it.
    Approved,
}

/// When and where an entry was learned. This is part of the stored formats.
#[derive(
    Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, JsonSchema,
)]
pub struct Teaching {
    /// learned counts for the containers that go to Protect later. waiting was learned while the service
    /// had a container in Protect, and opens none of those. approved counts everywhere.
    pub state: Approval,
    /// When it was learned.
    #[schemars(with = "String", extend("format" = "date-time"))]
    pub at: jiff::Timestamp,
    /// The node that has learned it.
    pub node: String,
    /// The name of the container that has taught it, after its pod's if it has one.
    pub workload: String,
    /// That container's id.
    pub workload_id: String,
}

impl Teaching {
    /// Whether its entry needs a person's approval, in a service that has been in Protect since this time.
    pub fn waits(&self, protected_since: Option<jiff::Timestamp>) -> bool {
        match self.state {
            Approval::Learned => protected_since.is_some_and(|since| self.at > since),
            Approval::Waiting => true,
            Approval::Approved => false,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct LearnedEntry {
    pub topic: Topic,
    pub caller: Caller,
    /// `None` for an undated entry: one that 0.1.0 has learned, or that a person has put in a profile.
    pub teaching: Option<Teaching>,
}

impl LearnedEntry {
    /// What people call it by. It is the same on every node.
    pub fn id(&self) -> String {
        let identity = sensor_text::text::json_line(&(&self.topic, &self.caller));
        format!("{:.12}", hex::encode(Sha256::digest(identity)))
    }

    /// Whether it lets in every exec session of the containers in Protect, though no person has approved it.
    pub fn is_open_to_exec_sessions(&self) -> bool {
        self.teaching.as_ref().is_some_and(|teaching| teaching.state == Approval::Learned)
            && self.caller.origin != Some(ProcessOrigin::Entrypoint)
    }

    pub fn in_state(&self, state: Approval) -> Self {
        let teaching = self.teaching.clone().map(|teaching| Teaching { state, ..teaching });
        Self { teaching, ..self.clone() }
    }
}

/// Of two teachings of one entry, the greater is kept. An undated entry is as good as an approved one.
fn rank(teaching: &Option<Teaching>) -> impl Ord {
    (teaching.is_none(), teaching.as_ref())
}

fn state(teaching: &Option<Teaching>) -> Approval {
    teaching.as_ref().map_or(Approval::Approved, |teaching| teaching.state)
}

#[derive(Clone, Debug, Default)]
pub struct Learned(BTreeMap<Topic, BTreeMap<Caller, Option<Teaching>>>);

impl Learned {
    fn teaching_of(&self, entry: &LearnedEntry) -> Option<&Option<Teaching>> {
        self.0.get(&entry.topic)?.get(&entry.caller)
    }

    /// False if the entry is known, or its rule has learned all that it may.
    pub fn wants(&self, entry: &LearnedEntry) -> bool {
        let has_room = || self.0.get(&entry.topic).is_none_or(|known| known.len() < MAX_PER_RULE);
        !self.contains(entry) && (self.lists(entry) || has_room())
    }

    /// There is no limit here, so that nodes which get entries in different orders end up the same.
    pub fn add(&mut self, LearnedEntry { topic, caller, teaching }: LearnedEntry) {
        let known = self.0.entry(topic).or_default().entry(caller).or_insert(teaching.clone());
        if rank(&teaching) > rank(known) {
            *known = teaching;
        }
    }

    /// Whether it has the entry, in any state.
    pub fn lists(&self, entry: &LearnedEntry) -> bool {
        self.teaching_of(entry).is_some()
    }

    /// Whether it has the entry, in this state or a later one.
    pub fn contains(&self, entry: &LearnedEntry) -> bool {
        self.teaching_of(entry).is_some_and(|known| state(known) >= state(&entry.teaching))
    }

    /// Adds all that `other` has.
    pub fn unite(&mut self, other: &Self) {
        other.entries().for_each(|entry| self.add(entry));
    }

    pub fn remove(&mut self, LearnedEntry { topic, caller, .. }: &LearnedEntry) {
        if self.0.get_mut(topic).is_some_and(|it| it.remove(caller).is_some() && it.is_empty()) {
            self.0.remove(topic);
        }
    }

    /// In order.
    pub fn entries(&self) -> impl Iterator<Item = LearnedEntry> {
        self.entries_where(|_, _| true)
    }

    pub fn entries_where(
        &self,
        is_wanted: impl Fn(&Topic, Option<&Teaching>) -> bool,
    ) -> impl Iterator<Item = LearnedEntry> {
        let all = self.0.iter().flat_map(|(topic, known)| known.iter().map(move |it| (topic, it)));
        all.filter(move |(topic, (_, teaching))| is_wanted(topic, teaching.as_ref())).map(
            |(topic, (caller, teaching))| LearnedEntry {
                topic: topic.clone(),
                caller: caller.clone(),
                teaching: teaching.clone(),
            },
        )
    }

    /// The entries that `other` lacks, or has with another teaching.
    pub fn beyond<'a>(&'a self, other: &'a Self) -> impl Iterator<Item = LearnedEntry> {
        self.entries().filter(|entry| other.teaching_of(entry) != Some(&entry.teaching))
    }

    /// What a service has taught a rule, as far as the rule's `learn` accepts it.
    pub fn of(
        &self,
        service_group: &str,
        rule: &Rule,
    ) -> impl Iterator<Item = (&Caller, Option<&Teaching>)> {
        let has_any = !self.0.is_empty();
        let topics = has_any.then(|| Topic::all_of(service_group, rule)).into_iter().flatten();
        let known = topics.filter_map(|topic| self.0.get(&topic)).flatten();
        let known = known.map(|(caller, teaching)| (caller, teaching.as_ref()));
        known.filter(|(caller, teaching)| rule.accepts_learned(caller, *teaching))
    }

    /// The same, without the entries that wait for approval.
    pub fn in_force(&self, service_group: &str, rule: &Rule) -> impl Iterator<Item = &Caller> {
        let waits = |teaching: Option<&Teaching>| teaching.is_some_and(|it| it.waits(None));
        self.of(service_group, rule).filter(move |(_, it)| !waits(*it)).map(|(caller, _)| caller)
    }

    /// The service groups that have taught anything.
    pub fn services(&self) -> impl Iterator<Item = &str> {
        self.0.keys().map(|topic| topic.service_group.as_str()).collect::<BTreeSet<_>>().into_iter()
    }
}
