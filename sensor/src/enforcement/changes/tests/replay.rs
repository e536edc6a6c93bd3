//! Replays the steps of programs, with their pauses, to a watcher on invented time.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use bytemuck::Zeroable as _;
use parking_lot::Mutex;
use sensor_common::{Header, ProcessRecord};
use sensor_kernel::file::Attributes;

use super::{Bench, show};
use crate::{
    enforcement::{
        changes::Flush,
        coverage::{
            Tree as _,
            model::{self, Model},
        },
        inbox::{Change, Input},
    },
    reporting::incident::{Actor, Finding},
    workload::{Process, ProgramExt as _, program_of},
};

pub const WATCH: &str = "/conf/ monitor_change recursive";
pub const FILES: [&str; 3] = ["/conf/", "/conf/a", "/conf/b"];

/// A process of the workload that runs one of its image's programs.
pub fn actor(bench: &Bench, pid: u32, name: &str) -> Actor {
    let coverage = &bench.changes.files.coverage;
    let (_, mut file) = coverage.tree.peek("/".as_ref()).unwrap();
    file.inode.number = pid.into();
    let program = program_of(&Attributes { changed: 0, ..file }, format!("/bin/{name}").as_ref());
    let process = Process::new(&Header { pid, ..Header::zeroed() }, program.into(), [].into());
    Actor { process: process.into(), workload: Some(Arc::clone(&coverage.guard.workload)) }
}

/// A step of the model, with its names taken as those of files in /conf.
pub fn in_conf(step: &str) -> String {
    let mut words = Vec::from_iter(step.split(' ').map(str::to_owned));
    let first_path = if words[0] == "chmod" { 2 } else { 1 };
    words[first_path..].iter_mut().for_each(|name| name.insert_str(0, "/conf/"));
    words.join(" ")
}

pub struct Replay {
    pub bench: Bench,
    /// The running processes, by their programs' names.
    running: Arc<Mutex<BTreeMap<String, Actor>>>,
    /// Who takes the next steps.
    current: Option<Actor>,
    last_pid: u32,
    /// The events that a watcher which is behind has yet to take.
    waiting: Option<Vec<Change>>,
    flushes: Vec<Flush>,
    transcript: Vec<String>,
}

/// The transcript of a script under [`WATCH`].
pub fn replay(script: &str) -> Vec<String> {
    Replay::new(Model::new(&FILES), WATCH).run(script)
}

impl Replay {
    pub fn new(model: Model, rule: &str) -> Self {
        let mut bench = Bench::on(model, model::plan("monitor", &[rule]));
        let running = Arc::<Mutex<BTreeMap<String, Actor>>>::default();
        let changes = &mut bench.changes;
        let listed = Arc::clone(&running);
        let record =
            |it: &Actor| ProcessRecord { header: Header::zeroed(), program: *it.process.program };
        changes.files.running = Box::new(move || listed.lock().values().map(record).collect());
        let listed = Arc::clone(&running);
        changes.files.lives =
            Box::new(move |pid, _| listed.lock().values().any(|it| it.process.pid == pid));
        while changes.first_hashes.has_work() {
            changes.first_hashes.take_next(&mut changes.files.coverage);
        }
        changes.writes.rechecks.begin(bench.now);
        bench.model.take_hashes();
        Self {
            bench,
            running,
            current: None,
            last_pid: 0,
            waiting: None,
            flushes: Vec::new(),
            transcript: Vec::new(),
        }
    }

    /// Takes steps that are separated by `; `. Gives what has gone out meanwhile, each with its millisecond.
    ///
    /// | Step | Meaning |
    /// | --- | --- |
    /// | `as vim`, `exit vim` | that program takes the next steps, or ends |
    /// | `wait 300` | so many milliseconds pass |
    /// | `behind`, `caught-up` | events wait in the inbox between these two |
    /// | `flush` | somebody asks for a flush |
    /// | any other | a step of the model, in /conf |
    pub fn run(&mut self, script: &str) -> Vec<String> {
        for step in script.split("; ") {
            match step.split_once(' ').unwrap_or((step, "")) {
                ("as", name) => self.act_as(name),
                ("exit", name) => drop(self.running.lock().remove(name).unwrap()),
                ("wait", time) => self.wait(Duration::from_millis(time.parse().unwrap())),
                ("behind", _) => {
                    self.bench.changes.files.guard().inbox.order(Input::Backlog);
                    self.waiting = Some(Vec::new());
                }
                ("caught-up", _) => {
                    let events = self.waiting.take().unwrap();
                    events.iter().for_each(|it| self.bench.changes.take(it, self.bench.now));
                    self.bench.changes.files.guard().inbox.next(self.bench.now.instant);
                }
                ("flush", _) => {
                    self.flushes.push(Flush::begin(&mut self.bench.changes, self.bench.now))
                }
                _ => self.take_step(step),
            }
            self.wait(Duration::ZERO);
        }
        std::mem::take(&mut self.transcript)
    }

    fn act_as(&mut self, name: &str) {
        self.last_pid += 1;
        let new = || actor(&self.bench, self.last_pid, name);
        self.current = Some(self.running.lock().entry(name.to_owned()).or_insert_with(new).clone());
    }

    fn take_step(&mut self, step: &str) {
        self.bench.model.run(&in_conf(step));
        while let Some(event) = self.bench.model.next_event() {
            let event = Change { actor: self.current.clone(), ..event };
            match &mut self.waiting {
                Some(waiting) => waiting.push(event),
                None => self.bench.changes.take(&event, self.bench.now),
            }
        }
    }

    /// The watcher wakes exactly when it has asked to.
    fn wait(&mut self, time: Duration) {
        let end = self.bench.now + time;
        self.note_what_has_gone_out();
        while let Some(due) = self.bench.changes.due().filter(|due| *due <= end.instant) {
            self.bench.pass(due.saturating_duration_since(self.bench.now.instant));
            let next = self.bench.changes.due();
            assert!(
                next.is_none_or(|it| it > self.bench.now.instant),
                "the watcher would not rest"
            );
            self.note_what_has_gone_out();
        }
        self.bench.now = end;
    }

    fn note_what_has_gone_out(&mut self) {
        let flushed = self.flushes.extract_if(.., |it| it.advance(&mut self.bench.changes)).count();
        let findings = std::mem::take(&mut *self.bench.findings.lock());
        let lines = findings.iter().map(describe).chain(vec!["flushed".to_owned(); flushed]);
        let millisecond = self.bench.now.since_boot / 1_000_000;
        self.transcript.extend(lines.map(|line| format!("{millisecond}: {line}")));
    }
}

fn describe(finding: &Finding) -> String {
    let mut text = show(finding).replace("/conf/", "");
    let program = finding.actor.as_ref().map(|it| it.process.program.file_name().escape_ascii());
    text.extend(program.map(|name| format!(" by {name}")));
    text.extend(finding.detected.map(|how| format!(", {}", <&str>::from(how))));
    text
}
