//! An incident as users see it. The names are NeuVector's, and then our own.

use std::time::SystemTime;

use sensor_common::Program;
use sensor_policy::HOST_GROUP;
use sensor_text::{keyword::Keyword as _, text};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{Actor, Finding, Kind, Masking, fold::Folded, values};
use crate::workload::ProgramExt as _;

/// The node that the sensor runs on.
#[derive(Clone, Debug)]
pub struct Node {
    pub cluster: String,
    pub name: String,
    pub id: String,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct Ancestor {
    pub pid: u32,
    pub name: String,
    pub path: String,
}

/// An absent value is left out.
#[serde_with::skip_serializing_none]
#[derive(Clone, Debug, Default, Serialize, Deserialize, ToSchema)]
pub struct Incident {
    pub seq: u64,
    pub id: String,
    #[schema(schema_with = values::names)]
    pub name: String,
    #[schema(schema_with = values::levels)]
    pub level: String,
    #[schema(schema_with = values::actions)]
    pub action: String,
    #[schema(schema_with = values::operations)]
    pub operation: Option<String>,
    pub message: String,
    pub reason: Option<String>,
    /// The compliance check that has begun to fail.
    pub test_number: Option<String>,
    pub count: u64,
    pub reported_at: String,
    pub reported_timestamp: i64,
    pub aggregation_from: Option<i64>,

    pub file_path: Option<String>,
    pub file_path_before: Option<String>,
    pub file_path_after: Option<String>,
    pub file_path_opened: Option<String>,
    pub file_name: Option<Vec<String>>,
    pub file_sha256: Option<String>,
    pub file_sha256_before: Option<String>,
    /// A keyed digest, in the place of the hash and the size of a file under `block_access`.
    pub file_hmac: Option<String>,
    pub file_hmac_before: Option<String>,
    /// Four octal digits.
    #[schema(pattern = "^[0-7]{4}$", example = "0644")]
    pub file_mode: Option<String>,
    #[schema(pattern = "^[0-7]{4}$", example = "0644")]
    pub file_mode_before: Option<String>,
    pub file_uid: Option<u32>,
    pub file_uid_before: Option<u32>,
    pub file_gid: Option<u32>,
    pub file_gid_before: Option<u32>,
    pub file_size: Option<u64>,
    pub file_size_before: Option<u64>,
    pub link_target: Option<String>,
    pub link_target_before: Option<String>,
    pub file_capabilities: Option<Vec<String>>,
    pub file_capabilities_before: Option<Vec<String>>,
    /// Those of `mode`, `uid`, `gid`, `capabilities` and `acl` that have changed.
    #[schema(schema_with = values::attributes)]
    pub file_attributes_changed: Option<Vec<String>>,
    /// The files that the same save has made and removed again.
    pub file_temporary: Option<Vec<String>>,
    /// A unified diff, with secrets masked.
    pub file_diff: Option<String>,
    /// `at_start` or `by_recheck`, for a change that no event has told of.
    #[schema(schema_with = values::detections)]
    pub detected: Option<String>,

    #[serde(default, skip_serializing_if = "String::is_empty")]
    #[schema(schema_with = values::modes)]
    pub mode: String,
    pub group: String,
    pub rule_id: String,
    pub rule_number: Option<u32>,
    pub rule_filter: Option<String>,
    /// Up to four other rules that do not allow the process either.
    pub other_rule_numbers: Option<Vec<u32>>,
    /// The rule's MITRE ATT&CK techniques.
    pub attack: Option<Vec<String>>,

    pub proc_pid: Option<u32>,
    pub proc_name: Option<String>,
    pub proc_path: Option<String>,
    pub proc_cmd: Option<String>,
    /// `entrypoint` or `exec`: how the process has come into its container.
    #[schema(schema_with = values::origins)]
    pub proc_origin: Option<String>,
    /// True if its executable is not one that the container started with.
    pub proc_is_new: Option<bool>,
    pub proc_real_uid: Option<u32>,
    pub proc_effective_uid: Option<u32>,
    pub proc_real_user: Option<String>,
    pub proc_effective_user: Option<String>,
    pub proc_parent_name: Option<String>,
    pub proc_parent_path: Option<String>,
    pub proc_ancestors: Option<Vec<Ancestor>>,
    /// Whose process it is, where it is not the workload's: a container's id, or `host`.
    pub proc_workload_id: Option<String>,

    pub workload_id: Option<String>,
    pub workload_name: Option<String>,
    pub workload_image: Option<String>,
    pub workload_service: Option<String>,
    pub workload_domain: Option<String>,
    pub workload_pod: Option<String>,
    pub workload_pod_uid: Option<String>,

