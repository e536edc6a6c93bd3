//! NeuVector's error body, which every route uses.

use axum::{
    Json,
    extract::{FromRequest, FromRequestParts, Request},
    http::{StatusCode, request::Parts},
    response::{IntoResponse, Response},
};
use serde::{Serialize, de::DeserializeOwned};

use crate::control::Refusal;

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
    InUse = 16,
    Benchmark = 23,
    Forbidden = 25,
}

#[derive(Debug, Serialize)]
pub struct ApiError {
    #[serde(skip)]
    status: StatusCode,
    code: u8,
    error: &'static str,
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
            Self::InUse => (StatusCode::INTERNAL_SERVER_ERROR, "Object in use"),
            Self::Benchmark => (StatusCode::INTERNAL_SERVER_ERROR, "CIS benchmark error"),
            Self::Forbidden => (StatusCode::FORBIDDEN, "Object access denied"),
        };
        ApiError { status, code: self as u8, error, message: message.into() }
    }
}

impl ApiError {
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
            Refusal::Invalid(_) => Code::BadRequest,
            Refusal::Store(_) => Code::WriteFailed,
        }
        .with(refusal.to_string())
    }
}

/// A JSON body, whatever its content type: `curl -d` sends another.
pub struct Body<T>(pub T);

impl<T: DeserializeOwned, S: Send + Sync> FromRequest<S> for Body<T> {
    type Rejection = ApiError;

    async fn from_request(request: Request, _: &S) -> Result<Self, ApiError> {
        let bytes =
            axum::body::to_bytes(request.into_body(), super::MAX_BODY).await.map_err(|error| {
                ApiError {
                    status: StatusCode::PAYLOAD_TOO_LARGE,
                    ..Code::BadRequest.with(format!(
                        "cannot read the body, which may have {} bytes: {error}",
                        super::MAX_BODY
                    ))
                }
            })?;
        serde_json::from_slice(&bytes)
            .map(Self)
            .map_err(|error| Code::BadRequest.with(error.to_string()))
    }
}

/// The variable part of a route's path, or a tuple of them.
pub struct Segment<T = String>(pub T);

impl<T: DeserializeOwned + Send, S: Send + Sync> FromRequestParts<S> for Segment<T> {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, ApiError> {
        let path = axum::extract::Path::from_request_parts(parts, state).await;
        path.map(|path| Self(path.0)).map_err(|error| Code::BadRequest.with(error.body_text()))
    }
}

/// The parameters of the query.
pub struct Params<T>(pub T);

impl<T: DeserializeOwned, S: Send + Sync> FromRequestParts<S> for Params<T> {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, ApiError> {
        let query = axum::extract::Query::try_from_uri(&parts.uri);
        query.map(|query| Self(query.0)).map_err(|error| Code::BadRequest.with(error.body_text()))
    }
}
