//! What is known of the components that run on the node.

use std::collections::HashMap;

use crate::{check::NoReading, host::Daemon, probe::Component};

/// The paths are those that only a process with several components in it can tell.
#[derive(Default)]
pub struct Found {
    /// Each with the flags that it runs with, or why those are unknown.
    pub components: HashMap<Component, Result<Daemon, NoReading>>,
    /// The files that contain a component's flags, in place of a pod's manifest.
    pub flag_files: HashMap<Component, Vec<String>>,
    pub pki: Vec<String>,
    pub admin: Vec<String>,
    pub cni: Vec<String>,
    /// How the settings were found, if not on each component's command line.
    pub remark: Option<String>,
}
