//! What the cluster's services have learned, and what this node has yet to add. Nothing here does I/O.

use std::collections::{BTreeMap, BTreeSet};

use sensor_policy::{
    Application, Caller, CallerSpec, Filter, Learned, LearnedEntry, Topic, namespace_of,
};
use sensor_text::text::{json_line, visible};
use serde::{Deserialize, Serialize};

use super::{
    definitions::{LearnedRule, ProfileEntry, ProfileSpec},
    object::Object,
};

/// The largest profile as JSON. etcd takes 1.5 MiB.
const MAX_BYTES: usize = 512 << 10;
/// Nothing more is learned in a namespace whose profiles have this much. Every node keeps them all.
const MAX_NAMESPACE_BYTES: usize = 1 << 20;
/// The most services whose entries wait for the API server.
const MAX_WAITING: usize = 4096;

fn topic_of(service: &str, rule: &LearnedRule) -> Topic {
    Topic {
        service_group: service.to_owned(),
        rule_group: rule.group.clone(),
        filter: Filter::key_of(&rule.filter),
        recursive: rule.recursive,
    }
}

/// People edit profiles. What is invalid in one allows nothing.
fn entries(profile: &ProfileSpec) -> impl Iterator<Item = Result<LearnedEntry, String>> {
    profile.rules.iter().flat_map(move |rule| {
        let topic = topic_of(&profile.service, rule);
        let bare = rule.applications.iter().map(|it| Application::parse(it).map(Caller::from));
        let callers = bare.chain(rule.callers.iter().map(Caller::try_from));
        let taught =
            rule.entries.iter().map(|it| (Caller::try_from(&it.caller), Some(it.teaching.clone())));
        let all = callers.map(|caller| (caller, None)).chain(taught);
        all.map(move |(caller, teaching)| {
            Ok(LearnedEntry { topic: topic.clone(), caller: caller?, teaching })
        })
    })
}

/// About what it takes as JSON, with its metadata.
fn size(profile: &ProfileSpec) -> usize {
    512 + json_line(profile).len()
}

fn learned_in<'a>(profiles: impl IntoIterator<Item = &'a ProfileSpec>) -> Learned {
    let mut learned = Learned::default();
    profiles.into_iter().flat_map(entries).flatten().for_each(|entry| learned.add(entry));
    learned
}

/// Takes an entry out, in whatever state it is. What a person has written beside it stays as it is.
pub fn remove(profile: &mut ProfileSpec, entry: &LearnedEntry) {
    let is_another = |spec: &CallerSpec| Caller::try_from(spec).as_ref() != Ok(&entry.caller);
    let service = profile.service.clone();
    for rule in profile.rules.iter_mut().filter(|rule| topic_of(&service, rule) == entry.topic) {
        rule.entries.retain(|it| is_another(&it.caller));
        rule.callers.retain(is_another);
        rule.applications.retain(|it| {
            is_another(&CallerSpec { application: it.clone(), ..CallerSpec::default() })
        });
    }
    profile.rules.retain(|it| it.entries.len() + it.callers.len() + it.applications.len() > 0);
}

/// Adds an entry, in the place of the same one in an earlier state.
pub fn add(profile: &mut ProfileSpec, entry: &LearnedEntry) {
    remove(profile, entry);
    let LearnedEntry { topic, caller, teaching } = entry;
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
            entries: Vec::new(),
            applications: Vec::new(),
            callers: Vec::new(),
        }),
    };
    if let Some(teaching) = teaching {
        rule.entries
            .push(ProfileEntry { caller: caller.clone().into(), teaching: teaching.clone() });
    } else if caller.is_plain() {
        rule.applications.push(caller.to_string());
        rule.applications.sort();
    } else {
        rule.callers.push(caller.clone().into());
    }
}

/// Adds to `profile` what it lacks of `new`. It takes nothing away, so nodes may merge in any order.
/// Gives the entries that the profile has no room for.
pub fn merge(profile: &mut ProfileSpec, new: &ProfileSpec) -> Vec<LearnedEntry> {
    let mut known = learned_in([&*profile]);
    let mut bytes = json_line(profile).len();
    let mut left_out = Vec::new();
    for entry in entries(new).flatten() {
        if known.contains(&entry) {
            continue;
        }
        let more = json_line(&(&entry.topic, &entry.caller, &entry.teaching)).len();
        if known.lists(&entry) || (known.wants(&entry) && bytes + more <= MAX_BYTES) {
            add(profile, &entry);
            known.add(entry);
            bytes += more;
        } else {
            left_out.push(entry);
        }
    }
    left_out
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
        let known = learned_in(profiles.filter(|it| it.service == *service));
        if !known.wants(entry) {
            return false;
        }
        let all = self.shared.values().chain(self.waiting.values());
        let beside = all.filter(|it| namespace_of(&it.service) == namespace_of(service));
        let is_full = self.full.contains(service)
            || beside.map(size).sum::<usize>() > MAX_NAMESPACE_BYTES
            || (self.waiting.len() >= MAX_WAITING && !self.waiting.contains_key(service));
        if is_full && !known.lists(entry) {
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
