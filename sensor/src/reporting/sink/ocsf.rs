//! An incident as an event of the Open Cybersecurity Schema Framework: File System Activity, or a
//! Detection Finding where it is about no file.

use serde_json::{Value, json};

use crate::reporting::incident::Incident;

const VERSION: &str = "1.5.0";

/// Drops the nulls, and the objects and lists that contain nothing else.
fn prune(value: &mut Value) -> bool {
    match value {
        Value::Object(map) => {
            map.retain(|_, value| prune(value));
            !map.is_empty()
        }
        Value::Array(list) => {
            list.retain_mut(prune);
            !list.is_empty()
        }
        Value::String(text) => !text.is_empty(),
        other => !other.is_null(),
    }
}

/// A keyed digest has the algorithm "Other", so that nobody looks it up as a file's hash.
fn hashes(sha256: Option<&str>, hmac: Option<&str>) -> Value {
    json!([
        sha256.map(|value| json!({"algorithm_id": 3, "algorithm": "SHA-256", "value": value})),
        hmac.map(|value| json!({"algorithm_id": 99, "algorithm": "HMAC-SHA-256", "value": value})),
    ])
}

fn file(path: &str, type_id: u8, hashes: &Value, size: Option<u64>) -> Value {
    let (folder, name) = path.rsplit_once('/').unwrap_or(("", path));
    json!({
        "path": path,
        "name": if name.is_empty() { path } else { name },
        "parent_folder": if folder.is_empty() { "/" } else { folder },
        "type_id": type_id,
        "hashes": hashes,
        "size": size,
    })
}

fn actor(incident: &Incident, container: &Value) -> Value {
    let Some(pid) = incident.proc_pid else { return json!({"invoked_by": "unknown"}) };
    let ancestors = incident.proc_ancestors.iter().flatten();
    let parent = ancestors.rfold(Value::Null, |above, ancestor| {
        json!({"pid": ancestor.pid, "name": ancestor.name, "path": ancestor.path, "parent_process": above})
    });
    let foreign = incident.proc_workload_id.as_ref();
    json!({"process": {
        "pid": pid,
        "name": incident.proc_name,
        "path": incident.proc_path,
        "file": incident.proc_path.as_deref().map(|path| file(path, 1, &Value::Null, None)),
        "cmd_line": incident.proc_cmd,
        "user": {"uid": incident.proc_effective_uid.map(|uid| uid.to_string()), "name": incident.proc_effective_user},
        "parent_process": parent,
        "container": foreign.map_or_else(|| container.clone(), |id| json!({"uid": (id != "host").then_some(id)})),
    }})
}

fn file_activity(incident: &Incident, operation: &str, path: &str) -> Value {
    let (id, name) = match operation {
        "open" | "exec" => (14, "Open"),
        "write" => (3, "Update"),
        "create" | "link" => (1, "Create"),
        "delete" => (4, "Delete"),
        "rename" => (5, "Rename"),
        "attribute" => (6, "Set Attributes"),
        other => (99, other),
    };
    let type_id = match &incident.message {
        message if message.contains("symlink") => 7,
        message if message.starts_with("Directory") => 2,
        _ if id == 14 || id == 3 => 1,
        _ => 0,
    };
    let changed = incident.file_path_before.is_some()
        || incident.file_path_after.is_some()
        || incident.file_sha256.is_some()
        || incident.file_hmac.is_some();
    let before = incident.file_path_before.as_deref();
    let after = incident.file_path_after.as_deref();
    let old = file(
        before.unwrap_or(path),
        type_id,
        &hashes(incident.file_sha256_before.as_deref(), incident.file_hmac_before.as_deref()),
        incident.file_size_before,
    );
    let new = file(
        after.unwrap_or(path),
        type_id,
        &hashes(incident.file_sha256.as_deref(), incident.file_hmac.as_deref()),
        incident.file_size,
    );
    json!({
        "category_uid": 1, "category_name": "System Activity",
        "class_uid": 1001, "class_name": "File System Activity",
        "activity_id": id, "activity_name": name, "type_uid": 100_100 + id,
        "status_id": if incident.action == "deny" { 2 } else { 1 },
        "file": old,
        "file_result": changed.then_some(new),
        "file_diff": incident.file_diff,
    })
}

