//! The applications that each service was seen to use under each rule.

use std::collections::{BTreeMap, BTreeSet};

use super::{Application, Rule};

/// The most applications that one service can teach one rule.
const MAX_PER_RULE: usize = 256;

/// What a lesson is filed under. The rule's behavior and number are no part of it, so what was
/// learned survives turning a monitoring rule into a blocking one.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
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
pub struct Lesson {
    pub topic: Topic,
    pub application: Application,
}

#[derive(Clone, Debug, Default)]
pub struct Learned(BTreeMap<Topic, BTreeSet<Application>>);

impl Learned {
    /// False if the lesson was known, or its rule has learned all that it may.
    pub fn add(&mut self, lesson: Lesson) -> bool {
        let known = self.0.entry(lesson.topic).or_default();
        known.len() < MAX_PER_RULE && known.insert(lesson.application)
    }

    pub fn forget(&mut self, topic: &Topic) {
        self.0.remove(topic);
    }

    pub fn of(&self, service_group: &str, rule: &Rule) -> impl Iterator<Item = &Application> {
        let known = (!self.0.is_empty()).then(|| self.0.get(&Topic::new(service_group, rule)));
        known.flatten().into_iter().flatten()
    }

    pub fn topics(&self) -> impl Iterator<Item = &Topic> {
        self.0.keys()
    }

    /// The service groups that have taught anything.
    pub fn services(&self) -> impl Iterator<Item = &str> {
        self.0.keys().map(|topic| topic.service_group.as_str()).collect::<BTreeSet<_>>().into_iter()
    }
}
