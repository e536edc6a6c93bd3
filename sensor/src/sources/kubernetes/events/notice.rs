//! What an incident means for its pod, in the words of an Event.

use sensor_policy::{ResourceId, predefined_rules};
use sensor_text::text::visible;

use crate::reporting::incident::Incident;

/// The most characters of a path or a name in a message. The API server takes 1 KiB in all.
const MAX_QUOTED: usize = 160;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, strum::IntoStaticStr)]
pub enum Reason {
    FileAccessDenied,
    FileAccessViolation,
    FileChanged,
    ContainerUnguarded,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Pod {
    pub namespace: String,
    pub name: String,
    pub uid: String,
}

/// Notices with the same subject are one Event.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Subject {
    pub pod: Pod,
    pub reason: Reason,
    pub container: String,
    pub rule: Option<u32>,
    pub program: Option<String>,
}

pub struct Notice {
    pub subject: Subject,
    pub message: String,
    pub count: u64,
}

fn quoted(text: &str) -> String {
    let text = visible(text);
    match text.get(..text.floor_char_boundary(MAX_QUOTED)) {
        Some(start) if start.len() < text.len() => format!("{start}…"),
        _ => text,
    }
}

impl Notice {
    /// `None` outside a pod, and for a change under a predefined rule, of which there are many. No
    /// message has a process's arguments, as more people can read Events than incidents.
    pub fn of(incident: &Incident) -> Option<Self> {
        let pod = Pod {
            namespace: incident.workload_domain.clone()?,
            name: incident.workload_pod.clone()?,
            uid: incident.workload_pod_uid.clone().unwrap_or_default(),
        };
        let part = |text: &Option<String>| text.as_deref().map(quoted).unwrap_or_default();
        let container = incident.workload_name.clone().unwrap_or_default();
        let path = part(&incident.file_path);
        let program = incident
            .proc_name
            .as_ref()
            .map(|name| format!("{} ({})", quoted(name), part(&incident.proc_path)));
        let who = program.as_deref().unwrap_or("An unknown program");
        let rule = match ResourceId::of_group(&incident.group) {
            Some(resource) => format!("rule {} of {resource}", incident.rule_id),
            None => format!("rule {} of the group {}", incident.rule_id, quoted(&incident.group)),
        };
        let is_predefined =
            || predefined_rules().iter().any(|it| Some(it.number.get()) == incident.rule_number);
        let (reason, text) = match incident.operation.as_deref() {
            Some("open") if incident.reason.is_some() => {
                let reason = if incident.action == "deny" {
                    Reason::FileAccessDenied
                } else {
                    Reason::FileAccessViolation
                };
                (reason, format!("{path}: {}.", part(&incident.reason)))
            }
            Some("open") if incident.action == "deny" => {
                (Reason::FileAccessDenied, format!("{who} was denied {path} by {rule}."))
            }
            Some("open") => (
                Reason::FileAccessViolation,
                format!("{who} opened {path}, which {rule} would deny in Protect."),
            ),
            Some(operation) if incident.action == "deny" => (
                Reason::FileAccessDenied,
                format!("{who} was denied {path} ({operation}) by {rule}."),
            ),
            Some("exec") => (
                Reason::FileAccessViolation,
                format!("{who} ran the new program {path}, which {rule} does not allow."),
            ),
            Some(_) if is_predefined() => return None,
            Some(operation) => {
                (Reason::FileChanged, format!("{who} changed {path} ({operation}), under {rule}."))
            }
            None if incident.name == "Container.Unguarded" => (
                Reason::ContainerUnguarded,
                format!("It runs unguarded: {}.", part(&incident.reason)),
            ),
            None => return None,
        };
        Some(Self {
            message: format!("Container {}: {text}", quoted(&container)),
            subject: Subject { pod, reason, container, rule: incident.rule_number, program },
            count: incident.count,
        })
    }
}
