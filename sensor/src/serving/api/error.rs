//! NeuVector's error body, which every route uses.

use axum::{
    Json,
    http::StatusCode,
    response::{IntoResponse, Response},
};
use serde::Serialize;
use utoipa::ToSchema;

use crate::sources::control::Refusal;

#[derive(Clone, Copy, Debug)]
pub enum Code {
    NoSuchUrl = 1,
    NoSuchMethod = 2,
    Unauthenticated = 3,
    NotAllowed = 4,
    BadRequest = 6,
    NotFound = 7,
    WriteFailed = 8,
    ReadFailed = 9,
    Duplicate = 13,
    BadName = 15,
    InUse = 16,
    Benchmark = 23,
    Cluster = 24,
    Forbidden = 25,
    /// NeuVector has no such error, nor a code this high.
    Busy = 200,
}

#[derive(Debug, Serialize, ToSchema)]
pub struct ApiError {
    #[serde(skip)]
    status: StatusCode,
    code: u8,
    error: &'static str,
    /// The cause.
    message: String,
}

impl Code {
    pub fn with(self, message: impl Into<String>) -> ApiError {
        let (status, error) = match self {
            Self::NoSuchUrl => (StatusCode::NOT_FOUND, "URL not found"),
            Self::NoSuchMethod => (StatusCode::METHOD_NOT_ALLOWED, "Method not allowed"),
            Self::Unauthenticated => (StatusCode::UNAUTHORIZED, "Authentication failed"),
            Self::NotAllowed => (StatusCode::BAD_REQUEST, "Operation not allowed"),
            Self::BadRequest => (StatusCode::BAD_REQUEST, "Request in wrong format"),
            Self::NotFound => (StatusCode::NOT_FOUND, "Object not found"),
            Self::WriteFailed => (StatusCode::INTERNAL_SERVER_ERROR, "Write to cluster failed"),
            Self::ReadFailed => (StatusCode::INTERNAL_SERVER_ERROR, "Read from cluster failed"),
            Self::Duplicate => (StatusCode::BAD_REQUEST, "Duplicate name"),
            Self::BadName => (StatusCode::BAD_REQUEST, "Name in wrong format"),
            Self::Busy => (StatusCode::SERVICE_UNAVAILABLE, "Sensor is busy"),
            Self::InUse => (StatusCode::INTERNAL_SERVER_ERROR, "Object in use"),
            Self::Benchmark => (StatusCode::INTERNAL_SERVER_ERROR, "CIS benchmark error"),
            Self::Cluster => (StatusCode::INTERNAL_SERVER_ERROR, "Cluster RPC error"),
            Self::Forbidden => (StatusCode::FORBIDDEN, "Object access denied"),
        };
        ApiError { status, code: self as u8, error, message: message.into() }
    }
}

impl ApiError {
    pub fn under(self, status: StatusCode) -> Self {
        Self { status, ..self }
    }

    pub fn is(&self, code: Code) -> bool {
        self.code == code as u8
    }
}

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        (self.status, Json(self)).into_response()
    }
}

impl From<Refusal> for ApiError {
    fn from(refusal: Refusal) -> Self {
        match refusal {
            Refusal::Conflict(_) | Refusal::TooLarge => Code::BadRequest,
            Refusal::LearnedInCluster(_) => Code::NotAllowed,
            Refusal::Store(_) | Refusal::Unreachable(_) => Code::WriteFailed,
        }
        .with(refusal.to_string())
    }
}

pub fn unreadable(error: anyhow::Error) -> ApiError {
    Code::ReadFailed.with(format!("{error:#}"))
}

pub fn invalid(cause: String) -> ApiError {
    Code::BadRequest.with(cause)
}

pub fn unreachable(error: anyhow::Error) -> ApiError {
    Code::Cluster.with(format!("etcd cannot be reached: {error:#}"))
}
