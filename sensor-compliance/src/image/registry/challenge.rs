//! What a registry asks for in its `WWW-Authenticate` headers.

use std::sync::LazyLock;

use regex::Regex;
use ureq::http::HeaderMap;

#[derive(Debug, PartialEq)]
pub enum Challenge {
    Basic,
    /// A token, from the server at `realm`. The query has the `service` and each `scope`.
    Bearer {
        realm: String,
        query: Vec<(&'static str, String)>,
    },
}

/// A value is quoted, and may then contain commas, or it is bare.
#[expect(clippy::expect_used, reason = "the pattern is constant, and a unit test compiles it")]
static PARAMETER: LazyLock<Regex> = LazyLock::new(|| {
    Regex::new(r#"([A-Za-z_]+)\s*=\s*(?:"([^"]*)"|([^\s,]*))"#).expect("a valid pattern")
});

fn bearer(header: &str) -> Option<Challenge> {
    let (_, parameters) = header.split_at(header.to_ascii_lowercase().find("bearer ")?);
    let value = |name: &str| {
        let found =
            PARAMETER.captures_iter(parameters).find(|it| it[1].eq_ignore_ascii_case(name))?;
        Some(found.get(2).or(found.get(3))?.as_str().to_owned())
    };
    let mut query = Vec::from_iter(value("service").map(|service| ("service", service)));
    let scopes = value("scope").unwrap_or_default();
    query.extend(scopes.split_whitespace().map(|scope| ("scope", scope.to_owned())));
    Some(Challenge::Bearer { realm: value("realm")?, query })
}

impl Challenge {
    pub fn of(headers: &HeaderMap) -> Self {
        let mut all =
            headers.get_all("www-authenticate").into_iter().filter_map(|it| it.to_str().ok());
        all.find_map(bearer).unwrap_or(Self::Basic)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_are_quoted_or_bare() {
        let header = r#"Basic realm="r", bearer Realm="https://t.test/a?b=c",service=reg,scope="repository:a:pull,push x:y:z""#;
        let query = [("service", "reg"), ("scope", "repository:a:pull,push"), ("scope", "x:y:z")];
        let query = query.map(|(name, value)| (name, value.to_owned())).into();
        assert_eq!(
            bearer(header),
            Some(Challenge::Bearer { realm: "https://t.test/a?b=c".to_owned(), query })
        );
        assert_eq!(bearer(r#"Basic realm="r""#), None);
    }
}
