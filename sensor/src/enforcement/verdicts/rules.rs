//! A workload's plan with its applications resolved, and the verdict on a file of several names.

#![forbid(clippy::disallowed_methods)]

use std::{path::Path, sync::Arc};

use sensor_policy::{Access, Judgement, Mode, Plan, Ruling, Verdict};
use smallvec::SmallVec;

use super::{
    attempt::{Attempt, OtherRules},
    drift::Drift,
};
use crate::{
    enforcement::{
        names::Names,
        programs::{Executable, Executables, Requester},
    },
    reporting::incident::Operation,
};

pub struct Rules {
    pub plan: Arc<Plan>,
    /// `None` until the watcher has looked. Until then nobody is judged.
    pub executables: Option<Executables>,
    pub drift: Drift,
}

/// The verdict on an open, under one of the file's names.
#[derive(Clone, Copy)]
pub struct Decision<'a> {
    pub attempt: Attempt<'a>,
    pub ruling: &'a Ruling,
}

#[must_use]
pub enum Decided<T> {
    /// `None` if no rule covers the file.
    Final(Option<T>),
    /// The process is not allowed so far. But it may be, once a thread that may read has compared its
    /// executable or its script with the image's.
    Provisional(T),
}

impl<T> Decided<T> {
    fn new(outcome: Option<T>, verdict: impl Fn(&T) -> Verdict, of: &Executable<'_>) -> Self {
        match outcome {
            Some(it) if verdict(&it) != Verdict::Allow && of.needs_reading() => {
                Self::Provisional(it)
            }
            outcome => Self::Final(outcome),
        }
    }

    /// For a thread that was allowed to read, or that cannot pass the question on.
    pub fn accept(self) -> Option<T> {
        match self {
            Self::Final(outcome) => outcome,
            Self::Provisional(outcome) => Some(outcome),
        }
    }
}

impl Rules {
    pub fn unresolved(plan: Plan) -> Self {
        Self { plan: Arc::new(plan), executables: None, drift: Drift::default() }
    }

    fn executable<'a>(&'a self, requester: Requester<'a>) -> Option<Executable<'a>> {
        Some(Executable::of(self.executables.as_ref()?, requester))
    }

    /// The verdict that `mode` has on the exec of a new program. `path` is its real path, if that is known.
    pub fn decide_exec<'a>(
        &'a self,
        mode: Mode,
        path: Option<&'a Path>,
        requester: Requester<'_>,
    ) -> Decided<Attempt<'a>> {
        let Some(executable) = self.executable(requester) else { return Decided::Final(None) };
        let is = |caller: &_| executable.is_allowed_by(caller, requester);
        let each = SmallVec::<[_; 4]>::from_iter(self.drift.judge(&self.plan, mode, path, is));
        let attempt = each.iter().copied().max_by_key(Judgement::weight).map(|judgement| Attempt {
            judgement,
            other_rules: OtherRules::among(each.iter().copied(), judgement),
            mode,
            operation: Some(Operation::Exec),
            path: path.unwrap_or(Path::new("")),
            is_program_new: !executable.is_original(),
        });
        Decided::new(attempt, |it| it.judgement.verdict, &executable)
    }

    fn decide_each<'a>(
        &'a self,
        mode: Mode,
        names: &'a Names,
        executable: &Executable<'_>,
        requester: Requester<'_>,
        access: impl Fn() -> Access,
    ) -> impl Iterator<Item = Decision<'a>> {
        let rulings =
            names.iter().flat_map(|name| self.plan.rulings_of(name).map(move |it| (name, it)));
        rulings.map(move |(name, ruling)| {
            let is = |caller: &_| executable.is_allowed_by(caller, requester);
            let mut judgement = ruling.judge(mode, is, &access);
            if judgement.verdict >= Verdict::Violate
                && self.plan.has_undated_entry(name.layer, names, is)
            {
                judgement.verdict = Verdict::Allow;
            }
            let attempt = Attempt {
                judgement,
                other_rules: OtherRules::default(),
                mode,
                operation: None,
                path: &name.path,
                is_program_new: !executable.is_original(),
            };
            Decision { attempt, ruling }
        })
    }

    /// The strictest verdict that `mode` has on an open, under all of the file's names.
    pub fn decide<'a>(
        &'a self,
        mode: Mode,
        names: &'a Names,
        requester: Requester<'_>,
        access: impl Fn() -> Access,
    ) -> Decided<Decision<'a>> {
        let executable = if names.is_empty() { None } else { self.executable(requester) };
        let Some(executable) = executable else { return Decided::Final(None) };
        let each = self.decide_each(mode, names, &executable, requester, access);
        let each = SmallVec::<[_; 4]>::from_iter(each);
        let judgements = each.iter().map(|it| it.attempt.judgement);
        let mut strictest =
            each.iter().copied().rev().max_by_key(|it| it.attempt.judgement.weight());
        if let Some(Decision { attempt, .. }) = &mut strictest {
            attempt.other_rules = OtherRules::among(judgements, attempt.judgement);
        }
        Decided::new(strictest, |it| it.attempt.judgement.verdict, &executable)
    }

    /// The rulings that an open teaches: those of all the file's names, as Protect will ask them all.
    pub fn taught_by<'a>(
        &'a self,
        names: &'a Names,
        requester: Requester<'_>,
        access: Access,
    ) -> Vec<&'a Ruling> {
        let Some(executable) = self.executable(requester) else { return Vec::new() };
        let each = self.decide_each(self.plan.mode, names, &executable, requester, || access);
        each.filter(|it| it.attempt.judgement.verdict == Verdict::Learn)
            .map(|it| it.ruling)
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use bytemuck::Zeroable as _;
    use sensor_common::Program;
    use sensor_kernel::procfs::Proc;
    use sensor_policy::{Layer, Name};

    use super::*;
    use crate::{
        enforcement::{
            coverage::model,
            provenance::{Provenance, Reading},
        },
        workload::Start,
    };

    #[test]
    fn an_open_is_judged_in_its_own_mode_after_the_plan_has_changed() {
        let executables = Executables::empty(&Start::default(), &Arc::new(Provenance::new(0)));
        let rules = Rules {
            executables: Some(executables),
            ..Rules::unresolved(model::plan("discover", &["/key block_access"]))
        };
        let names = Names::from([Name::new(Layer::Base, Path::new("/key").into())]);
        let requester = Requester {
            program: &Program::zeroed(),
            process: Proc(0),
            user: &|| None,
            now: &|| 0,
            reading: Reading::Allowed,
        };
        for (mode, verdict) in [
            (Mode::Discover, Verdict::Learn),
            (Mode::Monitor, Verdict::Violate),
            (Mode::Protect, Verdict::Deny),
        ] {
            let decided = rules.decide(mode, &names, requester, || Access::Read);
            let attempt = decided.accept().unwrap().attempt;
            assert_eq!((attempt.mode, attempt.judgement.verdict), (mode, verdict));
        }
    }
}
