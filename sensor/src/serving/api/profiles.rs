//! The rules of each group, with what was learned under them.

use std::sync::Arc;

use axum::{Json, extract::State};
use sensor_policy::{
    Behavior, Defaults, Filter, Group, HOST_GROUP, Numeral, Rule, RuleSpec, Rulebook,
    SERVICE_PREFIX, Topic, check_rule, literal_if_refused, neuvectors_rule, predefined_rules,
};
use sensor_store::Edit;
use sensor_text::keyword::Keyword as _;
use serde::{Deserialize, Serialize};
use serde_json::json;
use utoipa::ToSchema;

use super::{
    Reply, Shared,
    editing::put,
    error::{ApiError, Code, invalid},
    extract::{Body, Config, Segment},
    listing::{Listing, Paging},
    off_thread,
    rules::RuleView,
};

#[derive(Serialize, ToSchema)]
pub struct FileProfile {
    pub group: String,
    pub filters: Vec<RuleView>,
}

/// The predefined rules that a group has.
fn predefined_in(group: &Group) -> impl Iterator<Item = &'static Arc<Rule>> {
    let has_predefined = group.name == HOST_GROUP || group.name.starts_with(SERVICE_PREFIX);
    predefined_rules()
        .iter()
        .filter(move |rule| has_predefined && !group.without_predefined.contains(&rule.filter))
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

#[derive(Deserialize, ToSchema)]
pub struct ProfileConfig {
    delete_filters: Option<Vec<RuleSpec>>,
    add_filters: Option<Vec<RuleSpec>>,
    /// An update replaces `recursive`, `behavior` and `applications`. It keeps the other keys that it does not give.
    update_filters: Option<Vec<RuleSpec>>,
}

fn filter_of(spec: &RuleSpec) -> Result<Filter, ApiError> {
    Filter::parse(&neuvectors_rule(spec).filter).map_err(|cause| {
        Code::BadRequest.with(format!("Unsupported filter: {} ({cause})", spec.filter))
    })
}

/// A stored rule may have a filter that is refused today.
fn filter_to_delete(spec: &RuleSpec) -> Result<Filter, ApiError> {
    filter_of(&RuleSpec { filter: literal_if_refused(&spec.filter), ..spec.clone() })
}

/// The two errors that NeuVector has too are given in its words. `path` is where the request has the rule.
fn rule_of(group: &str, spec: &RuleSpec, path: &str) -> Result<Arc<Rule>, ApiError> {
    Behavior::from_word(spec.behavior.as_deref().unwrap_or_default())
        .map_err(|cause| invalid(format!("Invalid File access option ({cause})")))?;
    filter_of(spec)?;
    check_rule(group, &neuvectors_rule(spec), path).map(Arc::new).map_err(invalid)
}

/// An update, with the keys that it leaves to the rule before it.
fn completed(update: &RuleSpec, old: &Rule) -> Result<RuleSpec, ApiError> {
    let old = RuleSpec::of(old, Defaults::None);
    let kept = RuleSpec { recursive: None, behavior: None, applications: None, ..old };
    let [kept, given] =
        [&kept, update].map(|it| json!(it).as_object().cloned().unwrap_or_default());
    serde_json::from_value(kept.into_iter().chain(given).collect())
        .map_err(|error| invalid(error.to_string()))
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
            let topics = Vec::from_iter(taught.flat_map(|rule| Topic::all_of(&name, rule)));
            edits.extend(
                rulebook.learned.entries_where(|it, _| topics.contains(it)).map(Edit::Forget),
            );
            group.rules.retain(|rule| !is(rule, filter));
            edits.len() > forgotten || group.rules.len() < own
        };
        for config in self.delete_filters.iter().flatten() {
            let filter = filter_to_delete(config)?;
            if !remove(&mut group, &filter) {
                let predefined = predefined_in(&group).find(|rule| is(rule, &filter));
                group.without_predefined.extend(predefined.map(|rule| rule.filter.clone()));
            }
        }
        for (index, config) in self.add_filters.iter().flatten().enumerate() {
            let rule = rule_of(&name, config, &format!("add_filters[{index}]"))?;
            if group.rules.iter().any(|known| is(known, &rule.filter)) {
                return Err(Code::BadRequest.with(format!("duplicate filter: {}", config.filter)));
            }
            group.rules.push(rule);
        }
        for (index, config) in self.update_filters.iter().flatten().enumerate() {
            let filter = filter_of(config)?;
            // A client sends back what it has read, but another group's rule keeps its number.
            let is_inherited = |number: &Numeral| {
                inherited(rulebook, &group)
                    .any(|it| is(it, &filter) && *number == it.number.get().into())
            };
            let number = config.number.clone().filter(|number| !is_inherited(number));
            let mut spec = RuleSpec { number, ..config.clone() };
            if let Some(old) = group.rules.iter().find(|old| is(old, &filter)) {
                spec = completed(&spec, old)?;
            }
            let rule = rule_of(&name, &spec, &format!("update_filters[{index}]"))?;
            if remove(&mut group, &rule.filter) {
                group.rules.push(rule);
            }
        }
        // No reply lists what other services have taught a deleted rule, so it must not come back.
        for config in self.delete_filters.iter().flatten() {
            let filter = filter_to_delete(config)?.key();
            let learned = rulebook.learned.entries_where(|it, _| {
                it.rule_group == name && it.filter == filter && it.service_group != name
            });
            edits.extend(learned.map(Edit::Forget));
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
