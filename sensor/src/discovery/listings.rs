//! What the engines say is running. A container in gVisor's or Kata's sandbox may have no process in
//! any cgroup of its own, and then only its engine's list tells of it.

#![forbid(clippy::disallowed_methods)]

use std::{
    collections::{HashMap, HashSet},
    path::PathBuf,
    time::{Duration, Instant},
};

use sensor_engines::{Claim, Listing};

/// How long an engine may go on listing a container that has ended. One that it lists for longer has
/// only left its cgroup.
const LAG: Duration = Duration::from_secs(30);

#[derive(Default)]
pub struct Listings {
    /// Each engine's last list.
    last: HashMap<PathBuf, HashSet<Claim>>,
    /// When we have seen each of the latest containers end.
    ended: HashMap<String, Instant>,
}

pub struct News {
    /// Those in this list and in the one before. One list alone may be from an earlier run.
    pub running: Vec<Claim>,
    /// Those that have left the list.
    pub gone: Vec<Claim>,
}

impl Listings {
    pub fn take(&mut self, Listing { socket, running }: Listing, now: Instant) -> News {
        let listed: HashSet<_> = running.iter().cloned().collect();
        let before = self.last.remove(&socket).unwrap_or_default();
        let gone = before.difference(&listed).cloned().collect();
        self.last.insert(socket, listed);
        self.forget_old_ends(now);
        let is_sure = |claim: &Claim| before.contains(claim) && !self.ended.contains_key(&claim.id);
        News { running: running.into_iter().filter(is_sure).collect(), gone }
    }

    fn forget_old_ends(&mut self, now: Instant) {
        self.ended.retain(|_, at| now < *at + LAG);
    }

    pub fn note_end(&mut self, id: &str, now: Instant) {
        self.forget_old_ends(now);
        self.ended.insert(id.to_owned(), now);
    }

    /// A container of this id has a cgroup again.
    pub fn note_new_run(&mut self, id: &str) {
        self.ended.remove(id);
        for listed in self.last.values_mut() {
            listed.retain(|claim| claim.id != id);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The ids that are surely running, and those that have gone.
    fn take(listings: &mut Listings, ids: &str, now: Instant) -> [String; 2] {
        let running = ids.chars().map(|id| Claim { id: id.into(), ..Claim::default() }).collect();
        let news = listings.take(Listing { socket: "engine".into(), running }, now);
        [news.running, news.gone].map(|list| list.into_iter().map(|claim| claim.id).collect())
    }

    #[test]
    fn a_container_runs_once_it_is_listed_twice_in_one_run() {
        let mut listings = Listings::default();
        let now = testbed::some_instant();
        assert_eq!(take(&mut listings, "ab", now), ["", ""]);
        assert_eq!(take(&mut listings, "ac", now), ["a", "b"]);
        listings.note_end("a", now);
        assert_eq!(take(&mut listings, "ac", now), ["c", ""], "its engine lags");
        listings.note_new_run("a");
        assert_eq!(take(&mut listings, "ac", now), ["c", ""], "that may still be its last run");
        assert_eq!(take(&mut listings, "a", now), ["a", "c"]);
    }

    #[test]
    fn an_end_counts_for_a_while_whether_or_not_the_container_was_listed() {
        let mut listings = Listings::default();
        let now = testbed::some_instant();
        listings.note_end("a", now);
        for ids in ["", "a", "a"] {
            assert_eq!(take(&mut listings, ids, now), ["", ""]);
        }
        assert_eq!(take(&mut listings, "a", now + LAG), ["a", ""]);
    }
}
