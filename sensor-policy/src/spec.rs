//! The one written form of a group and its rules: in files, resources, API requests and the store.
//!
//! Nothing here is checked yet; `parse` does that. The comments on these types are what `kubectl explain`
//! and the API's document show.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use sensor_text::keyword::Keyword as _;
use serde::{Deserialize, Serialize, Serializer};
use utoipa::ToSchema;

use crate::{Application, CallerSpec, Numeral, Rule, Selector, WriterSpec};

/// Which containers the policy selects, their mode, and the rules for their files.
#[serde_with::skip_serializing_none]
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct GroupSpec {
    // A resource takes these two from its metadata.
    #[schemars(skip)]
    pub name: Option<String>,
    #[schemars(skip)]
    pub tenant: Option<String>,
    /// A note for people.
    pub comment: Option<String>,
    /// Selects pods by their labels. An empty selector selects every pod. With criteria as well, a
    /// container has to meet both.
    pub selector: Option<Selector>,
    /// Selects containers. Criteria with different keys must all match, and one match is enough
    /// among those with the same key.
    pub criteria: Option<Vec<CriterionSpec>>,
    /// Criteria for different labels need this. With all, each of the labels must match. With any, one
    /// is enough.
    pub labels_match: Option<String>,
    /// Whether the criteria container and service also match the names that NeuVector gives, such
    /// as k8s_nginx_web-0_shop_UID_0.
    pub neuvector_names: Option<bool>,
    /// discover learns which programs use the files, monitor reports the others, and protect denies
    /// them. A container is in the strictest mode that any of its policies sets.
    pub mode: Option<String>,
    /// Whether protect acts as monitor in a system namespace even though this policy names that
    /// namespace, as it does in NeuVector.
    pub spares_system_namespaces: Option<bool>,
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
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema, ToSchema)]
#[schema(as = FilterConfig)]
pub struct RuleSpec {
    /// An absolute path in the container, which may have *, ** and {a,b}. End it with / for the files of
    /// a directory. A backslash makes a character such as [ literal.
    pub filter: String,
    /// Whether the files of subdirectories are covered too. By default they are if a blocking rule names
    /// a directory.
    pub recursive: Option<bool>,
    /// monitor_change only reports changes. block_access also restricts all opens, and block_write
    /// restricts opens for writing. block_drift restricts who may run a program that was made or
    /// changed after the container started.
    // A request that deletes a rule need not give it.
    #[schemars(required)]
    pub behavior: Option<String>,
    /// The paths of the programs that may open the files, or "*" for all.
    pub applications: Option<Vec<String>>,
    /// Programs that may open the files in one service alone, by the service's group, such as
    /// nv.web.shop.
    pub applications_by_service: Option<BTreeMap<String, Vec<String>>>,
    /// Narrower entries than applications. Any one of them allows an open.
    pub callers: Option<Vec<CallerSpec>>,
    /// What discover learns: callers, each with its origin and its script, which is the default;
    /// applications, whoever runs them; or nothing.
    pub learn: Option<String>,
    /// Whether the programs that the rule does not allow cannot delete, rename, link, chmod, chown or
    /// truncate its files either. This needs BPF-LSM on the node.
    pub deny_changes: Option<bool>,
    /// Whether the incident of a text file's change shows the lines that have changed, with secrets
    /// masked. A block_access rule cannot have this.
    pub diff: Option<bool>,
    /// The number by which incidents and audit records name the rule, from 1 to 4294967295. Without
    /// it, the rule gets a number that is the same on every node.
    #[schemars(with = "Option<i64>")]
    #[schema(value_type = Option<u32>)]
    pub number: Option<Numeral>,
    /// Whether allowed opens get an audit record too.
    pub audit: Option<bool>,
    /// The programs whose changes to the files are not reported. Each is a path, or has the keys of a caller.
    pub ignore_changes_by: Option<Vec<WriterSpec>>,
    /// The MITRE ATT&CK techniques that the rule's incidents carry, such as T1552.001.
    pub attack: Option<Vec<String>>,
}

/// An amendment that lets more programs through one rule.
#[derive(Deserialize, ToSchema)]
#[schema(as = AllowanceConfig)]
pub struct AllowanceSpec {
    /// The rule's number.
    #[schema(value_type = u32)]
    pub rule: Numeral,
    /// The one service group that it applies in.
    pub service: Option<String>,
    pub applications: Option<Vec<String>>,
    pub callers: Option<Vec<CallerSpec>>,
    pub ignore_changes_by: Option<Vec<WriterSpec>>,
}

/// Which keys of a rule are written even though they have their default values.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub enum Defaults {
    None,
    /// Those that the store and `policy export` always have.
    Usual,
    All,
}

impl RuleSpec {
    pub fn of(rule: &Rule, defaults: Defaults) -> Self {
        let usual = defaults >= Defaults::Usual;
        let all = defaults == Defaults::All;
        let flag = |always: bool, is_set: bool| (always || is_set).then_some(is_set);
        fn list<T, U>(always: bool, items: &[T], write: impl Fn(&T) -> U) -> Option<Vec<U>> {
            (always || !items.is_empty()).then(|| items.iter().map(write).collect())
        }
        let by_service = rule.applications_by_service.iter().map(|(service, applications)| {
            (service.clone(), applications.iter().map(Application::to_string).collect())
        });
        let recursive = if usual { Some(rule.recursive) } else { rule.recursive_to_write() };
        let learn = if all { Some(rule.learns()) } else { rule.learn };
        let has_own_number = rule.number != rule.derived_number(recursive);
        Self {
            filter: rule.filter.to_string(),
            recursive,
            behavior: Some(rule.behavior.word().to_owned()),
            applications: list(usual, &rule.applications, Application::to_string),
            applications_by_service: (all || by_service.len() > 0).then(|| by_service.collect()),
            callers: list(all, &rule.callers, |caller| caller.clone().into()),
            learn: learn.map(|learn| learn.word().to_owned()),
            deny_changes: flag(all, rule.deny_changes),
            diff: flag(all, rule.diff),
            number: (usual || has_own_number).then(|| rule.number.get().into()),
            audit: flag(usual, rule.audit),
            ignore_changes_by: list(usual, &rule.ignore_changes_by, |it| it.into()),
            attack: list(all, &rule.attack, ToString::to_string),
        }
    }
}

impl Serialize for Rule {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        RuleSpec::of(self, Defaults::Usual).serialize(out)
    }
}
