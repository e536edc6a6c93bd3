//! The API server's audit log, which says who has asked it for what.

use std::{collections::HashSet, fs};

use serde_json::{Value, json};

use crate::Scratch;

const LOG: &str = "audit.log";

/// The test bed's own checks ask for this path, and are left out of the log.
pub(super) const PROBE_PATH: &str = "/readyz";

/// A request that the API server has answered. What does not apply to it is empty.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Request {
    /// `admin`, or `system:serviceaccount:NAMESPACE:NAME`. It is empty if the status is 401.
    pub user: String,
    /// As in a role: `get`, `list`, `watch`, `create`, `update`, `patch` or `delete`.
    pub verb: String,
    pub resource: String,
    pub subresource: String,
    pub namespace: String,
    pub name: String,
    /// The HTTP status. A watch that gets 410 has 200 here, because that error comes as an event.
    pub code: u16,
    pub user_agent: String,
    /// The path and the query.
    pub uri: String,
    /// When the server received it, in the format of RFC 3339.
    pub received_at: String,
}

impl Request {
    fn from_event(event: &Value) -> Self {
        let text = |value: &Value| value.as_str().unwrap_or_default().to_owned();
        let object = &event["objectRef"];
        Self {
            user: text(&event["user"]["username"]),
            verb: text(&event["verb"]),
            resource: text(&object["resource"]),
            subresource: text(&object["subresource"]),
            namespace: text(&object["namespace"]),
            name: text(&object["name"]),
            code: event["responseStatus"]["code"].as_u64().unwrap_or_default() as u16,
            user_agent: text(&event["userAgent"]),
            uri: text(&event["requestURI"]),
            received_at: text(&event["requestReceivedTimestamp"]),
        }
    }
}

/// Writes the audit policy, and gives the API server's flags for it.
pub(super) fn flags(scratch: &Scratch) -> [String; 3] {
    let policy = json!({
        "apiVersion": "audit.k8s.io/v1",
        "kind": "Policy",
        "omitStages": ["RequestReceived"],
        "rules": [
            {"level": "None", "users": ["system:apiserver"]},
            {"level": "None", "nonResourceURLs": [PROBE_PATH]},
            {"level": "Metadata"},
        ],
    });
    let policy = scratch.write("audit-policy.json", policy.to_string());
    [
        format!("--audit-policy-file={}", policy.display()),
        format!("--audit-log-path={}", scratch.arg(LOG)),
        // In megabytes. The log must stay in one file.
        "--audit-log-maxsize=1000000".to_owned(),
    ]
}

pub(super) fn requests(scratch: &Scratch) -> Vec<Request> {
    let log = fs::read(scratch.path(LOG)).unwrap_or_default();
    let mut seen = HashSet::new();
    let mut requests = Vec::new();
    // The server may be in the middle of the last line.
    for line in log.split_inclusive(|byte| *byte == b'\n').filter(|line| line.ends_with(b"\n")) {
        let event: Value = serde_json::from_slice(line).expect("an audit event");
        // A watch has one line for its start and one for its end.
        if seen.insert(event["auditID"].to_string()) {
            requests.push(Request::from_event(&event));
        }
    }
    requests
}
