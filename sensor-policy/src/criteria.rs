//! Which containers a group selects.

use std::collections::BTreeMap;

use regex::{Regex, RegexBuilder};
use sensor_text::keyword::Keyword;
use serde::Serialize;

use crate::{LabelsMatch, NeuVectorNames, Subject, keyword};

/// A compiled expression is reckoned at the smaller of these sizes that it fits in.
const SMALL: usize = 16 << 10;
pub const LARGE: usize = 1 << 20;
/// The most that all the expressions and globs of a policy may take.
pub const MAX_BYTES: usize = 64 << 20;
const MAX_VALUE: usize = 1024;
/// How a key begins that names a label of the container's namespace.
const NAMESPACE_LABEL: &str = "ns:";
const KEYS: [&str; 7] = ["image", "node", "container", "service", "domain", "namespace", "address"];
/// The keys whose value is the name of the container's namespace.
const NAMESPACE_KEYS: [&str; 4] =
    ["domain", "namespace", "ns:kubernetes.io/metadata.name", "io.kubernetes.pod.namespace"];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operator {
    Equal,
    NotEqual,
    Contains,
    Prefix,
    Regex,
    NotRegex,
}

impl Keyword for Operator {
    const KIND: &'static str = "operator";
    const WORDS: &'static [(&'static str, Self)] = &[
        ("=", Self::Equal),
        ("!=", Self::NotEqual),
        ("contains", Self::Contains),
        ("prefix", Self::Prefix),
        ("regex", Self::Regex),
        ("!regex", Self::NotRegex),
    ];
}

#[derive(Clone, Debug, Serialize)]
pub struct Criterion {
    key: String,
    #[serde(serialize_with = "keyword::serialize")]
    op: Operator,
    value: String,
    /// The value as an expression, with its size, where it is one or contains a glob.
    #[serde(skip)]
    pattern: Option<(Regex, usize)>,
}

impl PartialEq for Criterion {
    fn eq(&self, other: &Self) -> bool {
        self.parts() == other.parts()
    }
}

impl Criterion {
    pub fn new(key: &str, op: Operator, value: &str) -> Result<Self, String> {
        let key = key.trim();
        let value = value.trim();
        let equality = matches!(op, Operator::Equal | Operator::NotEqual);
        if key.is_empty() {
            return Err("the criterion's key is empty".to_owned());
        } else if key.len().max(value.len()) > MAX_VALUE {
            return Err(format!("a criterion's key and value may have {MAX_VALUE} bytes each"));
        } else if value.is_empty() && !equality {
            return Err(format!("the operator `{}` needs a value", op.word()));
        }
        let expression = match op {
            Operator::Regex | Operator::NotRegex => Some(value.to_owned()),
            _ if !equality || !value.contains(['*', '?']) => None,
            _ if value.contains(['^', '$']) => {
                return Err(format!(
                    "the glob `{}` holds `^` or `$`: use the operator `regex`",
                    value.escape_debug()
                ));
            }
            _ => Some(format!(
                "^(?s:{})$",
                regex::escape(value).replace(r"\*", ".*").replace(r"\?", ".")
            )),
        };
        let pattern = expression
            .map(|expression| {
                let within =
                    |size| Ok((RegexBuilder::new(&expression).size_limit(size).build()?, size));
                within(SMALL).or_else(|_: regex::Error| within(LARGE))
            })
            .transpose()
            .map_err(|error| {
                // The last line is the cause; those above it draw the expression.
                let error = error.to_string();
                let cause = error.lines().last().unwrap_or_default().trim_start_matches("error: ");
                format!("the regular expression `{}` is invalid: {cause}", value.escape_debug())
            })?;
        Ok(Self { key: key.to_owned(), op, value: value.to_owned(), pattern })
    }

    /// The key, the operator and the value.
    pub fn parts(&self) -> [&str; 3] {
        [&self.key, self.op.word(), &self.value]
    }

    pub(super) fn bytes(&self) -> usize {
        self.pattern.as_ref().map_or(0, |(_, size)| *size)
    }

    /// Why this criterion is unlikely to do what its author meant.
    pub fn likely_mistake(&self) -> Option<String> {
        let key = &self.key;
        if key == "address" {
            Some(format!("the key `{key}` never selects a container"))
        } else {
            let meant =
                KEYS.iter().find(|known| *known != key && known.eq_ignore_ascii_case(key))?;
            Some(format!("the key `{key}` is taken for a label; did you mean `{meant}`?"))
        }
    }

    pub(super) fn tests_namespace_label(&self) -> bool {
        self.key.starts_with(NAMESPACE_LABEL)
    }

