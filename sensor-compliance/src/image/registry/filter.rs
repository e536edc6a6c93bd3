//! A pattern of repositories and tags, in NeuVector's form: `team/*:1.*`.

use std::str::FromStr;

use regex::Regex;

#[derive(Clone, Debug)]
pub struct Filter {
    /// The repository, if the pattern can match only one. Then no catalogue is needed.
    pub only: Option<String>,
    pub repositories: Regex,
    pub tags: Regex,
}

/// A regular expression of the whole name, in which a `*` after anything but `.`, `]` or `)` is `.*`.
fn expression(pattern: &str) -> Result<Regex, regex::Error> {
    let mut text = String::new();
    for c in pattern.chars() {
        if c == '*' && !text.ends_with(['.', ']', ')']) {
            text.push('.');
        }
        text.push(c);
    }
    Regex::new(&text).and_then(|_| Regex::new(&format!("^(?:{text})$")))
}

impl FromStr for Filter {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (repository, tag) = text.trim().split_once(':').unwrap_or((text.trim(), "*"));
        let invalid = |why: &str| format!("`{}` is no filter: {why}", text.escape_debug());
        if repository.is_empty() || tag.is_empty() || repository.ends_with('/') {
            return Err(invalid("write it like team/app, team/* or team/app:1.*"));
        }
        let compile = |pattern: &str| {
            expression(pattern)
                .map_err(|it| invalid(it.to_string().lines().last().unwrap_or_default()))
        };
        let is_plain = repository.chars().all(|c| c.is_ascii_alphanumeric() || "._-/".contains(c));
        Ok(Self {
            only: is_plain.then(|| repository.to_owned()),
            repositories: compile(&if is_plain {
                regex::escape(repository)
            } else {
                repository.to_owned()
            })?,
            tags: compile(tag)?,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_filter_matches_whole_names() {
        for (filter, name, expected) in [
            ("*", "a/b/c:1", true),
            ("team/*", "team/app:1", true),
            ("team/*", "steam/app:1", false),
            ("team/app", "team/app2:1", false),
            ("team/a.p", "team/app:1", false),
            ("team/app:1.*", "team/app:1.27", true),
            ("team/app:1.*", "team/app:21.0", false),
            ("*:v[0-9]*", "app:v12", true),
            ("*:v[0-9]*", "app:v12-rc", false),
            ("(a|b):latest|stable", "b:stable", true),
        ] {
            let parsed: Filter = filter.parse().unwrap();
            let (repository, tag) = name.split_once(':').unwrap();
            let matches = parsed.repositories.is_match(repository) && parsed.tags.is_match(tag);
            assert_eq!(matches, expected, "{filter} on {name}");
        }
        for bad in ["", "team/", "app:", "a)(b", "app:[1"] {
            assert!(bad.parse::<Filter>().unwrap_err().contains("is no filter"), "{bad}");
        }
    }
}
