//! All of a cluster's policies, and the groups that they put in force. Nothing here does I/O.

use std::{collections::BTreeMap, sync::Arc};

use sensor_policy::{Candidate, Group, Learned, LearnedEntry, Policy, ResourceId};
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use super::{
    object::Object,
    resource::{Resource, Version},
};

/// With more changes than this at once, the log gets only their number.
const MAX_LOGGED: usize = 20;

/// A policy in force, as the state directory keeps it. This is part of the stored format.
#[derive(Serialize, Deserialize)]
struct Saved<'a> {
    namespace: Option<String>,
    name: String,
    uid: String,
    created: String,
    generation: i64,
    #[serde(borrow)]
    spec: &'a RawValue,
}

#[derive(Default)]
pub struct Policies {
    resources: BTreeMap<ResourceId, Resource>,
    /// The learned entries that a policy in Protect warns of.
    open_to_exec_sessions: Vec<LearnedEntry>,
}

fn id_of(object: &Object) -> ResourceId {
    ResourceId { namespace: object.metadata.namespace.clone(), name: object.metadata.name.clone() }
}

fn group_of(version: &Arc<Version>) -> &Arc<Group> {
    &version.checked.group
}

impl Policies {
    /// A policy that this release refuses is left out, so that it cannot keep the sensor from starting.
    pub fn from_json(json: &str) -> serde_json::Result<Self> {
        let restore = |Saved { namespace, name, uid, created, generation, spec }| {
            let id = ResourceId { namespace, name };
            match Version::accepted(&id, generation, spec.get()) {
                Ok(version) => Some((id, Resource::restored(uid, created, version))),
                Err(errors) => {
                    tracing::error!("the saved {id} is not in force: {errors}");
                    None
                }
            }
        };
        let saved: Vec<Saved<'_>> = serde_json::from_str(json)?;
        Ok(Self { resources: saved.into_iter().filter_map(restore).collect(), ..Self::default() })
    }

    /// True if the statuses may have to change.
    pub fn note_learned(&mut self, learned: &Learned) -> bool {
        let open = Vec::from_iter(learned.entries().filter(LearnedEntry::is_open_to_exec_sessions));
        std::mem::replace(&mut self.open_to_exec_sessions, open) != self.open_to_exec_sessions
    }

    pub fn count_in_force(&self) -> usize {
        self.resources.values().filter(|resource| resource.in_force.is_some()).count()
    }

    /// Each spec is kept byte for byte, as its size has a limit.
    pub fn to_json(&self) -> serde_json::Result<String> {
        let saved = self.resources.iter().filter_map(|(id, resource)| {
            let version = resource.in_force.as_ref()?;
            Some(Saved {
                namespace: id.namespace.clone(),
                name: id.name.clone(),
                uid: resource.uid.clone(),
                created: resource.created.clone(),
                generation: version.generation,
                spec: &version.spec,
            })
        });
        serde_json::to_string(&saved.collect::<Vec<_>>())
    }

    pub fn all(&self) -> &BTreeMap<ResourceId, Resource> {
        &self.resources
    }

    pub fn put(&mut self, object: Object) {
        let id = id_of(&object);
        let resource = Resource::read(&id, object, self.resources.remove(&id));
        self.resources.insert(id, resource);
    }

    pub fn delete(&mut self, object: &Object) {
        let id = id_of(object);
        if self.resources.remove(&id).is_some() {
            tracing::info!("{id} is deleted");
        }
    }

    pub fn retain(&mut self, keep: impl Fn(&ResourceId, &str) -> bool) {
        self.resources.retain(|id, resource| keep(id, &resource.uid));
    }

    /// Decides which versions are in force, and gives their groups, the cluster's first.
    ///
    /// Last come those that only another's name or number keeps out. `control` leaves them out while
    /// that is so, and so a rule that moves from a file to a resource is never out of force.
    pub fn admit(&mut self, local: &Policy, rule_limit: usize) -> Vec<Arc<Group>> {
        let mut resources: Vec<_> = self.resources.iter_mut().collect();
        resources.sort_by(|(a, one), (b, other)| {
            (&a.namespace, &one.created).cmp(&(&b.namespace, &other.created))
        });
        let candidates = resources.iter().map(|(id, resource)| Candidate {
            namespace: id.namespace.as_deref(),
            latest: resource.latest.as_ref().ok().map(group_of),
            incumbent: resource.incumbent().map(group_of),
        });
        let admissions = sensor_policy::admit(local, rule_limit, &candidates.collect::<Vec<_>>());

        let mut groups = Vec::new();
        let mut in_reserve = Vec::new();
        let mut changed = Vec::new();
        for ((id, resource), admission) in resources.into_iter().zip(admissions) {
            let is_it = |it: &&Arc<Version>| {
                admission.in_force.as_ref().is_some_and(|group| Arc::ptr_eq(group, group_of(it)))
            };
            let in_force = resource.latest.iter().chain(resource.incumbent()).find(is_it).cloned();
            if in_force.is_none()
                && admission.refusal.as_ref().is_some_and(|it| !it.is_over_limit())
            {
                in_reserve.extend(resource.latest.iter().map(group_of).cloned());
            }
            let before = std::mem::take(&mut resource.finding);
            resource.settle(in_force, admission.refusal, local, &self.open_to_exec_sessions);
            groups.extend(admission.in_force);
            if resource.finding != before {
                changed.push((id, &resource.finding));
            }
        }
        if changed.len() > MAX_LOGGED {
            let refused = changed.iter().filter(|(_, finding)| !finding.is_accepted).count();
            tracing::info!(refused, "read {} policies of the cluster", changed.len());
        } else {
            for (id, finding) in changed {
                tracing::info!(
                    generation = finding.observed_generation,
                    "{id}: {}",
                    finding.message
                );
            }
        }
        groups.append(&mut in_reserve);
        groups
    }
}