    pub cluster_name: String,
    pub host_id: String,
    pub host_name: String,
    pub enforcer_id: String,
    pub enforcer_name: String,
}

fn timestamp(at: SystemTime) -> jiff::Timestamp {
    jiff::Timestamp::try_from(at).unwrap_or_default()
}

fn filled(text: &str) -> Option<String> {
    (!text.is_empty()).then(|| text.to_owned())
}

fn listed(items: impl IntoIterator<Item: Into<String>>) -> Option<Vec<String>> {
    Some(Vec::from_iter(items.into_iter().map(Into::into))).filter(|list| !list.is_empty())
}

/// The kernel calls an applet `busybox` when named as an argument, and `exe` when a shell runs it.
fn name_of(program: &Program) -> String {
    let multi_call =
        sensor_text::multi_call::is_multi_call(program.file_name()) || program.name() == b"exe";
    match program.applet() {
        Some(applet) if multi_call => text::lossless(applet),
        _ => text::lossless(program.name()),
    }
}

impl Incident {
    pub(super) fn new(folded: Folded, masking: &Masking) -> Self {
        let Folded { finding, count, since, paths } = folded;
        let Finding { workload, kind, rule, .. } = &finding;
        let several = paths.len() > 1;
        let host = workload.is_host();
        let subject = &workload.subject;
        let of_container = |value: &str| if host { None } else { filled(value) };
        let own_group = || if host { HOST_GROUP.to_owned() } else { subject.service_group() };
        let name = match kind {
            Kind::Package => "Package.Updated",
            Kind::Unguarded => "Unguarded",
            _ => "FileAccess.Violation",
        };
        let message = match kind {
            Kind::Modified | Kind::Replaced | Kind::Deleted if several => {
                "Files were modified or deleted."
            }
            _ => kind.message(finding.directory),
        };
        let mut incident = Self {
            name: format!("{}.{name}", if host { "Host" } else { "Container" }),
            level: if kind.is_denial() || *kind == Kind::Unguarded {
                "Critical"
            } else {
                "Warning"
            }
            .to_owned(),
            action: if kind.is_denial() { "deny" } else { "violate" }.to_owned(),
            operation: kind.operation().map(str::to_owned),
            message: message.to_owned(),
            reason: finding.reason.clone(),
            count,
            reported_at: format!("{:.3}", timestamp(finding.at)),
            reported_timestamp: timestamp(finding.at).as_second(),
            aggregation_from: (count > 1).then(|| timestamp(since).as_second()),
            file_path: filled(&text::path(&finding.path)),
            file_path_before: finding.path_before.as_deref().map(text::path),
            file_path_after: finding.path_after.as_deref().map(text::path),
            file_path_opened: finding.path_opened.as_deref().map(text::path),
            file_name: several.then(|| paths.iter().map(|path| text::path(path)).collect()),
            file_temporary: listed(finding.temporary.iter().map(|path| text::path(path))),
            file_diff: finding.diff.clone(),
            detected: finding.detected.map(|how| <&str>::from(how).to_owned()),
            proc_is_new: finding.is_program_new.then_some(true),
            mode: finding.mode.word().to_owned(),
            group: rule.as_ref().and_then(|rule| rule.group.clone()).unwrap_or_else(own_group),
            rule_id: rule.as_ref().map(|rule| rule.number.to_string()).unwrap_or_default(),
            rule_number: rule.as_ref().map(|rule| rule.number.get()),
            other_rule_numbers: (!finding.other_rules.is_empty())
                .then(|| finding.other_rules.iter().map(|it| it.get()).collect()),
            rule_filter: rule.as_ref().map(|rule| rule.filter.to_string()),
            attack: rule
                .as_ref()
                .filter(|rule| !rule.attack.is_empty())
                .map(|rule| rule.attack.iter().map(ToString::to_string).collect()),
            workload_id: of_container(&workload.id),
            workload_name: of_container(&subject.name),
            workload_image: of_container(&subject.image),
            workload_service: of_container(&subject.service),
            workload_domain: of_container(&subject.namespace),
            workload_pod: workload.pod.clone(),
            workload_pod_uid: of_container(&subject.pod_uid),
            ..Self::default()
        };
        incident.add_states(&finding, masking);
        if let Some(actor) = &finding.actor {
            incident.add_process(actor, &finding, masking);
        }
        incident
    }

