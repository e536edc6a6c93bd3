//! The query of a log, which takes NeuVector's `f_since` as well as the filters of any list.

use axum::{extract::FromRequestParts, http::request::Parts};

use super::{
    error::{ApiError, invalid},
    listing::Listing,
};

pub struct LogQuery(pub Listing);

impl<S: Send + Sync> FromRequestParts<S> for LogQuery {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, ApiError> {
        parse(parts.uri.query().unwrap_or_default()).map(Self).map_err(invalid)
    }
}

/// `f_since` stands for a filter on `reported_timestamp`.
fn parse(query: &str) -> Result<Listing, String> {
    let mut plain = form_urlencoded::Serializer::new(String::new());
    for (key, value) in form_urlencoded::parse(query.as_bytes()) {
        if key == "f_since" {
            plain.append_pair("f_reported_timestamp", &format!("gte,{}", seconds(&value)?));
        } else {
            plain.append_pair(&key, &value);
        }
    }
    Listing::parse(&plain.finish())
}

/// NeuVector takes every operator here for `gte`. Only those that can mean it are accepted.
fn seconds(value: &str) -> Result<i64, String> {
    let number = ["eq,", "gte,", "gt,"].iter().find_map(|operator| value.strip_prefix(operator));
    number.unwrap_or(value).parse().map_err(|_| {
        format!("`f_since` must be a time in Unix seconds, and is `{}`", value.escape_debug())
    })
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn since_keeps_what_was_reported_in_that_second_or_later() {
        let kept = |query| {
            let listing = parse(query).unwrap();
            [99, 100, 101]
                .map(|at| listing.admits(&json!({"reported_timestamp": at, "name": "a&b c"})))
        };
        for query in ["f_since=100", "f_since=gt,100", "f_name=a%26b+c&f_since=gte%2C100"] {
            assert_eq!(kept(query), [false, true, true], "{query}");
        }
        assert_eq!(kept("f_since=100&f_reported_timestamp=lt,101"), [false, true, false]);
        for value in ["yesterday", "lt,100", ""] {
            assert_eq!(
                parse(&format!("f_since={value}")).err().unwrap(),
                format!("`f_since` must be a time in Unix seconds, and is `{value}`")
            );
        }
    }
}
