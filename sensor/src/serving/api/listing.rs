//! NeuVector's query for lists: `f_<field>` filters, `s_<field>` sorts, `start` and `limit`.

use std::cmp::Ordering;

use axum::{extract::FromRequestParts, http::request::Parts};
use sensor_text::keyword::Keyword;
use serde::Serialize;
use serde_json::Value;
use utoipa::{IntoParams, ToSchema};

use super::error::{ApiError, invalid};
use crate::reporting::{
    field_filter::{self, Filter, text},
    schema::{Field, words_of},
};

const MAX_SORTS: usize = 3;
const MAX_FILTERS: usize = 32;
/// Items are sorted by so much of a value, as that is kept for all of them.
const SORTED_BYTES: usize = 128;

/// Numbers compare as numbers, and come after an absent value.
fn order(a: &Value, b: &Value) -> Ordering {
    let key = |value: &Value| (!value.is_null(), value.as_i64());
    key(a).cmp(&key(b)).then_with(|| text(a).cmp(&text(b)))
}

/// The description of what [`Listing`] reads, except the parameters that are named after fields.
#[derive(IntoParams)]
#[into_params(parameter_in = Query)]
#[expect(dead_code, reason = "it is only described")]
pub struct Paging {
    /// How many items to skip; if negative, where to begin from the end.
    start: Option<i32>,
    /// The most items to give; 0 for all. `f_<field>=[<op>,]<value>` filters, and `s_<field>=asc|desc` sorts.
    limit: Option<u32>,
}

#[derive(Default)]
pub struct Listing {
    filters: Vec<Filter>,
    /// Each field, and whether it descends.
    sorts: Vec<(String, bool)>,
    start: i32,
    pub limit: Option<usize>,
    /// The other parameters.
    rest: Vec<(String, String)>,
}

impl<S: Send + Sync> FromRequestParts<S> for Listing {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, ApiError> {
        Self::parse(parts.uri.query().unwrap_or_default()).map_err(invalid)
    }
}

impl Listing {
    pub fn parse(query: &str) -> Result<Self, String> {
        let mut listing = Self::default();
        for (key, value) in form_urlencoded::parse(query.as_bytes()).into_owned() {
            let bad =
                |wanted| format!("`{key}` must be {wanted}, and is `{}`", value.escape_debug());
            if let Some(field) = key.strip_prefix("f_") {
                listing.filters.push(Filter::parse(field, &value)?);
            } else if let Some(field) = key.strip_prefix("s_") {
                let descends =
                    ["asc", "desc"].iter().position(|word| word.eq_ignore_ascii_case(&value));
                listing
                    .sorts
                    .push((field.to_owned(), descends.ok_or_else(|| bad("asc or desc"))? == 1));
            } else if key == "start" {
                listing.start = value.parse().map_err(|_| bad("a whole number"))?;
            } else if key == "limit" {
                let limit: i32 =
                    value.parse().ok().filter(|limit| *limit >= 0).ok_or_else(|| bad("a count"))?;
                listing.limit = (limit > 0).then_some(limit as usize);
            } else {
                listing.rest.push((key, value));
            }
        }
        if listing.sorts.len() > MAX_SORTS || listing.filters.len() > MAX_FILTERS {
            return Err(format!("give at most {MAX_SORTS} sorts and {MAX_FILTERS} filters"));
        }
        Ok(listing)
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        self.rest.iter().find(|(key, _)| key == name).map(|(_, value)| value.as_str())
    }

    /// Whether a switch such as `brief` is given, and is not false.
    pub fn has(&self, name: &str) -> bool {
        self.get(name).is_some_and(|value| bool::from_word(value) != Ok(false))
    }

    /// Takes out a filter that is about no field of the items, and gives its value.
    pub fn take_filter(&mut self, field: &str) -> Option<String> {
        self.filters
            .extract_if(.., |filter| filter.field == field && filter.is_equality())
            .last()
            .map(|filter| filter.value)
    }

    pub fn check<T: ToSchema>(&self) -> Result<(), ApiError> {
        let sorted = self.sorts.iter().map(|(field, _)| field);
        field_filter::check::<T>(&self.filters, sorted).map_err(invalid)
    }

    /// For a field that always has one of these words, although its schema admits any text.
    pub fn check_words<T: Keyword>(&self, field: &str) -> Result<(), ApiError> {
        field_filter::check_field(&self.filters, field, &Field::one_of(words_of::<T>()))
            .map_err(invalid)
    }

