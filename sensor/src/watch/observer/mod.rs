//! Merges the streams: reads every notification, names its process from the eBPF events, and
//! passes it on. It leaves all walking and reading of files to the keepers.

mod changes;
mod opens;

use std::{
    io,
    os::fd::{AsFd as _, BorrowedFd, OwnedFd},
    sync::Arc,
    time::{Duration, Instant},
};

use crossbeam_channel::{Receiver, Sender, bounded, unbounded};
use sensor_common::{ProcessRecord, flag};

use super::{State, Watch, keeper::Input, marks::OPENS, probe, registry::Signal, remote, spawn};
use crate::{
    incident::{Actor, Finding},
    kernel::{
        ebpf::{Ring, Traced},
        fanotify::{BatchEnd, Event, Events, Group, PLAIN_EVENT},
        procfs::Proc,
        system::{self, Bell},
    },
    liveness::Liveness,
    metrics::{METRICS, Stage},
    workload::{Claim, History, Position, Process, ProgramExt as _, Timeline},
};

/// The largest event with handles and names.
const LARGEST_EVENT: usize = 1024;
const REPORTS: usize = 8192;
const TICK: Duration = Duration::from_secs(1);

/// A denial, from the gate.
pub struct Report {
    pub finding: Finding,
    pub record: ProcessRecord,
}

enum Relay {
    /// After the cgroups that were made before it.
    Now(Signal),
    /// After the notifications that were queued before it.
    AfterEvents(Signal),
    /// An open on a file system that may hang. It is answered when its file is not needed any more.
    Remote { mask: u64, pid: u32, file: Arc<OwnedFd>, done: Sender<()> },
}

/// How other threads reach the observer.
pub struct Mailbox {
    reports: (Sender<Box<Report>>, Receiver<Box<Report>>),
    relays: (Sender<Relay>, Receiver<Relay>),
    bell: Bell,
}

impl Mailbox {
    pub fn new() -> io::Result<Self> {
        Ok(Self { reports: bounded(REPORTS), relays: unbounded(), bell: Bell::new()? })
    }

    pub fn report(&self, report: Report) {
        if self.reports.0.try_send(Box::new(report)).is_err() {
            METRICS.lose(Stage::Gate, 1);
        }
        self.bell.ring();
    }

    /// Passes a signal to the registry once that knows of every cgroup made so far.
    pub fn relay_now(&self, signal: Signal) {
        let _ = self.relays.0.send(Relay::Now(signal));
        self.bell.ring();
    }

    /// Passes a signal to the registry once the notifications so far have reached their keepers.
    pub fn relay_after_events(&self, signal: Signal) {
        let _ = self.relays.0.send(Relay::AfterEvents(signal));
        self.bell.ring();
    }
}

fn own_open(watch: &Watch, file: BorrowedFd<'_>) {
    watch.probes.arrived(probe::Receiver::Observer, file, |tid| watch.attribute(tid));
}

/// Has the observer judge an event, and closes its file on this thread.
fn relay_remote(watch: &Watch, Event { mask, pid, file, .. }: Event<'_>) {
    let Some(file) = file else { return };
    if pid == watch.own_pid {
        own_open(watch, file.as_fd());
    } else {
        let file = Arc::new(file);
        let (done, judged) = bounded(0);
        let _ = watch.observer.relays.0.send(Relay::Remote {
            mask,
            pid,
            file: Arc::clone(&file),
            done,
        });
        watch.observer.bell.ring();
        let _ = judged.recv();
    }
}

pub fn start(watch: &Arc<Watch>, ring: Option<Ring>) -> io::Result<()> {
    remote::start(watch, |marks| &marks.remote_opens, relay_remote)?;
    let watch = Arc::clone(watch);
    spawn("observer", move || {
        let mut observer = Observer {
            watch: &watch,
            ring,
            history: History::default(),
            timeline: Timeline::default(),
            writers: opens::Writers::default(),
            delayed: Vec::new(),
        };
        observer.reset_history();
        observer.serve();
    })
}

struct Observer<'a> {
    watch: &'a Watch,
    ring: Option<Ring>,
    history: History,
    timeline: Timeline,
    writers: opens::Writers,
    /// Signals that wait for the queues to be read, with the time at which they stop waiting.
    delayed: Vec<(Instant, Signal)>,
}

