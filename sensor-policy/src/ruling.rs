//! The rules that decide about a file together, and their verdict.

use std::{cmp::Reverse, sync::Arc};

use sensor_text::keyword::Keyword;

use crate::{Application, Behavior, Caller, Learn, Learned, Mode, Rule};

/// What an open is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    Read,
    Write,
    Exec,
}

impl Keyword for Access {
    const KIND: &'static str = "access";
    const WORDS: &'static [(&'static str, Self)] =
        &[("read", Self::Read), ("write", Self::Write), ("exec", Self::Exec)];
}

/// The strictest is greatest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Verdict {
    /// The rule has nothing against the open.
    Allow,
    /// Allowed, and the application is to be learned.
    Learn,
    /// Allowed, and reported: Protect would have denied it.
    Violate,
    Deny,
}

impl Verdict {
    pub fn word(self) -> &'static str {
        match self {
            Self::Allow => "allow",
            Self::Learn => "learn",
            Self::Violate => "violate",
            Self::Deny => "deny",
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Judgement<'a> {
    pub verdict: Verdict,
    pub rule: &'a Arc<Rule>,
}

impl Judgement<'_> {
    /// Of several judgements on one open, the greatest by this key answers for it.
    pub fn weight(&self) -> impl Ord + use<> {
        let is_audited = self.verdict == Verdict::Allow && self.rule.audit;
        (self.verdict, self.rule.behavior.blocks(), is_audited, Reverse(self.rule.layer()))
    }
}

/// The rules of one layer that cover the same files in the same way, acting as one.
#[derive(Debug)]
pub struct Ruling {
    /// The rule that answers for all of them.
    first: Arc<Rule>,
    /// All of the rules, beginning with `first`.
    rules: Vec<Arc<Rule>>,
    /// Everybody who is allowed in this service: listed or learned.
    callers: Vec<Caller>,
}

impl Ruling {
    pub(super) fn new(
        first: Arc<Rule>,
        others: Vec<Arc<Rule>>,
        service_group: &str,
        learned: &Learned,
    ) -> Self {
        let mut rules = others;
        rules.insert(0, Arc::clone(&first));
        let listed = rules.iter().flat_map(|rule| rule.listed_in(Some(service_group)));
        // What an equal rule of a pack learns must not undo `learn: callers`.
        let is_narrow = rules.iter().any(|rule| rule.learn == Learn::Callers);
        let taught = rules.iter().flat_map(|rule| learned.of(service_group, rule));
        let taught = taught.filter(|caller| !(is_narrow && caller.is_bare()));
        Self { callers: listed.chain(taught.cloned()).collect(), first, rules }
    }

    /// Whether the LSM programs may have to know whom it allows.
    pub fn is_judged_in_kernel(&self) -> bool {
        self.rule().behavior == Behavior::BlockDrift || self.denying_changes().is_some()
    }

    /// The first of its rules that has `deny_changes`.
    pub fn denying_changes(&self) -> Option<&Arc<Rule>> {
        self.rules.iter().find(|rule| rule.deny_changes)
    }

    /// Whether Discover has any use for the opens of its files.
    pub fn is_taught(&self) -> bool {
        let learns = |rule: &Arc<Rule>| rule.behavior.blocks() || rule.learn != Learn::Nothing;
        !self.rule().is_predefined() && self.rules.iter().any(learns)
    }

    pub fn shows_diffs(&self) -> bool {
        self.rules.iter().any(|rule| rule.diff)
    }

    pub fn rule(&self) -> &Arc<Rule> {
        &self.first
    }

    pub fn rules(&self) -> &[Arc<Rule>] {
        &self.rules
    }

    pub fn callers(&self) -> &[Caller] {
        &self.callers
    }

    pub fn ignore_changes_by(&self) -> impl Iterator<Item = &Application> {
        self.rules.iter().flat_map(|rule| &rule.ignore_changes_by)
    }

    /// The one decision of the sensor. `is` says whether the opener is a given caller;
    /// `access` is asked only when it matters, as finding out costs.
    pub fn judge(
        &self,
        mode: Mode,
        is: impl Fn(&Caller) -> bool,
        access: impl FnOnce() -> Access,
    ) -> Judgement<'_> {
        let rule = self.rule();
        if self.callers.iter().any(is)
            || (rule.behavior == Behavior::BlockWrite && access() != Access::Write)
        {
            let auditing = self.rules.iter().find(|rule| rule.audit);
            return Judgement { verdict: Verdict::Allow, rule: auditing.unwrap_or(rule) };
        }
        let verdict = match mode {
            Mode::Discover if rule.behavior == Behavior::BlockDrift => Verdict::Allow,
            Mode::Discover if self.is_taught() => Verdict::Learn,
            Mode::Monitor if rule.behavior.blocks() => Verdict::Violate,
            Mode::Protect if rule.behavior.blocks() => Verdict::Deny,
            _ => Verdict::Allow,
        };
        Judgement { verdict, rule }
    }
}
