//! All that may be containers, and which of them lies inside which.

#![forbid(clippy::disallowed_methods)]

use std::{collections::HashMap, time::Instant};

use sensor_engines::Claim;
use sensor_kernel::cgroupfs::{Cgroup, CgroupId};

use super::{
    candidate::{Candidate, Site},
    lifecycle::{Cause, Phase},
};
use crate::workload::Doubt;

/// A container can make any number of cgroups, and name them as it likes.
const MAX_INSIDE_ONE: usize = 256;

#[derive(Default)]
pub struct Candidates {
    by_key: HashMap<CgroupId, Candidate>,
    /// How many have had no cgroup whose id could serve as their key.
    keys_made: u64,
}

impl Candidates {
    pub fn get(&self, key: CgroupId) -> Option<&Candidate> {
        self.by_key.get(&key)
    }

    pub fn get_mut(&mut self, key: CgroupId) -> Option<&mut Candidate> {
        self.by_key.get_mut(&key)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Candidate> {
        self.by_key.values()
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut Candidate> {
        self.by_key.values_mut()
    }

    pub fn keys_where(&self, matches: impl Fn(&Candidate) -> bool) -> Vec<CgroupId> {
        self.by_key
            .iter()
            .filter(|(_, candidate)| matches(candidate))
            .map(|(key, _)| *key)
            .collect()
    }

    pub fn knows(&self, id: &str) -> bool {
        self.iter().any(|candidate| candidate.claim.id == id)
    }

    /// Gives its key, unless it is known already or is one too many.
    pub fn add(&mut self, site: Site, claim: Claim, now: Instant) -> Option<CgroupId> {
        let key = match &site {
            Site::Cgroup(cgroup) if self.by_key.contains_key(&cgroup.id) => return None,
            Site::Cgroup(cgroup) if self.is_one_too_many(cgroup, &claim) => return None,
            Site::Cgroup(cgroup) => cgroup.id,
            Site::Version1(_) | Site::Listing => {
                self.keys_made += 1;
                // The kernel counts its ids up from one.
                CgroupId(u64::MAX - self.keys_made)
            }
        };
        self.by_key.insert(key, Candidate::new(site, claim, now));
        Some(key)
    }

    pub fn remove(&mut self, key: CgroupId) -> Option<Candidate> {
        self.by_key.remove(&key)
    }

    fn is_one_too_many(&self, cgroup: &Cgroup, claim: &Claim) -> bool {
        self.container_around(cgroup).is_some_and(|outer| {
            let inside = outer.cgroup().map_or(0, |outer| self.keys_inside(outer).len());
            // A runtime may repeat a container's own path under it.
            outer.claim.id == claim.id || inside >= MAX_INSIDE_ONE
        })
    }

    fn around<'a>(&'a self, inner: &Cgroup) -> impl Iterator<Item = &'a Candidate> {
        self.iter().filter(move |outer| outer.cgroup().is_some_and(|outer| inner.is_under(outer)))
    }

    pub fn keys_inside(&self, outer: &Cgroup) -> Vec<CgroupId> {
        self.keys_where(|inner| inner.cgroup().is_some_and(|inner| inner.is_under(outer)))
    }

    fn container_around(&self, inner: &Cgroup) -> Option<&Candidate> {
        self.around(inner).find(|outer| match outer.phase {
            Phase::Enclosed => false,
            Phase::Unguarded(Cause::NoAnswer) => outer.claim.has_id(),
            phase => !phase.lacks_owner(),
        })
    }

    /// Why a candidate must not be taken for the container that it is named after. Of two cgroups
    /// with one id, the older is the container's own.
    pub fn doubt_about(&self, candidate: &Candidate) -> Option<Doubt> {
        let cgroup = candidate.cgroup()?;
        if let Some(outer) = self.container_around(cgroup) {
            return Some(Doubt::Inside(outer.claim.id.clone()));
        }
        let is_older_twin = |other: &Candidate| {
            other.claim == candidate.claim
                && other.run.occupied_since.is_some()
                && other.phase != Phase::Enclosed
                && other.cgroup().is_some_and(|it| it.id < cgroup.id && it.path != cgroup.path)
        };
        self.iter().any(is_older_twin).then_some(Doubt::Twin)
    }

    /// The engines are asked about a cgroup only once they have answered about those around it.
    pub fn may_ask_about(&self, candidate: &Candidate) -> bool {
        let is_open = |outer: &Candidate| {
            outer.claim.has_id() && outer.wants_answer() && !outer.inquiry.has_answer()
        };
        candidate.cgroup().is_none_or(|cgroup| !self.around(cgroup).any(is_open))
    }
}
