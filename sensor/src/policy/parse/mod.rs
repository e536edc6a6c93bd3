//! Checks policy files and makes one [`Policy`] of them, or names all that is wrong.

mod document;
mod groups;
mod neuvector;
mod resource;

use std::{collections::HashMap, sync::Arc};

use serde_saphyr::Spanned;

pub use self::document::MAX_BYTES;
use self::document::{AllowanceText, Document, Text};
use super::{
    Allowance, Group, Keyword, Mode, Origin, Policy, Problem, Problems, Rule, RuleNumber, VERSION,
    criteria::Criterion, predefined_rules,
};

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
        origin,
        file: "",
        errors: Vec::new(),
        warnings: Vec::new(),
        default_mode: None,
        system_namespaces: None,
        groups: HashMap::new(),
        expression_bytes: 0,
        allowances: Vec::new(),
        definitions: HashMap::new(),
        referrals: Vec::new(),
        namespaced: Vec::new(),
        numbers: predefined_rules().iter().map(|rule| (rule.number, Arc::clone(rule))).collect(),
    };
    for source in sources {
        checker.file = &source.name;
        match document::read(&source.name, &source.bytes) {
            // Most likely a file caught half written, and taking it would drop every rule.
            Ok(documents) if documents.is_empty() => {
                checker.error(None, "the file is empty; a policy begins with `version: 1`");
            }
            Ok(documents) => documents.into_iter().for_each(|document| checker.document(document)),
            Err(problem) => checker.errors.push(problem),
        }
    }
    checker.finish()
}

fn line<T>(value: &Spanned<T>) -> Option<u64> {
    Some(value.referenced.line())
}

struct Checker<'a> {
    origin: Origin,
    file: &'a str,
    errors: Vec<Problem>,
    warnings: Vec<Problem>,
    default_mode: Option<Mode>,
    system_namespaces: Option<Vec<String>>,
    groups: HashMap<String, Defined>,
    numbers: HashMap<RuleNumber, Arc<Rule>>,
    /// The memory that the criteria so far may take.
    expression_bytes: usize,
    /// Each with its file.
    allowances: Vec<(&'a str, AllowanceText)>,
    /// The criteria of `NvGroupDefinition`s, by name.
    definitions: HashMap<String, Vec<Criterion>>,
    /// The names of groups whose criteria are given elsewhere, each with its file.
    referrals: Vec<(&'a str, Text)>,
    /// The groups of namespaced resources, each with its file and its namespace.
    namespaced: Vec<(&'a str, Text, String)>,
}

struct Defined {
    group: Group,
    /// The file and the line.
    place: String,
    /// Several of NeuVector's resources may speak of one group.
    by_resource: bool,
}

impl Checker<'_> {
    fn error(&mut self, line: Option<u64>, message: impl Into<String>) {
        self.errors.push(Problem { file: self.file.to_owned(), line, message: message.into() });
    }

    fn warn(&mut self, line: Option<u64>, message: impl Into<String>) {
        self.warnings.push(Problem { file: self.file.to_owned(), line, message: message.into() });
    }

    fn value<T>(&mut self, text: &Text, read: impl FnOnce(&str) -> Result<T, String>) -> Option<T> {
        read(&text.value).map_err(|message| self.error(line(text), message)).ok()
    }

    fn keyword<K: Keyword>(&mut self, text: Option<&Text>) -> Option<K> {
        self.value(text?, K::from_word)
    }

    fn document(&mut self, document: Document) {
        if document.kind.is_some() || document.api_version.is_some() {
            return self.resource(document);
        } else if let Some(at) = document.resource_key() {
            self.error(at, "the key `kind` is missing, which one of NeuVector's resources has");
        }
        match &document.version {
            None => self.error(Some(1), "the key `version` is missing; write `version: 1`"),
            Some(version) if version.value.trim().parse() == Ok(VERSION) => {}
            Some(version) => {
                let found = version.value.escape_debug();
                self.error(
                    line(version),
                    format!("version `{found}` is unknown; this fanward reads version {VERSION}"),
                );
            }
        }
        if let Some(text) = &document.default_mode
            && let Some(mode) = self.keyword(Some(text))
            && self.default_mode.replace(mode).is_some_and(|earlier| earlier != mode)
        {
            self.error(line(text), "an earlier document sets another `default_mode`");
        }
        if let Some(list) = &document.system_namespaces {
            let names: Vec<_> =
                list.value.iter().map(|name| name.value.trim().to_owned()).collect();
            if names.iter().any(String::is_empty) {
                self.error(line(list), "a namespace is empty");
            } else if self.system_namespaces.replace(names.clone()).is_some_and(|old| old != names)
            {
                self.error(line(list), "an earlier document sets other `system_namespaces`");
            }
        }
        for group in document.groups.unwrap_or_default() {
            self.define(&group, false);
        }
        self.allowances.extend(document.allow.into_iter().flatten().map(|text| (self.file, text)));
    }

    /// Folds the entries of `allow` into their rules.
    fn allow(&mut self, policy: &mut Policy) {
        for (file, text) in std::mem::take(&mut self.allowances) {
            self.file = file;
            let Some(rule) = self.value(&text.rule, str::parse) else { continue };
            let service = text.service.map(|service| service.value.trim().to_owned());
            let applications = self.applications(Some(&text.applications));
            let allowance = Allowance { rule, service, applications };
            // A rule's number may change with its filter, and going without can only deny more.
            if policy.rule(rule).is_none() {
                self.warn(
                    line(&text.rule),
                    format!("ignored: no rule in these files has number {rule}"),
                );
                continue;
            }
            let amended =
                policy.amended(&allowance).map_err(|cause| self.error(line(&text.rule), cause));
            amended.into_iter().for_each(|group| policy.put(group));
        }
    }

    fn finish(mut self) -> Result<Parsed, Problems> {
        self.resolve_referrals();
        self.check_namespaces();
        let mut policy = Policy::default();
        policy.default_mode = self.default_mode.unwrap_or(policy.default_mode);
        policy.system_namespaces =
            self.system_namespaces.take().unwrap_or(policy.system_namespaces);
        policy.groups = self.groups.drain().map(|(_, defined)| Arc::new(defined.group)).collect();
        policy.groups.sort_by(|a, b| a.name.cmp(&b.name));
        // A rule that is missing for an error of its own would give a second one here.
        if self.errors.is_empty() {
            self.allow(&mut policy);
        }
        if self.errors.is_empty() {
            Ok(Parsed { policy, warnings: self.warnings })
        } else {
            Err(Problems(self.errors))
        }
    }
}
