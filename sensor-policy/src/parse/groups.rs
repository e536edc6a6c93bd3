//! Checks groups and their criteria, and collects the groups of all the files.

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
};

use sensor_text::keyword::{Keyword as _, unknown};

use super::{diagnostics::Diagnostics, place::Place, rules, selector};
use crate::{
    Conflict, Filter, Group, HOST_GROUP, Mode, Origin, Rule,
    criteria::{self, Criterion, Operator},
    neuvector_names::POD_CONTAINER_PREFIX,
    numbers::Numbers,
    predefined_rules,
    selector::check_namespace,
    spec::{CriterionSpec, GroupSpec},
};

const MAX_EXTRA_PATHS: usize = 16_384;

#[derive(Clone, Copy, PartialEq)]
pub enum WrittenAs {
    /// An entry of `groups`, which must be the only definition of its group.
    Group,
    /// One of NeuVector's resources. Several of them may describe the same group.
    Resource,
    /// The spec of one of our own resources.
    Spec,
}

struct Defined {
    group: Group,
    /// The file and the line.
    place: String,
    written_as: WrittenAs,
}

pub struct Groups {
    pub origin: Origin,
    defined: HashMap<String, Defined>,
    numbers: Numbers,
    /// The memory that the criteria so far may take.
    expression_bytes: usize,
    pub max_expression_bytes: usize,
    /// How many paths the filters so far stand for, beyond one each. A short filter can stand for many.
    extra_paths: usize,
    pub max_extra_paths: usize,
    /// The names of the groups whose criteria are given in another resource.
    with_criteria_elsewhere: HashSet<String>,
}

impl Groups {
    pub fn new(origin: Origin) -> Self {
        Self {
            origin,
            defined: HashMap::new(),
            numbers: Numbers::default(),
            expression_bytes: 0,
            max_expression_bytes: criteria::MAX_BYTES,
            extra_paths: 0,
            max_extra_paths: MAX_EXTRA_PATHS,
            with_criteria_elsewhere: HashSet::new(),
        }
    }

    pub fn get(&self, name: &str) -> Option<&Group> {
        self.defined.get(name).map(|defined| &defined.group)
    }

    pub fn get_mut(&mut self, name: &str) -> Option<&mut Group> {
        self.defined.get_mut(name).map(|defined| &mut defined.group)
    }

    /// Takes out all the groups, sorted by name.
    pub fn take_sorted(&mut self) -> Vec<Arc<Group>> {
        let mut groups: Vec<_> = self.defined.drain().map(|(_, it)| Arc::new(it.group)).collect();
        groups.sort_by(|a, b| a.name.cmp(&b.name));
        groups
    }

    /// This group gets no warning for having no criteria.
    pub fn expect_criteria_elsewhere(&mut self, name: &str) {
        self.with_criteria_elsewhere.insert(name.to_owned());
    }

    pub fn define(
        &mut self,
        spec: &GroupSpec,
        place: Place<'_>,
        written_as: WrittenAs,
        diagnostics: &mut Diagnostics<'_>,
    ) {
        let Some(name) = spec.name.as_deref().map(str::trim) else {
            return diagnostics.error(place, "the key `name` is missing");
        };
        let at = whole(place);
        if let Some(earlier) = self.defined.get(name)
            && [earlier.written_as, written_as] != [WrittenAs::Resource; 2]
        {
            let place = &earlier.place;
            return diagnostics
                .error(at, format!("the group `{name}` is already defined, at {place}"));
        }
        let group = self.group(name, spec, place, diagnostics);
        let uses_namespace_labels = group.criteria.iter().any(Criterion::tests_namespace_label);
        if uses_namespace_labels && written_as != WrittenAs::Spec {
            diagnostics.warn(at, "keys that begin with `ns:` select nothing without --kubernetes");
        }
        if written_as != WrittenAs::Resource {
            warn_of_names(&group, at, diagnostics);
        }
        match self.defined.get_mut(name) {
            Some(earlier) => {
                if !earlier.group.unite(group) {
                    let cause =
                        format!("the group `{name}` has other criteria at {}", earlier.place);
                    diagnostics.error(at, cause);
                }
            }
            None => {
                let place = format!("{}:{}", diagnostics.file, at.line.unwrap_or_default());
                self.defined.insert(name.to_owned(), Defined { group, place, written_as });
            }
        }
    }

