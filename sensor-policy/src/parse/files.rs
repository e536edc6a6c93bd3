//! Makes one [`Policy`] of all the policy files.

use sensor_text::yaml;

use super::{
    diagnostics::Diagnostics,
    groups::{Groups, WrittenAs},
    head::Head,
    kubernetes::{self, OwnResources},
    neuvector::Resources,
    place::Place,
    rules,
};
use crate::{Allowance, AllowanceSpec, Mode, Origin, Policy, Problem, Problems, model::VERSION};

/// The largest policy file.
pub const MAX_BYTES: usize = 16 << 20;
const MAX_VALUES: usize = 1_000_000;

const OWN_KEYS: &[&str] = &["version", "default_mode", "system_namespaces", "groups", "allow"];
const RESOURCE_KEYS: &[&str] = &["apiVersion", "kind", "metadata", "spec", "items", "status"];

/// One policy file.
#[derive(PartialEq, Eq)]
pub struct Source {
    pub name: String,
    pub bytes: Vec<u8>,
}

#[derive(Debug)]
pub struct Parsed {
    pub policy: Policy,
    /// What is valid, yet weaker or emptier than it looks.
    pub warnings: Vec<Problem>,
}

pub fn parse(sources: &[Source], origin: Origin) -> Result<Parsed, Problems> {
    let mut checker = Checker {
        diagnostics: Diagnostics::default(),
        default_mode: None,
        system_namespaces: None,
        groups: Groups::new(origin),
        resources: Resources::default(),
        own_resources: OwnResources::default(),
        allowances: Vec::new(),
    };
    sources.iter().for_each(|source| checker.file(source));
    checker.finish()
}

/// What the documents so far have said.
struct Checker<'a> {
    diagnostics: Diagnostics<'a>,
    default_mode: Option<Mode>,
    system_namespaces: Option<Vec<String>>,
    groups: Groups,
    resources: Resources<'a>,
    own_resources: OwnResources,
    /// Each with its file, and the place of its rule's number.
    allowances: Vec<(&'a str, Place<'static>, Allowance)>,
}

impl<'a> Checker<'a> {
    fn file(&mut self, Source { name, bytes }: &'a Source) {
        self.diagnostics.file = name;
        let whole = Place::at_line(None);
        if bytes.len() > MAX_BYTES {
            let cause = format!("the file is larger than {} MiB", MAX_BYTES >> 20);
            return self.diagnostics.error(whole, cause);
        }
        match yaml::nodes(bytes, MAX_VALUES) {
            // Most likely a file caught half written, and taking it would drop every rule.
            Ok(documents) if documents.is_empty() => self
                .diagnostics
                .error(whole, "the file is empty; a policy begins with `version: 1`"),
            Ok(documents) => {
                documents.iter().for_each(|it| self.document(Place::root("", Some(it))))
            }
            Err(fault) => self.diagnostics.error(Place::at_line(fault.line), fault.cause),
        }
    }

    fn has_known_keys(&mut self, document: Place<'_>) -> bool {
        self.diagnostics.has_only(document, &[OWN_KEYS, RESOURCE_KEYS].concat(), OWN_KEYS)
    }

    fn resource(&mut self, resource: Place<'_>) {
        if !self.has_known_keys(resource) {
            return;
        }
        let head = Head::read(resource, &mut self.diagnostics);
        let spec = resource.key("spec");
        if OWN_KEYS.iter().any(|key| resource.key(key).value().is_some()) {
            let cause = "this document is both a resource and a policy; part the two with `---`";
            self.diagnostics.error(head.at, cause);
        } else if head.kind.as_ref().is_some_and(|kind| kind.trim().ends_with("List")) {
            let items = resource.key("items");
            if items.index(0).node.is_none() {
                self.diagnostics.warn(head.at, "the list has no items");
            }
            self.diagnostics.items(&items).for_each(|item| self.resource(item));
        } else if kubernetes::is_ours(&head) {
            self.own_resources.add(head, spec, &mut self.groups, &mut self.diagnostics);
        } else {
            self.resources.add(head, spec, &mut self.groups, &mut self.diagnostics);
        }
    }

