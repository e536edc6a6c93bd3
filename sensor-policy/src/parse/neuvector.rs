//! Makes groups of NeuVector's exported resources, and names what they contain besides file rules.

use std::collections::HashMap;

use sensor_text::{
    keyword::{nearest, unknown},
    node::{Entry, Node, Value},
};
use serde_json::Value as Json;

use super::{
    diagnostics::Diagnostics,
    groups::{Groups, WrittenAs, warn_of_names},
    head::Head,
    place::Place,
    respell,
};
use crate::{
    Application, Criterion, Filter, Group, GroupSpec, HOST_GROUP, Mode, Operator, SERVICE_PREFIX,
    spec::CriterionSpec,
};

const NAMESPACED: &str = "NvSecurityRule";
const KINDS: [&str; 3] = [NAMESPACED, "NvClusterSecurityRule", "NvGroupDefinition"];
/// The groups of all the hosts and of all the containers in a federation of clusters.
const FEDERATED_HOSTS: &str = "fed.nodes";
const FEDERATED_CONTAINERS: &str = "fed.containers";
/// The keys that are read.
const SPEC_KEYS: &[&str] = &["target", "file", "process_profile", "selector"];
const TARGET_KEYS: &[&str] = &["selector", "policymode"];
const PROFILE_KEYS: &[&str] = &["mode"];
const SELECTOR_KEYS: &[&str] = &["name", "comment", "criteria", "name_referral"];
const RULE_KEYS: &[&str] = &["filter", "recursive", "behavior", "app"];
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

/// The group of a security rule, and where its name is written.
#[derive(Clone)]
struct Target<'a> {
    group: String,
    file: &'a str,
    at: Place<'static>,
}

/// What can be checked only after all the files have been read.
#[derive(Default)]
pub struct Resources<'a> {
    /// The criteria of `NvGroupDefinition`s, by name.
    definitions: HashMap<String, Vec<Criterion>>,
    /// The groups whose criteria are given elsewhere.
    referrals: Vec<Target<'a>>,
    targets: Vec<Target<'a>>,
    /// The groups of namespaced resources, each with its namespace.
    namespaced: Vec<(Target<'a>, String)>,
}

impl<'a> Resources<'a> {
    pub fn add(
        &mut self,
        head: Head,
        spec: Place<'_>,
        groups: &mut Groups,
        diagnostics: &mut Diagnostics<'a>,
    ) {
        let at = head.at;
        let Some(kind) = head.kind.as_deref().map(str::trim) else {
            return diagnostics.error(at, "the key `kind` is missing");
        };
        match KINDS.into_iter().find(|known| known.eq_ignore_ascii_case(kind)) {
            Some(_) if spec.value().is_none() => diagnostics.error(at, "the key `spec` is missing"),
            Some("NvGroupDefinition") => self.definition(spec, at, groups, diagnostics),
            Some(NAMESPACED) => {
                self.security_rule(spec, head.namespace.as_deref(), at, groups, diagnostics)
            }
            Some(_) => self.security_rule(spec, None, at, groups, diagnostics),
            None if spec.key("file").value().is_some() => {
                diagnostics.error(at, unknown("kind", kind, &KINDS))
            }
            None => diagnostics
                .warn(at, format!("ignored: a resource of kind `{}`", kind.escape_debug())),
        }
    }

