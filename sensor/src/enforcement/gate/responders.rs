//! The threads that serve the gate.
//!
//! An event wakes every thread that waits for one, and waking another CPU is most of what a decision costs.
//! So one responder serves each group alone. Helpers join it only while it cannot keep up.

use std::{
    io,
    os::fd::{AsFd as _, AsRawFd as _},
    sync::Arc,
    thread::{self, Thread},
    time::Instant,
};

use crossbeam_channel::{Receiver, Sender, unbounded};
use sensor_kernel::{
    descriptors,
    fanotify::{LARGEST_BATCH, PLAIN_EVENT, mask},
    system,
};

use super::{
    allowed::Allowed,
    execs,
    judge::{Gate, RETRY},
    open::{Handles, Open},
    outcome::Source,
    polling::Polling,
};
use crate::{
    enforcement::{liveness::Liveness, marks::remote},
    reporting::metrics::{METRICS, Stage},
};

/// The names by which the liveness of the two groups' responders is followed.
pub const MARKED_THREADS: &str = "gate";
pub const MOUNT_THREADS: &str = "mount gate";

/// For each group, whatever the number of CPUs.
const MAX_RESPONDERS: usize = 4;

/// What the responders of one group share.
struct Responders {
    handles: Handles,
    source: Source,
    batch: usize,
    /// Takes the opens whose intent cannot be seen yet, so that they delay no others.
    undecided: Sender<(Source, Open)>,
}

impl Responders {
    fn liveness(&self) -> Arc<Liveness> {
        Liveness::register(if self.source == Source::Mount {
            MOUNT_THREADS
        } else {
            MARKED_THREADS
        })
    }

    /// Waits for events, and answers one batch. `when_behind` is called first if the batch is full.
    fn serve_once(&self, liveness: &Liveness, when_behind: impl FnOnce()) {
        let gate = Gate::new(&self.handles, self.source);
        let mut buffer = [0; LARGEST_BATCH * PLAIN_EVENT];
        let room = match buffer.get_mut(..self.batch * PLAIN_EVENT) {
            Some(part) => part,
            None => &mut buffer,
        };
        liveness.idle();
        let read = gate.group.read(room);
        liveness.busy();
        // The read waits, so it comes back empty only if an event was lost.
        let Some(events) = read.ok().filter(|events| !events.is_empty()) else {
            return METRICS.lose(Stage::Kernel, 1);
        };
        let read_at = Instant::now();
        if events.len() == self.batch {
            when_behind();
        }
        let allowed = Allowed::default();
        let gate = gate.gathering((events.len() > 1).then_some(&allowed));
        for event in events {
            let Some(file) = event.file else { continue };
            let open = Open { tid: event.pid, file, read_at };
            if event.mask & mask::OPEN_EXEC_PERM != 0 {
                gate.decide_exec(open);
                continue;
            } else if event.mask & mask::OPEN_PERM == 0 {
                execs::ask_again(gate.group, open.file.as_fd());
                continue;
            }
            match gate.decide(open) {
                Some(open) if descriptors::is_reserved(open.file.as_raw_fd()) => {
                    allowed.answer(gate.group);
                    gate.decide_with_retries(open, || liveness.busy())
                }
                Some(open) => _ = self.undecided.send((self.source, open)),
                None => {}
            }
        }
        allowed.answer(gate.group);
    }

    fn has_events(&self) -> bool {
        Gate::new(&self.handles, self.source).group.has_events()
    }

    fn lead(&self, helpers: &[Thread]) {
        system::favour_this_thread();
        let liveness = self.liveness();
        let mut polling = Polling::default();
        loop {
            self.serve_once(&liveness, || helpers.iter().for_each(Thread::unpark));
            polling.poll(|| self.has_events());
        }
    }

    fn help(&self) {
        system::favour_this_thread();
        let liveness = self.liveness();
        loop {
            liveness.idle();
            thread::park();
            while self.has_events() {
                self.serve_once(&liveness, || {});
            }
        }
    }
}

