//! What the cluster's services have learned, and what this node has yet to add. Nothing here does I/O.

use std::collections::{BTreeMap, BTreeSet};

use sensor_policy::{Application, Caller, Filter, Learned, LearnedEntry, Topic, namespace_of};
use sensor_text::text::{json_line, visible};
use serde::{Deserialize, Serialize};

use super::{
    definitions::{LearnedRule, ProfileSpec},
    object::Object,
};

/// The largest profile as JSON. etcd takes 1.5 MiB.
const MAX_BYTES: usize = 512 << 10;
/// Nothing more is learned in a namespace whose profiles have this much. Every node keeps them all.
const MAX_NAMESPACE_BYTES: usize = 1 << 20;
/// The most services whose entries wait for the API server.
const MAX_WAITING: usize = 4096;

/// People edit profiles. What is invalid in one allows nothing.
fn entries(profile: &ProfileSpec) -> impl Iterator<Item = Result<LearnedEntry, String>> {
    profile.rules.iter().flat_map(move |rule| {
        let topic = Topic {
            service_group: profile.service.clone(),
            rule_group: rule.group.clone(),
            filter: Filter::parse(&rule.filter).map_or(rule.filter.clone(), |it| it.canonical()),
            recursive: rule.recursive,
        };
        let bare = rule.applications.iter().map(|it| Application::parse(it).map(Caller::from));
        let callers = bare.chain(rule.callers.iter().map(Caller::try_from));
        callers.map(move |caller| Ok(LearnedEntry { topic: topic.clone(), caller: caller? }))
    })
}

/// About what it takes as JSON, with its metadata.
fn size(profile: &ProfileSpec) -> usize {
    let texts =
        profile.rules.iter().flat_map(|it| it.applications.iter().chain([&it.group, &it.filter]));
    let callers = profile.rules.iter().flat_map(|rule| &rule.callers);
    512 + callers.map(|caller| json_line(caller).len()).sum::<usize>()
        + texts.map(|text| text.len() + 16).sum::<usize>()
}

fn learned_in<'a>(profiles: impl IntoIterator<Item = &'a ProfileSpec>) -> Learned {
    let mut learned = Learned::default();
    profiles.into_iter().flat_map(entries).flatten().for_each(|entry| learned.add(entry));
    learned
}

fn add(profile: &mut ProfileSpec, LearnedEntry { topic, caller }: &LearnedEntry) {
    let is_its_rule = |rule: &&mut LearnedRule| {
        (&rule.group, &rule.filter, rule.recursive)
            == (&topic.rule_group, &topic.filter, topic.recursive)
    };
    let rule = match profile.rules.iter_mut().find(is_its_rule) {
        Some(rule) => rule,
        None => profile.rules.push_mut(LearnedRule {
            group: topic.rule_group.clone(),
            filter: topic.filter.clone(),
            recursive: topic.recursive,
            applications: Vec::new(),
            callers: Vec::new(),
        }),
    };
    if caller.is_bare() {
        rule.applications.push(caller.to_string());
        rule.applications.sort();
    } else {
        rule.callers.push(caller.clone().into());
    }
}

#[derive(Debug, Default, PartialEq)]
pub struct Merged {
    pub has_grown: bool,
    /// The entries that the profile has no room for.
    pub left_out: Vec<LearnedEntry>,
}

/// Adds to `profile` what it lacks of `new`. It takes nothing away, so nodes may merge in any order.
pub fn merge(profile: &mut ProfileSpec, new: &ProfileSpec) -> Merged {
    let mut known = learned_in([&*profile]);
    let mut bytes = json_line(profile).len();
    let mut merged = Merged::default();
    for entry in entries(new).flatten() {
        if known.contains(&entry) {
            continue;
        }
        let more = json_line(&(&entry.topic, &entry.caller)).len();
        if known.wants(&entry) && bytes + more <= MAX_BYTES {
            add(profile, &entry);
            known.add(entry);
            bytes += more;
            merged.has_grown = true;
        } else {
            merged.left_out.push(entry);
        }
    }
    merged
}

/// This is part of the stored format.
#[derive(Default, Serialize, Deserialize)]
pub struct Profiles {
    /// By their uids.
    shared: BTreeMap<String, ProfileSpec>,
    /// What the API server has not shown yet, by service group. It applies on this node already.
    waiting: BTreeMap<String, ProfileSpec>,
    /// The services whose profiles have turned out to be full, until they change.
    #[serde(skip)]
    pub full: BTreeSet<String>,
}

impl Profiles {
    pub fn learned(&self) -> Learned {
        learned_in(self.shared.values().chain(self.waiting.values()))
    }

    pub fn waiting(&self) -> &BTreeMap<String, ProfileSpec> {
        &self.waiting
    }

    /// False if it was known, or there is no room for it.
    pub fn learn(&mut self, entry: &LearnedEntry) -> bool {
        let service = &entry.topic.service_group;
        let profiles = self.shared.values().chain(self.waiting.get(service));
        if !learned_in(profiles.filter(|it| it.service == *service)).wants(entry) {
            return false;
        }
        let all = self.shared.values().chain(self.waiting.values());
        let beside = all.filter(|it| namespace_of(&it.service) == namespace_of(service));
        if self.full.contains(service)
            || beside.map(size).sum::<usize>() > MAX_NAMESPACE_BYTES
            || (self.waiting.len() >= MAX_WAITING && !self.waiting.contains_key(service))
        {
            tracing::warn!(group = service, "not learned: the LearnedProfiles have no room for it");
            return false;
        }
        let empty = || ProfileSpec { service: service.clone(), rules: Vec::new() };
        add(self.waiting.entry(service.clone()).or_insert_with(empty), entry);
        true
    }

    /// Keeps only those of a service's waiting entries that `keep` accepts.
    pub fn keep_waiting(&mut self, service: &str, keep: impl Fn(&LearnedEntry) -> bool) {
        let Some(before) = self.waiting.remove(service) else { return };
        let mut kept = ProfileSpec { service: service.to_owned(), rules: Vec::new() };
        entries(&before).flatten().filter(keep).for_each(|entry| add(&mut kept, &entry));
        if !kept.rules.is_empty() {
            self.waiting.insert(service.to_owned(), kept);
        }
    }

    pub fn put(&mut self, object: Object) {
        let profile = serde_json::from_str::<ProfileSpec>(object.spec_text());
        let metadata = object.metadata;
        let namespace = metadata.namespace.unwrap_or_default();
        let warn = |cause: &str| {
            tracing::warn!(
                "ignored in LearnedProfile {namespace}/{}: {}",
                metadata.name,
                visible(cause)
            )
        };
        self.shared.remove(&metadata.uid);
        match profile {
            Err(error) => warn(&error.to_string()),
            Ok(profile) if namespace_of(&profile.service) != Some(&namespace) => {
                warn(&format!("`{}`, which is no service of this namespace", profile.service))
            }
            Ok(profile) => {
                if let Some(cause) = entries(&profile).find_map(Result::err) {
                    warn(&cause);
                }
                self.full.remove(&profile.service);
                let shown = learned_in([&profile]);
                self.keep_waiting(&profile.service, |entry| !shown.contains(entry));
                self.shared.insert(metadata.uid, profile);
            }
        }
    }

    pub fn retain(&mut self, keep: impl Fn(&str) -> bool) {
        self.shared.retain(|uid, _| keep(uid));
        self.full.clear();
    }
}
