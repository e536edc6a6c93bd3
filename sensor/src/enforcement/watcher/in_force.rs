//! Puts a plan in force in one workload: its rules for the gate, its marks, and its locks.

use std::{path::Path, sync::Arc, time::Instant};

use sensor_policy::Plan;

use super::{drift::DriftMarks, facts, handles::Handles};
use crate::{
    enforcement::{
        changes::WatchedFiles,
        coverage::{Coverage, Disk, image_links, replan},
        features::KernelFeatures,
        guard::{Guard, Openers},
        locks::Locks,
        verdicts::Rules,
    },
    reporting::health::{self, Feature},
};

pub struct InForce {
    guard: Arc<Guard>,
    openers: Arc<Openers>,
    features: KernelFeatures,
    pub drift: DriftMarks,
    pub locks: Locks,
    /// The gap in the locks that was last published.
    shown_gap: Option<String>,
}

impl InForce {
    pub fn new(handles: &Handles, guard: &Arc<Guard>) -> Self {
        Self {
            guard: Arc::clone(guard),
            openers: Arc::clone(&handles.openers),
            features: handles.features,
            drift: DriftMarks::default(),
            locks: Locks::new(&handles.openers, guard),
            shown_gap: None,
        }
    }

    /// A plan with its applications resolved.
    fn rules_for(&mut self, files: &mut WatchedFiles<Disk>, plan: &Arc<Plan>) -> Arc<Rules> {
        let WatchedFiles { coverage, executables, running, .. } = files;
        let disk = &coverage.tree;
        let tracker = &self.openers.tracker;
        let provenance = &self.guard.provenance;
        // The image is looked for only once a rule could need it.
        if !provenance.has_image() && plan.all_rulings().any(|it| !it.rule().is_predefined()) {
            provenance.set_image(disk.image(tracker));
        }
        executables.resolve(&disk.root, plan, &**running);
        facts::show_missing(&self.guard, self.features, tracker, plan, executables);
        let drift = self.drift.adopt(disk, self.features, tracker, plan);
        health::set(Feature::Drift, self.guard.workload.label(), self.drift.gap.as_deref());
        Arc::new(Rules { plan: Arc::clone(plan), executables: Some(executables.clone()), drift })
    }

    /// Changes to a plan that needs the marks which are there.
    pub fn keep_marks(&mut self, files: &mut WatchedFiles<Disk>, plan: Arc<Plan>) {
        let rules = self.rules_for(files, &plan);
        self.guard.rules.store(rules);
        files.coverage.needs.plan = plan;
        self.locks.adopt(files);
        self.publish_gaps(&files.coverage);
    }

    /// Changes to any plan. Gives the paths that are newly marked.
    pub fn renew_marks(
        &mut self,
        files: &mut WatchedFiles<Disk>,
        plan: Arc<Plan>,
    ) -> Vec<Arc<Path>> {
        let rules = self.rules_for(files, &plan);
        let new = replan::apply(
            &mut files.coverage,
            plan,
            |coverage| image_links::guard_all(coverage, &self.openers.guards),
            || {
                self.guard.rules.store(rules);
                Instant::now()
            },
        );
        self.locks.adopt(files);
        self.publish_gaps(&files.coverage);
        new
    }

    /// Keeps the marks and the locks in step with the time and with the files that have changed.
    pub fn follow(&mut self, coverage: &mut Coverage<Disk>, now: Instant) {
        replan::end_overlap_if_due(coverage, now);
        self.locks.follow(coverage);
        self.publish_gaps(coverage);
    }

    fn publish_gaps(&mut self, coverage: &Coverage<Disk>) {
        let label = self.guard.workload.label();
        let gap = coverage.gap.as_deref();
        if self.guard.set_gap(gap) {
            health::set(Feature::Coverage, label, gap);
        }
        if self.shown_gap != self.locks.gap {
            self.shown_gap.clone_from(&self.locks.gap);
            health::set(Feature::DenyChanges, label, self.locks.gap.as_deref());
        }
    }
}
