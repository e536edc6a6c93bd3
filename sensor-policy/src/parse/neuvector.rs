//! Makes groups of NeuVector's exported resources, and names what they contain besides file rules.

use std::collections::HashMap;

use sensor_text::keyword::{nearest, unknown};

use super::{
    diagnostics::Diagnostics,
    document::{Document, GroupText, RuleText},
    groups::{Groups, WrittenAs, warn_of_names},
    resource::{FileRule, Other, ProcessProfile, Selector, Spec, Target, says_something},
    text::{Text, line},
};
use crate::{Application, Criterion, Group, HOST_GROUP, Operator, SERVICE_PREFIX};

const NAMESPACED: &str = "NvSecurityRule";
const KINDS: [&str; 3] = [NAMESPACED, "NvClusterSecurityRule", "NvGroupDefinition"];
/// The groups of all the hosts and of all the containers in a federation of clusters.
const FEDERATED_HOSTS: &str = "fed.nodes";
const FEDERATED_CONTAINERS: &str = "fed.containers";
/// The keys of features that we lack, with what they stand for.
const FOREIGN: &[(&str, &str)] = &[
    ("ingress", "network rules"),
    ("egress", "network rules"),
    ("process", "process rules"),
    ("baseline", "the process baseline"),
    ("dlp", "data loss sensors"),
    ("waf", "web application firewall sensors"),
    ("response", "response rules"),
    ("mon_metric", "network metrics"),
    ("grp_sess_cur", "network metrics"),
    ("grp_sess_rate", "network metrics"),
    ("grp_band_width", "network metrics"),
    ("original_name", "the name before the export"),
];