    /// A message that tests a sink. It is never stored, and its `seq` is 0.
    pub fn test(node: &Node) -> Self {
        let test = Self {
            name: "Sensor.Test".to_owned(),
            level: "Info".to_owned(),
            action: "test".to_owned(),
            message: "This is a test by fanward doctor, and no incident.".to_owned(),
            ..Self::default()
        };
        test.numbered(0, node)
    }

    /// One sentence for people. It may contain any character of a file's name.
    pub fn summary(&self) -> String {
        let parts = [
            (" ", self.file_path.as_ref().or(self.reason.as_ref())),
            (" by ", self.proc_name.as_ref()),
            (" in ", self.workload_name.as_ref()),
        ];
        let parts = parts.into_iter().filter_map(|(lead, text)| Some(format!("{lead}{}", text?)));
        self.message.clone() + &parts.collect::<String>()
    }

    /// Adds what every incident has, and the time of one that has none.
    pub(super) fn numbered(mut self, seq: u64, node: &Node) -> Self {
        if self.reported_at.is_empty() {
            let now = jiff::Timestamp::now();
            self.reported_at = format!("{now:.3}");
            self.reported_timestamp = now.as_second();
            self.count = 1;
        }
        Self {
            seq,
            id: uuid::Uuid::new_v4().to_string(),
            cluster_name: node.cluster.clone(),
            host_id: node.id.clone(),
            host_name: node.name.clone(),
            enforcer_id: node.id.clone(),
            enforcer_name: "fanward".to_owned(),
            ..self
        }
    }

    fn add_states(&mut self, finding: &Finding, masking: &Masking) {
        let states = [finding.before.as_deref(), finding.after.as_deref()];
        let plain = states.map(|state| state.filter(|it| !it.is_secret));
        let secret = states.map(|state| state.filter(|it| it.is_secret));
        let permissions = states.map(|state| state?.permissions.as_ref());
        [self.file_sha256_before, self.file_sha256] = plain.map(|it| it?.sha256.map(hex::encode));
        [self.file_size_before, self.file_size] = plain.map(|it| it?.size);
        [self.file_hmac_before, self.file_hmac] =
            secret.map(|it| Some(masking.digest(&finding.workload, &it?.sha256?)));
        [self.link_target_before, self.link_target] =
            states.map(|it| it?.link_target.as_deref().map(text::path));
        [self.file_mode_before, self.file_mode] =
            permissions.map(|it| Some(format!("{:04o}", it?.mode)));
        [self.file_uid_before, self.file_uid] = permissions.map(|it| Some(it?.uid));
        [self.file_gid_before, self.file_gid] = permissions.map(|it| Some(it?.gid));
        [self.file_capabilities_before, self.file_capabilities] =
            permissions.map(|it| listed(it?.extended().capability_names()));
        if let [Some(before), Some(after)] = permissions {
            self.file_attributes_changed = listed(before.differences(after));
        }
    }

    fn add_process(&mut self, actor: &Actor, finding: &Finding, masking: &Masking) {
        let Actor { process, workload } = actor;
        let program = &process.program;
        let (uid, euid) = process.users();
        let home = workload.as_ref().or(Some(&finding.workload).filter(|own| own.is_host()));
        let user = |id| home?.users.get()?.get(&id).cloned();
        // The runtime that has started a container's process belongs to the host, as do those above it.
        let is_in_its_container = |up: &Program| {
            workload.as_ref().is_none_or(|own| up.homes().any(|home| home == own.cgroup))
        };
        let ancestors: Vec<_> = (process.ancestors.iter())
            .take_while(|up| is_in_its_container(&up.program))
            .map(|up| Ancestor {
                pid: up.pid,
                name: name_of(&up.program),
                path: text::path(&up.program.path()),
            })
            .collect();
        self.proc_pid = Some(process.pid);
        self.proc_name = Some(name_of(program));
        self.proc_path = Some(text::path(&program.path()));
        if workload.is_some() {
            self.proc_cmd = filled(&masking.command_line(program));
        }
        self.proc_origin = actor.origin().map(|origin| origin.word().to_owned());
        self.proc_real_uid = Some(uid);
        self.proc_effective_uid = Some(euid);
        self.proc_real_user = user(uid);
        self.proc_effective_user = user(euid);
        (self.proc_parent_name, self.proc_parent_path) =
            ancestors.first().map(|parent| (parent.name.clone(), parent.path.clone())).unzip();
        self.proc_ancestors = Some(ancestors);
        if home.is_none_or(|home| home.cgroup != finding.workload.cgroup) {
            self.proc_workload_id = Some(home.map_or("host", |home| &home.id).to_owned());
        }
    }
}
