//! The parts of a request, each refused with our own error body.

use axum::{
    body::HttpBody as _,
    extract::{FromRequest, FromRequestParts, Request},
    http::{StatusCode, request::Parts},
};
use http_body_util::{BodyExt as _, LengthLimitError, Limited};
use serde::{Deserialize, de::DeserializeOwned};
use tokio::time::timeout;
use utoipa::ToSchema;

use super::{
    error::{ApiError, Code, invalid},
    server::PATIENCE,
};

const MAX_BODY: usize = 1 << 20;

/// NeuVector wraps the body of every write in this.
#[derive(Deserialize, ToSchema)]
pub struct Config<T> {
    pub config: T,
}

/// A JSON body, whatever its content type: `curl -d` sends another.
pub struct Body<T>(pub T);

impl<T: DeserializeOwned, S: Send + Sync> FromRequest<S> for Body<T> {
    type Rejection = ApiError;

    async fn from_request(request: Request, _: &S) -> Result<Self, ApiError> {
        let too_large = || {
            Code::BadRequest
                .with(format!("a body may have {MAX_BODY} bytes"))
                .under(StatusCode::PAYLOAD_TOO_LARGE)
        };
        if request.body().size_hint().lower() > MAX_BODY as u64 {
            return Err(too_large());
        }
        let bytes =
            match timeout(PATIENCE, Limited::new(request.into_body(), MAX_BODY).collect()).await {
                Ok(Ok(body)) => body.to_bytes(),
                Ok(Err(error)) if error.is::<LengthLimitError>() => return Err(too_large()),
                Ok(Err(error)) => return Err(invalid(format!("cannot read the body: {error}"))),
                Err(_) => {
                    return Err(invalid(format!("the body took more than {PATIENCE:?}"))
                        .under(StatusCode::REQUEST_TIMEOUT));
                }
            };
        let text = crate::text::decode(&bytes).map_err(|bad| invalid(bad.to_string()))?;
        serde_json::from_str(&text)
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
