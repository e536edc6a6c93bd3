//! What the engines say is running. A container in gVisor's or Kata's sandbox may have no process in
//! any cgroup of its own, and then only its engine's list tells of it.

use std::{
    collections::{HashMap, HashSet},
    path::PathBuf,
};

use crate::workload::{Claim, engine::Listing};

#[derive(Default)]
pub struct Listings {
    /// The ids in each engine's last list.
    last: HashMap<PathBuf, HashSet<String>>,
    /// Containers that we have seen end, and that their engine may still list.
    ended: HashSet<String>,
}

#[derive(Debug, Default, PartialEq)]
pub struct News {
    /// Those in this list and in the one before. One list alone may be from an earlier run.
    pub running: Vec<Claim>,
    /// The ids of those that have left the list.
    pub gone: Vec<String>,
}

impl Listings {
    pub fn take(&mut self, Listing { socket, running }: Listing) -> News {
        let now: HashSet<_> = running.iter().map(|claim| claim.id.clone()).collect();
        let before = self.last.remove(&socket).unwrap_or_default();
        let gone = before.difference(&now).cloned().collect();
        self.last.insert(socket, now);
        self.ended.retain(|id| self.last.values().any(|listed| listed.contains(id)));
        let is_sure = |claim: &Claim| before.contains(&claim.id) && !self.ended.contains(&claim.id);
        News { running: running.into_iter().filter(is_sure).collect(), gone }
    }

    pub fn note_end(&mut self, id: &str) {
        if !self.last.is_empty() {
            self.ended.insert(id.to_owned());
        }
    }

    /// A container of this id has a cgroup again.
    pub fn note_new_run(&mut self, id: &str) {
        self.ended.remove(id);
        for listed in self.last.values_mut() {
            listed.remove(id);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The ids that are surely running, and those that have gone.
    fn take(listings: &mut Listings, ids: &str) -> [String; 2] {
        let running = ids.chars().map(|id| Claim { id: id.into(), ..Claim::default() }).collect();
        let news = listings.take(Listing { socket: "engine".into(), running });
        [news.running.into_iter().map(|claim| claim.id).collect(), news.gone.concat()]
    }

    #[test]
    fn a_container_runs_once_it_is_listed_twice_in_one_run() {
        let mut listings = Listings::default();
        assert_eq!(take(&mut listings, "ab"), ["", ""]);
        assert_eq!(take(&mut listings, "ac"), ["a", "b"]);
        listings.note_end("a");
        assert_eq!(take(&mut listings, "ac"), ["c", ""], "its engine lags");
        listings.note_new_run("a");
        assert_eq!(take(&mut listings, "ac"), ["c", ""], "that may still be its last run");
        assert_eq!(take(&mut listings, "a"), ["a", "c"]);
    }
}
