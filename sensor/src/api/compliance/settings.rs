//! The list of checks, the profile, and custom checks.

use std::{collections::BTreeMap, sync::Arc};

use axum::{Json, extract::State};
use serde::Deserialize;
use serde_json::{Value, json};
use utoipa::ToSchema;

use crate::{
    api::{
        Reply, Sensor, Shared,
        error::{ApiError, Code, invalid, unreadable},
        extract::{Body, Config, Segment},
        off_thread,
    },
    compliance::{self, Entry, KUBERNETES_CIS, Profile, Report, Script, Scripts, Setting, Waiver},
    control::View,
    policy::Origin,
};

/// There is one profile.
const NAME: &str = "default";

async fn current(sensor: Arc<Sensor>) -> Result<Profile, ApiError> {
    off_thread(move || sensor.compliance.profile().map_err(unreadable)).await
}

/// The built-in checks
#[utoipa::path(get, path = "/v1/list/compliance", responses((status = OK, body = Object)))]
pub async fn checks(State(sensor): Shared) -> Reply<Value> {
    let profile = current(sensor).await?;
    off_thread(move || {
        let checks = profile
            .apply(Report::new(compliance::all_checks(), KUBERNETES_CIS), &[])
            .unwrap_or_default()
            .items;
        let mut checks = json!(checks);
        for check in checks.as_array_mut().into_iter().flatten().filter_map(Value::as_object_mut) {
            check.retain(|field, _| field != "level" && field != "message");
        }
        Ok(Json(json!({"list": {"compliance": checks}})))
    })
    .await
}

/// The tags that reports can be filtered by
#[utoipa::path(get, path = "/v1/compliance/available_filter", responses((status = OK, body = Object)))]
pub async fn tags(State(sensor): Shared) -> Reply<Value> {
    Ok(Json(json!({"available_filter": current(sensor).await?.tags()})))
}

async fn view(sensor: Arc<Sensor>) -> Result<Value, ApiError> {
    let origin =
        if sensor.compliance.options.profile.is_some() { Origin::File } else { Origin::Api };
    let mut view = json!(current(sensor).await?);
    (view["name"], view["cfg_type"]) = (json!(NAME), json!(origin));
    Ok(view)
}

fn check_name(name: &str) -> Result<(), ApiError> {
    (name == NAME)
        .then_some(())
        .ok_or_else(|| Code::NotFound.with(format!("the one profile is `{NAME}`")))
}

/// The compliance profiles, of which `default` is the only one
#[utoipa::path(get, path = "/v1/compliance/profile", responses((status = OK, body = Object)))]
pub async fn profiles(State(sensor): Shared) -> Reply<Value> {
    Ok(Json(json!({"profiles": [view(sensor).await?]})))
}

/// The compliance profile
#[utoipa::path(get, path = "/v1/compliance/profile/{name}", responses((status = OK, body = Object)))]
pub async fn profile(State(sensor): Shared, Segment(name): Segment) -> Reply<Value> {
    check_name(&name)?;
    Ok(Json(json!({"profile": view(sensor).await?})))
}

async fn edit<T: Setting>(
    sensor: Arc<Sensor>,
    change: impl Fn(&mut T) -> Result<(), String> + Send + Sync + 'static,
) -> Result<(), ApiError> {
    let draft = move |view: &View| {
        let mut setting = T::read(&view.stored).map_err(unreadable)?;
        change(&mut setting).map(|()| vec![setting.edit()]).map_err(invalid)
    };
    sensor.control.edit(draft).await?;
    off_thread(move || {
        sensor.compliance.notice_settings();
        Ok(())
    })
    .await
}

async fn edit_profile(
    sensor: Arc<Sensor>,
    name: &str,
    change: impl Fn(&mut Profile) + Send + Sync + 'static,
) -> Result<(), ApiError> {
    check_name(name)?;
    if sensor.compliance.options.profile.is_some() {
        return Err(Code::NotAllowed.with("the profile comes from a file; change it there"));
    }
    let checked = move |profile: &mut Profile| {
        change(profile);
        profile.check()
    };
    edit(sensor, checked).await
}

/// What is given replaces what was there.
#[derive(Clone, Deserialize, ToSchema)]
pub struct ComplianceConfig {
    disable_system: Option<bool>,
    regulations: Option<BTreeMap<String, Vec<String>>>,
    entries: Option<Vec<Entry>>,
    waivers: Option<Vec<Waiver>>,
}

/// Change the compliance profile
#[utoipa::path(patch, path = "/v1/compliance/profile/{name}", request_body = Config<ComplianceConfig>, responses((status = OK)))]
pub async fn change_profile(
    State(sensor): Shared,
    Segment(name): Segment,
    Body(Config { config }): Body<Config<ComplianceConfig>>,
) -> Result<(), ApiError> {
    edit_profile(sensor, &name, move |profile| {
        let (old, config) = (std::mem::take(profile), config.clone());
        *profile = Profile {
            disable_system: config.disable_system.unwrap_or(old.disable_system),
            regulations: config.regulations.unwrap_or(old.regulations),
            entries: config.entries.unwrap_or(old.entries),
            waivers: config.waivers.unwrap_or(old.waivers),
        };
    })
    .await
}

