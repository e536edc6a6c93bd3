//! A workload's plan with its applications resolved, and the verdict on a file of several names.

use std::{path::Path, sync::Arc};

use sensor_common::Program;

use super::{executables::Executables, files::Names};
use crate::policy::{Access, Judgement, Plan, Ruling};

pub struct Rules {
    pub plan: Arc<Plan>,
    /// `None` until the watcher has looked. Until then nobody is judged.
    pub executables: Option<Executables>,
}

pub struct Decision<'a> {
    pub judgement: Judgement<'a>,
    pub ruling: &'a Ruling,
    pub name: &'a Arc<Path>,
}

impl Rules {
    /// The verdict under each of a file's names.
    pub fn decisions<'a>(
        &'a self,
        names: &'a Names,
        program: &Program,
        access: impl Fn() -> Access,
    ) -> impl DoubleEndedIterator<Item = Decision<'a>> {
        names.iter().filter_map(move |name| {
            let executables = self.executables.as_ref()?;
            let (ruling, _) = self.plan.ruling([name])?;
            let is = |application: &_| executables.is(program, application);
            Some(Decision { judgement: ruling.judge(self.plan.mode, is, &access), ruling, name })
        })
    }

    /// The strictest of them.
    pub fn decide<'a>(
        &'a self,
        names: &'a Names,
        program: &Program,
        access: impl Fn() -> Access,
    ) -> Option<Decision<'a>> {
        (self.decisions(names, program, access).rev())
            .max_by_key(|Decision { judgement, .. }| (judgement.verdict, judgement.rule.audit))
    }
}
