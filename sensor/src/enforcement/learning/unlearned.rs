//! What Discover has seen and could not learn. Protect will deny it.

#![forbid(clippy::disallowed_methods)]

use std::{collections::BTreeMap, path::Path};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

const MAX_PER_SERVICE: usize = 64;
const MAX_SERVICES: usize = 256;
/// A use that is not seen again is forgotten after this many seconds.
const KEPT: i64 = 30 * 24 * 3600;
/// The time of a use is renewed only this often, in seconds, as each renewal is written to disk.
const STEP: i64 = 3600;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, utoipa::ToSchema)]
pub struct UnlearnedUse {
    pub service_group: String,
    pub rule_number: u32,
    pub rule_filter: String,
    /// The program that has used the rule's files. Under `block_drift`, the new one that was run.
    pub program: String,
    pub reason: String,
    /// In Unix seconds, to the hour.
    pub last_seen: i64,
}

/// By service group, the oldest first.
#[derive(Default)]
pub struct Unlearned(Mutex<BTreeMap<String, Vec<UnlearnedUse>>>);

impl Unlearned {
    /// A file that is missing or damaged has none.
    pub fn read(path: &Path) -> Self {
        let unlearned = Self::default();
        let stored = serde_json::from_slice::<Vec<_>>(&std::fs::read(path).unwrap_or_default());
        stored.into_iter().flatten().for_each(|it| _ = unlearned.add(it));
        unlearned
    }

    /// True if it is news.
    pub fn add(&self, new: UnlearnedUse) -> bool {
        let mut services = self.0.lock();
        let uses = services.entry(new.service_group.clone()).or_default();
        let is_same = |it: &&mut UnlearnedUse| {
            (it.rule_number, &it.program) == (new.rule_number, &new.program)
        };
        if let Some(known) = uses.iter_mut().find(is_same) {
            if new.last_seen > known.last_seen + STEP || new.reason != known.reason {
                *known = new;
            }
            return false;
        }
        uses.push(new);
        let has_room = uses.len() <= MAX_PER_SERVICE;
        if !has_room {
            uses.remove(0);
        }
        if services.len() > MAX_SERVICES {
            let oldest =
                services.iter().min_by_key(|(_, uses)| uses.iter().map(|it| it.last_seen).max());
            let oldest = oldest.map(|(service, _)| service.clone()).unwrap_or_default();
            services.remove(&oldest);
        }
        has_room
    }

    pub fn list(&self, now: jiff::Timestamp) -> Vec<UnlearnedUse> {
        let since = now.as_second() - KEPT;
        self.0.lock().values().flatten().filter(|it| it.last_seen > since).cloned().collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn seen_at(last_seen: i64) -> UnlearnedUse {
        UnlearnedUse {
            service_group: "nv.app".to_owned(),
            rule_number: 17,
            rule_filter: "/secrets/".to_owned(),
            program: "/tmp/built".to_owned(),
            reason: "it is new".to_owned(),
            last_seen,
        }
    }

    fn list_at(unlearned: &Unlearned, second: i64) -> Vec<UnlearnedUse> {
        unlearned.list(jiff::Timestamp::from_second(second).unwrap())
    }

    #[test]
    fn a_use_is_forgotten_after_thirty_days() {
        let unlearned = Unlearned::default();
        unlearned.add(seen_at(0));
        assert_eq!(list_at(&unlearned, 30 * 86_400 - 1), [seen_at(0)]);
        assert_eq!(list_at(&unlearned, 30 * 86_400), []);
    }

    #[test]
    fn a_use_that_is_seen_again_is_no_news_and_gets_a_new_time_once_an_hour() {
        let unlearned = Unlearned::default();
        for (second, is_news, last_seen) in [(0, true, 0), (3600, false, 0), (3601, false, 3601)] {
            assert_eq!(unlearned.add(seen_at(second)), is_news);
            assert_eq!(list_at(&unlearned, second), [seen_at(last_seen)]);
        }
    }
}
