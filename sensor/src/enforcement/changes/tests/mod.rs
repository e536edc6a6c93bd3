//! Coverage and changes together, on a model of a file system.

mod directories;
mod editors;
mod flushes;
mod mappings;
mod replay;
mod secrets;
mod windows;

use std::{
    collections::HashSet,
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use parking_lot::Mutex;
use proptest::prelude::*;
use sensor_engines::Description;
use sensor_kernel::{cgroupfs::CgroupId, clock::Moment};
use sensor_policy::Plan;

use super::{Changes, HashBudget, Unsettled, WatchedFiles, baseline};
use crate::{
    enforcement::{
        coverage::{
            Coverage,
            model::{self, Model},
            replan, scan,
        },
        guard::Guard,
        inbox::Change,
        marks::Wants,
        programs::Executables,
    },
    reporting::incident::Finding,
    workload::Workload,
};

struct Bench {
    model: Model,
    changes: Changes<Model>,
    now: Moment,
    findings: Arc<Mutex<Vec<Finding>>>,
    /// The paths at which there has been a file.
    were_files: HashSet<PathBuf>,
}

impl Bench {
    fn new(paths: &[&str], plan: Plan) -> Self {
        Self::on(Model::new(paths), plan)
    }

    fn on(model: Model, plan: Plan) -> Self {
        let workload =
            Workload::container(CgroupId(1), Description::default(), "node", model::STARTED);
        let guard = Arc::new(Guard::new(workload, None, plan));
        let executables = Executables::empty(&guard.workload.start, &guard.provenance);
        let mut coverage = Coverage::new(model.clone(), guard);
        let new = scan::under(&mut coverage, Path::new("/"));
        let findings = Arc::new(Mutex::new(Vec::new()));
        let sink = Arc::clone(&findings);
        let now = Moment::invented(testbed::some_instant());
        let mut changes = Changes::new(WatchedFiles {
            coverage,
            executables,
            now,
            is_overloaded: false,
            hash_budget: HashBudget::default(),
            unsettled: Unsettled::default(),
            running: Box::new(Vec::new),
            lives: Box::new(|_, _| false),
            report: Box::new(move |finding| sink.lock().push(finding)),
        });
        changes.first_hashes.begin(&mut changes.files.coverage, &new);
        Self { model, changes, now, findings, were_files: HashSet::new() }
    }

    /// Carries out a line such as `mv /a /b`. With `read`, the watcher takes one waiting event.
    fn run(&mut self, line: &str) {
        let words: Vec<_> = line.split(' ').collect();
        self.were_files.extend(self.model.files().into_iter().map(|(path, ..)| path));
        match words[0] {
            "read" => {
                if let Some(event) = self.model.next_event() {
                    self.changes.take(&event, self.now);
                }
            }
            "overload" => self.changes.files.is_overloaded = true,
            "step" => self.changes.catch_up(|| true),
            "rescan" => {
                let coverage = &mut self.changes.files.coverage;
                let new = scan::under(coverage, Path::new("/"));
                self.changes.first_hashes.begin(coverage, &new);
            }
            "reload" => {
                let plan = chosen_plan(words[1].parse().unwrap());
                replan::apply(
                    &mut self.changes.files.coverage,
                    plan.into(),
                    |_| {},
                    || self.now.instant,
                );
            }
            _ => self.model.run(line),
        }
    }

    /// Carries out lines that are separated by `; `, and reports after each. ` && ` joins steps with no pause.
    fn run_slowly(&mut self, script: &str) {
        for line in script.split("; ").filter(|it| !it.is_empty()) {
            line.split(" && ").for_each(|step| self.run(step));
            self.read_all();
        }
    }

    /// The next sensor, after this script has run while none did.
    fn restarted(mut self, script: &str, plan: Plan) -> Self {
        let stored = baseline::take(&mut self.changes.files);
        script.split("; ").for_each(|line| self.run(line));
        while self.model.next_event().is_some() {}
        let model = self.model.clone();
        drop(self);
        let mut next = Self::on(model, plan);
        baseline::report_differences(&mut next.changes.files, &stored, model::STARTED, &[]);
        next
    }

    fn shown(&self, show: impl Fn(&Finding) -> String) -> String {
        Vec::from_iter(self.findings.lock().iter().map(show)).join("; ")
    }

    /// Lets time pass in one step, and then does what is due.
    fn pass(&mut self, time: Duration) {
        self.now = self.now + time;
        self.changes.report_due(self.now);
    }

    /// As a watcher does once it has time.
    fn read_all(&mut self) {
        while let Some(event) = self.model.next_event() {
            self.changes.take(&event, self.now);
        }
        self.changes.files.is_overloaded = false;
        while self.changes.is_behind() {
            self.changes.catch_up(|| false);
        }
        self.changes.report_all(self.now);
    }

    /// The covered files that lack a mark, or that the gate would not know.
    fn unguarded(&self) -> Vec<String> {
        let Coverage { needs, guard, .. } = &self.changes.files.coverage;
        let mut unguarded = Vec::new();
        for (path, inode, marks) in self.model.files() {
            let names = guard.files.get(inode).map(|it| it.names).unwrap_or_default();
            for (ruling, _) in needs.plan.deciding(&needs.aliases.bindings(&needs.plan, &path)) {
                let opens = needs.for_opens().when(needs.plan.cares_for_opens(ruling));
                let mut rulings = names.iter().flat_map(|name| needs.plan.rulings_of(name));
                let is_known = opens.is_empty() || rulings.any(|it| std::ptr::eq(ruling, it));
                if !marks.contains(Wants::WRITES | opens) || !is_known {
                    unguarded.push(format!("{} has {marks:?} and {names:?}", path.display()));
                }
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
            let is_blocked = |path: &&String| {
                let names = needs.aliases.bindings(&needs.plan, Path::new(path));
                needs.blocking_layers(&names).next().is_some()
            };
            paths.extend(level.iter().filter(is_blocked).cloned());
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
    if [&finding.before, &finding.after]
        .iter()
        .all(|it| it.as_ref().is_some_and(|it| it.sha256.is_some()))
    {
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
        // The ways to save a file.
        (
            "touch /conf/t; write /conf/t; mv /conf/t /conf/a",
            "Replaced /conf/a from /conf/t with both hashes",
        ),
        (
            "mv /conf/a /conf/o; touch /conf/a; write /conf/a; rm /conf/o",
            "Replaced /conf/a with both hashes",
        ),
        ("rm /conf/a; touch /conf/a; write /conf/a", "Replaced /conf/a with both hashes"),
        ("touch /conf/o; write /conf/a; rm /conf/o", "Modified /conf/a with both hashes"),
        ("touch /conf/t; mv /conf/t /conf/b", "Created /conf/b from /conf/t"),
        // What is no part of a save stays.
        ("touch /conf/t; rm /conf/t", "Created /conf/t; Deleted /conf/t"),
        (
            "mv /conf/a /conf/o; touch /conf/a",
            "MovedTo /conf/o from /conf/a; Replaced /conf/a with both hashes",
        ),
        (
            "mv /conf/a /tmp/a; touch /conf/a; write /tmp/a",
            "MovedFrom /conf/a; Replaced /conf/a with both hashes; Modified /conf/a",
        ),
        ("touch /conf/t; write /conf/a", "Created /conf/t; Modified /conf/a with both hashes"),
        // The file is made before the watcher has marked its directory.
        ("mkdir /conf/d; touch /conf/d/f", "Created /conf/d; Created /conf/d/f"),
    ] {
        let plan = model::plan("protect", &["/conf/ monitor_change recursive"]);
        let mut bench = Bench::new(&["/conf/", "/conf/a", "/tmp/", "/tmp/x"], plan);
        script.split("; ").for_each(|line| bench.run(line));
        bench.read_all();
        let findings: Vec<_> = bench.findings.lock().iter().map(show).collect();
        assert_eq!(findings.join("; "), expected, "{script}");
    }
}

/// What a save gives, if the watcher rescans after `steps` of it, when it has taken `taken` events.
fn save_with_rescan(rule: &str, script: &[&str], rescan: Option<(usize, usize)>) -> Vec<String> {
    let mut bench = Bench::new(&["/conf/", "/conf/a"], model::plan("monitor", &[rule]));
    let old = bench.changes.files.coverage.state_at(Path::new("/conf/a")).and_then(|it| it.sha256);
    for (at, line) in script.iter().enumerate() {
        bench.run(line);
        if let Some((_, taken)) = rescan.filter(|(steps, _)| *steps == at + 1) {
            (0..taken).for_each(|_| bench.run("read"));
            bench.run("rescan");
        }
    }
    bench.read_all();
    let show = |it: &Finding| {
        let [before, after] = [&it.before, &it.after].map(|state| state.as_ref()?.sha256);
        let is_new = after.is_some() && after != old;
        format!("{:?} {}: was old {}, is new {is_new}", it.kind, it.path.display(), before == old)
    };
    bench.findings.lock().iter().map(show).collect()
}

#[test]
fn a_scan_that_is_ahead_of_the_events_changes_nothing_about_a_save() {
    for (script, rules) in [
        (
            "touch /conf/t; write /conf/t; chmod 640 /conf/t; mv /conf/t /conf/a",
            ["/conf/", "/conf/a"],
        ),
        (
            "touch /conf/t; write /conf/t; mv /conf/t /conf/a; chmod 640 /conf/a",
            ["/conf/", "/conf/a"],
        ),
        ("touch /conf/t; write /conf/t; mv /conf/t /conf/b", ["/conf/", "/conf/*"]),
        ("mv /conf/a /conf/o; touch /conf/a; write /conf/a; rm /conf/o", ["/conf/", "/conf/a"]),
        ("rm /conf/a; touch /conf/a; write /conf/a", ["/conf/", "/conf/a"]),
    ] {
        let script = Vec::from_iter(script.split("; "));
        for rule in rules.map(|filter| format!("{filter} monitor_change")) {
            let expected = save_with_rescan(&rule, &script, None);
            assert_eq!(expected.len(), 1, "{rule}: {script:?}: {expected:?}");
            for rescan in (1..=script.len()).flat_map(|steps| (0..8).map(move |it| (steps, it))) {
                let found = save_with_rescan(&rule, &script, Some(rescan));
                assert_eq!(found, expected, "{rule}: {script:?}, {rescan:?}");
            }
        }
    }
}

#[test]
fn a_rename_that_names_no_file_has_its_old_state_when_a_scan_is_ahead() {
    let plan = model::plan("monitor", &["/conf/a monitor_change"]);
    let mut bench = Bench::new(&["/conf/", "/conf/a"], plan);
    "touch /conf/t; write /conf/t; mv /conf/t /conf/a; rescan"
        .split("; ")
        .for_each(|it| bench.run(it));
    // As inotify tells of them.
    while let Some(event) = bench.model.next_event() {
        let file = if event.entry.is_none() { event.file } else { None };
        bench.changes.take(&Change { file, ..event }, bench.now);
    }
    bench.read_all();
    let sizes = |it: &Finding| [&it.before, &it.after].map(|state| state.as_ref()?.size);
    assert_eq!(Vec::from_iter(bench.findings.lock().iter().map(sizes)), [[Some(0), Some(1)]]);
}

#[test]
fn a_paused_catch_up_goes_on_where_it_stopped() {
    let mut bench = Bench::new(&["/s/"], model::plan("protect", &["/s/ block_access"]));
    ["overload", "touch /s/a", "touch /s/b", "read", "read"]
        .iter()
        .for_each(|line| bench.run(line));
    // The steps are `/`, `/s` and the two files.
    let after_each_step = [(); 4].map(|()| {
        bench.run("step");
        (bench.unguarded().len(), bench.changes.is_behind())
    });
    assert_eq!(after_each_step, [(2, true), (2, true), (1, true), (0, false)]);
}

#[test]
fn a_save_has_the_mode_that_its_draft_got_just_before_the_rename() {
    let plan = model::plan("monitor", &["/conf/ monitor_change"]);
    let mut bench = Bench::new(&["/conf/", "/conf/a"], plan);
    let script = ["touch /conf/t", "read", "chmod 640 /conf/t", "mv /conf/t /conf/a"];
    script.iter().for_each(|line| bench.run(line));
    bench.read_all();
    let mode = |it: &Finding| Some(it.after.as_ref()?.permissions.as_ref()?.mode);
    assert_eq!(Vec::from_iter(bench.findings.lock().iter().map(mode)), [Some(0o640)]);
}

#[test]
fn what_differs_from_a_baseline_is_reported_and_what_a_new_rule_covers_is_not() {
    let rules = ["/conf/ monitor_change recursive", "/tmp/ monitor_change"];
    let tree = ["/conf/", "/conf/a", "/conf/b", "/conf/same", "/conf/d/", "/tmp/", "/tmp/x"];
    let mut earlier = Bench::new(&tree, model::plan("monitor", &rules[..1]));
    let stored = baseline::take(&mut earlier.changes.files);
    ["write /conf/a", "rm /conf/b", "rm /conf/d", "touch /conf/c"]
        .iter()
        .for_each(|line| earlier.run(line));

    let mut later = Bench::on(earlier.model.clone(), model::plan("monitor", &rules));
    baseline::report_differences(&mut later.changes.files, &stored, model::STARTED, &[]);
    let findings: Vec<_> = later.findings.lock().iter().map(show).collect();
    assert_eq!(
        findings,
        [
            "Modified /conf/a with both hashes",
            "Deleted /conf/b",
            "Deleted /conf/d",
            "Created /conf/c"
        ]
    );
}

#[test]
fn a_write_that_was_taken_under_overload_is_not_reported_again_by_the_next_sensor() {
    let plan = || model::plan("monitor", &["/conf/ monitor_change"]);
    let mut earlier = Bench::new(&["/conf/", "/conf/a"], plan());
    ["overload", "write /conf/a", "read", "read"].iter().for_each(|line| earlier.run(line));
    earlier.changes.report_all(earlier.now);
    assert_eq!(Vec::from_iter(earlier.findings.lock().iter().map(show)), ["Modified /conf/a"]);
    let stored = baseline::take(&mut earlier.changes.files);

    let mut later = Bench::on(earlier.model.clone(), plan());
    baseline::report_differences(&mut later.changes.files, &stored, i64::MAX, &[]);
    assert_eq!(Vec::from_iter(later.findings.lock().iter().map(show)), [""; 0]);
}

#[test]
fn a_tenants_rule_neither_takes_over_a_report_nor_frees_a_moved_file() {
    for script in
        ["write /s/key", "rm /s/key", "mv /s/key /t/key", "mv /s/key /t/key; write /t/key"]
    {
        let rules = ["/s/ block_access", "/s/key block_access tenant", "/t/ block_access tenant"];
        let mut bench = Bench::new(&["/s/", "/s/key", "/t/"], model::plan("protect", &rules));
        bench.run_slowly(script);
        let findings = bench.findings.lock();
        let groups = findings.iter().map(|it| it.rule.as_ref().unwrap().group.clone().unwrap());
        let expected = vec!["containers"; script.split("; ").count()];
        assert_eq!(groups.collect::<Vec<_>>(), expected, "{script}");
    }
}

const RULES: [&str; 8] = [
    "/a/ block_access",
    "/a/a block_write",
    "/a/b/ monitor_change recursive",
    "/b/ block_access recursive",
    "/*/c block_access",
    "/c/a/b block_access",
    "/a/ block_access recursive tenant",
    "/b/a/b monitor_change tenant",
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
        1 => prop_oneof![4 => (0..PLANS).prop_map(|plan| format!("reload {plan}")), 1 => "overload"],
        1 => "step",
    ]
}

proptest! {
    #![proptest_config(proptest::test_runner::Config { cases: 1000, ..testbed::seeded() })]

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