    fn definition(
        &mut self,
        spec: Place<'_>,
        at: Place<'_>,
        groups: &mut Groups,
        diagnostics: &mut Diagnostics<'a>,
    ) {
        let selector = spec.key("selector");
        let Some(name) = diagnostics.optional::<String>(selector.key("name")) else {
            return diagnostics.error(at, "the key `spec.selector.name` is missing");
        };
        let group = name.trim();
        let criteria: Vec<_> = diagnostics.read(selector.key("criteria")).unwrap_or_default();
        check_unread_keys(spec, SPEC_KEYS, group, diagnostics);
        check_unread_keys(selector, SELECTOR_KEYS, group, diagnostics);
        let shown = group.escape_debug();
        if diagnostics.items(&spec.key("file")).next().is_some() {
            diagnostics
                .warn(at, format!("ignored in `{shown}`: `file`, as a definition holds no rules"));
        }
        if criteria.is_empty() && !Group::is_automatic(group) {
            diagnostics
                .warn(at, format!("the group `{shown}` has no criteria, so it has no members"));
        }
        let criteria = groups.criteria(&criteria, selector.key("criteria"), diagnostics);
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
        spec: Place<'_>,
        namespace: Option<&str>,
        at: Place<'_>,
        groups: &mut Groups,
        diagnostics: &mut Diagnostics<'a>,
    ) {
        let target = spec.key("target");
        let profile = spec.key("process_profile");
        let selector = target.key("selector");
        let name: Option<String> = diagnostics.optional(selector.key("name"));
        let group = match name.as_deref().unwrap_or_default().trim() {
            FEDERATED_HOSTS => HOST_GROUP,
            group => group,
        };
        check_unread_keys(spec, SPEC_KEYS, group, diagnostics);
        check_unread_keys(target, TARGET_KEYS, group, diagnostics);
        check_unread_keys(profile, PROFILE_KEYS, group, diagnostics);
        check_unread_keys(selector, SELECTOR_KEYS, group, diagnostics);
        if name.is_none() {
            return diagnostics.error(at, "the key `spec.target.selector.name` is missing");
        }
        let at = Place::at_line(selector.key("name").line);
        if group == "external" || group.starts_with("nv.ip.") {
            return diagnostics.warn(
                at,
                format!("ignored: the group `{}`, which has no containers", group.escape_debug()),
            );
        }

        let automatic = Group::is_automatic(group);
        let refers = diagnostics.optional(selector.key("name_referral")).unwrap_or(false);
        // An export with referrals gives this group neither criteria nor a definition.
        let refers = (refers && !automatic) || group == FEDERATED_CONTAINERS;
        let named = Target { group: group.to_owned(), file: diagnostics.file, at };
        if refers {
            groups.expect_criteria_elsewhere(group);
            self.referrals.push(named.clone());
        }
        if let Some(namespace) = namespace.map(str::trim).filter(|it| !it.is_empty()) {
            self.namespaced.push((named.clone(), namespace.to_owned()));
        }
        self.targets.push(named);
        let is_set = |mode: &&Node| {
            mode.text()
                .is_none_or(|mode| !["", "n/a"].contains(&mode.trim().to_lowercase().as_str()))
        };
        let modes = [profile.key("mode").value(), target.key("policymode").value()];
        let mode =
            if group == HOST_GROUP { None } else { modes.into_iter().flatten().find(is_set) };
        let file = spec.key("file");
        let rules = diagnostics.items(&file).filter_map(|rule| file_rule(rule, diagnostics));
        let rules = Node { line: file.line, value: Value::List(rules.collect()) };
        let criteria = if automatic || refers {
            // They are not used, but a mistake in them is still named.
            diagnostics.read::<Vec<CriterionSpec>>(selector.key("criteria"));
            None
        } else {
            selector.key("criteria").node.cloned()
        };
        let ours = map(
            at,
            [
                ("name", Some(Node { line: at.line, value: Value::Text(group.to_owned()) })),
                ("comment", selector.key("comment").node.cloned()),
                ("criteria", criteria),
                ("mode", mode.cloned()),
                ("rules", Some(rules)),
            ],
        );
        let place = Place::root("", Some(&ours));
        if let Some(mut spec) = diagnostics.read::<GroupSpec>(place) {
            respell::neuvectors_group(&mut spec);
            groups.define(&spec, place, WrittenAs::Resource, diagnostics);
        }
    }

    /// The resources were written for the names that NeuVector gives containers and services, for its way
    /// to match labels, and for a Protect that spares the system namespaces.
    pub fn keep_neuvectors_meaning(
        &mut self,
        groups: &mut Groups,
        system_namespaces: &[String],
        diagnostics: &mut Diagnostics<'a>,
    ) {
        for Target { group, file, at } in std::mem::take(&mut self.targets) {
            let Some(group) = groups.get_mut(&group) else { continue };
            group.neuvector_names = group.name.starts_with(SERVICE_PREFIX)
                || group.criteria.iter().any(Criterion::tests_name);
            group.spell_out_any_label();
            diagnostics.file = file;
            warn_of_names(group, at, diagnostics);
            if group.mode == Some(Mode::Protect)
                && let Some(namespace) = system_namespaces.iter().find(|it| group.protects(it))
            {
                group.spares_system_namespaces = true;
                diagnostics.warn(at, format!("`{}` gets `spares_system_namespaces: true`, so as in NeuVector it denies nothing in {}", group.name, namespace.escape_debug()));
            }
        }
    }

    pub fn check_namespaces(&mut self, groups: &Groups, diagnostics: &mut Diagnostics<'a>) {
        for (Target { group, file, at }, namespace) in std::mem::take(&mut self.namespaced) {
            let Some(group) = groups.get(&group) else { continue };
            diagnostics.file = file;
            let shown = namespace.escape_debug();
            match Extent::of(group, &namespace) {
                Extent::OwnNamespace => {}
                Extent::OtherNamespaces => diagnostics.warn(at, format!("the {NAMESPACED} of `{}` is in the namespace `{shown}`, but its criteria select containers in others", group.name)),
                Extent::Unaccounted => diagnostics.error(at, format!("an {NAMESPACED} must keep to its namespace: give it `domain = {shown}`, and no other domain but by its exact name; or make it an NvClusterSecurityRule")),
            }
        }
    }

