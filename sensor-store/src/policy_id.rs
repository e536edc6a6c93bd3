//! The id of a fleet's policy. It shows when etcd was wiped or restored from an old snapshot.
//! Revisions alone cannot show that, because etcd then counts them again.

use serde::{Deserialize, Serialize};

use crate::{Edit, Stored};

/// The id is stored as a setting of this name, so it is in every node's copy.
const SETTING: &str = "lineage";

#[derive(Serialize, Deserialize)]
struct PolicyId {
    id: String,
    /// How often a node's copy was written back.
    restores: u64,
}

/// How etcd's contents relate to the policy that a node had from it before.
#[derive(Debug, PartialEq)]
pub enum Continuity {
    /// It is the same policy, or a later revision of it.
    Unbroken,
    Lost,
    Older,
    /// It is the policy of another fleet.
    Foreign,
}

fn read(stored: &Stored) -> Option<PolicyId> {
    serde_json::from_str(stored.settings.get(SETTING)?).ok()
}

pub fn continuity(latest: &Stored, known: &Stored) -> Continuity {
    match (read(latest), read(known)) {
        _ if known.revision == 0 => Continuity::Unbroken,
        _ if latest.revision == 0 => Continuity::Lost,
        (_, None) => Continuity::Unbroken,
        (None, _) => Continuity::Lost,
        (Some(now), Some(then)) if now.id != then.id => Continuity::Foreign,
        (Some(now), Some(then)) => {
            let is_older = (now.restores, latest.revision) < (then.restores, known.revision);
            if is_older { Continuity::Older } else { Continuity::Unbroken }
        }
    }
}

/// The edit that gives a policy its id, if it has none.
pub fn assign(stored: &Stored) -> Option<Edit> {
    read(stored).is_none().then(|| restore(stored))
}

/// The last edit of writing a node's copy back to etcd. Until it is made, no node takes the others.
pub fn restore(copy: &Stored) -> Edit {
    let next = match read(copy) {
        Some(known) => PolicyId { restores: known.restores + 1, ..known },
        None => PolicyId { id: uuid::Uuid::new_v4().to_string(), restores: 0 },
    };
    Edit::Set(SETTING.to_owned(), serde_json::json!(next).to_string())
}

pub fn is_set_by(edit: &Edit) -> bool {
    matches!(edit, Edit::Set(name, _) if name == SETTING)
}

#[cfg(test)]
mod tests {
    use super::{Continuity::*, *};

    fn at(revision: u64, mut stored: Stored, edit: Option<Edit>) -> Stored {
        if let Some(edit) = &edit {
            stored.apply(edit);
        }
        Stored { revision, ..stored }
    }

    #[test]
    fn only_what_follows_from_the_known_policy_is_unbroken() {
        let new = |revision| at(revision, Stored::default(), assign(&Stored::default()));
        let known = new(900);
        let restored = at(3, known.clone(), Some(restore(&known)));
        for (now, expected) in [
            (at(900, known.clone(), assign(&known)), Unbroken),
            (at(901, known.clone(), None), Unbroken),
            (restored.clone(), Unbroken),
            (at(500, known.clone(), None), Older),
            (Stored::default(), Lost),
            (at(1000, Stored::default(), None), Lost),
            (new(1000), Foreign),
        ] {
            assert_eq!(
                (continuity(&now, &known), continuity(&now, &Stored::default())),
                (expected, Unbroken)
            );
        }
        assert_eq!(continuity(&known, &restored), Older);
    }
}
