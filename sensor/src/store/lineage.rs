//! Tells a fleet's policy from what etcd has after it was wiped or restored from an old snapshot.
//! Revisions alone cannot, as etcd's begin again.

use serde::{Deserialize, Serialize};

use super::{Edit, Stored};

/// It is kept as a setting, and so is in every node's copy.
const SETTING: &str = "lineage";

#[derive(Serialize, Deserialize)]
struct Lineage {
    id: String,
    /// How often a node's copy was written back.
    restores: u64,
}

/// What etcd's contents are to a node that has followed it before.
#[derive(Debug, PartialEq)]
pub enum Descent {
    Sound,
    Lost,
    Older,
    Foreign,
}

impl Stored {
    fn lineage(&self) -> Option<Lineage> {
        serde_json::from_str(self.settings.get(SETTING)?).ok()
    }

    pub fn descent_from(&self, known: &Self) -> Descent {
        match (self.lineage(), known.lineage()) {
            _ if known.revision == 0 => Descent::Sound,
            _ if self.revision == 0 => Descent::Lost,
            (_, None) => Descent::Sound,
            (None, _) => Descent::Lost,
            (Some(now), Some(then)) if now.id != then.id => Descent::Foreign,
            (Some(now), Some(then)) => {
                let is_older = (now.restores, self.revision) < (then.restores, known.revision);
                if is_older { Descent::Older } else { Descent::Sound }
            }
        }
    }

    /// The edit that begins a lineage, if there is none.
    pub fn founding(&self) -> Option<Edit> {
        self.lineage().is_none().then(|| self.restoring())
    }

    /// The last edit of writing this back to etcd. Until it is made, no node takes the others.
    pub fn restoring(&self) -> Edit {
        let first = || Lineage { id: uuid::Uuid::new_v4().to_string(), restores: 0 };
        let next =
            self.lineage().map_or_else(first, |it| Lineage { restores: it.restores + 1, ..it });
        Edit::Set(SETTING.to_owned(), serde_json::json!(next).to_string())
    }
}

impl Edit {
    pub fn is_of_lineage(&self) -> bool {
        matches!(self, Self::Set(name, _) if name == SETTING)
    }
}

#[cfg(test)]
mod tests {
    use super::{Descent::*, *};

    fn at(revision: u64, mut stored: Stored, edit: Option<Edit>) -> Stored {
        edit.iter().for_each(|edit| stored.apply(edit));
        Stored { revision, ..stored }
    }

    #[test]
    fn only_what_follows_from_the_known_policy_is_sound() {
        let new = |revision| at(revision, Stored::default(), Stored::default().founding());
        let known = new(900);
        let restored = at(3, known.clone(), Some(known.restoring()));
        for (now, descent) in [
            (at(900, known.clone(), known.founding()), Sound),
            (at(901, known.clone(), None), Sound),
            (restored.clone(), Sound),
            (at(500, known.clone(), None), Older),
            (Stored::default(), Lost),
            (at(1000, Stored::default(), None), Lost),
            (new(1000), Foreign),
        ] {
            assert_eq!(
                (now.descent_from(&known), now.descent_from(&Stored::default())),
                (descent, Sound)
            );
        }
        assert_eq!(known.descent_from(&restored), Older);
    }
}
