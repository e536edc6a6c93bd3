//! Makes groups of NeuVector's exported resources, and names what they contain besides file rules.

use std::collections::HashMap;

use super::{
    diagnostics::Diagnostics,
    document::{Document, GroupText, RuleText},
    groups::{Groups, WrittenAs},
    resource::{FileRule, Other, ProcessProfile, Selector, Spec, Target},
    text::{Text, line},
};
use crate::policy::{
    Application, Criterion, Group, HOST_GROUP, SERVICE_PREFIX,
    keyword::{nearest, unknown},
};

const NAMESPACED: &str = "NvSecurityRule";
const KINDS: [&str; 3] = [NAMESPACED, "NvClusterSecurityRule", "NvGroupDefinition"];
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
        if document.has_own_keys() {
            return diagnostics.error(
                at,
                "this document is both a resource and a policy; part the two with `---`",
            );
        }
        let Some(kind) = document.kind.as_ref().map(|kind| kind.value.trim()) else {
            return diagnostics.error(at, "the key `kind` is missing");
        };
        let namespace = document.metadata.and_then(|metadata| metadata.value.namespace);
        let known = KINDS.iter().find(|known| known.eq_ignore_ascii_case(kind));
        match (known, document.spec.map(|spec| spec.value)) {
            _ if kind.ends_with("List") => match document.items {
                Some(items) if !items.value.is_empty() => {
                    items.value.into_iter().for_each(|item| self.add(item, groups, diagnostics));
                }
                _ => diagnostics.warn(at, "the list has no items"),
            },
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
        let selector = target.selector.unwrap_or_default();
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
        let refers =
            diagnostics.keyword(selector.name_referral.as_ref()).unwrap_or(false) && !automatic;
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
            criteria,
            mode: if group == HOST_GROUP { None } else { mode },
            without_predefined: None,
            rules: Some(rules),
        };
        groups.define(&text, WrittenAs::Resource, diagnostics);
    }

    /// Criteria of one key are alternatives, so a second one for the namespace would widen it.
    pub fn check_namespaces(&mut self, groups: &Groups, diagnostics: &mut Diagnostics<'a>) {
        for (file, name, namespace) in std::mem::take(&mut self.namespaced) {
            let Some(group) = groups.get(name.value.trim()) else { continue };
            let criteria = group.criteria.iter().map(Criterion::parts);
            let domains: Vec<_> =
                criteria.filter(|[key, ..]| ["domain", "namespace"].contains(key)).collect();
            let in_criteria = !domains.is_empty()
                && domains.iter().all(|[_, rest @ ..]| *rest == ["=", &namespace]);
            let in_name = group.name.starts_with(SERVICE_PREFIX)
                && group.name.ends_with(&format!(".{namespace}"));
            if !in_name && !in_criteria {
                diagnostics.file = file;
                let namespace = namespace.escape_debug();
                diagnostics.error(line(&name), format!("an {NAMESPACED} must keep to its namespace: give it `domain = {namespace}`, and no other domain"));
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

/// A misspelt `file` would drop every rule, so a key near one that is read is an error.
fn check_unread_keys(
    others: &[Other],
    read: &[&str],
    group: &str,
    diagnostics: &mut Diagnostics<'_>,
) {
    for Other { key, says_something } in others {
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
        if *says_something {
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
        number: None,
        audit: None,
        ignore_changes_by: None,
        attack: None,
    })
}
