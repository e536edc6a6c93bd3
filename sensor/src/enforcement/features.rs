//! What this kernel can do for the sensor. It is found out once, at the start.
//!
//! BPF-LSM is not here. Its programs slow every change on the node, so they are attached only when a rule
//! needs them, and only that shows whether they can be.

use sensor_kernel::fanotify::Audit;
use serde::Serialize;
use utoipa::ToSchema;

use super::marks::{ChangeEvents, Marks};
use crate::workload::Tracker;

/// Where the sensor learns who a process is.
#[derive(Clone, Copy, PartialEq, Serialize, strum::IntoStaticStr)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
pub enum Attribution {
    Ebpf,
    Proc,
}

#[derive(Clone, Copy, Serialize, ToSchema)]
#[schema(as = Features)]
pub struct KernelFeatures {
    /// `ebpf` or `proc`.
    #[schema(value_type = String)]
    pub attribution: Attribution,
    /// `rule_number`, `record` or `none`.
    #[schema(value_type = String)]
    pub audit: Audit,
    /// `fanotify`, with inotify where a file system needs it, or `inotify` alone.
    #[schema(value_type = String)]
    pub changes: ChangeEvents,
}

impl KernelFeatures {
    pub fn of(marks: &Marks, tracker: &Tracker) -> Self {
        Self {
            attribution: if tracker.tables.is_some() {
                Attribution::Ebpf
            } else {
                Attribution::Proc
            },
            audit: marks.gate.audit(),
            changes: marks.change_events(),
        }
    }

    pub fn has_ebpf(self) -> bool {
        self.attribution == Attribution::Ebpf
    }
}