    pub fn admits(&self, item: &Value) -> bool {
        self.filters.iter().all(|filter| filter.matches(item))
    }

    pub fn selection<H>(&self) -> Selection<'_, H> {
        Selection { listing: self, admitted: Vec::new() }
    }

    pub fn select<T: Serialize + ToSchema>(
        &self,
        items: impl IntoIterator<Item = T>,
    ) -> Result<Vec<T>, ApiError> {
        self.check::<T>()?;
        // No object here comes from a federation.
        if self.get("scope") == Some("fed") {
            return Ok(Vec::new());
        }
        let mut selection = self.selection();
        for item in items {
            let value = selection.looks_inside().then(|| serde_json::json!(item));
            selection.offer(item, &value.unwrap_or_default());
        }
        Ok(selection.page())
    }
}

/// Keeps a handle for each item that passes, and of the item only what it is sorted by.
pub struct Selection<'a, H> {
    listing: &'a Listing,
    admitted: Vec<(Vec<Value>, H)>,
}

impl<H> Selection<'_, H> {
    pub fn looks_inside(&self) -> bool {
        !self.listing.filters.is_empty() || !self.listing.sorts.is_empty()
    }

    pub fn offer(&mut self, handle: H, item: &Value) {
        if self.listing.admits(item) {
            let keys = self.listing.sorts.iter().map(|(field, _)| match &item[field] {
                plain @ (Value::Null | Value::Number(_)) => plain.clone(),
                other => sensor_text::text::start(&text(other), SORTED_BYTES).into(),
            });
            self.admitted.push((keys.collect(), handle));
        }
    }

    /// Whether no further item could change the page.
    pub fn is_complete(&self) -> bool {
        let Listing { sorts, start, limit, .. } = self.listing;
        let end = usize::try_from(*start).ok().zip(*limit).map(|(start, limit)| start + limit);
        sorts.is_empty() && end.is_some_and(|end| self.admitted.len() >= end)
    }

    pub fn page(mut self) -> Vec<H> {
        let Listing { sorts, start, limit, .. } = self.listing;
        self.admitted.sort_by(|(a, _), (b, _)| {
            let each = a.iter().zip(b).zip(sorts);
            each.map(|((a, b), (_, descends))| if *descends { order(b, a) } else { order(a, b) })
                .fold(Ordering::Equal, Ordering::then)
        });
        let distance = start.unsigned_abs() as usize;
        let skipped =
            if *start < 0 { self.admitted.len().saturating_sub(distance) } else { distance };
        self.admitted
            .into_iter()
            .skip(skipped)
            .take(limit.unwrap_or(usize::MAX))
            .map(|(_, handle)| handle)
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn filters_sorts_and_pages() {
        let items = [
            json!({"n": 9, "name": "Web,1", "tags": ["a", "b"]}),
            json!({"n": 10, "name": "db", "tags": []}),
            json!({"name": "web-2"}),
        ];
        for (query, expected) in [
            ("", &[0, 1, 2][..]),
            ("f_name=eq,Web,1", &[0]),
            ("f_name=in,WEB|none", &[0, 2]),
            ("f_name=notin,web", &[1]),
            ("f_name=prefix,web", &[2]),
            ("f_n=gt,9", &[1]),
            ("f_n=lte,9", &[0]),
            ("f_n=gte,9&f_n=lt,10", &[0]),
            ("f_n=neq,9", &[1, 2]),
            ("f_tags=b", &[0]),
            ("s_n=desc", &[1, 0, 2]),
            ("s_n=asc&start=1&limit=1", &[0]),
            ("start=-2&limit=0", &[1, 2]),
            ("start=7", &[]),
        ] {
            let listing = Listing::parse(query).unwrap();
            let mut selection = listing.selection();
            items.iter().enumerate().for_each(|(at, item)| selection.offer(at, item));
            assert_eq!(selection.page(), expected, "{query}");
        }
        assert!(
            Listing::parse(&"s_n=asc&".repeat(4))
                .is_err_and(|cause| cause.contains("at most 3 sorts"))
        );
        assert_eq!(
            Listing::parse("limit=-1").err().unwrap(),
            "`limit` must be a count, and is `-1`"
        );
    }
}