fn detection(incident: &Incident) -> Value {
    json!({
        "category_uid": 2, "category_name": "Findings",
        "class_uid": 2004, "class_name": "Detection Finding",
        "activity_id": 1, "activity_name": "Create", "type_uid": 200_401,
        "finding_info": {"uid": incident.id, "title": incident.name, "desc": incident.summary()},
    })
}

pub fn event(incident: &Incident) -> Value {
    let image = incident.workload_image.as_ref().map(|name| json!({"uid": name, "name": name}));
    let container =
        json!({"uid": incident.workload_id, "name": incident.workload_name, "image": image});
    let attack = |id: &String| match id.split_once('.') {
        Some((technique, _)) => {
            json!({"technique": {"uid": technique}, "sub_technique": {"uid": id}})
        }
        None => json!({"technique": {"uid": id}}),
    };
    let denied = incident.action == "deny";
    let (severity_id, severity) = match incident.level.as_str() {
        "Critical" => (5, "Critical"),
        "Info" => (1, "Informational"),
        _ => (3, "Medium"),
    };
    let of_file = incident.operation.as_deref().zip(incident.file_path.as_deref());
    let mut event = json!({
        "time": incident.reported_at.parse().map_or(1000 * incident.reported_timestamp, jiff::Timestamp::as_millisecond),
        "start_time": incident.aggregation_from.map(|seconds| 1000 * seconds),
        "count": incident.count,
        "message": incident.message,
        "severity_id": severity_id,
        "severity": severity,
        "is_alert": true,
        "action_id": if denied { 2 } else { 3 },
        "action": if denied { "Denied" } else { "Observed" },
        "disposition_id": if denied { 2 } else { 19 },
        "disposition": if denied { "Blocked" } else { "Alert" },
        "policy": incident.rule_number.map(|_| json!({"uid": incident.rule_id, "name": incident.group, "desc": incident.rule_filter})),
        "attacks": Value::from_iter(incident.attack.iter().flatten().map(attack)),
        "actor": of_file.map(|_| actor(incident, &container)),
        "device": {"type_id": 1, "uid": incident.host_id, "hostname": incident.host_name, "container": container},
        "metadata": {
            "version": VERSION,
            "uid": incident.id,
            "sequence": incident.seq,
            "event_code": incident.name,
            "profiles": ["container", "host", "security_control"],
            "product": {"name": "fanward", "vendor_name": "fanward", "version": env!("CARGO_PKG_VERSION")},
        },
        "unmapped": {
            "mode": incident.mode,
            "operation": incident.operation,
            "test_number": incident.test_number,
            "cluster_name": incident.cluster_name,
            "workload_domain": incident.workload_domain,
            "workload_pod": incident.workload_pod,
            "workload_service": incident.workload_service,
            "file_path_opened": incident.file_path_opened,
            "file_name": incident.file_name,
            "file_mode": incident.file_mode,
            "file_mode_before": incident.file_mode_before,
            "file_uid": incident.file_uid,
            "file_uid_before": incident.file_uid_before,
            "file_gid": incident.file_gid,
            "file_gid_before": incident.file_gid_before,
            "link_target": incident.link_target,
            "link_target_before": incident.link_target_before,
            "file_attributes_changed": incident.file_attributes_changed,
            "detected": incident.detected,
            "proc_real_uid": incident.proc_real_uid,
        },
    });
    let class = of_file.map_or_else(
        || detection(incident),
        |(operation, path)| file_activity(incident, operation, path),
    );
    if let (Value::Object(event), Value::Object(class)) = (&mut event, class) {
        event.extend(class);
    }
    prune(&mut event);
    event
}