    /// Adds a group that was checked by itself.
    pub fn adopt(&mut self, group: Arc<Group>, at: Place<'_>, diagnostics: &mut Diagnostics<'_>) {
        let name = group.name.clone();
        if let Some(Defined { place, .. }) = self.defined.get(&name) {
            return diagnostics
                .error(at, format!("the group `{name}` is already defined, at {place}"));
        }
        group.rules.iter().for_each(|rule| self.count_paths(rule, at, diagnostics));
        self.expression_bytes += group.expression_bytes();
        if self.expression_bytes > self.max_expression_bytes {
            return diagnostics
                .error(at, Conflict::ExpressionsTooLarge(self.max_expression_bytes).to_string());
        } else if let Err(conflict) = self.numbers.take(&group) {
            diagnostics.error(at, conflict.to_string());
        }
        let place = format!("{}:{}", diagnostics.file, at.line.unwrap_or_default());
        let group = Arc::unwrap_or_clone(group);
        self.defined.insert(name, Defined { group, place, written_as: WrittenAs::Spec });
    }

    fn group(
        &mut self,
        name: &str,
        spec: &GroupSpec,
        place: Place<'_>,
        diagnostics: &mut Diagnostics<'_>,
    ) -> Group {
        let at = whole(place);
        diagnostics.check(at, crate::check_group_name(name));
        let mut group = Group::empty(name, self.origin);
        group.comment = spec.comment.clone().unwrap_or_default();
        group.mode = diagnostics.keyword(place.key("mode"), &spec.mode);
        let criteria = spec.criteria.as_deref().unwrap_or_default();
        group.criteria = self.criteria(criteria, place.key("criteria"), diagnostics);
        group.labels_match = diagnostics.keyword(place.key("labels_match"), &spec.labels_match);
        if spec.labels_match.is_none()
            && let Some([one, other]) =
                criteria::different_labels(criteria.iter().map(|it| it.key.trim()))
        {
            let [one, other] = [one, other].map(str::escape_debug);
            diagnostics.error(place.key("criteria"), format!("the criteria for the labels `{one}` and `{other}` may mean both or either: give the group `labels_match: all` for both, or `labels_match: any` for either"));
        }
        group.spares_system_namespaces = spec.spares_system_namespaces.unwrap_or(false);
        group.neuvector_names = spec.neuvector_names.unwrap_or(false);
        group.selector.clone_from(&spec.selector);
        if let Some(selector) = &spec.selector {
            selector::check(selector, place.key("selector"), diagnostics);
        }
        let without_predefined = place.key("without_predefined");
        if let Some(namespace) = &spec.tenant {
            diagnostics.check(Place::at_line(place.key("tenant").line), check_namespace(namespace));
            group.namespace = Some(namespace.as_str().into());
            if let Some((first, _)) = without_predefined.each(&spec.without_predefined).next() {
                let cause =
                    "a namespace's policy can only tighten, so it cannot drop a predefined rule";
                diagnostics.error(first, cause);
            }
        }
        let is_narrowed = group.selector.is_some() || group.namespace.is_some();
        match (Group::is_automatic(name), criteria.is_empty()) {
            (true, _) if is_narrowed => diagnostics.error(
                at,
                format!("the group `{name}` has its members by its name, and takes no `selector` or `tenant`"),
            ),
            (false, true) if group.selector.is_some() => {}
            (false, true) if !self.with_criteria_elsewhere.contains(name) => diagnostics
                .warn(at, format!("the group `{name}` has no criteria or selector, so it has no members")),
            (true, false) => diagnostics.warn(
                at,
                format!(
                    "the group `{name}` has its members by its name; its criteria are not used"
                ),
            ),
            _ => {}
        }
        if name == HOST_GROUP && group.mode.is_some_and(|mode| mode != Mode::Monitor) {
            diagnostics.warn(at, "the host is always monitored; the mode of `nodes` is not used");
        }
        for (at, filter) in without_predefined.each(&spec.without_predefined) {
            group
                .without_predefined
                .extend(diagnostics.check(at, predefined_filters(filter)).unwrap_or_default());
        }
        let list = place.key("rules");
        let mut checked = Vec::new();
        for (at, spec) in list.each(&spec.rules) {
            // Past the limit nothing more is expanded, so the refusal is quick.
            if self.extra_paths > self.max_extra_paths {
                break;
            }
            let Some(rule) = rules::rule(name, spec, at, diagnostics) else { continue };
            self.count_paths(&rule, at.key("filter"), diagnostics);
            checked.push((at, spec, rule));
        }
        pair_twins(checked.iter_mut().map(|(_, spec, rule)| (rule, spec.recursive)).collect());
        let mut identities = HashSet::new();
        for (at, spec, mut rule) in checked {
            rule.tenant.clone_from(&group.namespace);
            let rule = Arc::new(rule);
            if !identities.insert(rule.identity()) {
                diagnostics.error(
                    at.key("filter"),
                    format!("{rule} repeats an earlier one; merge the two"),
                );
            } else if let Some(other) = self.numbers.conflicting(&rule).cloned()
                && (&other.group, other.identity()) != (&rule.group, rule.identity())
            {
                diagnostics.error(
                    at.key(if spec.number.is_some() { "number" } else { "filter" }),
                    Conflict::SameNumber { rule: Arc::clone(&rule), other }.to_string(),
                );
            }
            self.numbers.insert(&rule);
            group.rules.push(rule);
        }
        group
    }

