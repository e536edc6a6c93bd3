//! The rules in force on this node.

use std::sync::Arc;

use sensor_policy::{ClusterLabels, Conflict, Group, Learned, Policy, Rulebook};
use sensor_store::Stored;

/// What Kubernetes' API server adds to the rules. It is empty without `--kubernetes`.
#[derive(Clone, Default)]
pub struct FromCluster {
    /// Those of the resources. Of two that clash, the earlier is in force.
    pub groups: Vec<Arc<Group>>,
    pub learned: Arc<Learned>,
    pub labels: Arc<ClusterLabels>,
}

/// The rules in force, and where their parts came from.
pub struct View {
    pub rulebook: Arc<Rulebook>,
    pub stored: Arc<Stored>,
    /// The files' groups and the stored ones.
    pub local: Arc<Policy>,
    pub cluster: Arc<FromCluster>,
}

impl View {
    /// With nothing from a cluster.
    pub fn new(files: &Policy, stored: Arc<Stored>) -> Result<Self, Conflict> {
        let local = Arc::new(files.with_stored(stored.groups.values())?);
        Ok(Self::of(local, stored, Arc::default()))
    }

    /// A resource that clashes with the node's own groups is left out, so this cannot fail.
    pub fn with_cluster(&self, cluster: Arc<FromCluster>) -> Self {
        Self::of(Arc::clone(&self.local), Arc::clone(&self.stored), cluster)
    }

    /// With other files or stored groups.
    pub fn changed(&self, files: &Policy, stored: Arc<Stored>) -> Result<Self, Conflict> {
        let local = Arc::new(files.with_stored(stored.groups.values())?);
        Ok(Self::of(local, stored, Arc::clone(&self.cluster)))
    }

    fn of(local: Arc<Policy>, stored: Arc<Stored>, cluster: Arc<FromCluster>) -> Self {
        let mut learned = stored.learned.clone();
        learned.unite(&cluster.learned);
        let policy = local.with_resources(&cluster.groups);
        let rulebook = Arc::new(Rulebook { policy, learned, labels: Arc::clone(&cluster.labels) });
        Self { rulebook, stored, local, cluster }
    }
}
