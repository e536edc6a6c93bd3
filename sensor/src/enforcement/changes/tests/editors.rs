//! Programs that save a file while the watcher is behind them by any number of steps.

use std::{cell::RefCell, collections::VecDeque, iter, path::Path, rc::Rc, time::Duration};

use proptest::prelude::*;

use super::{
    Bench,
    replay::{actor, in_conf},
    show,
};
use crate::{
    enforcement::{
        coverage::model::{self, Model},
        inbox::Change,
    },
    reporting::incident::{Finding, Kind},
};

/// vim tries two names, and then makes its swap file.
pub const VIM_BEGINS: &str = "touch .a.swp; touch .a.swpx; close .a.swpx; rm .a.swpx; close .a.swp; rm .a.swp; \
    touch .a.swp; append .a.swp; chmod 644 .a.swp; append .a.swp";
const VIM_TRIES_THE_DIRECTORY: &str = "touch 4913; chmod 644 4913; close 4913; rm 4913";
pub const VIM_ENDS: &str = "append .a.swp; close .a.swp; rm .a.swp";

/// The steps in /conf by which real programs save the file `a`.
pub const SAVES: [&[&str]; 7] = [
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
    let editor = actor(&bench, 1, "vim");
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
            bench.changes.take(&Change { actor: Some(editor.clone()), ..event }, bench.now);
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
    #![proptest_config(proptest::test_runner::Config { cases: 1000, ..testbed::seeded() })]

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
        let editor = actor(&bench, 1, "vim");
        for line in format!("touch S; forwards; {script}").split("; ") {
            match line {
                "look" => bench.pass(Duration::from_secs(3)),
                "forwards" | "backwards" => {
                    let mut events = Vec::from_iter(iter::from_fn(|| bench.model.next_event()));
                    if line == "backwards" {
                        events.reverse();
                    }
                    for event in events {
                        bench
                            .changes
                            .take(&Change { actor: Some(editor.clone()), ..event }, bench.now);
                    }
                    bench.pass(Duration::from_millis(500));
                }
                _ => bench.run(&line.replace('S', "/conf/.a.swp")),
            }
        }
        bench.read_all();
        let kinds = Vec::from_iter(bench.findings.lock().iter().map(|it| it.kind));
        assert_eq!(kinds.first(), is_reported.then_some(&Kind::Created), "{script}: {kinds:?}");
    }
}
