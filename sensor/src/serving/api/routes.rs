//! The table of routes, and the layers around them.

use std::sync::Arc;

use axum::{
    Json, Router,
    http::{Method, Uri},
    middleware,
};
use tower_http::compression::{CompressionLayer, Predicate as _, predicate};
use utoipa_axum::routes;

use super::{
    Reply, Routes, Sensor, auth, compliance, error::Code, explain, flush, groups, hook, incidents,
    learned, off_thread, openapi, profiles, reach, recommendation, rules, services, status,
    unlearned, unread, verify, workloads,
};

fn health() -> Routes {
    Routes::new()
        .routes(routes!(status::health))
        .routes(routes!(status::readiness))
        .routes(routes!(status::metrics))
}

fn everything() -> Routes {
    health()
        .routes(routes!(description))
        .routes(routes!(status::status))
        .routes(routes!(auth::log_in, auth::refresh, auth::log_out))
        .routes(routes!(incidents::list))
        .routes(routes!(incidents::security))
        .routes(routes!(incidents::follow))
        .routes(routes!(flush::flush))
        .routes(routes!(explain::explain))
        .routes(routes!(verify::all))
        .routes(routes!(verify::one))
        .routes(routes!(workloads::list))
        .routes(routes!(workloads::one))
        .routes(routes!(workloads::list_nested))
        .routes(routes!(workloads::one_nested))
        .routes(routes!(workloads::file_profile))
        .routes(routes!(workloads::marked_files))
        .routes(routes!(recommendation::one))
        .routes(routes!(learned::list))
        .routes(routes!(learned::approve))
        .routes(routes!(learned::forget))
        .routes(routes!(unlearned::list))
        .routes(routes!(groups::list, groups::create))
        .routes(routes!(groups::one, groups::change, groups::delete))
        .routes(routes!(services::list, services::create))
        .routes(routes!(services::one))
        .routes(routes!(services::called_config, services::configure))
        .routes(routes!(services::configure_profile))
        .routes(routes!(services::configure_network))
        .routes(routes!(profiles::list))
        .routes(routes!(profiles::one, profiles::change))
        .routes(routes!(reach::list))
        .routes(routes!(reach::one))
        .routes(routes!(rules::export))
        .routes(routes!(rules::allow))
        .routes(routes!(hook::announce))
        .merge(compliance::routes())
}

/// Metrics and health, which need no token.
pub fn without_token(sensor: &Arc<Sensor>) -> Router {
    with_errors(health()).with_state(Arc::clone(sensor))
}

pub fn all(sensor: &Arc<Sensor>) -> Router {
    let large = predicate::DefaultPredicate::new().and(predicate::SizeAbove::new(16 << 10));
    with_errors(everything())
        .layer(middleware::map_response(unread::count))
        .layer(middleware::from_fn_with_state(Arc::clone(sensor), auth::guard))
        .layer(CompressionLayer::new().compress_when(large))
        .with_state(Arc::clone(sensor))
}

fn with_errors(routes: Routes) -> Router<Arc<Sensor>> {
    Router::from(routes)
        .fallback(async |uri: Uri| {
            Code::NoSuchUrl.with(format!("there is no route {}", uri.path()))
        })
        .method_not_allowed_fallback(async |method: Method| {
            Code::NoSuchMethod.with(format!("this route takes no {method}"))
        })
}

/// The API's OpenAPI document.
pub fn document() -> serde_json::Value {
    openapi::document(everything().into_openapi())
}

/// This description
#[utoipa::path(get, path = "/openapi.json", responses((status = OK, body = Object)))]
async fn description() -> Reply<serde_json::Value> {
    off_thread(|| Ok(Json(document()))).await
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_manual_has_every_route() {
        let manual = include_str!("../../../../docs/reference/api.md");
        for path in document()["paths"].as_object().unwrap().keys() {
            assert!(
                manual.contains(&format!("{}`", path.replace('{', ":").replace('}', ""))),
                "{path}"
            );
        }
    }
}
