//! Who may do what. Loopback is no protection: a container on the host's network can reach it.

use std::time::Instant;

use axum::{
    Extension, Json,
    extract::{Request, State},
    http::{HeaderMap, Method},
    middleware::Next,
    response::{IntoResponse as _, Response},
};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{
    Reply, Shared,
    error::{ApiError, Code},
    extract::Body,
    server::Peer,
    tokens::{Digest, IDLE, Role},
};
use crate::reporting::metrics::METRICS;

fn offered(headers: &HeaderMap) -> impl Iterator<Item = Digest> {
    let header = |name: &str| headers.get(name)?.to_str().ok();
    let bearer = header("authorization").and_then(|value| value.split_once(' '));
    let bearer = bearer.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"));
    let key = header("x-auth-apikey").and_then(|value| value.split_once(':'));
    let tokens =
        bearer.into_iter().chain(key).map(|(_, token)| token).chain(header("x-auth-token"));
    tokens.map(Digest::of)
}

pub fn is_guarded(path: &str) -> bool {
    path.starts_with("/v1") || path.starts_with("/v2")
}

/// The least role that a guarded route needs. Logging in needs none.
pub fn needed(method: &Method, path: &str) -> Option<Role> {
    match (method, path) {
        (&Method::POST, "/v1/auth") => None,
        (&Method::GET | &Method::HEAD, _) | (_, "/v1/auth" | "/v1/explain") => Some(Role::Reader),
        _ => Some(Role::Admin),
    }
}

pub async fn guard(State(sensor): Shared, mut request: Request, next: Next) -> Response {
    let method = request.method().clone();
    let path = request.uri().path().to_owned();
    if !is_guarded(&path) {
        return next.run(request).await;
    }
    let peer = request.extensions().get().and_then(|peer: &Peer| peer.0);
    let accepted = offered(request.headers())
        .find_map(|token| Some((token, sensor.tokens.role(token, Instant::now())?)));
    let response = match (needed(&method, &path), accepted) {
        (None, _) => next.run(request).await,
        (_, None) => Code::Unauthenticated
            .with(
                "send the token in <state-dir>/token as `Authorization: Bearer` or `X-Auth-Token`",
            )
            .into_response(),
        (Some(needed), Some((_, role))) if role < needed => {
            Code::Forbidden.with("this token is read-only").into_response()
        }
        (Some(needed), Some((token, role))) => {
            request.extensions_mut().insert(token);
            request.extensions_mut().insert(role);
            let response = next.run(request).await;
            if needed == Role::Admin && !["/v1/hook", "/v1/flush"].contains(&&*path) {
                let peer = peer.map_or("local".to_owned(), |peer| peer.to_string());
                tracing::info!(%method, path, peer, status = response.status().as_u16(), "answered a write");
            }
            response
        }
    };
    let result = match response.status().as_u16() {
        401 | 403 => "unauthorized",
        400..500 => "refused",
        503 => "busy",
        500.. => "failed",
        _ => "ok",
    };
    METRICS.api_requests.with_label_values(&[result]).inc();
    response
}

#[derive(Deserialize, ToSchema)]
pub struct LoginRequest {
    password: Credentials,
}

#[derive(Deserialize, ToSchema)]
pub struct Credentials {
    /// Any name.
    #[serde(default)]
    username: String,
    /// One of the sensor's tokens.
    password: String,
}

#[derive(Serialize, ToSchema)]
pub struct LoginReply {
    token: Login,
    /// Negative, as the password does not expire.
    password_days_until_expire: i32,
}

#[derive(Serialize, ToSchema)]
pub struct Login {
    token: String,
    username: String,
    role: Role,
    /// It ends when it has not been used for this many seconds.
    timeout: u64,
}

/// Log in, with a token as the password
#[utoipa::path(post, path = "/v1/auth", request_body = LoginRequest, responses((status = OK, body = LoginReply)))]
pub async fn log_in(State(sensor): Shared, Body(request): Body<LoginRequest>) -> Reply<LoginReply> {
    let Credentials { username, password } = request.password;
    let role = sensor.tokens.fixed_role(Digest::of(&password));
    let role = role.ok_or_else(|| {
        Code::Unauthenticated.with("the password is the token in <state-dir>/token")
    })?;
    let token = sensor_store::new_token().map_err(super::error::unreadable)?;
    sensor.tokens.log_in(Digest::of(&token), role, Instant::now());
    let token = Login { token, username, role, timeout: IDLE.as_secs() };
    Ok(Json(LoginReply { token, password_days_until_expire: -1 }))
}

/// Keep a login alive, as any request does
#[utoipa::path(patch, path = "/v1/auth", responses((status = OK)))]
pub async fn refresh() {}

/// End a login
#[utoipa::path(delete, path = "/v1/auth", responses((status = OK)))]
pub async fn log_out(
    State(sensor): Shared,
    Extension(token): Extension<Digest>,
) -> Result<(), ApiError> {
    if sensor.tokens.log_out(token) {
        Ok(())
    } else {
        Err(Code::NotAllowed.with("this token is not a login's; it ends when its file is replaced"))
    }
}
