//! What the next rules are made from. Its lock makes changes happen one at a time.

use std::sync::Arc;

use sensor_policy::Policy;
use sensor_store::Stored;

use super::mirror::Mirror;

pub struct State {
    pub files: Policy,
    /// The store's latest, which is not in force if it clashes with the files.
    pub latest: Arc<Stored>,
    pub mirror: Option<Mirror>,
}
