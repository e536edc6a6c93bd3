//! Programs that save a file while the watcher is behind them by any number of steps.

use std::{
    cell::RefCell,
    collections::VecDeque,
    iter,
    path::Path,
    rc::Rc,
    sync::Arc,
    time::{Duration, Instant},
};

use bytemuck::Zeroable as _;
use proptest::prelude::*;
use sensor_common::Header;

use super::{Bench, show};
use crate::{
    changes::Changes,
    coverage::{
        Tree as _,
        model::{self, Model},
    },
    guard::{Change, Input},
    incident::{Actor, Finding, Kind},
    kernel::file::Attributes,
    workload::{Process, program_of},
};

/// vim tries two names, and then makes its swap file.
const VIM_BEGINS: &str = "touch .a.swp; touch .a.swpx; close .a.swpx; rm .a.swpx; close .a.swp; rm .a.swp; \
    touch .a.swp; append .a.swp; chmod 644 .a.swp; append .a.swp";
const VIM_TRIES_THE_DIRECTORY: &str = "touch 4913; chmod 644 4913; close 4913; rm 4913";
const VIM_ENDS: &str = "append .a.swp; close .a.swp; rm .a.swp";

/// The steps in /conf by which real programs save the file `a`.
const SAVES: [&[&str]; 7] = [
    &[
        VIM_BEGINS,
        VIM_TRIES_THE_DIRECTORY,
        "mv a a~; touch a; append a; chmod 644 a; close a; append .a.swp; rm a~",
        VIM_ENDS,
    ],
    // With `backupcopy=yes`.
    &[
        VIM_BEGINS,
        "touch a~; chmod 644 a~; append a~; close a~; append a; append a; chmod 644 a; close a; rm a~",
        VIM_ENDS,
    ],
    // nano, which writes its lock file again at the first change.
    &[
        "touch .a.swp; append .a.swp; close .a.swp; rm .a.swp; touch .a.swp; append .a.swp; close .a.swp",
        "append a; append a; close a; rm .a.swp",
    ],
    // sed -i, rsync, install and cp -p.
    &["touch t; append t; chmod 644 t; close t; mv t a"],
    &["touch t; append t; close t; chmod 644 t; mv t a"],
    &["rm a; touch a; append a; chmod 644 a; close a"],
    &["append a; append a; chmod 644 a; close a"],
];

/// A program that takes some of its steps whenever the watcher lets it.
struct Program {
    model: Model,
    steps: VecDeque<String>,
    /// How many steps it takes each time. After those it takes all.
    paces: std::vec::IntoIter<usize>,
}

impl Program {
    fn go_on(&mut self) {
        let count = self.paces.next().unwrap_or(usize::MAX).min(self.steps.len());
        self.steps.drain(..count).for_each(|step| self.model.run(&step));
    }
}

fn in_conf(step: &str) -> String {
    let mut words = Vec::from_iter(step.split(' ').map(str::to_owned));
    let first_path = if words[0] == "chmod" { 2 } else { 1 };
    words[first_path..].iter_mut().for_each(|name| name.insert_str(0, "/conf/"));
    words.join(" ")
}

/// The waiting events. The kernel merges those that have the same file and the same entries.
fn read_merged(model: &Model) -> Vec<Change> {
    let subjects = |it: &Change| format!("{:?}", (it.file, &it.entry, &it.old_entry));
    let mut merged: Vec<Change> = Vec::new();
    while let Some(event) = model.next_event() {
        match merged.iter_mut().find(|earlier| subjects(earlier) == subjects(&event)) {
            Some(earlier) => earlier.mask |= event.mask,
            None => merged.push(event),
        }
    }
    merged
}

/// What is reported of these steps, taken at these paces. vim stands for every program.
fn findings_of(steps: &[&str], filter: &str, merges: bool, paces: Vec<usize>) -> Vec<Finding> {
    let plan = model::plan("monitor", &[&format!("{filter} monitor_change")]);
    let mut bench = Bench::new(&["/conf/", "/conf/a", "/tmp/", "/tmp/x"], plan);
    let editor = ended_editor(&bench);
    let model = bench.model.clone();
    let steps = steps.iter().flat_map(|it| it.split("; ")).map(in_conf).collect();
    let program = Program { model: model.clone(), steps, paces: paces.into_iter() };
    let program = Rc::new(RefCell::new(program));
    let beside = Rc::clone(&program);
    bench.changes.files.coverage.tree = model.beside(move || beside.borrow_mut().go_on());
    loop {
        program.borrow_mut().go_on();
        let events = if merges { read_merged(&model) } else { Vec::from_iter(model.next_event()) };
        if events.is_empty() && program.borrow().steps.is_empty() {
            break;
        }
        for event in events {
            bench.changes.take(&Change { actor: Some(editor.clone()), ..event });
        }
    }
    bench.read_all();
    std::mem::take(&mut bench.findings.lock())
}

/// Mostly no step, so that the watcher sees many states, and now and then many.
fn paces() -> impl Strategy<Value = Vec<usize>> {
    prop::collection::vec(prop_oneof![6 => Just(0usize), 3 => 1..3usize, 1 => 3..12usize], 0..60)
}

