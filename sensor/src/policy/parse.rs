//! Checks policy files and makes one [`Policy`] of them, or names all that is wrong.

use std::{
    collections::{BTreeMap, HashMap, HashSet},
    sync::Arc,
};

use serde_saphyr::Spanned;

use super::{
    Application, Group, HOST_GROUP, Keyword, Mode, Origin, Policy, Problem, Problems, Rule,
    RuleNumber, SERVICE_PREFIX, VERSION,
    criteria::{Criterion, Operator},
    document::{self, CriterionText, Document, GroupText, RuleText, Text},
    filter::Filter,
    keyword::unknown,
    predefined_rules,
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
    /// Each with the place where it is defined.
    groups: HashMap<String, (Group, String)>,
    numbers: HashMap<RuleNumber, Arc<Rule>>,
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
            self.group(group);
        }
    }

    fn group(&mut self, text: GroupText) {
        let (name, at) = (text.name.value.trim(), line(&text.name));
        self.value(&text.name, |_| Group::check_name(name));
        if let Some((_, place)) = self.groups.get(name) {
            return self.error(at, format!("the group `{name}` is already defined, at {place}"));
        }
        let mut group = Group::empty(name, self.origin);
        group.comment = text.comment.unwrap_or_default();
        group.mode = self.keyword(text.mode.as_ref());
        let criteria = text.criteria.unwrap_or_default();
        group.criteria = criteria.iter().filter_map(|text| self.criterion(text)).collect();
        match (Group::is_automatic(name), criteria.is_empty()) {
            (false, true) => {
                self.warn(at, format!("the group `{name}` has no criteria, so it has no members"))
            }
            (true, false) => self.warn(
                at,
                format!(
                    "the group `{name}` has its members by its name; its criteria are not used"
                ),
            ),
            _ => {}
        }
        if name == HOST_GROUP && group.mode.is_some_and(|mode| mode != Mode::Monitor) {
            self.warn(at, "the host is always monitored; the mode of `nodes` is not used");
        }
        for filter in text.without_predefined.unwrap_or_default() {
            group
                .without_predefined
                .extend(self.value(&filter, predefined_filters).unwrap_or_default());
        }
        let mut identities = HashSet::new();
        for text in text.rules.unwrap_or_default() {
            let Some(rule) = self.rule(name, &text).map(Arc::new) else { continue };
            if !identities.insert(rule.identity()) {
                self.error(
                    line(&text.filter),
                    format!("{rule} repeats an earlier one; merge the two"),
                );
            } else if let Some(other) = self.numbers.insert(rule.number, Arc::clone(&rule)) {
                self.error(
                    line(text.number.as_ref().unwrap_or(&text.filter)),
                    rule.clash_with(&other),
                );
            }
            group.rules.push(rule);
        }
        let place = format!("{}:{}", self.file, at.unwrap_or_default());
        self.groups.insert(name.to_owned(), (group, place));
    }

    fn criterion(&mut self, text: &CriterionText) -> Option<Criterion> {
        let op: Operator = self.keyword(Some(&text.op))?;
        let value = text.value.as_deref().unwrap_or_default();
        let criterion = self.value(&text.key, |key| Criterion::new(key, op, value))?;
        if let Some(oddity) = criterion.oddity() {
            self.warn(line(&text.key), oddity);
        }
        Some(criterion)
    }

    fn rule(&mut self, group: &str, text: &RuleText) -> Option<Rule> {
        let filter = self.value(&text.filter, Filter::parse);
        let behavior = self.keyword(Some(&text.behavior));
        let recursive = self.keyword(text.recursive.as_ref()).unwrap_or(false);
        let audit = self.keyword(text.audit.as_ref()).unwrap_or(false);
        let number = text.number.as_ref().and_then(|number| self.value(number, str::parse));
        let applications = self.applications(text.applications.as_deref());
        let ignore_changes_by = self.applications(text.ignore_changes_by.as_deref());

        let mut applications_by_service = BTreeMap::new();
        for (service, list) in text.applications_by_service.iter().flatten() {
            if !service.starts_with(SERVICE_PREFIX) || Group::check_name(service).is_err() {
                self.error(
                    line(list),
                    format!(
                        "`{}` is not a service group, such as `nv.web`",
                        service.escape_debug()
                    ),
                );
            }
            applications_by_service.insert(service.clone(), self.applications(Some(&list.value)));
        }

        let plain = Rule::new(Some(group), filter?, recursive, behavior?);
        let number = number.unwrap_or(plain.number);
        let rule = Rule {
            number,
            applications,
            applications_by_service,
            audit,
            ignore_changes_by,
            ..plain
        };
        let at = line(&text.behavior);
        if rule.behavior.blocks() && group == HOST_GROUP {
            self.error(at, "the host never blocks: `nodes` takes only `monitor_change` rules");
        } else if !rule.behavior.blocks() && audit {
            self.warn(at, "`audit` does nothing under `monitor_change`, which decides no open");
        } else if !rule.behavior.blocks() && !rule.applications.is_empty() {
            self.warn(
                at,
                "`applications` do nothing under `monitor_change`; see `ignore_changes_by`",
            );
        }
        Some(rule)
    }

    fn applications(&mut self, list: Option<&[Text]>) -> Vec<Application> {
        let mut applications = Vec::new();
        for text in list.unwrap_or_default() {
            let Some(application) = self.value(text, Application::parse) else { continue };
            if let Some(weakness) = application.weakness() {
                self.warn(line(text), weakness);
            }
            applications.push(application);
        }
        applications.sort();
        applications.dedup();
        applications
    }

    fn finish(self) -> Result<Parsed, Problems> {
        if !self.errors.is_empty() {
            return Err(Problems(self.errors));
        }
        let mut policy = Policy::default();
        policy.default_mode = self.default_mode.unwrap_or(policy.default_mode);
        policy.system_namespaces = self.system_namespaces.unwrap_or(policy.system_namespaces);
        policy.groups = self.groups.into_values().map(|(group, _)| Arc::new(group)).collect();
        policy.groups.sort_by(|a, b| a.name.cmp(&b.name));
        Ok(Parsed { policy, warnings: self.warnings })
    }
}

/// The predefined filters that an entry of `without_predefined` names: one, or all for `*`.
fn predefined_filters(written: &str) -> Result<Vec<Filter>, String> {
    let all = predefined_rules().iter().map(|rule| &rule.filter);
    if written.trim() == "*" {
        return Ok(all.cloned().collect());
    }
    let wanted = Filter::parse(written)?.canonical();
    match all.clone().find(|filter| filter.canonical() == wanted) {
        Some(filter) => Ok(vec![filter.clone()]),
        None => {
            Err(unknown("predefined filter", written, &all.map(Filter::as_str).collect::<Vec<_>>()))
        }
    }
}
