//! The rules that decide about a file together, and their verdict.

use std::{cmp::Reverse, sync::Arc};

use sensor_text::keyword::Keyword;

use crate::{Behavior, Caller, Learn, Learned, Mode, Rule, Subject};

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
    /// Everybody who is allowed in this container: listed or learned.
    callers: Vec<Caller>,
    /// Those among them whose learned entries are undated.
    undated: Vec<Caller>,
    /// Those whose learned entries wait for a person's approval.
    waiting: Vec<Caller>,
    /// Whose changes are not reported in this container.
    ignored: Vec<Caller>,
    /// The most entries that one of its rules has learned in this service.
    learned_count: usize,
}

impl Ruling {
    pub(super) fn new(
        first: Arc<Rule>,
        others: Vec<Arc<Rule>>,
        service: &str,
        subject: &Subject,
        mode: Mode,
        learned: &Learned,
    ) -> Self {
        let mut rules = others;
        rules.insert(0, Arc::clone(&first));
        let listed = rules.iter().flat_map(|rule| rule.listed_in(Some(service)));
        let mut callers = Vec::from_iter(listed.filter_map(|it| it.in_container(subject)));
        let mut undated = Vec::new();
        let mut waiting = Vec::new();
        let taught =
            Vec::from_iter(rules.iter().map(|rule| Vec::from_iter(learned.of(service, rule))));
        let learned_count = taught.iter().map(Vec::len).max().unwrap_or_default();
        for (caller, teaching) in taught.into_iter().flatten() {
            // What an equal rule of another group learns must not undo this one's `learn`.
            let is_refused_by = |rule: &Arc<Rule>| {
                let was_in_force = teaching.is_none() && rule.learn == Some(Learn::Nothing);
                !was_in_force && !rule.accepts_learned(caller, teaching)
            };
            let Some(own) = caller.in_container(subject) else { continue };
            match teaching {
                _ if rules.iter().any(is_refused_by) => {}
                Some(teaching) if !teaching.waits(subject.protected_since) => callers.push(own),
                Some(teaching) => {
                    // A container was not in Protect when it taught an entry, so it may keep its own.
                    if mode == Mode::Discover || teaching.workload_id == subject.id {
                        callers.push(own.clone());
                    }
                    waiting.push(own);
                }
                None => undated.push(own),
            }
        }
        callers.extend(undated.iter().cloned());
        let ignored = rules.iter().flat_map(|rule| &rule.ignore_changes_by);
        let ignored = ignored.filter_map(|it| it.in_container(subject)).collect();
        Self { first, rules, callers, undated, waiting, ignored, learned_count }
    }

    /// Whether `rule` gives way to this ruling about a file that both cover. This ruling comes earlier in
    /// the order of precedence.
    ///
    /// Only a group can make an exception to its own rule, and `block_write` makes none to `block_access`.
    fn displaces(&self, rule: &Rule) -> bool {
        let own = self.rule();
        let narrowness = |rule: &Rule| (rule.filter.specificity(), !rule.recursive);
        let is_exception = own.behavior >= rule.behavior && narrowness(own) > narrowness(rule);
        let is_same_group = || self.rules.iter().any(|it| it.group == rule.group);
        rule.is_predefined() || (is_same_group() && (is_exception || !rule.behavior.blocks()))
    }

    /// Whether each of its rules gives way to one of these earlier rulings.
    pub fn gives_way_to<'a>(&self, earlier: impl Iterator<Item = &'a Self> + Clone) -> bool {
        self.rules.iter().all(|rule| earlier.clone().any(|ruling| ruling.displaces(rule)))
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
        let learns = |rule: &Arc<Rule>| rule.behavior.blocks() || rule.learns() != Learn::Nothing;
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

    pub(super) fn undated(&self) -> &[Caller] {
        &self.undated
    }

    pub fn waiting(&self) -> &[Caller] {
        &self.waiting
    }

    pub fn learned_count(&self) -> usize {
        self.learned_count
    }

    pub fn ignore_changes_by(&self) -> &[Caller] {
        &self.ignored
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
