//! The HTTP API. Where NeuVector has a route for a job, its path and JSON are used.

mod auth;
mod certificate;
mod compliance;
mod editing;
mod error;
mod explain;
mod extract;
mod groups;
mod hook;
mod hooked;
mod incidents;
mod listing;
mod openapi;
mod profiles;
mod reach;
mod rules;
mod server;
mod services;
mod status;
mod unread;
mod verify;
mod workloads;

use std::sync::Arc;

use axum::{
    Json, Router,
    extract::State,
    http::{Method, Uri},
    middleware,
};
use tokio::sync::{Semaphore, oneshot};
use tower_http::compression::{CompressionLayer, Predicate as _, predicate};
use utoipa_axum::{router::OpenApiRouter, routes};

use self::error::{ApiError, Code};
pub use self::{
    auth::{Role, Tokens},
    certificate::Certificate,
    hook::HookRequest,
    hooked::Hooked,
    server::Server,
};
use crate::{
    control::Control,
    fleet::{Fleet, Local},
    incident::Node,
    watch::{Guard, Registry, State as GuardState, Watch},
};

pub struct Sensor {
    pub node: Node,
    pub tokens: Tokens,
    pub watch: Arc<Watch>,
    pub registry: Registry,
    pub control: Arc<Control>,
    pub compliance: Arc<crate::compliance::Service>,
    pub fleet: Option<Arc<Fleet>>,
    pub hooked: Arc<Hooked>,
}

impl Sensor {
    pub fn local(&self) -> Local {
        let Self { node, watch, control, compliance, .. } = self;
        Local {
            name: node.id.clone(),
            watch: Arc::clone(watch),
            control: Arc::clone(control),
            compliance: Arc::clone(compliance),
        }
    }

    fn is_called(&self, id: &str) -> bool {
        id == self.node.id || id == "self"
    }
}

type Shared = State<Arc<Sensor>>;
type Reply<T> = Result<Json<T>, ApiError>;
type Routes = OpenApiRouter<Arc<Sensor>>;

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
        .routes(routes!(explain::explain))
        .routes(routes!(verify::all))
        .routes(routes!(verify::one))
        .routes(routes!(workloads::list))
        .routes(routes!(workloads::one))
        .routes(routes!(workloads::list_nested))
        .routes(routes!(workloads::one_nested))
        .routes(routes!(workloads::file_profile))
        .routes(routes!(workloads::marked_files))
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
pub fn open_routes(sensor: &Arc<Sensor>) -> Router {
    with_errors(health()).with_state(Arc::clone(sensor))
}

pub fn all_routes(sensor: &Arc<Sensor>) -> Router {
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

/// This description
#[utoipa::path(get, path = "/openapi.json", responses((status = OK, body = Object)))]
async fn description() -> Reply<serde_json::Value> {
    off_thread(|| Ok(Json(openapi::document(everything().into_openapi())))).await
}

/// Runs slow work, which the runtime's one thread must not wait for. Only a little runs at once, so
/// that readers cannot use up the sensor's memory.
async fn off_thread<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, ApiError> + Send + 'static,
) -> Result<T, ApiError> {
    static TURNS: Semaphore = Semaphore::const_new(4);
    let turn = TURNS.acquire().await;
    let done = tokio::task::spawn_blocking(move || (work(), drop(turn)).0).await;
    done.map_err(|error| error::unreadable(error.into()))?
}

/// What a workload's keeper answers, unless it is busy or waits for a hung volume. The rules of an
/// unguarded container decide nothing, so nothing is said about them.
async fn answer_of<T>(
    guard: &Guard,
    ask: impl FnOnce(&Guard) -> oneshot::Receiver<T>,
) -> Result<T, ApiError> {
    if let (GuardState::Unguarded, Some(reason)) = guard.state_and_reason() {
        return Err(Code::Busy.with(format!("the container is unguarded: {reason}")));
    }
    let answer = tokio::time::timeout(server::PATIENCE, ask(guard)).await.ok().and_then(Result::ok);
    answer.ok_or_else(|| {
        Code::Busy.with("the container's files cannot be looked at just now; ask again")
    })
}
