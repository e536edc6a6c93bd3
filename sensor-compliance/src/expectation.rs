//! What a probe is expected to give. The operators are kube-bench's, and three more.

use std::fmt;

use regex::Regex;
use sensor_text::keyword::Keyword;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Operator {
    Eq,
    NotEq,
    Gt,
    Gte,
    Lt,
    Lte,
    Has,
    NotHave,
    Regex,
    NotRegex,
    /// Every element of a list with commas is among the expected.
    ValidElements,
    /// The list has this element.
    Includes,
    Excludes,
    /// An octal mode has no bit beyond the expected.
    Bitmask,
}

impl Keyword for Operator {
    const KIND: &'static str = "operator";
    const WORDS: &'static [(&'static str, Self)] = &[
        ("eq", Self::Eq),
        ("noteq", Self::NotEq),
        ("gt", Self::Gt),
        ("gte", Self::Gte),
        ("lt", Self::Lt),
        ("lte", Self::Lte),
        ("has", Self::Has),
        ("nothave", Self::NotHave),
        ("regex", Self::Regex),
        ("notregex", Self::NotRegex),
        ("valid_elements", Self::ValidElements),
        ("includes", Self::Includes),
        ("excludes", Self::Excludes),
        ("bitmask", Self::Bitmask),
    ];
}

#[derive(Debug, thiserror::Error)]
pub enum ExpectationError {
    /// It has the message of [`Keyword::from_word`], which suggests a spelling.
    #[error("{0}")]
    UnknownOperator(String),
    #[error(transparent)]
    Pattern(#[from] regex::Error),
}

#[derive(Clone, Debug)]
pub struct Comparison {
    operator: Operator,
    value: String,
    pattern: Option<Regex>,
}

fn elements(list: &str) -> Vec<&str> {
    list.split(',').map(str::trim).filter(|element| !element.is_empty()).collect()
}

impl Comparison {
    pub fn new(operator: &str, value: &str) -> Result<Self, ExpectationError> {
        let operator = Operator::from_word(operator).map_err(ExpectationError::UnknownOperator)?;
        let pattern =
            matches!(operator, Operator::Regex | Operator::NotRegex).then(|| Regex::new(value));
        Ok(Self { operator, value: value.to_owned(), pattern: pattern.transpose()? })
    }

    pub fn is_met_by(&self, found: &str) -> bool {
        let expected = self.value.as_str();
        let truth = ["true", "false"].into_iter().find(|truth| found.eq_ignore_ascii_case(truth));
        let order = found
            .trim()
            .parse::<i64>()
            .ok()
            .zip(expected.trim().parse::<i64>().ok())
            .map(|(a, b)| a.cmp(&b));
        let octal = |text: &str| u32::from_str_radix(text.trim(), 8).ok();
        match self.operator {
            Operator::Eq => truth.unwrap_or(found) == expected,
            Operator::NotEq => truth.unwrap_or(found) != expected,
            Operator::Gt => order.is_some_and(|order| order.is_gt()),
            Operator::Gte => order.is_some_and(|order| order.is_ge()),
            Operator::Lt => order.is_some_and(|order| order.is_lt()),
            Operator::Lte => order.is_some_and(|order| order.is_le()),
            Operator::Has => found.contains(expected),
            Operator::NotHave => !found.contains(expected),
            Operator::Regex => self.pattern.as_ref().is_some_and(|pattern| pattern.is_match(found)),
            Operator::NotRegex => {
                self.pattern.as_ref().is_some_and(|pattern| !pattern.is_match(found))
            }
            Operator::ValidElements => {
                let found = elements(found);
                let valid = elements(expected);
                found.is_empty() == valid.is_empty()
                    && found.iter().all(|element| valid.contains(element))
            }
            Operator::Includes => elements(found).contains(&expected),
            Operator::Excludes => !elements(found).contains(&expected),
            Operator::Bitmask => {
                octal(found).zip(octal(expected)).is_some_and(|(mode, most)| mode & !most == 0)
            }
        }
    }
}

#[derive(Clone, Debug)]
pub enum Expectation {
    Set,
    Unset,
    /// There is a value, and every value meets the comparison.
    Is(Comparison),
    /// Every value meets the comparison, if there is any.
    UnsetOr(Comparison),
}

impl Expectation {
    /// `set`, `unset`, `<operator> <value>`, or `unset or <operator> <value>`.
    pub fn parse(text: &str) -> Result<Self, ExpectationError> {
        let compare = |text: &str| {
            let (operator, value) = text.split_once(' ').unwrap_or((text, ""));
            Comparison::new(operator, value)
        };
        match (text, text.strip_prefix("unset or ")) {
            ("set", _) => Ok(Self::Set),
            ("unset", _) => Ok(Self::Unset),
            (_, Some(rest)) => compare(rest).map(Self::UnsetOr),
            (_, None) => compare(text).map(Self::Is),
        }
    }

    pub fn allows_absence(&self) -> bool {
        matches!(self, Self::Unset | Self::UnsetOr(_))
    }

    pub fn allows(&self, value: &str) -> bool {
        match self {
            Self::Set => true,
            Self::Unset => false,
            Self::Is(comparison) | Self::UnsetOr(comparison) => comparison.is_met_by(value),
        }
    }
}

/// What to say after a value that fails, if its being named does not say it all.
impl fmt::Display for Expectation {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (Self::Is(Comparison { operator, value, .. })
        | Self::UnsetOr(Comparison { operator, value, .. })) = self
        else {
            return Ok(());
        };
        match operator {
            Operator::Eq => write!(out, ", not {value}"),
            Operator::Gt => write!(out, ", not above {value}"),
            Operator::Gte => write!(out, ", not {value} or more"),
            Operator::Lt => write!(out, ", not below {value}"),
            Operator::Lte => write!(out, ", not {value} or less"),
            Operator::Has | Operator::Includes => write!(out, ", without {value}"),
            Operator::Bitmask => write!(out, ", not {value} or stricter"),
            _ => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_operator_has_a_value_that_meets_it_and_some_that_do_not() {
        for (expectation, passes, fails) in [
            ("eq true", "TRUE", &["false", "1"][..]),
            ("eq abc", "abc", &["ABC"]),
            ("noteq false", "true", &["False"]),
            ("gt 5", "6", &["5", "x"]),
            ("gte 5", "5", &["4", "5s"]),
            ("lt 5", "-1", &["5", ""]),
            ("lte 5", "5", &["6", "unlimited"]),
            ("has Node", "NodeX,RBAC", &["RBAC"]),
            ("nothave Allow", "RBAC", &["AlwaysAllow"]),
            ("regex b.d", "abcde", &["bd"]),
            ("notregex ^a", "ba", &["ab"]),
            ("valid_elements a,b", "b, a,", &["a,c", ""]),
            ("valid_elements ", "", &["a"]),
            ("includes Node", "RBAC,Node", &["NodeX"]),
            ("excludes Node", "NodeX", &["a, Node"]),
            ("bitmask 644", "0400", &["664", "700", "4644", "9"]),
        ] {
            let parsed = Expectation::parse(expectation).unwrap();
            assert!(parsed.allows(passes) && !parsed.allows_absence(), "{expectation} on {passes}");
            fails
                .iter()
                .for_each(|value| assert!(!parsed.allows(value), "{expectation} on {value}"));
        }
    }
}
