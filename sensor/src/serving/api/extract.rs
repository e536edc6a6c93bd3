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
    server::REQUEST_TIMEOUT,
};

const MAX_BODY: usize = 1 << 20;
/// How many of the keys that are not read are looked at.
const MAX_UNREAD: usize = 256;

/// NeuVector wraps the body of every write in this.
#[derive(Deserialize, ToSchema)]
pub struct Config<T> {
    #[schema(inline)]
    pub config: T,
}

/// A JSON body, whatever its content type: `curl -d` sends another.
pub struct Body<T>(pub T);

impl<T: DeserializeOwned + ToSchema, S: Send + Sync> FromRequest<S> for Body<T> {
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
            match timeout(REQUEST_TIMEOUT, Limited::new(request.into_body(), MAX_BODY).collect())
                .await
            {
                Ok(Ok(body)) => body.to_bytes(),
                Ok(Err(error)) if error.is::<LengthLimitError>() => return Err(too_large()),
                Ok(Err(error)) => return Err(invalid(format!("cannot read the body: {error}"))),
                Err(_) => {
                    return Err(invalid(format!("the body took more than {REQUEST_TIMEOUT:?}"))
                        .under(StatusCode::REQUEST_TIMEOUT));
                }
            };
        let text = sensor_text::text::decode(&bytes).map_err(|bad| invalid(bad.to_string()))?;
        let mut json = serde_json::Deserializer::from_str(&text);
        let mut unread = Vec::new();
        let note = |path: serde_ignored::Path<'_>| {
            if let (serde_ignored::Path::Map { key, .. }, ..MAX_UNREAD) = (path, unread.len()) {
                unread.push(key);
            }
        };
        let body =
            serde_ignored::deserialize(&mut json, note).and_then(|body| json.end().map(|()| body));
        misspelling::<T>(&unread)
            .map_or(body.map(Self).map_err(|error| error.to_string()), Err)
            .map_err(invalid)
    }
}

/// Keys of NeuVector's other features are ignored. One that is nearly ours is an error.
fn misspelling<T: ToSchema>(unread: &[String]) -> Option<String> {
    let mut schemas = vec![(String::new(), unread.first().map(|_| T::schema())?)];
    T::schemas(&mut schemas);
    let mut open = vec![serde_json::json!(schemas)];
    let mut known = Vec::new();
    while let Some(value) = open.pop() {
        if let Some(serde_json::Value::Object(properties)) = value.get("properties") {
            known.extend(properties.keys().cloned());
        }
        open.extend(value.as_array().cloned().into_iter().flatten());
        open.extend(value.as_object().into_iter().flat_map(|it| it.values().cloned()));
    }
    unread.iter().filter(|key| key.len() < 64 && !known.contains(key)).find_map(|key| {
        // NeuVector's resources call it so, and its API does not.
        let meant = if key == "app" { "applications".to_owned() } else { key.to_lowercase() };
        let is_near = |ours: &&String| strsim::damerau_levenshtein(&meant, ours) <= ours.len() / 5;
        Some(format!("unknown key `{key}`; did you mean `{}`?", known.iter().find(is_near)?))
    })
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
