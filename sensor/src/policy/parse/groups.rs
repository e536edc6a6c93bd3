//! Checks a group, its criteria and its rules.

use std::{
    collections::{BTreeMap, HashSet},
    sync::Arc,
};

use super::{
    Checker, Defined,
    document::{CriterionText, GroupText, RuleText, Text},
    line,
};
use crate::policy::{
    Application, Filter, Group, HOST_GROUP, Mode, Rule, Technique,
    criteria::{self, Criterion, Operator},
    keyword::unknown,
    predefined_rules,
};

impl Checker<'_> {
    pub(super) fn define(&mut self, text: &GroupText, by_resource: bool) {
        let (name, at) = (text.name.value.trim(), line(&text.name));
        if let Some(earlier) = self.groups.get(name).filter(|it| !(it.by_resource && by_resource)) {
            let place = &earlier.place;
            return self.error(at, format!("the group `{name}` is already defined, at {place}"));
        }
        let (group, place) =
            (self.group(text), format!("{}:{}", self.file, at.unwrap_or_default()));
        match self.groups.get_mut(name) {
            Some(earlier) => {
                if !earlier.group.unite(group) {
                    let cause =
                        format!("the group `{name}` has other criteria at {}", earlier.place);
                    self.error(at, cause);
                }
            }
            None => {
                drop(self.groups.insert(name.to_owned(), Defined { group, place, by_resource }))
            }
        }
    }

    fn group(&mut self, text: &GroupText) -> Group {
        let (name, at) = (text.name.value.trim(), line(&text.name));
        self.value(&text.name, |_| Group::check_name(name));
        let mut group = Group::empty(name, self.origin);
        group.comment = text.comment.clone().unwrap_or_default();
        group.mode = self.keyword(text.mode.as_ref());
        let criteria = text.criteria.as_deref().unwrap_or_default();
        group.criteria = self.criteria(criteria);
        match (Group::is_automatic(name), criteria.is_empty()) {
            (false, true) if !self.referrals.iter().any(|(_, it)| it.value.trim() == name) => {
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
        for filter in text.without_predefined.iter().flatten() {
            group
                .without_predefined
                .extend(self.value(filter, predefined_filters).unwrap_or_default());
        }
        let mut identities = HashSet::new();
        for text in text.rules.iter().flatten() {
            let Some(rule) = self.rule(name, text).map(Arc::new) else { continue };
            if !identities.insert(rule.identity()) {
                self.error(
                    line(&text.filter),
                    format!("{rule} repeats an earlier one; merge the two"),
                );
            } else if let Some(other) = self.numbers.insert(rule.number, Arc::clone(&rule))
                && (&other.group, other.identity()) != (&rule.group, rule.identity())
            {
                self.error(
                    line(text.number.as_ref().unwrap_or(&text.filter)),
                    rule.clash_with(&other),
                );
            }
            group.rules.push(rule);
        }
        group
    }

    pub(super) fn criteria(&mut self, list: &[CriterionText]) -> Vec<Criterion> {
        let mut criteria = Vec::new();
        for text in list {
            // Past the limit nothing more is compiled, so the refusal is quick.
            if self.expression_bytes > criteria::MAX_BYTES {
                break;
            }
            criteria.extend(self.criterion(text));
            if self.expression_bytes > criteria::MAX_BYTES {
                self.error(line(&text.key), criteria::over_budget());
            }
        }
        criteria
    }

    fn criterion(&mut self, text: &CriterionText) -> Option<Criterion> {
        let op: Operator = self.keyword(Some(&text.op))?;
        let value = text.value.as_deref().unwrap_or_default();
        let criterion = self.value(&text.key, |key| Criterion::new(key, op, value));
        self.expression_bytes += criterion.as_ref().map_or(criteria::LARGE, Criterion::bytes);
        let criterion = criterion?;
        if let Some(oddity) = criterion.oddity() {
            self.warn(line(&text.key), oddity);
        }
        Some(criterion)
    }

    fn rule(&mut self, group: &str, text: &RuleText) -> Option<Rule> {
        let filter = self.value(&text.filter, Filter::parse);
        if let Some(warning) = filter.as_ref().and_then(Filter::why_never_guarded) {
            self.warn(line(&text.filter), warning);
        }
        let behavior = self.keyword(Some(&text.behavior));
        let recursive = self.keyword(text.recursive.as_ref()).unwrap_or(false);
        let audit = self.keyword(text.audit.as_ref()).unwrap_or(false);
        let number = text.number.as_ref().and_then(|number| self.value(number, str::parse));
        let applications = self.applications(text.applications.as_deref());
        let ignore_changes_by = self.applications(text.ignore_changes_by.as_deref());

        let attack = text
            .attack
            .iter()
            .flatten()
            .filter_map(|id| self.value(id, Technique::parse))
            .collect();
        let mut applications_by_service = BTreeMap::new();
        for (service, list) in text.applications_by_service.iter().flatten() {
            if let Err(cause) = Group::check_service_name(service) {
                self.error(line(list), cause);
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
            attack,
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

    pub(super) fn applications(&mut self, list: Option<&[Text]>) -> Vec<Application> {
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
