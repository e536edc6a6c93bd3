//! Coverage and changes together, on a model of a file system.

use std::{
    cell::RefCell,
    collections::HashSet,
    path::{Path, PathBuf},
    rc::Rc,
    sync::Arc,
};

use proptest::prelude::*;

use super::{Changes, WatchedFiles};
use crate::{
    coverage::{
        Coverage,
        model::{self, Model},
        replan, scan,
    },
    guard::{Executables, Guard},
    incident::Finding,
    kernel::cgroupfs::CgroupId,
    marks::Wants,
    policy::Plan,
    workload::{Description, Workload},
};

struct Bench {
    model: Model,
    changes: Changes<Model>,
    findings: Rc<RefCell<Vec<Finding>>>,
    /// The paths at which there has been a file.
    were_files: HashSet<PathBuf>,
}

impl Bench {
    fn new(paths: &[&str], plan: Plan) -> Self {
        let model = Model::new(paths);
        let workload =
            Workload::container(CgroupId(1), Description::default(), "node", model::STARTED);
        let mut coverage = Coverage::new(model.clone(), Arc::new(Guard::new(workload, None, plan)));
        let new = scan::under(&mut coverage, Path::new("/"));
        let findings = Rc::new(RefCell::new(Vec::new()));
        let sink = Rc::clone(&findings);
        let mut changes = Changes::new(WatchedFiles {
            coverage,
            executables: Executables::empty(model::STARTED),
            hurrying: false,
            report: Box::new(move |finding| sink.borrow_mut().push(finding)),
        });
        changes.baselines.begin(&mut changes.files.coverage, &new);
        Self { model, changes, findings, were_files: HashSet::new() }
    }

    /// Carries out a line such as `mv /a /b`. With `read`, the watcher takes one waiting event.
    fn run(&mut self, line: &str) {
        let words: Vec<_> = line.split(' ').collect();
        let path = |at: usize| Path::new(words[at]);
        self.were_files.extend(self.model.files().into_iter().map(|(path, ..)| path));
        match words[0] {
            "touch" => self.model.create(path(1), false),
            "mkdir" => self.model.create(path(1), true),
            "write" => self.model.write(path(1)),
            "ln" => self.model.link(path(1), path(2)),
            "mv" => self.model.rename(path(1), path(2)),
            "rm" => self.model.delete(path(1)),
            "read" => self.model.next_event().iter().for_each(|event| self.changes.take(event)),
            "hurry" => self.changes.files.hurrying = true,
            "reload" => {
                let plan = chosen_plan(words[1].parse().unwrap());
                replan::apply(&mut self.changes.files.coverage, plan.into(), |_| {}, || {});
            }
            other => panic!("no command {other}"),
        }
    }

    /// As a watcher does once it has time.
    fn read_all(&mut self) {
        while let Some(event) = self.model.next_event() {
            self.changes.take(&event);
        }
        self.changes.files.hurrying = false;
        if self.changes.is_behind {
            self.changes.catch_up(false);
        }
        self.changes.report_all();
    }

    /// The covered files that lack a mark, or that the gate would not know.
    fn unguarded(&self) -> Vec<String> {
        let Coverage { needs, guard, .. } = &self.changes.files.coverage;
        let mut unguarded = Vec::new();
        for (path, inode, marks) in self.model.files() {
            let Some((ruling, _)) = needs.plan.ruling([&path]) else { continue };
            let opens = needs.for_opens().when(needs.plan.cares_for_opens(ruling));
            let names =
                guard.files.pin().get(&inode).map(|it| it.names.clone()).unwrap_or_default();
            let is_under_its_rule = names.iter().any(|name| {
                needs.plan.ruling([name]).is_some_and(|(other, _)| std::ptr::eq(ruling, other))
            });
            if !marks.contains(Wants::WRITES | opens) || !(opens.is_empty() || is_under_its_rule) {
                unguarded.push(format!("{} has {marks:?} and {names:?}", path.display()));
            }
        }
        unguarded
    }

    /// The paths under a blocking rule at which a new file could be opened before it is marked.
    fn open_to_new_files(&self) -> Vec<String> {
        let needs = &self.changes.files.coverage.needs;
        let under = |top: &String| ["a", "b", "c"].map(|name| format!("{top}/{name}"));
        let mut level = vec![String::new()];
        let mut paths = Vec::new();
        for _ in 0..3 {
            level = level.iter().flat_map(under).collect();
            paths.extend(level.iter().filter(|path| needs.blocks([path])).cloned());
        }
        // A directory that takes the place of a file is guarded a moment later: see the threat model.
        paths.retain(|path| {
            !Path::new(path).ancestors().skip(1).any(|it| self.were_files.contains(it))
        });
        paths.retain(|path| {
            let marks = self.model.marks_over_new_file(Path::new(path));
            marks.is_some_and(|marks| !marks.contains(needs.for_opens()))
        });
        paths
    }
}

