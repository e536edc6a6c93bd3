//! The rules of each group, with what was learned under them.

use std::{collections::BTreeMap, sync::Arc};

use axum::{Json, extract::State};
use sensor_policy::{
    Behavior, CallerSpec, Filter, Group, HOST_GROUP, Learn, Rule, Rulebook, SERVICE_PREFIX,
    Technique, Topic, predefined_rules,
};
use sensor_store::Edit;
use sensor_text::keyword::Keyword as _;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{
    Reply, Shared,
    editing::put,
    error::{ApiError, Code, invalid},
    extract::{Body, Config, Segment},
    listing::{Listing, Paging},
    off_thread,
    rules::{RuleView, applications, callers},
};

#[derive(Serialize, ToSchema)]
pub struct FileProfile {
    pub group: String,
    pub filters: Vec<RuleView>,
}

/// The predefined rules that a group holds.
fn predefined_in(group: &Group) -> impl Iterator<Item = &'static Arc<Rule>> {
    let holds = group.name == HOST_GROUP || group.name.starts_with(SERVICE_PREFIX);
    predefined_rules()
        .iter()
        .filter(move |rule| holds && !group.without_predefined.contains(&rule.filter))
}

/// The rules of other groups that a service has taught.
fn inherited<'a>(rulebook: &'a Rulebook, group: &'a Group) -> impl Iterator<Item = &'a Arc<Rule>> {
    rulebook.taught_by(&group.name).filter(|rule| rule.group.as_ref() != Some(&group.name))
}

/// Which of a group's rules a request is for.
#[derive(Clone, Copy)]
enum Shown {
    Custom,
    Predefined,
}

impl Shown {
    /// NeuVector's command-line client writes the switch as a filter.
    fn take(listing: &mut Listing) -> Self {
        let filter = listing.take_filter("predefined");
        if filter.is_some_and(|it| !it.eq_ignore_ascii_case("false"))
            || listing.get("predefined").is_some()
        {
            Self::Predefined
        } else {
            Self::Custom
        }
    }
}

fn profile(rulebook: &Rulebook, group: &Group, shown: Shown) -> FileProfile {
    let service = Some(group.name.as_str()).filter(|name| name.starts_with(SERVICE_PREFIX));
    let view = |rule: &Arc<Rule>| RuleView::of(rulebook, rule, service);
    let filters = match shown {
        Shown::Custom => group.rules.iter().chain(inherited(rulebook, group)).map(view).collect(),
        Shown::Predefined => predefined_in(group).map(view).collect(),
    };
    FileProfile { group: group.name.clone(), filters }
}

#[derive(Serialize, ToSchema)]
pub struct Profiles {
    profiles: Vec<FileProfile>,
}

#[derive(Serialize, ToSchema)]
pub struct OneProfile {
    pub profile: FileProfile,
}

/// The rules of every group
#[utoipa::path(get, path = "/v1/file_monitor", params(Paging, ("predefined" = Option<String>, Query, description = "With any value: the predefined rules, in place of the custom ones")), responses((status = OK, body = Profiles)))]
pub async fn list(State(sensor): Shared, mut listing: Listing) -> Reply<Profiles> {
    let shown = Shown::take(&mut listing);
    off_thread(move || {
        let rulebook = sensor.control.rulebook();
        let profiles =
            sensor.groups(&rulebook).into_iter().map(|group| profile(&rulebook, &group, shown));
        Ok(Json(Profiles { profiles: listing.select(profiles)? }))
    })
    .await
}

/// The rules of one group
#[utoipa::path(get, path = "/v1/file_monitor/{name}", params(("predefined" = Option<String>, Query, description = "With any value: the predefined rules, in place of the custom ones")), responses((status = OK, body = OneProfile)))]
pub async fn one(
    State(sensor): Shared,
    Segment(name): Segment,
    mut listing: Listing,
) -> Reply<OneProfile> {
    let shown = Shown::take(&mut listing);
    let rulebook = sensor.control.rulebook();
    Ok(Json(OneProfile { profile: profile(&rulebook, &sensor.group(&rulebook, &name)?, shown) }))
}

/// An update keeps those of the keys after `applications` that it does not give.
#[derive(Clone, Deserialize, ToSchema)]
pub struct FilterConfig {
    filter: String,
    recursive: Option<bool>,
    behavior: Option<String>,
    applications: Option<Vec<String>>,
    audit: Option<bool>,
    ignore_changes_by: Option<Vec<String>>,
    applications_by_service: Option<BTreeMap<String, Vec<String>>>,
    callers: Option<Vec<CallerSpec>>,
    /// `applications`, `callers` or `nothing`.
    learn: Option<String>,
    deny_changes: Option<bool>,
    diff: Option<bool>,
    attack: Option<Vec<String>>,
    number: Option<u32>,
}

#[derive(Deserialize, ToSchema)]
pub struct ProfileConfig {
    delete_filters: Option<Vec<FilterConfig>>,
    add_filters: Option<Vec<FilterConfig>>,
    update_filters: Option<Vec<FilterConfig>>,
}

impl FilterConfig {
    fn filter(&self) -> Result<Filter, ApiError> {
        Filter::parse(&self.filter).map_err(|cause| {
            Code::BadRequest.with(format!("Unsupported filter: {} ({cause})", self.filter))
        })
    }