    fn count_paths(&mut self, rule: &Rule, at: Place<'_>, diagnostics: &mut Diagnostics<'_>) {
        let limit = self.max_extra_paths;
        let had_room = self.extra_paths <= limit;
        self.extra_paths += rule.filter.patterns().len().saturating_sub(1);
        if had_room && self.extra_paths > limit {
            diagnostics
                .error(at, format!("braces and `**` may add {limit} paths to the filters in all"));
        }
    }

    pub fn criteria(
        &mut self,
        list: &[CriterionSpec],
        place: Place<'_>,
        diagnostics: &mut Diagnostics<'_>,
    ) -> Vec<Criterion> {
        let mut criteria = Vec::new();
        for (index, spec) in list.iter().enumerate() {
            let at = place.index(index);
            // Past the limit nothing more is compiled, so the refusal is quick.
            if self.expression_bytes > self.max_expression_bytes {
                break;
            }
            criteria.extend(self.criterion(spec, at, diagnostics));
            if self.expression_bytes > self.max_expression_bytes {
                diagnostics.error(
                    at.key("key"),
                    Conflict::ExpressionsTooLarge(self.max_expression_bytes).to_string(),
                );
            }
        }
        criteria
    }

    fn criterion(
        &mut self,
        spec: &CriterionSpec,
        at: Place<'_>,
        diagnostics: &mut Diagnostics<'_>,
    ) -> Option<Criterion> {
        let op = diagnostics.check(at.key("op"), Operator::from_word(&spec.op))?;
        let value = spec.value.as_deref().unwrap_or_default();
        let criterion = diagnostics.check(at.key("key"), Criterion::new(&spec.key, op, value));
        self.expression_bytes += criterion.as_ref().map_or(criteria::LARGE, Criterion::bytes);
        let criterion = criterion?;
        if let Some(likely_mistake) = criterion.likely_mistake() {
            diagnostics.warn(at.key("key"), likely_mistake);
        }
        Some(criterion)
    }
}

/// Finds the rules that differ only in `recursive`. Each comes with that key as it is written. A rule
/// without the key leaves the subdirectories to a twin that has it.
fn pair_twins(mut rules: Vec<(&mut Rule, Option<bool>)>) {
    let said = rules.iter().filter(|(rule, _)| rule.says_recursive);
    let said: HashSet<_> = said.map(|(rule, _)| rule.identity()).collect();
    for (rule, written) in &mut rules {
        if written.is_none() && !rule.filter.is_deep() && said.contains(&rule.identity()) {
            rule.recursive = false;
        }
    }
    let kind = |rule: &Rule, recursive| (rule.filter.key(), rule.behavior.blocks(), recursive);
    let kinds: HashSet<_> = rules.iter().map(|(rule, _)| kind(rule, rule.recursive)).collect();
    for (rule, _) in rules {
        rule.has_twin = kinds.contains(&kind(rule, !rule.recursive));
    }
}

/// A problem of a whole group is shown at the line of its name, and has no path.
fn whole(group: Place<'_>) -> Place<'static> {
    Place::at_line(group.key("name").line)
}

/// Warns of criteria for names that a pod's containers do not have.
pub fn warn_of_names(group: &Group, at: Place<'_>, diagnostics: &mut Diagnostics<'_>) {
    let name = &group.name;
    let seeks = |part| group.criteria.iter().any(|it| it.seeks_container_with(part));
    if seeks("k8s_POD") || seeks("_POD_") {
        diagnostics.warn(at, format!("in `{name}`, a criterion for `k8s_POD` selects nothing: a pod's sandbox is no container here, so use the key `service`"));
    } else if seeks(POD_CONTAINER_PREFIX) && !group.neuvector_names {
        diagnostics.warn(at, format!("in `{name}`, a criterion for `k8s_` selects pods only under Docker, unless the group has `neuvector_names: true`"));
    }
}

/// The predefined filters that an entry of `without_predefined` names: one, or all for `*`.
fn predefined_filters(written: &str) -> Result<Vec<Filter>, String> {
    let all = predefined_rules().iter().map(|rule| &rule.filter);
    if written.trim() == "*" {
        return Ok(all.cloned().collect());
    }
    let wanted = Filter::parse(written)?;
    match all.clone().find(|filter| filter.canonical() == wanted.canonical()) {
        Some(filter) => Ok(vec![filter.clone()]),
        None => {
            Err(unknown("predefined filter", written, &all.map(Filter::as_str).collect::<Vec<_>>()))
        }
    }
}
