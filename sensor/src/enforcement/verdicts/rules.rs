//! A workload's plan with its applications resolved, and the verdict on a file of several names.

#![forbid(clippy::disallowed_methods)]

use std::{path::Path, sync::Arc};

use sensor_common::Program;
use sensor_policy::{Access, Judgement, Mode, Plan, Ruling};

use super::drift::Drift;
use crate::enforcement::{
    names::Names,
    programs::{Executables, Requester},
};

pub struct Rules {
    pub plan: Arc<Plan>,
    /// `None` until the watcher has looked. Until then nobody is judged.
    pub executables: Option<Executables>,
    pub drift: Drift,
}

pub struct Decision<'a> {
    pub judgement: Judgement<'a>,
    pub ruling: &'a Ruling,
    pub name: &'a Arc<Path>,
}

impl Rules {
    pub fn unresolved(plan: Plan) -> Self {
        Self { plan: Arc::new(plan), executables: None, drift: Drift::default() }
    }

    /// Whether a program that is not allowed might be, once its files are compared with the image's.
    pub fn has_to_compare(&self, program: &Program) -> bool {
        self.executables.as_ref().is_some_and(|it| it.has_to_compare(program))
    }

    pub fn compare(&self, program: &Program, process: u32) {
        self.executables.iter().for_each(|it| it.compare(program, process));
    }

    pub fn is_new(&self, program: &Program) -> bool {
        self.executables.as_ref().is_some_and(|it| !it.is_original(program))
    }

    /// The verdict on the exec of a new program at a real path.
    pub fn decide_drift(
        &self,
        path: Option<&Path>,
        requester: Requester<'_>,
    ) -> Option<Judgement<'_>> {
        self.decide_drift_in(self.plan.mode, path, requester)
    }

    /// The same, as it would be in another mode.
    pub fn decide_drift_in(
        &self,
        mode: Mode,
        path: Option<&Path>,
        requester: Requester<'_>,
    ) -> Option<Judgement<'_>> {
        let executables = self.executables.as_ref()?;
        self.drift.judge(&self.plan, mode, path, |caller| executables.allows(caller, requester))
    }

    /// The verdict under each of a file's names.
    pub fn decisions<'a>(
        &'a self,
        names: &'a Names,
        requester: Requester<'_>,
        access: impl Fn() -> Access,
    ) -> impl DoubleEndedIterator<Item = Decision<'a>> {
        names.iter().filter_map(move |name| {
            let executables = self.executables.as_ref()?;
            let ruling = self.plan.ruling_of(name)?;
            let is = |caller: &_| executables.allows(caller, requester);
            let judgement = ruling.judge(self.plan.mode, is, &access);
            Some(Decision { judgement, ruling, name: &name.path })
        })
    }

    /// The strictest of them.
    pub fn decide<'a>(
        &'a self,
        names: &'a Names,
        requester: Requester<'_>,
        access: impl Fn() -> Access,
    ) -> Option<Decision<'a>> {
        self.decisions(names, requester, access).rev().max_by_key(|it| it.judgement.weight())
    }
}