pub fn start(handles: &Handles) -> io::Result<()> {
    let (undecided, retries) = unbounded();
    let count = system::allowed_cpus().min(MAX_RESPONDERS);
    for source in [Source::Marked, Source::Mount] {
        Gate::new(handles, source).group.make_reads_wait()?;
        let responders = Arc::new(Responders {
            handles: handles.clone(),
            source,
            // All responders together take a quarter of the reserve.
            batch: (descriptors::reserve() / (8 * MAX_RESPONDERS)).clamp(1, LARGEST_BATCH),
            undecided: undecided.clone(),
        });
        let start_helper = |_| {
            let responders = Arc::clone(&responders);
            let helper =
                thread::Builder::new().name("gate".into()).spawn(move || responders.help());
            Ok(helper?.thread().clone())
        };
        let helpers = (1..count).map(start_helper).collect::<io::Result<Vec<_>>>()?;
        system::spawn("gate", move || responders.lead(&helpers))?;
    }
    let for_remote = handles.clone();
    remote::start(
        &handles.marks,
        |marks| &marks.remote_gate,
        move |event| Gate::new(&for_remote, Source::Remote).serve(event),
    )?;
    let handles = handles.clone();
    system::spawn("gate-retry", move || retry(&handles, &retries))
}

/// There is at most one of these opens for each thread on the node.
fn retry(handles: &Handles, retries: &Receiver<(Source, Open)>) {
    let liveness = Liveness::register("gate-retry");
    let mut waiting = Vec::new();
    loop {
        waiting.extend(retries.try_iter());
        if waiting.is_empty() {
            liveness.idle();
            waiting.extend(retries.recv());
        } else {
            thread::sleep(RETRY);
        }
        liveness.busy();
        let again = |(source, open)| Some((source, Gate::new(handles, source).decide(open)?));
        waiting = waiting.into_iter().filter_map(again).collect();
    }
}

#[cfg(test)]
mod tests {
    use std::{env, fs::File};

    use bytemuck::Zeroable as _;
    use sensor_common::{Header, ProcessRecord};
    use sensor_engines::Description;
    use sensor_kernel::{
        cgroupfs::{CgroupId, Hierarchy},
        ebpf,
        fanotify::Scope,
        file,
        procfs::Proc,
        root::Root,
    };
    use sensor_policy::{Layer, Learned, Name, Origin, Subject};

    use super::*;
    use crate::{
        enforcement::{
            guard::{Guard, Openers},
            marks::Marks,
            names::{Guarded, Identity},
            observer::Mailbox,
            programs::Executables,
            verdicts::Rules,
        },
        workload::{Remembered, Start, Tracker, Workload, program_of, set_exec},
    };

    const CONTAINER: CgroupId = CgroupId(1);

    /// A gate for which this very process is a container's, with the argument `/etc/passwd`.
    fn handles() -> Handles {
        let marks = Arc::new(Marks::new(0, None).unwrap());
        let (tables, _) = ebpf::load(marks.queues()).unwrap();
        let path = env::current_exe().unwrap();
        let own = file::attributes(File::open(&path).unwrap().as_fd()).unwrap();
        let mut program = program_of(&own, &path);
        set_exec(&mut program, b"test\0/etc/passwd\0", None);
        program.home[0] = CONTAINER.0;
        let root = Root::new("/".as_ref()).unwrap();
        program.root_mount = file::attributes(root.fd()).unwrap().mount as u32;
        let header = Header { pid: std::process::id(), ..Header::zeroed() };
        assert!(tables.add_process(&ProcessRecord { header, program }, || true));
        let tracker = Tracker {
            proc_reads: METRICS.proc_reads.clone(),
            tables: Some(tables),
            cgroups: Hierarchy::find().unwrap(),
            version_1: None,
            remembered: Remembered::default(),
        };
        Handles {
            marks,
            openers: Arc::new(Openers { own_pid: 0, ..Openers::new(tracker) }),
            rule_counts: Arc::default(),
            observer: Arc::new(Mailbox::new().unwrap()),
            comparing_threads: Arc::default(),
        }
    }