    fn rule(&self, group: &str, old: Option<&Rule>) -> Result<Arc<Rule>, ApiError> {
        let behavior = Behavior::from_word(self.behavior.as_deref().unwrap_or_default())
            .map_err(|cause| invalid(format!("Invalid File access option ({cause})")))?;
        let new = Rule::new(Some(group), self.filter()?, self.recursive.unwrap_or(false), behavior);
        let mut rule = match old.cloned() {
            Some(old) => Rule {
                filter: new.filter,
                recursive: new.recursive,
                behavior,
                number: if old.has_own_number() { old.number } else { new.number },
                ..old
            },
            None => new,
        };
        rule.applications = applications(self.applications.as_deref().unwrap_or_default())?;
        rule.deny_changes = self.deny_changes.unwrap_or(rule.deny_changes);
        rule.diff = self.diff.unwrap_or(rule.diff);
        rule.check_keys().map_err(invalid)?;
        rule.audit = self.audit.unwrap_or(rule.audit);
        if let Some(number) = self.number {
            rule.number = number.to_string().parse().map_err(invalid)?;
        }
        if let Some(list) = &self.ignore_changes_by {
            rule.ignore_changes_by = applications(list)?;
        }
        if let Some(lists) = &self.applications_by_service {
            let lists =
                lists.iter().map(|(service, list)| Ok((service.clone(), applications(list)?)));
            rule.applications_by_service = lists.collect::<Result<_, ApiError>>()?;
        }
        if let Some(list) = &self.callers {
            rule.callers = callers(list)?;
        }
        if let Some(word) = &self.learn {
            rule.learn = Learn::from_word(word).map_err(invalid)?;
        }
        if let Some(ids) = &self.attack {
            rule.attack = ids
                .iter()
                .map(|id| Technique::parse(id))
                .collect::<Result<_, _>>()
                .map_err(invalid)?;
        }
        Ok(Arc::new(rule))
    }
}

impl ProfileConfig {
    /// Deletes, then adds, then updates. A delete or an update also ends what this group had
    /// learned under the filter: the reply to a GET lists it, and the update says what stays.
    fn edits(&self, rulebook: &Rulebook, mut group: Group) -> Result<Vec<Edit>, ApiError> {
        let name = group.name.clone();
        let mut edits = Vec::new();
        let is = |rule: &Rule, filter: &Filter| rule.filter.canonical() == filter.canonical();
        let mut remove = |group: &mut Group, filter: &Filter| {
            let taught = rulebook.taught_by(&name).filter(|rule| is(rule, filter));
            let forgotten = edits.len();
            let own = group.rules.len();
            edits.extend(taught.map(|rule| Edit::Forget(Topic::new(&name, rule))));
            group.rules.retain(|rule| !is(rule, filter));
            edits.len() > forgotten || group.rules.len() < own
        };
        for config in self.delete_filters.iter().flatten() {
            let filter = config.filter()?;
            if !remove(&mut group, &filter) {
                let predefined = predefined_in(&group).find(|rule| is(rule, &filter));
                group.without_predefined.extend(predefined.map(|rule| rule.filter.clone()));
            }
        }
        for config in self.add_filters.iter().flatten() {
            let rule = config.rule(&name, None)?;
            if group.rules.iter().any(|known| is(known, &rule.filter)) {
                return Err(Code::BadRequest.with(format!("duplicate filter: {}", config.filter)));
            }
            group.rules.push(rule);
        }
        for config in self.update_filters.iter().flatten() {
            let filter = config.filter()?;
            // A client sends back what it has read, but another group's rule keeps its number.
            let is_inherited = |number: &u32| {
                inherited(rulebook, &group).any(|it| is(it, &filter) && it.number.get() == *number)
            };
            let number = config.number.filter(|number| !is_inherited(number));
            let rule = FilterConfig { number, ..config.clone() }
                .rule(&name, group.rules.iter().map(Arc::as_ref).find(|old| is(old, &filter)))?;
            if remove(&mut group, &rule.filter) {
                group.rules.push(rule);
            }
        }
        // No reply lists what other services have taught a deleted rule, so it must not come back.
        for config in self.delete_filters.iter().flatten() {
            let filter = config.filter()?.canonical();
            let topics = rulebook.learned.topics().filter(|it| {
                it.rule_group == name && it.filter == filter && it.service_group != name
            });
            edits.extend(topics.cloned().map(Edit::Forget));
        }
        edits.push(put(&group)?);
        Ok(edits)
    }
}

/// Delete, add and update a group's rules, in that order
#[utoipa::path(patch, path = "/v1/file_monitor/{name}", request_body = Config<ProfileConfig>, responses((status = OK)))]
pub async fn change(
    State(sensor): Shared,
    Segment(name): Segment,
    Body(Config { config }): Body<Config<ProfileConfig>>,
) -> Result<(), ApiError> {
    if [&config.delete_filters, &config.add_filters, &config.update_filters]
        .iter()
        .all(|list| list.is_none())
    {
        return Err(Code::BadRequest.with("give add_filters, update_filters or delete_filters"));
    }
    sensor
        .edit(move |sensor, rulebook| {
            config.edits(rulebook, sensor.group_to_edit(rulebook, &name)?)
        })
        .await
}