/// Set one check's tags
#[utoipa::path(patch, path = "/v1/compliance/profile/{name}/entry/{check}", request_body = Config<Entry>, responses((status = OK)))]
pub async fn put_entry(
    State(sensor): Shared,
    Segment((name, check)): Segment<(String, String)>,
    Body(Config { config }): Body<Config<Entry>>,
) -> Result<(), ApiError> {
    if config.test_number != check {
        return Err(Code::BadRequest
            .with(format!("the path names {check}, and the body {}", config.test_number)));
    }
    edit_profile(sensor, &name, move |profile| {
        profile.entries.retain(|entry| entry.test_number != check);
        profile.entries.push(config.clone());
    })
    .await
}

/// Give one check its own tags again
#[utoipa::path(delete, path = "/v1/compliance/profile/{name}/entry/{check}", responses((status = OK)))]
pub async fn delete_entry(
    State(sensor): Shared,
    Segment((name, check)): Segment<(String, String)>,
) -> Result<(), ApiError> {
    edit_profile(sensor, &name, move |profile| {
        profile.entries.retain(|entry| entry.test_number != check)
    })
    .await
}

impl Sensor {
    fn scripts_view(&self, group: &str, scripts: &[Script]) -> Value {
        let enabled = self.compliance.options.custom.is_some();
        let writable = enabled && self.group_to_edit(&self.control.rulebook(), group).is_ok();
        let scripts: Vec<_> = scripts.iter().map(|Script { name, script }| json!({"name": name, "script": script, "configurable": writable})).collect();
        json!({"group": group, "enabled": enabled, "writable": writable, "scripts": scripts})
    }
}

/// The custom checks of every group
#[utoipa::path(get, path = "/v1/custom_check", responses((status = OK, body = Object)))]
pub async fn all_scripts(State(sensor): Shared) -> Reply<Value> {
    off_thread(move || {
        let scripts = sensor.compliance.scripts().map_err(unreadable)?;
        Ok(Json(json!({"configs": scripts.iter().map(|(group, scripts)| sensor.scripts_view(group, scripts)).collect::<Vec<_>>()})))
    })
    .await
}

/// The custom checks of one group
#[utoipa::path(get, path = "/v1/custom_check/{group}", responses((status = OK, body = Object)))]
pub async fn scripts(State(sensor): Shared, Segment(group): Segment) -> Reply<Value> {
    off_thread(move || {
        let scripts = sensor.compliance.scripts().map_err(unreadable)?.remove(&group);
        if scripts.is_none() {
            sensor.group(&sensor.control.rulebook(), &group)?;
        }
        Ok(Json(json!({"config": sensor.scripts_view(&group, &scripts.unwrap_or_default())})))
    })
    .await
}

#[derive(Deserialize, ToSchema)]
pub struct ScriptList {
    scripts: Vec<Script>,
}

#[derive(Deserialize, ToSchema)]
pub struct ScriptsConfig {
    delete: Option<ScriptList>,
    add: Option<ScriptList>,
    update: Option<ScriptList>,
}

impl ScriptsConfig {
    /// Deletes, then adds, then updates.
    fn apply(&self, scripts: &mut Vec<Script>) -> Result<(), String> {
        let listed = |list: &Option<ScriptList>| {
            list.as_ref().map(|list| list.scripts.clone()).unwrap_or_default()
        };
        let find = |scripts: &[Script], name: &str| {
            scripts
                .iter()
                .position(|script| script.name == name)
                .ok_or_else(|| format!("there is no script {name}"))
        };
        for script in listed(&self.delete) {
            scripts.remove(find(scripts, &script.name)?);
        }
        for script in listed(&self.add) {
            if find(scripts, &script.name).is_ok() {
                return Err(format!("there is a script {} already", script.name));
            }
            scripts.push(script);
        }
        for script in listed(&self.update) {
            let at = find(scripts, &script.name)?;
            scripts[at] = script;
        }
        scripts.iter().try_for_each(Script::check)
    }
}

/// Delete, add and update a group's custom checks, in that order
#[utoipa::path(patch, path = "/v1/custom_check/{group}", request_body = Config<ScriptsConfig>, responses((status = OK)))]
pub async fn change_scripts(
    State(sensor): Shared,
    Segment(group): Segment,
    Body(Config { config }): Body<Config<ScriptsConfig>>,
) -> Result<(), ApiError> {
    if sensor.compliance.options.custom.is_none() {
        return Err(
            Code::Forbidden.with("custom checks are off; start the sensor with --custom-checks")
        );
    }
    // Scripts can always be deleted, also from a group that has gone.
    if config.add.is_some() || config.update.is_some() {
        sensor.group_to_edit(&sensor.control.rulebook(), &group)?;
    }
    let change = move |all: &mut Scripts| {
        config.apply(all.entry(group.clone()).or_default())?;
        all.retain(|_, scripts| !scripts.is_empty());
        Ok(())
    };
    edit(sensor, change).await
}