    fn document(&mut self, document: Place<'_>) {
        let given = |key| Some(document.key(key)).filter(|it| it.value().is_some());
        if given("kind").or(given("apiVersion")).is_some() {
            return self.resource(document);
        } else if !self.has_known_keys(document) {
            return;
        } else if let Some(at) = ["metadata", "spec", "items"].into_iter().find_map(given) {
            self.diagnostics
                .error(at, "the key `kind` is missing, which a Kubernetes resource has");
        }
        self.version(document.key("version"));
        self.defaults(document);
        for at in self.diagnostics.items(&document.key("groups")) {
            if let Some(spec) = self.diagnostics.read(at) {
                self.groups.define(&spec, at, WrittenAs::Group, &mut self.diagnostics);
            }
        }
        self.diagnostics.items(&document.key("allow")).for_each(|at| self.allowance(at));
    }

    fn version(&mut self, at: Place<'_>) {
        match self.diagnostics.read::<Option<String>>(at) {
            Some(None) => self
                .diagnostics
                .error(Place::at_line(Some(1)), "the key `version` is missing; write `version: 1`"),
            Some(Some(version)) if version.trim().parse() != Ok(VERSION) => {
                let found = version.escape_debug();
                self.diagnostics.error(
                    at,
                    format!("version `{found}` is unknown; this fanward reads version {VERSION}"),
                );
            }
            _ => {}
        }
    }

    fn defaults(&mut self, document: Place<'_>) {
        let at = document.key("default_mode");
        let word = self.diagnostics.optional(at);
        if let Some(mode) = self.diagnostics.keyword(at, &word)
            && self.default_mode.replace(mode).is_some_and(|earlier| earlier != mode)
        {
            self.diagnostics.error(at, "an earlier document sets another `default_mode`");
        }
        let at = document.key("system_namespaces");
        if let Some(list) = self.diagnostics.optional::<Vec<String>>(at) {
            let names: Vec<_> = list.iter().map(|name| name.trim().to_owned()).collect();
            if names.iter().any(String::is_empty) {
                self.diagnostics.error(at, "a namespace is empty");
            } else if self.system_namespaces.replace(names.clone()).is_some_and(|old| old != names)
            {
                self.diagnostics.error(at, "an earlier document sets other `system_namespaces`");
            }
        }
    }

    fn allowance(&mut self, place: Place<'_>) {
        let Some(spec) = self.diagnostics.read::<AllowanceSpec>(place) else { return };
        let at = Place::at_line(place.key("rule").line);
        if spec.applications.is_none() && spec.callers.is_none() && spec.ignore_changes_by.is_none()
        {
            self.diagnostics.error(at, "the key `applications` is missing");
        }
        if let Some(allowance) = rules::allowance(&spec, place, &mut self.diagnostics) {
            self.allowances.push((self.diagnostics.file, at, allowance));
        }
    }

    /// Folds the entries of `allow` into their rules.
    fn allow(&mut self, policy: &mut Policy) {
        for (file, at, allowance) in std::mem::take(&mut self.allowances) {
            self.diagnostics.file = file;
            let rule = allowance.rule;
            // A rule's number may change with its filter, and going without can only deny more.
            if policy.rules().all(|known| known.number != rule) {
                self.diagnostics
                    .warn(at, format!("ignored: no rule in these files has number {rule}"));
                continue;
            }
            match policy.amended(&allowance) {
                Ok(group) => policy.put(group),
                Err(cause) => self.diagnostics.error(at, cause),
            }
        }
    }

    fn finish(mut self) -> Result<Parsed, Problems> {
        self.resources.resolve_referrals(&mut self.groups, &mut self.diagnostics);
        let mut policy = Policy::default();
        policy.default_mode = self.default_mode.unwrap_or(policy.default_mode);
        policy.system_namespaces =
            self.system_namespaces.take().unwrap_or(policy.system_namespaces);
        let system = &policy.system_namespaces;
        self.resources.keep_neuvectors_meaning(&mut self.groups, system, &mut self.diagnostics);
        self.resources.check_namespaces(&self.groups, &mut self.diagnostics);
        policy.groups = self.groups.take_sorted();
        // A rule that is missing for an error of its own would give a second one here.
        if self.diagnostics.errors.is_empty() {
            self.allow(&mut policy);
        }
        if self.diagnostics.errors.is_empty() {
            Ok(Parsed { policy, warnings: self.diagnostics.warnings })
        } else {
            Err(Problems(self.diagnostics.errors))
        }
    }
}