/// What can be checked only after all the files have been read.
#[derive(Default)]
pub struct Resources<'a> {
    /// The criteria of `NvGroupDefinition`s, by name.
    definitions: HashMap<String, Vec<Criterion>>,
    /// The names of groups whose criteria are given elsewhere, each with its file.
    referrals: Vec<(&'a str, Text)>,
    /// The group of each security rule, with its file.
    targets: Vec<(&'a str, Text)>,
    /// The groups of namespaced resources, each with its file and its namespace.
    namespaced: Vec<(&'a str, Text, String)>,
}

impl<'a> Resources<'a> {
    pub fn add(
        &mut self,
        document: Document,
        groups: &mut Groups,
        diagnostics: &mut Diagnostics<'a>,
    ) {
        let at = document.kind.as_ref().or(document.api_version.as_ref()).and_then(line);
        let Some(kind) = document.kind.as_ref().map(|kind| kind.value.trim()) else {
            return diagnostics.error(at, "the key `kind` is missing");
        };
        let namespace = document.metadata.and_then(|metadata| metadata.value.namespace);
        let known = KINDS.iter().find(|known| known.eq_ignore_ascii_case(kind));
        match (known, document.spec.map(|spec| spec.value)) {
            (Some(&"NvGroupDefinition"), Some(spec)) => {
                self.definition(spec, at, groups, diagnostics)
            }
            (Some(&NAMESPACED), Some(spec)) => {
                self.security_rule(spec, namespace.as_deref(), at, groups, diagnostics)
            }
            (Some(_), Some(spec)) => self.security_rule(spec, None, at, groups, diagnostics),
            (Some(_), None) => diagnostics.error(at, "the key `spec` is missing"),
            (None, Some(spec)) if spec.file.is_some() => {
                diagnostics.error(at, unknown("kind", kind, &KINDS))
            }
            (None, _) => diagnostics
                .warn(at, format!("ignored: a resource of kind `{}`", kind.escape_debug())),
        }
    }

    fn definition(
        &mut self,
        spec: Spec,
        at: Option<u64>,
        groups: &mut Groups,
        diagnostics: &mut Diagnostics<'a>,
    ) {
        let Some(Selector { name: Some(name), criteria, others, .. }) = spec.selector else {
            return diagnostics.error(at, "the key `spec.selector.name` is missing");
        };
        let group = name.value.trim();
        let criteria = criteria.unwrap_or_default();
        check_unread_keys(&spec.others, Spec::KEYS, group, diagnostics);
        check_unread_keys(&others, Selector::KEYS, group, diagnostics);
        let shown = group.escape_debug();
        if spec.file.is_some_and(|rules| !rules.is_empty()) {
            diagnostics
                .warn(at, format!("ignored in `{shown}`: `file`, as a definition holds no rules"));
        }
        if criteria.is_empty() && !Group::is_automatic(group) {
            diagnostics
                .warn(at, format!("the group `{shown}` has no criteria, so it has no members"));
        }
        let criteria = groups.criteria(&criteria, diagnostics);
        if self
            .definitions
            .insert(group.to_owned(), criteria.clone())
            .is_some_and(|it| it != criteria)
        {
            diagnostics.error(
                at,
                format!("the group `{shown}` has another definition with other criteria"),
            );
        }
    }

    fn security_rule(
        &mut self,
        spec: Spec,
        namespace: Option<&str>,
        at: Option<u64>,
        groups: &mut Groups,
        diagnostics: &mut Diagnostics<'a>,
    ) {
        let target = spec.target.unwrap_or_default();
        let profile = spec.process_profile.unwrap_or_default();
        let mut selector = target.selector.unwrap_or_default();
        if let Some(name) = selector.name.as_mut().filter(|it| it.value.trim() == FEDERATED_HOSTS) {
            name.value = HOST_GROUP.to_owned();
        }
        let group = selector.name.as_ref().map_or("", |name| name.value.trim());
        check_unread_keys(&spec.others, Spec::KEYS, group, diagnostics);
        check_unread_keys(&target.others, Target::KEYS, group, diagnostics);
        check_unread_keys(&profile.others, ProcessProfile::KEYS, group, diagnostics);
        check_unread_keys(&selector.others, Selector::KEYS, group, diagnostics);
        let Some(name) = &selector.name else {
            return diagnostics.error(at, "the key `spec.target.selector.name` is missing");
        };
        if group == "external" || group.starts_with("nv.ip.") {
            return diagnostics.warn(
                line(name),
                format!("ignored: the group `{}`, which has no containers", group.escape_debug()),
            );
        }

        let automatic = Group::is_automatic(group);
        let refers = diagnostics.keyword(selector.name_referral.as_ref()).unwrap_or(false);
        // An export with referrals gives this group neither criteria nor a definition.
        let refers = (refers && !automatic) || group == FEDERATED_CONTAINERS;
        self.targets.push((diagnostics.file, name.clone()));
        let criteria = if automatic || refers { None } else { selector.criteria };
        if refers {
            groups.expect_criteria_elsewhere(group);
            self.referrals.push((diagnostics.file, name.clone()));
        }
        if let Some(namespace) = namespace.map(str::trim).filter(|it| !it.is_empty()) {
            self.namespaced.push((diagnostics.file, name.clone(), namespace.to_owned()));
        }
        let is_set =
            |mode: &Text| !["", "n/a"].contains(&mode.value.trim().to_lowercase().as_str());
        let mode = [profile.mode, target.policymode].into_iter().flatten().find(is_set);
        let rules = spec
            .file
            .into_iter()
            .flatten()
            .filter_map(|rule| file_rule(rule, diagnostics))
            .collect();
        let text = GroupText {
            name: name.clone(),
            comment: selector.comment,
            tenant: None,
            selector: None,
            criteria,
            neuvector_names: None,
            mode: if group == HOST_GROUP { None } else { mode },
            without_predefined: None,
            rules: Some(rules),
        };
        groups.define(&text, WrittenAs::Resource, diagnostics);
    }

    /// The resources were written for the names that NeuVector gives containers and services.
    pub fn use_neuvectors_names(&mut self, groups: &mut Groups, diagnostics: &mut Diagnostics<'a>) {
        for (file, name) in std::mem::take(&mut self.targets) {
            let Some(group) = groups.get_mut(name.value.trim()) else { continue };
            group.neuvector_names = group.name.starts_with(SERVICE_PREFIX)
                || group.criteria.iter().any(Criterion::tests_name);
            diagnostics.file = file;
            warn_of_names(group, line(&name), diagnostics);
        }
    }

    pub fn check_namespaces(&mut self, groups: &Groups, diagnostics: &mut Diagnostics<'a>) {
        for (file, name, namespace) in std::mem::take(&mut self.namespaced) {
            let Some(group) = groups.get(name.value.trim()) else { continue };
            diagnostics.file = file;
            let shown = namespace.escape_debug();
            match Extent::of(group, &namespace) {
                Extent::OwnNamespace => {}
                Extent::OtherNamespaces => diagnostics.warn(line(&name), format!("the {NAMESPACED} of `{}` is in the namespace `{shown}`, but its criteria select containers in others", group.name)),
                Extent::Unaccounted => diagnostics.error(line(&name), format!("an {NAMESPACED} must keep to its namespace: give it `domain = {shown}`, and no other domain but by its exact name; or make it an NvClusterSecurityRule")),
            }
        }
    }

    pub fn resolve_referrals(&mut self, groups: &mut Groups, diagnostics: &mut Diagnostics<'a>) {
        for (file, name) in std::mem::take(&mut self.referrals) {
            diagnostics.file = file;
            let wanted = name.value.trim();
            let Some(group) = groups.get_mut(wanted) else { continue };
            match self.definitions.get(wanted) {
                _ if !group.criteria.is_empty() => {}
                _ if wanted == FEDERATED_CONTAINERS => {
                    group.criteria.extend(Criterion::new("container", Operator::Equal, "*"))
                }
                Some(criteria) => group.criteria.clone_from(criteria),
                None => diagnostics.error(
                    line(&name),
                    format!(
                        "the group `{}` refers to an NvGroupDefinition that is not in these files",
                        wanted.escape_debug()
                    ),
                ),
            }
        }
    }
}

/// How far the group of a namespaced resource reaches.
enum Extent {
    OwnNamespace,
    /// It lists others beside its own, or it is as NeuVector exports it.
    OtherNamespaces,
    Unaccounted,
}

impl Extent {
    /// Criteria of one key are alternatives, so a second one for the namespace widens the group.
    fn of(group: &Group, namespace: &str) -> Self {
        let criteria = group.criteria.iter().map(Criterion::parts);
        let domains: Vec<_> =
            criteria.filter(|[key, ..]| ["domain", "namespace"].contains(key)).collect();
        let is_own = |[_, op, value]: &[&str; 3]| *op == "=" && *value == namespace;
        let is_exact = |[_, op, value]: &[&str; 3]| {
            *op == "=" && *value != "any" && !value.contains(['*', '?'])
        };
        let lists_own = domains.iter().any(is_own) && domains.iter().all(is_exact);
        // An export takes the value of the last `domain` for the namespace, whatever the operator.
        let last = domains.iter().rfind(|[key, ..]| *key == "domain");
        let is_as_exported = last.is_some_and(|[.., value]| *value == namespace);
        let in_name = group.name.starts_with(SERVICE_PREFIX)
            && group.name.ends_with(&format!(".{namespace}"));
        if in_name || (!domains.is_empty() && domains.iter().all(is_own)) {
            Self::OwnNamespace
        } else if lists_own || is_as_exported {
            Self::OtherNamespaces
        } else {
            Self::Unaccounted
        }
    }
}

/// A misspelt `file` would drop every rule, so a key near one that is read is an error.
fn check_unread_keys(
    others: &[Other],
    read: &[&str],
    group: &str,
    diagnostics: &mut Diagnostics<'_>,
) {
    for Other { key, value } in others {
        let at = line(key);
        let key = key.value.as_str();
        let what = match FOREIGN.iter().find(|(foreign, _)| *foreign == key) {
            Some((_, what)) => what,
            None if nearest(key, read).is_some() => {
                diagnostics.error(at, unknown("key", key, read));
                continue;
            }
            None => "an unknown key",
        };
        if says_something(value) {
            let key = key.escape_debug();
            let group = group.escape_debug();
            diagnostics.warn(at, format!("ignored in `{group}`: `{key}`, {what}"));
        }
    }
}

/// What NeuVector accepts and never matches is left out, so that no verdict changes.
fn file_rule(rule: FileRule, diagnostics: &mut Diagnostics<'_>) -> Option<RuleText> {
    let FileRule { filter, recursive, behavior, mut app } = rule;
    if !filter.value.trim().starts_with('/') && filter.value.contains('/') {
        let shown = filter.value.escape_debug();
        diagnostics.warn(
            line(&filter),
            format!(
                "ignored: the filter `{shown}`, which is not an absolute path and matches nothing"
            ),
        );
        return None;
    }
    for list in app.iter_mut() {
        list.retain(|entry| {
            let usable = Application::parse(&entry.value).is_ok_and(|it| it != Application::Any);
            if !usable {
                let shown = entry.value.escape_debug();
                diagnostics.warn(
                    line(entry),
                    format!(
                        "ignored: the application `{shown}`, which matches no program in NeuVector"
                    ),
                );
            }
            usable
        });
    }
    Some(RuleText {
        filter,
        recursive,
        behavior,
        applications: app,
        applications_by_service: None,
        callers: None,
        learn: None,
        deny_changes: None,
        diff: None,
        number: None,
        audit: None,
        ignore_changes_by: None,
        attack: None,
    })
}
