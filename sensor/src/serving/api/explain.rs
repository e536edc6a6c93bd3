//! Why an open would be allowed or denied.

use axum::{Json, extract::State};
use sensor_policy::{Access, ProcessOrigin, Verdict};
use sensor_text::{keyword::Keyword as _, text};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{Reply, Shared, answer_of, error::invalid, extract::Body, rules::RuleView};
use crate::enforcement::inbox::Question;

#[derive(Deserialize, ToSchema)]
pub struct ExplainRequest {
    /// A running container's name, id, or the start of its id.
    workload: String,
    /// The file, as the container sees it.
    path: String,
    /// A program's path in the container, or its name.
    application: String,
    /// `read`, which is the default, `write` or `exec`.
    access: Option<String>,
    /// The program's arguments. It is taken to start in the container's working directory.
    args: Option<Vec<String>>,
    /// `exec`, which is the default, or `entrypoint`.
    origin: Option<String>,
    /// Its effective user in the container, by default 0.
    uid: Option<u32>,
}

#[serde_with::skip_serializing_none]
#[derive(Serialize, ToSchema)]
pub struct Explanation {
    /// `allow`, `learn`, `violate` or `deny`.
    verdict: &'static str,
    /// False for `deny` alone.
    allowed: bool,
    reason: String,
    mode: &'static str,
    workload_id: String,
    /// The executable that `application` leads to.
    executable: String,
    /// The name that the rule knows the file by.
    file_path: Option<String>,
    rule_number: Option<u32>,
    rule: Option<RuleView>,
}

/// The verdict on an open, from the tables that the gate uses, with the deciding rule
#[utoipa::path(post, path = "/v1/explain", request_body = ExplainRequest, responses((status = OK, body = Explanation)))]
pub async fn explain(
    State(sensor): Shared,
    Body(request): Body<ExplainRequest>,
) -> Reply<Explanation> {
    let ExplainRequest { workload, path, application, access, args, origin, uid } = request;
    let origin = ProcessOrigin::from_word(origin.as_deref().unwrap_or("exec")).map_err(invalid)?;
    let access = Access::from_word(access.as_deref().unwrap_or("read")).map_err(invalid)?;
    let guard = sensor.container(&workload)?;
    let question = Question {
        path,
        application,
        access,
        args: args.unwrap_or_default(),
        origin,
        uid: uid.unwrap_or(0),
    };
    let answer = answer_of(&guard, |guard| guard.explain(question))
        .await?
        .map_err(|error| invalid(error.to_string()))?;
    let rulebook = sensor.control.rulebook();
    let plan = guard.plan();
    let (rule, name) = answer.rule.unzip();
    Ok(Json(Explanation {
        verdict: answer.verdict.word(),
        allowed: answer.verdict != Verdict::Deny,
        reason: answer.reason,
        mode: answer.mode.word(),
        workload_id: guard.workload.id.clone(),
        executable: text::path(&answer.executable),
        file_path: name.as_deref().map(text::path),
        rule_number: rule.as_ref().map(|rule| rule.number.get()),
        rule: rule.map(|rule| RuleView::of(&rulebook, &rule, Some(&plan.own_group))),
    }))
}
