//! Proves, with real opens, that a workload's blocking rules are in force, and counts what its rules
//! cover.

use std::{
    collections::HashMap,
    io,
    os::fd::AsFd as _,
    path::Path,
    sync::{Arc, OnceLock},
    thread,
    time::{Duration, Instant},
};

use sensor_kernel::{file, procfs::Proc};
use sensor_policy::{Mode, RuleNumber, Ruling};

use super::drift::DriftMarks;
use crate::enforcement::{
    coverage::{Coverage, Disk, Node},
    guard::{Arrival, Openers, Probe, Receiver},
    inbox::{Proof, ProofOutcome},
    locks::Locks,
};

/// How long the observer may take to read the notifications of the opens.
const NOTIFICATIONS: Duration = Duration::from_secs(3);
/// How many of a rule's files are tried. One may be leased, or just being deleted.
const TRIES: usize = 3;

/// A file that a rule covers.
#[derive(Clone, Copy)]
struct Covered<'a> {
    node: &'a Node,
    /// The first of its real paths.
    path: &'a Arc<Path>,
}

/// Calls `visit` for each file and each ruling that decides about it.
fn for_each_covered<'a>(
    coverage: &'a Coverage<Disk>,
    mut visit: impl FnMut(&'a Ruling, Covered<'a>),
) {
    for node in coverage.index.nodes() {
        let Some(path) = node.paths.first() else { continue };
        let mut rulings = Vec::from_iter(
            node.bindings.iter().flat_map(|it| coverage.plan().rulings_of(&it.name)),
        );
        rulings.sort_by_key(|ruling| std::ptr::from_ref(*ruling));
        rulings.dedup_by(|a, b| std::ptr::eq(*a, *b));
        rulings.into_iter().for_each(|ruling| visit(ruling, Covered { node, path }));
    }
}

/// How many files each rule covers. A file counts under each rule that decides about it.
pub fn count_files(coverage: &Coverage<Disk>) -> HashMap<RuleNumber, usize> {
    let mut counts = HashMap::new();
    for_each_covered(coverage, |ruling, _| {
        for rule in ruling.rules() {
            *counts.entry(rule.number).or_default() += 1;
        }
    });
    counts
}

pub struct Prover<'a> {
    pub coverage: &'a Coverage<Disk>,
    pub openers: &'a Openers,
    pub drift: &'a DriftMarks,
    pub locks: &'a Locks,
}

impl Prover<'_> {
    /// `opener` is a thread of the workload's first process.
    pub fn prove(&self, opener: Proc) -> Vec<Proof> {
        let mut proofs = prove_opens(self.coverage, self.openers, opener);
        for proof in proofs.iter_mut().filter(|proof| proof.rule.deny_changes) {
            let file = proof.path.as_ref().and_then(|path| self.coverage.index.id_at(path));
            match (&proof.outcome, &self.locks.gap, file) {
                (ProofOutcome::Failed(_) | ProofOutcome::NoFile, ..) | (_, None, None) => {}
                (_, Some(gap), _) => proof.outcome = ProofOutcome::Partial(gap.clone()),
                (_, None, Some(file)) => {
                    if let Err(flaw) = self.locks.prove(self.coverage, file) {
                        proof.outcome = ProofOutcome::Failed(flaw);
                    }
                }
            }
        }
        let drift = self.coverage.plan().drift().iter().flat_map(Ruling::rules);
        proofs.extend(drift.map(|rule| Proof {
            rule: Arc::clone(rule),
            path: None,
            outcome: self.check_drift(),
        }));
        proofs
    }

    /// Only a real exec would prove it, and the sensor runs nothing in a container.
    fn check_drift(&self) -> ProofOutcome {
        if let Some(gap) = &self.drift.gap {
            return ProofOutcome::Partial(gap.clone());
        } else if let Some(path) = self.drift.unmarked(&self.coverage.tree, &self.openers.tracker) {
            return ProofOutcome::Failed(format!(
                "the mount at {} has lost its mark",
                sensor_text::text::path(&path)
            ));
        }
        let checked = match (self.coverage.plan().mode, self.locks.denied_execs()) {
            (Mode::Discover, _) => "it does nothing in discover",
            (Mode::Monitor, _) => "execs are seen; only protect denies",
            (Mode::Protect, [true, true]) => "every mount has its mark",
            (Mode::Protect, [true, false]) => {
                "every mount has its mark; the loader is only reported"
            }
            (Mode::Protect, _) => {
                "every mount has its mark; a memfd and the loader are only reported"
            }
        };
        ProofOutcome::Marked(checked.to_owned())
    }
}

