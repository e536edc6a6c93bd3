//! This node's copy of what the API server has, and how far each part of it can be trusted. Nothing
//! here does I/O.

use std::{collections::BTreeSet, sync::Arc};

use sensor_policy::{ClusterLabels, Policy};
use strum::VariantArray;

use super::{object::Object, policies::Policies, profiles::Profiles, watch::News};
use crate::sources::control::{Freshness, FromCluster};

/// A kind of object that the rules depend on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, VariantArray)]
pub enum Feed {
    ClusterPolicies,
    Policies,
    Profiles,
    Namespaces,
    Pods,
}

impl Feed {
    /// The name of its resource.
    pub fn plural(self) -> &'static str {
        match self {
            Self::ClusterPolicies => "clusterfilepolicies",
            Self::Policies => "filepolicies",
            Self::Profiles => "learnedprofiles",
            Self::Namespaces => "namespaces",
            Self::Pods => "pods",
        }
    }

    pub fn part(self) -> Part {
        match self {
            Self::ClusterPolicies | Self::Policies => Part::Policies,
            Self::Profiles => Part::Profiles,
            Self::Namespaces | Self::Pods => Part::Labels,
        }
    }
}

/// What is worked out and saved as one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, VariantArray)]
pub enum Part {
    Policies,
    Profiles,
    Labels,
}

/// No policy is enforced before these are known. Without its profiles, a service in Protect would be
/// denied what it has learned.
const NEEDED: [Feed; 3] = [Feed::ClusterPolicies, Feed::Policies, Feed::Profiles];

#[derive(Default)]
pub struct Mirror {
    pub policies: Policies,
    pub profiles: Profiles,
    pub labels: ClusterLabels,
    /// The feeds that have been listed, by this process or by the one that saved the copy.
    pub known: BTreeSet<Feed>,
    current: BTreeSet<Feed>,
    /// The parts that have changed since the rules were last worked out.
    pub changed: BTreeSet<Part>,
}

impl Mirror {
    pub fn take(&mut self, feed: Feed, news: News<'_>) {
        match &news {
            News::Current => _ = self.current.insert(feed),
            News::Failed(_) => _ = self.current.remove(&feed),
            News::Listed(_) => {
                self.known.insert(feed);
                // The policies may have waited for this list.
                self.changed.extend([feed.part(), Part::Policies]);
            }
            News::Put(_) | News::Deleted(_) => _ = self.changed.insert(feed.part()),
        }
        match (feed.part(), news) {
            (Part::Policies, News::Put(object)) => self.policies.put(object),
            (Part::Policies, News::Deleted(object)) => self.policies.delete(&object),
            (Part::Policies, News::Listed(listed)) => {
                let is_namespaced = feed == Feed::Policies;
                self.policies.retain(|id, uid| {
                    id.namespace.is_some() != is_namespaced || listed.contains_key(uid)
                });
            }
            (Part::Profiles, News::Put(object)) => self.profiles.put(object),
            (Part::Profiles, News::Deleted(object)) => {
                self.profiles.retain(|uid| uid != object.metadata.uid)
            }
            (Part::Profiles, News::Listed(listed)) => {
                self.profiles.retain(|uid| listed.contains_key(uid))
            }
            (_, news) => self.take_labels(feed, news),
        }
    }

    fn take_labels(&mut self, feed: Feed, news: News<'_>) {
        let ClusterLabels { namespaces, pods } = &mut self.labels;
        let labels = |object: Object| Arc::new(object.metadata.labels.unwrap_or_default());
        match (feed, news) {
            (Feed::Pods, News::Put(pod)) => {
                drop(pods.insert(pod.metadata.uid.clone(), labels(pod)))
            }
            (Feed::Pods, News::Deleted(pod)) => drop(pods.remove(&pod.metadata.uid)),
            (Feed::Pods, News::Listed(listed)) => pods.retain(|uid, _| listed.contains_key(uid)),
            (_, News::Put(it)) => drop(namespaces.insert(it.metadata.name.clone(), labels(it))),
            (_, News::Deleted(it)) => drop(namespaces.remove(&it.metadata.name)),
            (_, News::Listed(listed)) => {
                let names: BTreeSet<_> = listed.values().collect();
                namespaces.retain(|name, _| names.contains(name));
            }
            (_, News::Current | News::Failed(_)) => {}
        }
    }

    /// Whether the policies, and what was learned under them, are the latest.
    pub fn has_current_rules(&self) -> bool {
        NEEDED.iter().all(|feed| self.current.contains(feed))
    }

    pub fn has_current_policies(&self) -> bool {
        [Feed::ClusterPolicies, Feed::Policies].iter().all(|feed| self.current.contains(feed))
    }

    pub fn can_enforce(&self) -> bool {
        NEEDED.iter().all(|feed| self.known.contains(feed))
    }

    pub fn freshness(&self) -> Freshness {
        // Without the namespaces, the policies that select by their labels select nothing.
        if !self.can_enforce() || !self.known.contains(&Feed::Namespaces) {
            Freshness::NoPolicyYet
        } else if self.current.len() < Feed::VARIANTS.len() {
            Freshness::Stale
        } else {
            Freshness::Current
        }
    }

    /// Brings `rules` up to date, and gives the parts of it that are now different.
    pub fn update(
        &mut self,
        rules: &mut FromCluster,
        local: &Policy,
        rule_limit: usize,
    ) -> Vec<Part> {
        if self.changed.contains(&Part::Profiles) {
            rules.learned = Arc::new(self.profiles.learned());
            if self.policies.note_learned(&rules.learned) {
                self.changed.insert(Part::Policies);
            }
        }
        let mut parts = Vec::from_iter(std::mem::take(&mut self.changed));
        parts.retain(|part| match part {
            Part::Policies if !self.can_enforce() => false,
            Part::Policies => {
                let in_force = self.policies.count_in_force();
                let groups = self.policies.admit(local, rule_limit);
                let before = std::mem::replace(&mut rules.groups, groups);
                !before.iter().map(Arc::as_ptr).eq(rules.groups.iter().map(Arc::as_ptr))
                    || in_force != self.policies.count_in_force()
            }
            Part::Profiles => true,
            Part::Labels if *rules.labels == self.labels => false,
            Part::Labels => {
                rules.labels = Arc::new(self.labels.clone());
                true
            }
        });
        parts
    }
}
