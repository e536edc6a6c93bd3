//! Checks policy files and makes one [`Policy`] of them, or names all that is wrong.

mod diagnostics;
mod document;
mod groups;
mod kubernetes;
mod neuvector;
mod resource;
mod rules;
mod selector;
mod spec;
mod text;

use std::sync::Arc;

use self::{
    diagnostics::Diagnostics,
    document::{AllowanceText, Document},
    groups::{Groups, WrittenAs},
    kubernetes::OwnResources,
    neuvector::Resources,
    text::line,
};
pub use self::{
    document::MAX_BYTES,
    spec::{CheckedSpec, check_spec},
};
use crate::{Allowance, Group, Mode, Origin, Policy, Problem, Problems, model::VERSION};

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
    for source in sources {
        checker.diagnostics.file = &source.name;
        match document::read::<Document>(&source.name, &source.bytes) {
            // Most likely a file caught half written, and taking it would drop every rule.
            Ok(documents) if documents.is_empty() => {
                checker
                    .diagnostics
                    .error(None, "the file is empty; a policy begins with `version: 1`");
            }
            Ok(documents) => documents.into_iter().for_each(|document| checker.document(document)),
            Err(problem) => checker.diagnostics.errors.push(problem),
        }
    }
    checker.finish()
}

/// Reads and checks a group that was made over the API.
pub fn group_from_json(json: &str) -> Result<Arc<Group>, String> {
    let bytes = format!(r#"{{"version": 1, "groups": [{json}]}}"#).into_bytes();
    let parsed = parse(&[Source { name: String::new(), bytes }], Origin::Api);
    let mut policy = parsed.map_err(|mut problems| problems.0.swap_remove(0).message)?.policy;
    policy.groups.pop().ok_or_else(|| "it is empty".to_owned())
}

/// What the documents so far have said.
struct Checker<'a> {
    diagnostics: Diagnostics<'a>,
    default_mode: Option<Mode>,
    system_namespaces: Option<Vec<String>>,
    groups: Groups,
    resources: Resources<'a>,
    own_resources: OwnResources,
    /// Each with its file.
    allowances: Vec<(&'a str, AllowanceText)>,
}

impl Checker<'_> {
    fn resource(&mut self, document: Document) {
        let at = document.kind.as_ref().or(document.api_version.as_ref()).and_then(line);
        if document.has_own_keys() {
            let cause = "this document is both a resource and a policy; part the two with `---`";
            self.diagnostics.error(at, cause);
        } else if document.kind.as_ref().is_some_and(|kind| kind.value.trim().ends_with("List")) {
            let items = document.items.map(|items| items.value).unwrap_or_default();
            if items.is_empty() {
                self.diagnostics.warn(at, "the list has no items");
            }
            items.into_iter().for_each(|item| self.resource(item));
        } else if kubernetes::is_ours(&document) {
            self.own_resources.add(document, &mut self.groups, &mut self.diagnostics);
        } else {
            self.resources.add(document, &mut self.groups, &mut self.diagnostics);
        }
    }

    fn document(&mut self, document: Document) {
        if document.kind.is_some() || document.api_version.is_some() {
            return self.resource(document);
        } else if let Some(at) = document.resource_key() {
            self.diagnostics
                .error(at, "the key `kind` is missing, which a Kubernetes resource has");
        }
        match &document.version {
            None => {
                self.diagnostics.error(Some(1), "the key `version` is missing; write `version: 1`")
            }
            Some(version) if version.value.trim().parse() == Ok(VERSION) => {}
            Some(version) => {
                let found = version.value.escape_debug();
                self.diagnostics.error(
                    line(version),
                    format!("version `{found}` is unknown; this fanward reads version {VERSION}"),
                );
            }
        }
        if let Some(text) = &document.default_mode
            && let Some(mode) = self.diagnostics.keyword(Some(text))
            && self.default_mode.replace(mode).is_some_and(|earlier| earlier != mode)
        {
            self.diagnostics.error(line(text), "an earlier document sets another `default_mode`");
        }
        if let Some(list) = &document.system_namespaces {
            let names: Vec<_> =
                list.value.iter().map(|name| name.value.trim().to_owned()).collect();
            if names.iter().any(String::is_empty) {
                self.diagnostics.error(line(list), "a namespace is empty");
            } else if self.system_namespaces.replace(names.clone()).is_some_and(|old| old != names)
            {
                self.diagnostics
                    .error(line(list), "an earlier document sets other `system_namespaces`");
            }
        }
        for group in document.groups.unwrap_or_default() {
            self.groups.define(&group, WrittenAs::Group, &mut self.diagnostics);
        }
        self.allowances
            .extend(document.allow.into_iter().flatten().map(|text| (self.diagnostics.file, text)));
    }

    /// Folds the entries of `allow` into their rules.
    fn allow(&mut self, policy: &mut Policy) {
        for (file, text) in std::mem::take(&mut self.allowances) {
            self.diagnostics.file = file;
            let Some(rule) = self.diagnostics.value(&text.rule, str::parse) else { continue };
            let service = text.service.map(|service| service.value.trim().to_owned());
            if text.applications.is_none()
                && text.callers.is_none()
                && text.ignore_changes_by.is_none()
            {
                self.diagnostics.error(line(&text.rule), "the key `applications` is missing");
            }
            let applications =
                rules::applications(text.applications.as_deref(), &mut self.diagnostics);
            rules::warn_of_interpreters(text.applications.as_deref(), &mut self.diagnostics);
            let callers = rules::callers(text.callers.as_deref(), &mut self.diagnostics);
            let ignore_changes_by =
                rules::applications(text.ignore_changes_by.as_deref(), &mut self.diagnostics);
            let allowance = Allowance { rule, service, applications, callers, ignore_changes_by };
            // A rule's number may change with its filter, and going without can only deny more.
            if policy.rules().all(|known| known.number != rule) {
                self.diagnostics.warn(
                    line(&text.rule),
                    format!("ignored: no rule in these files has number {rule}"),
                );
                continue;
            }
            match policy.amended(&allowance) {
                Ok(group) => policy.put(group),
                Err(cause) => self.diagnostics.error(line(&text.rule), cause),
            }
        }
    }

    fn finish(mut self) -> Result<Parsed, Problems> {
        self.resources.resolve_referrals(&mut self.groups, &mut self.diagnostics);
        self.resources.use_neuvectors_names(&mut self.groups, &mut self.diagnostics);
        self.resources.check_namespaces(&self.groups, &mut self.diagnostics);
        let mut policy = Policy::default();
        policy.default_mode = self.default_mode.unwrap_or(policy.default_mode);
        policy.system_namespaces =
            self.system_namespaces.take().unwrap_or(policy.system_namespaces);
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
