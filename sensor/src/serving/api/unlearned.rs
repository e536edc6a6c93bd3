//! What Discover has seen and could not learn.

use axum::{Json, extract::State};
use serde::Serialize;
use utoipa::ToSchema;

use super::{
    Reply, Sensor, Shared,
    listing::{Listing, Paging},
};
use crate::enforcement::learning::UnlearnedUse;

#[derive(Serialize, ToSchema)]
pub struct UnlearnedUses {
    unlearned: Vec<UnlearnedUse>,
}

/// Without those of rules that are gone.
pub fn current(sensor: &Sensor) -> Vec<UnlearnedUse> {
    let rulebook = sensor.control.rulebook();
    let mut uses = sensor.unlearned.list(jiff::Timestamp::now());
    uses.retain(|it| rulebook.policy.rules().any(|rule| rule.number.get() == it.rule_number));
    uses
}

/// What Discover has seen on this node and could not learn, so that Protect would deny it
#[utoipa::path(get, path = "/v1/unlearned", params(Paging), responses((status = OK, body = UnlearnedUses)))]
pub async fn list(State(sensor): Shared, listing: Listing) -> Reply<UnlearnedUses> {
    Ok(Json(UnlearnedUses { unlearned: listing.select(current(&sensor))? }))
}
