//! The custom resources. The comments on these types are what `kubectl explain` shows.

use kube::{CustomResource, CustomResourceExt as _};
use schemars::JsonSchema;
use sensor_policy::{CallerSpec, GroupSpec, Teaching};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

/// The two kinds of policy differ only in their scope.
macro_rules! policy_resource {
    ($spec:ident, $($options:tt)*) => {
        #[derive(Clone, Debug, Serialize, Deserialize, JsonSchema, CustomResource)]
        #[kube(group = "fanward.io", version = "v1alpha1", category = "fanward", $($options)*)]
        #[kube(status = "PolicyStatus")]
        #[kube(
            printcolumn(name = "Mode", type_ = "string", json_path = ".status.inForce.spec.mode",
                description = "The mode of the version that is in force"),
            printcolumn(name = "Rules", type_ = "integer", json_path = ".status.inForce.rules",
                description = "How many rules are in force"),
            printcolumn(name = "Accepted", type_ = "string",
                json_path = r#".status.conditions[?(@.type=="Accepted")].status"#),
            printcolumn(name = "Generation", type_ = "integer", json_path = ".metadata.generation",
                priority = 1),
            printcolumn(name = "Observed", type_ = "integer",
                json_path = ".status.observedGeneration", priority = 1),
            printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp"),
            printcolumn(name = "Message", type_ = "string",
                json_path = r#".status.conditions[?(@.type=="Accepted")].message"#),
        )]
        #[serde(transparent)]
        pub struct $spec(GroupSpec);
    };
}

policy_resource!(
    FilePolicySpec,
    kind = "FilePolicy",
    namespaced,
    doc = "Says which programs may open which files, in the pods of its namespace. It adds to the cluster's rules, and can loosen none of them."
);
policy_resource!(
    ClusterFilePolicySpec,
    kind = "ClusterFilePolicy",
    doc = "Says which programs may open which files, in the containers of any namespace."
);

/// What the sensors have made of the policy.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct PolicyStatus {
    /// The generation that the conditions are about.
    #[serde(default)]
    pub observed_generation: i64,
    /// One condition, of the type Accepted.
    #[serde(default)]
    pub conditions: Vec<Condition>,
    /// The last version that was accepted. It stays in force while a later one is refused.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub in_force: Option<InForce>,
}

/// Whether the observed generation was accepted.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Condition {
    /// Accepted.
    pub r#type: String,
    /// True or False.
    pub status: String,
    /// Valid, ValidWithWarnings, Invalid, Conflict or OverLimit.
    pub reason: String,
    /// The errors or the warnings.
    pub message: String,
    /// The generation that it is about.
    pub observed_generation: i64,
    /// When the status last went from True to False, or back.
    #[schemars(extend("format" = "date-time"))]
    pub last_transition_time: String,
}

/// A version of the policy.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct InForce {
    /// The generation that it had.
    pub generation: i64,
    /// How many rules it has.
    pub rules: i64,
    #[schemars(with = "GroupSpec")]
    pub spec: Box<serde_json::value::RawValue>,
}

/// What one service has learned.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema, CustomResource)]
#[kube(group = "fanward.io", version = "v1alpha1", category = "fanward", namespaced)]
#[kube(
    kind = "LearnedProfile",
    doc = "The programs that one service was seen to use in Discover. They count as listed in that service, on every node, unless they wait for approval. Remove an entry here to take its access away.",
    printcolumn(name = "Service", type_ = "string", json_path = ".spec.service"),
    printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp")
)]
pub struct ProfileSpec {
    /// The service's group, such as nv.web.shop. It has to end in this namespace's name.
    pub service: String,
    /// The rules under which it has learned something.
    #[serde(default)]
    pub rules: Vec<LearnedRule>,
}

/// The programs that were learned under one rule.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct LearnedRule {
    /// The rule's group. A policy's group is k8s:NAMESPACE:NAME, or k8s:NAME for the cluster's.
    pub group: String,
    /// The rule's filter.
    pub filter: String,
    /// Whether the rule is recursive.
    #[serde(default)]
    pub recursive: bool,
    /// What was learned, with when and where.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub entries: Vec<ProfileEntry>,
    /// Undated programs, which need no approval.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub applications: Vec<String>,
    /// Undated callers, which need no approval.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub callers: Vec<CallerSpec>,
}

/// One program that was learned.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct ProfileEntry {
    pub caller: CallerSpec,
    #[serde(flatten)]
    pub teaching: Teaching,
}

/// The API server does not publish the schema under a nullable key, so kubectl could neither explain
/// such keys nor refuse a misspelt one. It takes a null as a missing key anyway.
fn drop_nullable(schema: &mut Value) {
    match schema {
        Value::Array(list) => list.iter_mut().for_each(drop_nullable),
        Value::Object(map) => {
            map.remove("nullable");
            map.values_mut().for_each(drop_nullable);
        }
        _ => {}
    }
}

pub fn definitions() -> [Value; 3] {
    [FilePolicy::crd(), ClusterFilePolicy::crd(), LearnedProfile::crd()].map(|definition| {
        let mut definition = json!(definition);
        drop_nullable(&mut definition);
        definition
    })
}