    pub fn resolve_referrals(&mut self, groups: &mut Groups, diagnostics: &mut Diagnostics<'a>) {
        for Target { group, file, at } in std::mem::take(&mut self.referrals) {
            diagnostics.file = file;
            let wanted = group.as_str();
            let Some(group) = groups.get_mut(wanted) else { continue };
            match self.definitions.get(wanted) {
                _ if !group.criteria.is_empty() => {}
                _ if wanted == FEDERATED_CONTAINERS => {
                    group.criteria.extend(Criterion::new("container", Operator::Equal, "*"))
                }
                Some(criteria) => group.criteria.clone_from(criteria),
                None => diagnostics.error(
                    at,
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
    map: Place<'_>,
    read: &[&str],
    group: &str,
    diagnostics: &mut Diagnostics<'_>,
) {
    for key in diagnostics.keys(map).into_iter().filter(|key| !read.contains(key)) {
        let at = map.at_key(key);
        let what = match FOREIGN.iter().find(|(foreign, _)| *foreign == key) {
            Some((_, what)) => what,
            None if nearest(key, read).is_some() => {
                diagnostics.error(at, unknown("key", key, read));
                continue;
            }
            None => "an unknown key",
        };
        if at.node.is_some_and(|value| says_something(&value.to_json())) {
            let key = key.escape_debug();
            let group = group.escape_debug();
            diagnostics.warn(at, format!("ignored in `{group}`: `{key}`, {what}"));
        }
    }
}

/// Whether a value is neither empty nor false.
fn says_something(value: &Json) -> bool {
    match value {
        Json::Null => false,
        Json::Bool(set) => *set,
        Json::Number(number) => number.as_u64() != Some(0),
        Json::String(text) => !text.is_empty(),
        Json::Array(list) => !list.is_empty(),
        // Exports give every group `{status: true, settings: []}` for each of the web filters.
        Json::Object(map) => {
            map.iter().any(|(key, value)| key != "status" && says_something(value))
        }
    }
}

/// A map in our own format. Its values keep the lines that they have in the resource.
fn map<const N: usize>(at: Place<'_>, entries: [(&str, Option<Node>); N]) -> Node {
    let entry =
        |(key, node): (&str, _)| Some(Entry { key: key.to_owned(), line: at.line, node: node? });
    Node { line: at.line, value: Value::map(entries.into_iter().filter_map(entry)) }
}

/// What NeuVector accepts and never matches is left out, so that no verdict changes.
fn file_rule(rule: Place<'_>, diagnostics: &mut Diagnostics<'_>) -> Option<Node> {
    if !diagnostics.has_only(rule, RULE_KEYS, RULE_KEYS) {
        return None;
    }
    let filter = rule.key("filter");
    let text = filter.node.and_then(Node::text).unwrap_or_default();
    if !text.trim().starts_with('/') && text.contains('/') {
        let shown = text.escape_debug();
        diagnostics.warn(
            filter,
            format!(
                "ignored: the filter `{shown}`, which is not an absolute path and matches nothing"
            ),
        );
        return None;
    }
    let mut filter_node = filter.node.cloned();
    let literal = Filter::escape(text.trim());
    if literal != text.trim() {
        let [text, shown] = [text, &literal].map(sensor_text::text::visible);
        diagnostics.warn(
            filter,
            format!("the filter `{text}` is taken as `{shown}`, in which only `*` is a wildcard"),
        );
        filter_node = Some(Node { line: filter.line, value: Value::Text(literal) });
    }
    let app = rule.key("app");
    let mut applications = Vec::new();
    for entry in diagnostics.items(&app) {
        let text: String = diagnostics.read(entry)?;
        if Application::parse(&text).is_ok_and(|it| it != Application::Any) {
            applications.extend(entry.node.cloned());
        } else {
            let shown = text.escape_debug();
            diagnostics.warn(
                entry,
                format!(
                    "ignored: the application `{shown}`, which matches no program in NeuVector"
                ),
            );
        }
    }
    Some(map(
        rule,
        [
            ("filter", filter_node),
            ("recursive", rule.key("recursive").node.cloned()),
            ("behavior", rule.key("behavior").node.cloned()),
            ("applications", Some(Node { line: app.line, value: Value::List(applications) })),
        ],
    ))
}