fn show(finding: &Finding) -> String {
    let mut text = format!("{:?} {}", finding.kind, finding.path.display());
    for (word, other) in [("from", &finding.path_before), ("to", &finding.path_after)] {
        text.extend(other.as_ref().map(|path| format!(" {word} {}", path.display())));
    }
    if finding.sha256.is_some() && finding.sha256_before.is_some() {
        text += " with both hashes";
    }
    text
}

#[test]
fn each_run_of_notifications_means_these_changes() {
    for (script, expected) in [
        ("write /conf/a", "Modified /conf/a with both hashes"),
        ("write /tmp/x; touch /tmp/y; rm /tmp/x", ""),
        ("touch /conf/b", "Created /conf/b"),
        ("rm /conf/a", "Deleted /conf/a"),
        ("mv /conf/a /conf/b", "MovedTo /conf/b from /conf/a"),
        ("mv /tmp/x /conf/a", "Replaced /conf/a with both hashes"),
        ("mv /conf/a /a", "MovedFrom /conf/a to /a"),
        ("mv /conf/a /tmp/a", "MovedFrom /conf/a"),
        ("ln /conf/a /tmp/a; write /tmp/a", "Linked /conf/a; Modified /conf/a with both hashes"),
        ("ln /tmp/x /conf/b", "Linked /conf/b"),
        ("mv /conf /old", "MovedFrom /conf to /old"),
        // The file is made before the watcher has marked its directory.
        ("mkdir /conf/d; touch /conf/d/f", "Created /conf/d; Created /conf/d/f"),
    ] {
        let plan = model::plan("protect", &["/conf/ monitor_change recursive"]);
        let mut bench = Bench::new(&["/conf/", "/conf/a", "/tmp/", "/tmp/x"], plan);
        script.split("; ").for_each(|line| bench.run(line));
        bench.read_all();
        let findings: Vec<_> = bench.findings.borrow().iter().map(show).collect();
        assert_eq!(findings.join("; "), expected, "{script}");
    }
}

const RULES: [&str; 6] = [
    "/a/ block_access",
    "/a/a block_write",
    "/a/b/ monitor_change recursive",
    "/b/ block_access recursive",
    "/*/c block_access",
    "/c/a/b block_access",
];
const MODES: [&str; 3] = ["protect", "monitor", "discover"];
const PLANS: usize = MODES.len() << RULES.len();

/// Each mode with each set of the rules has a number below [`PLANS`].
fn chosen_plan(number: usize) -> Plan {
    let rules = RULES.iter().enumerate().filter(|(bit, _)| number >> bit & 1 != 0);
    model::plan(MODES[number >> RULES.len()], &rules.map(|(_, rule)| *rule).collect::<Vec<_>>())
}

fn line() -> impl Strategy<Value = String> {
    prop_oneof![
        4 => "(touch|mkdir|rm) (/[abc]){1,3}",
        5 => "(ln|mv|mv) (/[abc]){1,2} (/[abc]){1,2}",
        2 => "(ln|mv) (/[abc]){2,3} (/[abc]){2,3}",
        3 => Just("read".to_owned()),
        1 => prop_oneof![4 => (0..PLANS).prop_map(|plan| format!("reload {plan}")), 1 => "hurry"],
    ]
}

proptest! {
    #![proptest_config(proptest::test_runner::Config { cases: 1000, ..crate::seeded() })]

    /// The watcher may lag behind by any number of events.
    #[test]
    fn every_file_that_a_rule_covers_is_marked_whatever_has_happened(
        plan in 0..PLANS,
        rounds in prop::collection::vec(prop::collection::vec(line(), 1..12), 1..5),
    ) {
        let tree = ["/a/", "/a/a", "/a/b/", "/a/b/c", "/b/", "/b/a/", "/b/a/b", "/b/c"];
        let mut bench = Bench::new(&tree, chosen_plan(plan));
        for round in rounds {
            round.iter().for_each(|line| bench.run(line));
            bench.read_all();
            prop_assert_eq!(bench.unguarded(), Vec::<String>::new());
            prop_assert_eq!(bench.open_to_new_files(), Vec::<String>::new());
        }
    }
}
