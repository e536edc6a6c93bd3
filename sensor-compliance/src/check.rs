//! The engine: one check, against whatever answers its probes.

use std::fmt::Display;

use crate::{Item, Level, expectation::Expectation};

/// How many values an item names.
const MAX_MESSAGES: usize = 20;

/// What a probe found.
#[derive(Clone, Debug, Default)]
pub struct Reading {
    /// What was looked for, to say that it is not set.
    pub what: String,
    /// Each with what it is the value of.
    pub values: Vec<(String, String)>,
}

impl Reading {
    pub fn of<V: Display>(what: impl Into<String>, values: impl IntoIterator<Item = V>) -> Self {
        let what = what.into();
        Self {
            values: values.into_iter().map(|value| (what.clone(), value.to_string())).collect(),
            what,
        }
    }

    pub fn first(&self) -> Option<&str> {
        self.values.first().map(|(_, value)| value.as_str())
    }

    pub fn or_default(self, default: Option<&str>) -> Self {
        match default {
            Some(default) if self.values.is_empty() => {
                Self::of(format!("{}, by default,", self.what), [default])
            }
            _ => self,
        }
    }

    fn lines(&self, wanted: impl Fn(&str) -> bool, suffix: impl Display) -> Vec<String> {
        if self.values.is_empty() {
            return vec![format!("{} is not set", self.what)];
        }
        self.values
            .iter()
            .filter(|(_, value)| wanted(value))
            .map(|(what, value)| format!("{what} is {value}{suffix}"))
            .collect()
    }
}

/// Why a probe has no reading. Neither ever passes.
#[derive(Clone, Debug)]
pub enum NoReading {
    NotApplicable(String),
    Error(String),
}

impl NoReading {
    pub fn error(what: impl Display, cause: impl Display) -> Self {
        Self::Error(format!("{what}: {cause:#}"))
    }
}

pub type Probed = Result<Reading, NoReading>;

pub struct Check<P> {
    /// Its id, title, level and remediation.
    pub item: Item,
    /// A probe that is not applicable where the check is not.
    pub needs: Option<P>,
    pub tests: Vec<(P, Expectation)>,
    /// One test is enough.
    pub any: bool,
    /// Why a person has to look, and the probe whose reading helps them.
    pub manual: Option<(String, Option<P>)>,
}

impl<P> Check<P> {
    pub fn evaluate(&self, probe: impl Fn(&P) -> Probed) -> Item {
        self.conclude(self.outcome(probe))
    }

    /// The result when the subject itself cannot be read, so that no probe is tried.
    pub fn without_reading(&self, why: NoReading) -> Item {
        self.conclude(Err(why))
    }

    fn conclude(&self, outcome: Result<(Level, Vec<String>), NoReading>) -> Item {
        let (level, mut messages) = match outcome {
            Ok(outcome) => outcome,
            Err(NoReading::NotApplicable(why)) => {
                (Level::Info, vec![format!("does not apply: {why}")])
            }
            Err(NoReading::Error(cause)) => (Level::Error, vec![cause]),
        };
        messages.dedup();
        if messages.len() > MAX_MESSAGES {
            let more = messages.drain(MAX_MESSAGES..).count();
            messages.push(format!("and {more} more"));
        }
        self.item.with(level, messages)
    }

    fn outcome(&self, probe: impl Fn(&P) -> Probed) -> Result<(Level, Vec<String>), NoReading> {
        self.needs.as_ref().map(&probe).transpose()?;
        if let Some((why, evidence)) = &self.manual {
            let lines = match evidence.as_ref().map(probe) {
                Some(Ok(reading)) => reading.lines(|_| true, ""),
                Some(Err(NoReading::NotApplicable(text) | NoReading::Error(text))) => vec![text],
                None => vec![why.clone()],
            };
            return Ok((Level::Manual, lines));
        }
        let mut passed = Vec::new();
        let mut failed = Vec::new();
        let mut unread = None;
        for (asked, expected) in &self.tests {
            match probe(asked) {
                Ok(reading) if reading.values.is_empty() && !expected.allows_absence() => {
                    failed.extend(reading.lines(|_| true, ""))
                }
                Ok(reading) if reading.values.iter().all(|(_, value)| expected.allows(value)) => {
                    passed.push(reading)
                }
                Ok(reading) => {
                    failed.extend(reading.lines(|value| !expected.allows(value), expected))
                }
                Err(why) => unread = unread.or(Some(why)),
            }
        }
        // A test that could not be read leaves the outcome open, unless another one settles it.
        match unread {
            _ if self.any && !passed.is_empty() => Ok((Level::Pass, Vec::new())),
            _ if !self.any && !failed.is_empty() => Ok((Level::Warn, failed)),
            Some(why) => Err(why),
            None if self.tests.is_empty() => {
                Err(NoReading::Error("the check has no tests".to_owned()))
            }
            None if self.any => Ok((Level::Warn, failed)),
            None => Ok((Level::Pass, Vec::new())),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_cannot_be_read_never_passes() {
        let probe = |name: &&str| match *name {
            "broken" => Err(NoReading::Error("broken".to_owned())),
            "foreign" => Err(NoReading::NotApplicable("foreign".to_owned())),
            value => Ok(Reading::of("it", value.split_whitespace())),
        };
        use Level::*;
        for (probes, all, any) in [
            (&["yes yes"][..], Pass, Pass),
            (&["yes no"], Warn, Warn),
            (&[""], Warn, Warn),
            (&["yes", "no"], Warn, Pass),
            (&["yes", "broken"], Error, Pass),
            (&["no", "broken"], Warn, Error),
            (&["foreign"], Info, Info),
            (&[], Error, Error),
        ] {
            let tests = || {
                probes.iter().map(|name| (*name, Expectation::parse("eq yes").unwrap())).collect()
            };
            let level = |any| {
                Check { item: Item::default(), needs: None, tests: tests(), any, manual: None }
                    .evaluate(probe)
                    .level
            };
            assert_eq!([level(false), level(true)], [all, any], "{probes:?}");
        }
    }
}