fn prove_opens(coverage: &Coverage<Disk>, openers: &Openers, opener: Proc) -> Vec<Proof> {
    let mut samples: HashMap<RuleNumber, Vec<Covered<'_>>> = HashMap::new();
    for_each_covered(coverage, |ruling, file| {
        if ruling.rule().behavior.blocks() {
            let files = samples.entry(ruling.rule().number).or_default();
            // The same files each time, so that a failure can be looked into.
            files.insert(files.partition_point(|other| other.node.paths < file.node.paths), file);
            files.truncate(TRIES);
        }
    });
    let receiver =
        if coverage.plan().mode == Mode::Protect { Receiver::Gate } else { Receiver::Observer };
    let files = samples.values().flatten().map(|it| (it.node.inode, OnceLock::new())).collect();
    let probe = Arc::new(Probe { opener, receiver, files });

    let opened = openers.probes.during(&probe, || {
        let opened: HashMap<_, _> = (samples.iter())
            .filter_map(|(rule, files)| Some((*rule, open_one(coverage, files)?)))
            .collect();
        let is_awaited = |(file, outcome): &(Covered<'_>, io::Result<()>)| {
            outcome.is_ok() && probe.arrival(file.node.inode).is_none()
        };
        // An open that the gate decides has been through it by the time that it returns.
        let deadline = Instant::now() + NOTIFICATIONS;
        while receiver == Receiver::Observer
            && opened.values().any(is_awaited)
            && Instant::now() < deadline
        {
            thread::sleep(Duration::from_millis(2));
        }
        opened
    });

    let mut proofs = Vec::new();
    for ruling in coverage.plan().rulings().iter().filter(|it| it.rule().behavior.blocks()) {
        let number = ruling.rule().number;
        let tried = opened.get(&number);
        let outcome = match tried {
            None => ProofOutcome::NoFile,
            Some((_, Err(error))) => {
                ProofOutcome::Failed(format!("the file cannot be opened: {error}"))
            }
            Some((file, Ok(()))) => match flaw(coverage, &probe, *file, number) {
                Some(reason) => ProofOutcome::Failed(reason.to_owned()),
                None => ProofOutcome::Proved,
            },
        };
        let path = tried.map(|(file, _)| Arc::clone(file.path));
        let proof =
            |rule| Proof { rule: Arc::clone(rule), path: path.clone(), outcome: outcome.clone() };
        proofs.extend(ruling.rules().iter().map(proof));
    }
    proofs
}

/// The first of these files that opens, or else the last. Nothing is read.
fn open_one<'a>(
    coverage: &Coverage<Disk>,
    files: &[Covered<'a>],
) -> Option<(Covered<'a>, io::Result<()>)> {
    let mut last = None;
    for covered in files {
        let name = coverage
            .open(covered.node.target.id)
            .ok_or_else(|| io::Error::other("it cannot be found"));
        match name.and_then(|(name, _)| file::read_regular(name.as_fd())) {
            Ok(_) => return Some((*covered, Ok(()))),
            Err(error) => last = Some((*covered, Err(error))),
        }
    }
    last
}

/// What is wrong with the way that an open of this file has taken.
fn flaw(
    coverage: &Coverage<Disk>,
    probe: &Probe,
    Covered { node, path }: Covered<'_>,
    rule: RuleNumber,
) -> Option<&'static str> {
    let lacks_mark = |node: &Node| {
        let marks = &coverage.tree.marks;
        coverage
            .open(node.target.id)
            .is_none_or(|(it, _)| !marks.hears_opens(node.target, node.wants, it.as_fd()))
    };
    let directory = path.parent().and_then(|path| coverage.index.at(path));
    Some(match probe.arrival(node.inode) {
        None if probe.receiver == Receiver::Gate => "the open did not reach the gate",
        None => "the sensor was not told of the open",
        Some(Arrival::Unattributed) => "the container's first process is attributed to no workload",
        Some(Arrival::Under(workload, _)) if *workload != coverage.workload().cgroup => {
            "the open would be judged by another workload's rules"
        }
        Some(Arrival::Under(_, rules)) if !rules.contains(&rule) => {
            "the open reached the sensor, but not under this rule"
        }
        _ if lacks_mark(node) => "the file has lost its mark, so its other names are not guarded",
        _ if directory.is_some_and(lacks_mark) => {
            "the file's directory has lost its mark, so new files there are guarded late"
        }
        _ => return None,
    })
}
