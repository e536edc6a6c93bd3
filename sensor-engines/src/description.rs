//! What an engine knows of a container.

use std::{collections::BTreeMap, path::PathBuf};

#[derive(Clone, Debug, Default)]
pub struct Description {
    /// `docker`, `podman`, `cri`, `containerd`, or `oci` for one that only a hook announced.
    pub engine: &'static str,
    pub id: String,
    pub name: String,
    pub image: String,
    pub image_id: String,
    pub labels: BTreeMap<String, String>,
    pub pod: Option<Pod>,
    /// Its working directory. A hook names it, as the first process is not there yet.
    pub directory: Option<PathBuf>,
}

impl Description {
    /// The `engine` of a container that only a hook has announced.
    pub const BY_HOOK: &str = "oci";
}

#[derive(Clone, Debug, Default)]
pub struct Pod {
    pub name: String,
    pub namespace: String,
    pub uid: String,
    /// How often this container was started in the pod before. Only CRI tells.
    pub attempt: u32,
}