    /// The subject's value for its key.
    fn look_up<'a>(&self, subject: &'a Subject) -> Option<&'a String> {
        match self.key.as_str() {
            "image" => Some(&subject.image),
            "node" => Some(&subject.node),
            "container" => Some(&subject.name),
            "service" => Some(&subject.service),
            "domain" | "namespace" => Some(&subject.namespace),
            "address" => None,
            key => match key.strip_prefix(NAMESPACE_LABEL) {
                Some(label) => subject.namespace_labels.as_ref()?.get(label),
                None => subject.labels.get(key),
            },
        }
    }

    /// Criteria of one bucket are alternatives.
    fn bucket(&self, labels: Option<LabelsMatch>) -> &str {
        match kind_of_label(&self.key) {
            Some(kind) if labels == Some(LabelsMatch::Any) => kind,
            _ if self.key == "domain" => "namespace",
            _ => &self.key,
        }
    }

    /// Whether it asks for this namespace, or for a service in it, by the namespace's name.
    pub(super) fn names_namespace(&self, namespace: &str) -> bool {
        let value = self.value.replace('\\', "");
        let is_named = match self.key.as_str() {
            "service" => value.trim_end_matches('$').ends_with(&format!(".{namespace}")),
            key => {
                NAMESPACE_KEYS.contains(&key) && value.contains(namespace) && self.hits(namespace)
            }
        };
        is_named && !self.is_negative()
    }

    /// Whether NeuVector may have another value than we have for this key.
    pub(super) fn tests_name(&self) -> bool {
        ["container", "service"].contains(&self.key.as_str())
    }

    /// Whether it is for containers that have `part` in their names.
    pub(super) fn seeks_container_with(&self, part: &str) -> bool {
        self.key == "container" && !self.is_negative() && self.value.contains(part)
    }

    fn is_negative(&self) -> bool {
        matches!(self.op, Operator::NotEqual | Operator::NotRegex)
    }

    /// A negative criterion is met only if it is met by each of the names.
    fn is_met_by(&self, found: &str, other_names: Option<&NeuVectorNames>) -> bool {
        let hits_other_name = |names: &NeuVectorNames| match self.key.as_str() {
            "container" => self.hits(&names.container),
            "service" => self.hits(&names.service) || self.hits(&names.service_in_group),
            _ => false,
        };
        (self.hits(found) || other_names.is_some_and(hits_other_name)) != self.is_negative()
    }

    fn hits(&self, found: &str) -> bool {
        match (&self.pattern, self.op) {
            (Some((pattern, _)), _) => pattern.is_match(found),
            (None, Operator::Contains) => found.contains(&self.value),
            (None, Operator::Prefix) => found.starts_with(&self.value),
            (None, op) => found == self.value || (op == Operator::Equal && self.value == "any"),
        }
    }
}

/// Whether a key names a label of the container or of its namespace. `None` for the other keys.
fn kind_of_label(key: &str) -> Option<&'static str> {
    let kind = if key.starts_with(NAMESPACE_LABEL) { "namespace label" } else { "label" };
    (!KEYS.contains(&key)).then_some(kind)
}

/// Two of these keys that name different labels of the same kind.
pub fn different_labels<'a>(keys: impl Iterator<Item = &'a str>) -> Option<[&'a str; 2]> {
    let mut firsts = BTreeMap::new();
    keys.filter_map(|key| Some([*firsts.entry(kind_of_label(key)?).or_insert(key), key]))
        .find(|[first, key]| first != key)
}

/// NeuVector's rule, so that its groups keep their members: every bucket must be true, and a bucket
/// folds from the left, with AND while all so far are negative and with OR after that.
pub fn select(
    criteria: &[Criterion],
    labels: Option<LabelsMatch>,
    subject: &Subject,
    other_names: Option<&NeuVectorNames>,
) -> bool {
    let mut buckets: BTreeMap<&str, (bool, bool)> = BTreeMap::new();
    for criterion in criteria {
        let found = criterion.look_up(subject);
        let is_met = found.is_some_and(|found| criterion.is_met_by(found, other_names));
        let negative = found.is_some() && criterion.is_negative();
        (buckets.entry(criterion.bucket(labels)))
            .and_modify(|(so_far, all_negative)| {
                *all_negative &= negative;
                *so_far = if *all_negative { *so_far && is_met } else { *so_far || is_met };
            })
            .or_insert((is_met, negative));
    }
    !buckets.is_empty() && buckets.values().all(|(is_met, _)| *is_met)
}
