//! The HTTP API. Where NeuVector has a route for a job, its path and JSON are used.

mod compliance;
mod error;
mod hook;
mod incidents;
mod profiles;
mod services;
mod status;
mod workloads;

use std::sync::Arc;

use axum::{
    Router,
    extract::{Request, State},
    http::{Method, Uri, header::AUTHORIZATION},
    middleware::{self, Next},
    response::Response,
    routing::{get, patch, post},
};
use sha2::{Digest as _, Sha256};
use subtle::ConstantTimeEq as _;

use self::error::{ApiError, Code};
pub use self::hook::HookRequest;
use crate::{
    control::Control,
    incident::Node,
    watch::{Registry, Watch},
};

const MAX_BODY: usize = 1 << 20;

pub struct Sensor {
    pub node: Node,
    pub token: String,
    pub watch: Arc<Watch>,
    pub registry: Registry,
    pub control: Arc<Control>,
    pub compliance: Arc<crate::compliance::Service>,
}

type Shared = State<Arc<Sensor>>;
type Reply<T> = Result<axum::Json<T>, ApiError>;

/// The routes that need no token.
pub fn open_routes(sensor: &Arc<Sensor>) -> Router {
    with_errors(unauthenticated()).with_state(Arc::clone(sensor))
}

pub fn all_routes(sensor: &Arc<Sensor>) -> Router {
    let v1 = Router::new()
        .route("/v1/status", get(status::status))
        .route("/v1/log/incident", get(incidents::list))
        .route("/v1/workload", get(workloads::list))
        .route("/v1/workload/{id}", get(workloads::one))
        .route("/v1/rule/{number}", get(profiles::rule))
        .route("/v1/file_monitor", get(profiles::list))
        .route("/v1/file_monitor/{name}", get(profiles::one).patch(profiles::change))
        .route("/v1/service/config", patch(services::configure))
        .route("/v1/service/config/profile", patch(services::configure))
        .route("/v1/policy/export", get(profiles::export))
        .route("/v1/hook", post(hook::announce));
    with_errors(unauthenticated().merge(v1).merge(compliance::routes()))
        .layer(middleware::from_fn_with_state(Arc::clone(sensor), authenticate))
        .with_state(Arc::clone(sensor))
}

fn unauthenticated() -> Router<Arc<Sensor>> {
    Router::new()
        .route("/healthz", get(status::health))
        .route("/readyz", get(status::readiness))
        .route("/metrics", get(status::metrics))
}

fn with_errors(router: Router<Arc<Sensor>>) -> Router<Arc<Sensor>> {
    router
        .fallback(async |uri: Uri| {
            Code::NoSuchUrl.with(format!("there is no route {}", uri.path()))
        })
        .method_not_allowed_fallback(async |method: Method| {
            Code::NoSuchMethod.with(format!("this route takes no {method}"))
        })
}

/// Loopback is no protection: a container on the host's network can reach it.
async fn authenticate(
    State(sensor): Shared,
    request: Request,
    next: Next,
) -> Result<Response, ApiError> {
    let headers = request.headers();
    let header = |name: &str| headers.get(name)?.to_str().ok();
    let bearer = header(AUTHORIZATION.as_str()).and_then(|value| {
        let (scheme, token) = value.split_once(' ')?;
        scheme.eq_ignore_ascii_case("bearer").then_some(token)
    });
    // Digests are compared, so that not even the length shows in the time taken.
    let is_right = |token: &str| {
        bool::from(Sha256::digest(token.trim()).ct_eq(&Sha256::digest(&sensor.token)))
    };
    if request.uri().path().starts_with("/v1")
        && !bearer.into_iter().chain(header("x-auth-token")).any(is_right)
    {
        return Err(Code::Unauthenticated.with(
            "send the token in <state-dir>/token as `Authorization: Bearer` or `X-Auth-Token`",
        ));
    }
    Ok(next.run(request).await)
}