proptest! {
    #![proptest_config(proptest::test_runner::Config { cases: 1000, ..crate::seeded() })]

    #[test]
    fn a_save_is_one_write_however_far_the_watcher_is_behind(
        steps in prop::sample::select(&SAVES[..]),
        filter in prop::sample::select(&["/conf/", "/conf/a"][..]),
        merges: bool,
        paces in paces(),
    ) {
        let findings = findings_of(steps, filter, merges, paces);
        let shown = Vec::from_iter(findings.iter().map(show));
        prop_assert_eq!(findings.len(), 1, "{:?}", shown);
        let Finding { kind, path, before, after, .. } = &findings[0];
        prop_assert!(matches!(kind, Kind::Modified | Kind::Replaced), "{:?}", shown);
        prop_assert_eq!(path, Path::new("/conf/a"));
        // In the model, a file's size is the number of writes to it.
        let writes = steps.iter().flat_map(|it| it.split("; "));
        let writes = writes.filter(|it| ["append a", "append t"].contains(it)).count() as u64;
        let sizes = [before, after].map(|it| it.as_ref().filter(|it| it.sha256.is_some())?.size);
        prop_assert_eq!(sizes, [Some(0), Some(writes)], "{:?}", shown);
    }

    #[test]
    fn vim_that_saves_nothing_is_not_reported(merges: bool, paces in paces()) {
        let findings = findings_of(&[VIM_BEGINS, VIM_ENDS], "/conf/", merges, paces);
        prop_assert_eq!(Vec::from_iter(findings.iter().map(show)), [""; 0]);
    }
}

/// What is reported of a save, if `midway` happens after its first step. `midway` is given a time just
/// before that step.
fn interrupted_save(midway: impl FnOnce(&mut Changes<Model>, Instant)) -> Vec<String> {
    let plan = model::plan("monitor", &["/conf/ monitor_change"]);
    let mut bench = Bench::new(&["/conf/", "/conf/a"], plan);
    let began = Instant::now();
    ["mv /conf/a /conf/a~", "read"].iter().for_each(|line| bench.run(line));
    midway(&mut bench.changes, began);
    ["touch /conf/a", "write /conf/a", "rm /conf/a~"].iter().for_each(|line| bench.run(line));
    bench.read_all();
    bench.findings.lock().iter().map(show).collect()
}

const ONE_SAVE: [&str; 1] = ["Replaced /conf/a with both hashes"];
const FIRST_STEP: &str = "MovedTo /conf/a~ from /conf/a";

#[test]
fn the_look_for_ended_editors_splits_no_save() {
    let findings = interrupted_save(|changes, began| {
        changes.swap_files.due = Some(began);
        changes.report_due(began);
        assert!(changes.due() > Some(began), "the watcher would not rest");
    });
    assert_eq!(findings, ONE_SAVE);
}

#[test]
fn a_pause_of_the_watcher_is_no_pause_of_the_save() {
    let after_pause = |seconds, has_input| {
        interrupted_save(|changes, began| {
            if has_input {
                changes.files.coverage.guard.inbox.order(Input::Backlog);
            }
            changes.report_due(began + Duration::from_secs_f32(seconds));
        })
    };
    assert_eq!(after_pause(1.9, true), ONE_SAVE);
    assert_eq!(after_pause(1.9, false)[0], FIRST_STEP);
    assert_eq!(after_pause(60.0, true)[0], FIRST_STEP);
}

/// vim, which has ended by the time that its steps are read.
fn ended_editor(bench: &Bench) -> Actor {
    let (_, old_file) = bench.changes.files.coverage.tree.peek("/tmp/x".as_ref()).unwrap();
    let program = program_of(&Attributes { changed: 0, ..old_file }, "/usr/bin/vim".as_ref());
    let header = Header { pid: i32::MAX as u32, ..Header::zeroed() };
    let workload = Some(Arc::clone(&bench.changes.files.coverage.guard.workload));
    Actor { process: Process::new(&header, program.into(), [].into()).into(), workload }
}

#[test]
fn a_swap_file_whose_steps_are_read_late_is_reported_only_if_it_stays() {
    // `look` is the look for ended editors. With `backwards`, the kernel has merged the last step into
    // an earlier event.
    for (script, is_reported) in [
        ("write S; rm S; look; forwards", false),
        ("write S; rm S; look; backwards", false),
        ("write S; rm S; backwards", false),
        ("write S; look; forwards", true),
        ("rm S; forwards; touch S; write S; forwards", true),
    ] {
        let plan = model::plan("monitor", &["/conf/ monitor_change"]);
        let mut bench = Bench::new(&["/conf/", "/conf/a", "/tmp/", "/tmp/x"], plan);
        let editor = ended_editor(&bench);
        for line in format!("touch S; forwards; {script}").split("; ") {
            match line {
                "look" => bench.changes.report_due(Instant::now() + Duration::from_secs(3)),
                "forwards" | "backwards" => {
                    let mut events = Vec::from_iter(iter::from_fn(|| bench.model.next_event()));
                    if line == "backwards" {
                        events.reverse();
                    }
                    for event in events {
                        bench.changes.take(&Change { actor: Some(editor.clone()), ..event });
                    }
                    bench.changes.report_due(Instant::now() + Duration::from_millis(500));
                }
                _ => bench.run(&line.replace('S', "/conf/.a.swp")),
            }
        }
        bench.read_all();
        let kinds = Vec::from_iter(bench.findings.lock().iter().map(|it| it.kind));
        assert_eq!(kinds.first(), is_reported.then_some(&Kind::Created), "{script}: {kinds:?}");
    }
}