impl Observer<'_> {
    fn serve(&mut self) {
        system::favour_this_thread();
        let Watch { marks, observer: mailbox, .. } = self.watch;
        let (mut opens, mut changes) = ([0; 128 * PLAIN_EVENT], vec![0; 16 * LARGEST_EVENT]);
        let (vital, mut tick) = (Liveness::register("observer"), Instant::now() + TICK);
        loop {
            let bell = mailbox.bell.as_fd();
            let ring = self.ring.as_ref().map_or(bell, |ring| ring.as_fd());
            let [first, second, third] = marks.queues();
            let timeout = if self.delayed.is_empty() {
                tick.saturating_duration_since(Instant::now())
            } else {
                Duration::ZERO
            };
            vital.idle();
            let _ = system::readable(
                [bell, ring, first, second, third, marks.inotify.as_fd()],
                Some(timeout),
            );
            vital.busy();
            mailbox.bell.silence();

            let reports: Vec<_> = mailbox.reports.1.try_iter().take(REPORTS).collect();
            let relays: Vec<_> = mailbox.relays.1.try_iter().collect();
            let waiting = self.delayed.len();
            self.read_ring();
            reports.into_iter().for_each(|report| self.report(*report));
            // A keeper must hear that a file was made before it hears who closed it.
            let mut writes = Vec::new();
            for relay in relays {
                match relay {
                    Relay::Remote { mask, pid, file, done } => {
                        // Its queue has no place on the timeline, so the process is taken as it is now.
                        let actor = self.actor(pid, Position { queue: OPENS, index: u64::MAX });
                        self.opened(mask, file.as_fd(), actor, &mut writes);
                        drop((file, done));
                    }
                    Relay::Now(signal) => self.watch.signal(signal),
                    Relay::AfterEvents(signal) => {
                        self.delayed.push((Instant::now() + TICK, signal))
                    }
                }
            }

            let emptied = self.read_opens(&mut opens, &mut writes)
                & self.read_closes(&mut opens, &mut writes)
                & self.read_changes(&mut changes)
                & self.read_inotify();
            writes.into_iter().for_each(|(guard, input)| guard.inbox.post(input));

            let now = Instant::now();
            let due =
                self.delayed[..waiting].partition_point(|(latest, _)| emptied || *latest <= now);
            self.delayed.drain(..due).for_each(|(_, signal)| self.watch.signal(signal));
            self.history.expire(&self.timeline, now);
            if now >= tick {
                tick = now + TICK;
                self.check_ebpf();
            }
        }
    }

    /// Reads one batch, and then the process events that it may depend on. Gives the position of
    /// its first event, and whether it emptied the queue.
    fn read<'b>(
        &mut self,
        queue: usize,
        group: &Group,
        buffer: &'b mut [u8],
    ) -> (Events<'b>, Position, bool) {
        let first = self.timeline.next(queue);
        let batch =
            group.read_singly(buffer, |during, events| self.timeline.took(queue, during, events));
        METRICS.lose(Stage::Kernel, (batch.end == BatchEnd::Lost).into());
        self.read_ring();
        (batch.events, first, batch.end == BatchEnd::Emptied)
    }

    fn read_ring(&mut self) {
        let Self { watch, ring: Some(ring), history, timeline, delayed, .. } = self else { return };
        ring.drain(|header, event| match event {
            Traced::Fork => history.forked(header, timeline),
            Traced::Exit => history.exited(header, timeline),
            Traced::Exec(record) => {
                history.executed(record, timeline);
                if record.program.flags & flag::ENTERED != 0
                    && watch.guard_of(&record.program).is_none_or(|it| it.state() == State::Arming)
                {
                    watch.signal(Signal::Entered(
                        Proc(header.pid),
                        record.program.homes().collect(),
                    ));
                }
            }
            Traced::CgroupMade(cgroup) => {
                if let Some(claim) = Claim::of(&cgroup.path) {
                    watch.signal(Signal::Made(cgroup, claim));
                }
            }
            Traced::CgroupRemoved(id) => delayed.push((Instant::now() + TICK, Signal::Removed(id))),
        });
    }

    fn reset_history(&mut self) {
        self.history.reset(
            self.watch.tracker.tables.iter().flat_map(|tables| tables.processes()).collect(),
        );
    }

    fn check_ebpf(&mut self) {
        let (Some(ring), Some(tables)) = (&mut self.ring, &self.watch.tracker.tables) else {
            return;
        };
        ring.flush_log();
        let [in_ring, in_maps] = tables.losses();
        METRICS.lose_up_to(Stage::EbpfMap, in_maps);
        if METRICS.lose_up_to(Stage::EbpfRing, in_ring) > 0 {
            self.reset_history();
            self.watch.signal(Signal::Resync);
        }
    }

    fn report(&self, Report { finding, record }: Report) {
        let actor = Actor {
            process: self.process_of(&record),
            workload: Some(Arc::clone(&finding.workload)),
        };
        self.watch.reporter.report(Finding { actor: Some(actor), ..finding });
    }

    /// Without eBPF there is no history, and the ancestors are read from /proc too.
    fn process_of(&self, record: &ProcessRecord) -> Arc<Process> {
        match self.ring {
            Some(_) => self.history.of_record(record),
            None => Arc::new(self.watch.tracker.with_ancestors(record)),
        }
    }

    /// Who made the notification at `position`.
    fn actor(&self, pid: u32, position: Position) -> Option<Actor> {
        let tracker = &self.watch.tracker;
        let mut process = match self.history.at(pid, position) {
            Some(process) => Arc::clone(process),
            None => self.process_of(&tracker.of_thread(pid)?),
        };
        let workload =
            self.watch.guard_of(&process.program).map(|guard| Arc::clone(&guard.workload));
        if workload.is_some()
            && process.program.args_len == 0
            && let Some(mut record) =
                tracker.of_process(pid).filter(|now| now.header.time == process.began)
        {
            tracker.complete(&mut record);
            process = self.process_of(&record);
        }
        Some(Actor { process, workload })
    }

    /// The kernel has lost events, so every keeper has to look for what it missed.
    fn overflowed(&self) {
        METRICS.lose(Stage::Kernel, 1);
        self.watch.guards().iter().for_each(|guard| guard.inbox.order(Input::Missed));
    }
}
