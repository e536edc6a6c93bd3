//! Custom checks.

use axum::{Json, extract::State};
use sensor_compliance::{Script, ScriptError, Scripts};
use serde::Deserialize;
use serde_json::{Value, json};
use utoipa::ToSchema;

use super::settings::edit;
use crate::serving::api::{
    Reply, Sensor, Shared,
    error::{ApiError, Code, unreadable},
    extract::{Body, Config, Segment},
    off_thread,
};

fn scripts_view(sensor: &Sensor, group: &str, scripts: &[Script]) -> Value {
    let enabled = sensor.compliance.options.custom.is_some();
    let writable = enabled && sensor.group_to_edit(&sensor.control.rulebook(), group).is_ok();
    let scripts: Vec<_> = scripts.iter().map(|Script { name, script }| json!({"name": name, "script": script, "configurable": writable})).collect();
    json!({"group": group, "enabled": enabled, "writable": writable, "scripts": scripts})
}

/// The custom checks of every group
#[utoipa::path(get, path = "/v1/custom_check", responses((status = OK, body = Object)))]
pub async fn all_scripts(State(sensor): Shared) -> Reply<Value> {
    off_thread(move || {
        let scripts = sensor.compliance.settings.scripts().map_err(unreadable)?;
        Ok(Json(json!({"configs": scripts.iter().map(|(group, scripts)| scripts_view(&sensor, group, scripts)).collect::<Vec<_>>()})))
    })
    .await
}

/// The custom checks of one group
#[utoipa::path(get, path = "/v1/custom_check/{group}", responses((status = OK, body = Object)))]
pub async fn scripts(State(sensor): Shared, Segment(group): Segment) -> Reply<Value> {
    off_thread(move || {
        let scripts = sensor.compliance.settings.scripts().map_err(unreadable)?.remove(&group);
        if scripts.is_none() {
            sensor.group(&sensor.control.rulebook(), &group)?;
        }
        Ok(Json(json!({"config": scripts_view(&sensor, &group, &scripts.unwrap_or_default())})))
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
    fn apply(&self, scripts: &mut Vec<Script>) -> Result<(), ScriptError> {
        let listed = |list: &Option<ScriptList>| {
            list.as_ref().map(|list| list.scripts.clone()).unwrap_or_default()
        };
        let find = |scripts: &[Script], name: &str| {
            scripts
                .iter()
                .position(|script| script.name == name)
                .ok_or_else(|| ScriptError::Missing(name.to_owned()))
        };
        for script in listed(&self.delete) {
            scripts.remove(find(scripts, &script.name)?);
        }
        for script in listed(&self.add) {
            if find(scripts, &script.name).is_ok() {
                return Err(ScriptError::Duplicate(script.name));
            }
            scripts.push(script);
        }
        for script in listed(&self.update) {
            match scripts.iter_mut().find(|known| known.name == script.name) {
                Some(known) => *known = script,
                None => return Err(ScriptError::Missing(script.name)),
            }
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
    let change = move |all: &mut Scripts| -> Result<(), ScriptError> {
        config.apply(all.entry(group.clone()).or_default())?;
        all.retain(|_, scripts| !scripts.is_empty());
        Ok(())
    };
    edit(sensor, change).await
}