    fn guard_with(rule: &str) -> Arc<Guard> {
        let text = format!(
            "{{version: 1, default_mode: protect, groups: [{{name: containers, rules: [{rule}]}}]}}"
        );
        let source = sensor_policy::Source { name: String::new(), bytes: text.into() };
        let policy = sensor_policy::parse(&[source], Origin::File).unwrap().policy;
        let plan = policy.plan(&Subject::default(), &Learned::default());
        let start = Start { users: Proc::own().id_map("uid_map").unwrap(), ..Start::default() };
        let workload =
            Workload::container(CONTAINER, Description::default(), "", system::wall_now());
        let guard = Guard::new(Workload { start, ..workload }, None, plan);
        let root = Root::new("/".as_ref()).unwrap();
        let mut executables = Executables::new(&root, &guard.workload.start, &guard.provenance);
        executables.resolve(&root, &guard.plan(), Vec::new);
        let rules =
            Rules { plan: guard.plan(), executables: Some(executables), drift: <_>::default() };
        guard.rules.store(Arc::new(rules));
        Arc::new(guard)
    }

    #[test]
    #[ignore = "it needs root"]
    fn an_allowed_open_of_a_known_file_allocates_nothing() {
        const OPENS: u64 = 100;
        let scratch = testbed::Scratch::new();
        let path = scratch.write("secrets/key", "");
        let key = File::open(&path).unwrap();
        let known = file::attributes(key.as_fd()).unwrap();
        let responders = Responders {
            handles: handles(),
            source: Source::Marked,
            batch: LARGEST_BATCH,
            undecided: unbounded().0,
        };
        let Handles { marks, openers, rule_counts, .. } = &responders.handles;
        marks.gate.make_reads_wait().unwrap();
        marks.gate.mark(Scope::Inode, mask::OPEN_PERM, key.as_fd()).unwrap();
        let liveness = responders.liveness();
        let program = env::current_exe().unwrap();
        for keys in [
            format!("behavior: block_access, applications: [{program:?}]"),
            format!("behavior: block_access, recursive: true, applications: [{program:?}]"),
            format!(
                "behavior: block_access, callers: [{{application: {program:?}, uid: 0, args: [/etc/passwd]}}]"
            ),
            "behavior: block_write".to_owned(),
        ] {
            let guard = guard_with(&format!("{{filter: {}/, {keys}}}", scratch.arg("secrets")));
            let names = [Name::new(Layer::Base, path.as_path().into())].into();
            let guarded = Guarded { identity: Identity::Unknown, changed: known.changed, names };
            guard.files.insert(known.inode, guarded);
            openers.guards.insert(&guard);
            let rule = Arc::clone(guard.plan().rulings()[0].rule());
            let allowed_before = rule_counts.of(&rule).allowed;

            let open = |times| {
                let path = path.clone();
                thread::spawn(move || {
                    (0..times).map(|_| File::open(&path)).filter(Result::is_ok).count()
                })
            };
            let opener = open(OPENS + 1);
            // The first open makes the rule's counters.
            responders.serve_once(&liveness, || {});
            let serve_all = || (0..OPENS).for_each(|_| responders.serve_once(&liveness, || {}));
            assert_eq!(allocation_counter::measure(serve_all).count_total, 0, "{keys}");
            assert_eq!(opener.join().unwrap() as u64, OPENS + 1, "{keys}");
            assert_eq!(rule_counts.of(&rule).allowed - allowed_before, OPENS + 1, "{keys}");

            let together = [1; 8].map(open);
            testbed::eventually("all wait", || {
                rustix::io::ioctl_fionread(&marks.gate) == Ok(8 * PLAIN_EVENT as u64)
            });
            let serve_batch = || responders.serve_once(&liveness, || {});
            assert_eq!(allocation_counter::measure(serve_batch).count_total, 0, "{keys}");
            testbed::eventually("all go on", || together.iter().all(|it| it.is_finished()));
            assert_eq!(together.map(|it| it.join().unwrap()), [1; 8], "{keys}");
            assert_eq!(rule_counts.of(&rule).allowed - allowed_before, OPENS + 9, "{keys}");
        }
    }
}
