//! A group as a Kubernetes resource has it. The comments on these types are what `kubectl explain`
//! shows.

use std::{collections::BTreeMap, fmt};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{CallerSpec, Selector};

pub const API_GROUP: &str = "fanward.io";
pub const API_VERSION: &str = "fanward.io/v1alpha1";
pub const NAMESPACED_KIND: &str = "FilePolicy";
pub const CLUSTER_KIND: &str = "ClusterFilePolicy";
/// How the name of a resource's group begins. Rule numbers depend on it.
const GROUP_PREFIX: &str = "k8s:";

/// Names a `FilePolicy`, or without a namespace a `ClusterFilePolicy`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct ResourceId {
    pub namespace: Option<String>,
    pub name: String,
}

impl ResourceId {
    pub fn kind(&self) -> &'static str {
        if self.namespace.is_some() { NAMESPACED_KIND } else { CLUSTER_KIND }
    }

    pub fn group_name(&self) -> String {
        match &self.namespace {
            Some(namespace) => format!("{GROUP_PREFIX}{namespace}:{}", self.name),
            None => format!("{GROUP_PREFIX}{}", self.name),
        }
    }

    /// The resource that gives a group this name.
    pub fn of_group(name: &str) -> Option<Self> {
        let rest = name.strip_prefix(GROUP_PREFIX)?;
        Some(match rest.split_once(':') {
            Some((namespace, name)) => {
                Self { namespace: Some(namespace.to_owned()), name: name.to_owned() }
            }
            None => Self { namespace: None, name: rest.to_owned() },
        })
    }
}

impl fmt::Display for ResourceId {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.namespace {
            Some(namespace) => write!(out, "{} {namespace}/{}", self.kind(), self.name),
            None => write!(out, "{} {}", self.kind(), self.name),
        }
    }
}

/// Which containers the policy selects, their mode, and the rules for their files.
#[serde_with::skip_serializing_none]
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct PolicySpec {
    /// A note for people.
    pub comment: Option<String>,
    /// Selects pods by their labels. An empty selector selects every pod. With criteria as well, a
    /// container has to meet both.
    pub selector: Option<Selector>,
    /// Selects containers. Criteria with different keys must all match, and one match is enough
    /// among those with the same key. All labels count as one key.
    pub criteria: Option<Vec<CriterionSpec>>,
    /// Whether the criteria container and service also match the names that NeuVector gives, such
    /// as k8s_nginx_web-0_shop_UID_0.
    pub neuvector_names: Option<bool>,
    /// discover learns which programs use the files, monitor reports the others, and protect denies
    /// them. A container is in the strictest mode that any of its policies sets.
    pub mode: Option<String>,
    /// The filters of the predefined rules that the containers go without, or "*" for all. Only a
    /// ClusterFilePolicy may have this.
    pub without_predefined: Option<Vec<String>>,
    /// Which files are guarded, and who may open them.
    pub rules: Option<Vec<RuleSpec>>,
}

/// A test of one fact about a container.
#[serde_with::skip_serializing_none]
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct CriterionSpec {
    /// image, node, container, service, namespace, ns:LABEL for a label of the namespace, or else
    /// the key of a label of the pod.
    pub key: String,
    /// =, !=, contains, prefix, regex or !regex. The first two take the wildcards * and ?.
    pub op: String,
    /// What the fact is compared with.
    pub value: Option<String>,
}

/// A set of files, and who may open them.
#[serde_with::skip_serializing_none]
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct RuleSpec {
    /// An absolute path in the container, in which * is the only wildcard. End it with / for the
    /// files of a directory.
    pub filter: String,
    /// Whether the files of subdirectories are covered too.
    pub recursive: Option<bool>,
    /// monitor_change only reports changes. block_access also restricts all opens, and block_write
    /// restricts opens for writing. block_drift restricts who may run a program that was made or
    /// changed after the container started.
    pub behavior: String,
    /// The paths of the programs that may open the files, or "*" for all.
    pub applications: Option<Vec<String>>,
    /// Programs that may open the files in one service alone, by the service's group, such as
    /// nv.web.shop.
    pub applications_by_service: Option<BTreeMap<String, Vec<String>>>,
    /// Narrower entries than applications. Any one of them allows an open.
    pub callers: Option<Vec<CallerSpec>>,
    /// What discover learns: applications, which is the default; callers, each with its origin and
    /// its script; or nothing.
    pub learn: Option<String>,
    /// Whether the programs that the rule does not allow cannot delete, rename, link, chmod, chown or
    /// truncate its files either. This needs BPF-LSM on the node.
    pub deny_changes: Option<bool>,
    /// Whether the incident of a text file's change shows the lines that have changed, with secrets
    /// masked. A block_access rule cannot have this.
    pub diff: Option<bool>,
    /// The number by which incidents and audit records name the rule, from 1 to 4294967295. Without
    /// it, the rule gets a number that is the same on every node.
    pub number: Option<i64>,
    /// Whether allowed opens get an audit record too.
    pub audit: Option<bool>,
    /// The programs whose changes to the files are not reported.
    pub ignore_changes_by: Option<Vec<String>>,
    /// The MITRE ATT&CK techniques that the rule's incidents carry, such as T1552.001.
    pub attack: Option<Vec<String>>,
}
