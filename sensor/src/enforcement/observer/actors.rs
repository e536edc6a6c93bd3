//! Names the process behind each notification, from the eBPF events that came before and after it.

use std::{
    os::fd::{AsFd as _, BorrowedFd},
    sync::Arc,
    time::Instant,
};

use sensor_common::{ProcessRecord, flag};
use sensor_engines::Claim;
use sensor_kernel::{
    cgroupfs::{Cgroup, CgroupId},
    ebpf::{Ring, Traced},
    fanotify::{BatchEnd, Event, Group},
    procfs::Proc,
};

use super::traced;
use crate::{
    enforcement::guard::{Openers, State},
    reporting::{
        incident::{Actor, Reporter},
        metrics::{METRICS, Stage},
    },
    workload::{History, Position, Process, ProgramExt as _, Queue, Timeline},
};

/// What eBPF tells of containers.
pub enum CgroupNews {
    Made(Cgroup, Claim),
    /// It is told once the notifications before it have reached their watchers.
    Removed(CgroupId),
    /// A process in these cgroups has begun a program in a new mount namespace.
    Entered(Proc, Vec<CgroupId>),
    /// Events were lost.
    Lost,
}

pub struct Actors {
    openers: Arc<Openers>,
    reporter: Arc<Reporter>,
    ring: Option<Ring>,
    /// How many denials eBPF had left out when it was last asked.
    denials_lost: u64,
    history: History,
    timeline: Timeline,
    tell: Arc<dyn Fn(CgroupNews) + Send + Sync>,
    /// The cgroups that were removed, and have not been told of.
    pub removed: Vec<CgroupId>,
}

impl Actors {
    pub fn new(
        openers: Arc<Openers>,
        reporter: Arc<Reporter>,
        ring: Option<Ring>,
        tell: Arc<dyn Fn(CgroupNews) + Send + Sync>,
    ) -> Self {
        let mut actors = Self {
            openers,
            reporter,
            ring,
            denials_lost: 0,
            history: History::default(),
            timeline: Timeline::default(),
            tell,
            removed: Vec::new(),
        };
        actors.reset_history();
        actors
    }

    pub fn ring(&self) -> Option<BorrowedFd<'_>> {
        self.ring.as_ref().map(|ring| ring.as_fd())
    }

    /// Reads one batch of a queue, and then the process events that it may depend on. Gives each event
    /// with its position, and whether the queue was emptied.
    pub fn read<'b>(
        &mut self,
        queue: Queue,
        group: &Group,
        buffer: &'b mut [u8],
    ) -> (impl Iterator<Item = (Event<'b>, Position)> + use<'b>, bool) {
        let first = self.timeline.next(queue);
        let batch =
            group.read_singly(buffer, |during, events| self.timeline.took(queue, during, events));
        METRICS.lose(Stage::Kernel, (batch.end == BatchEnd::Lost).into());
        self.read_ring();
        let positions = (first.index..).map(move |index| Position { index, ..first });
        (batch.events.zip(positions), batch.end == BatchEnd::Emptied)
    }

    pub fn read_ring(&mut self) {
        let Self { openers, reporter, ring: Some(ring), history, timeline, tell, removed, .. } =
            self
        else {
            return;
        };
        let now = Instant::now();
        ring.drain(|header, event| match event {
            Traced::Fork => history.forked(header, timeline, now),
            Traced::Exit => history.exited(header, timeline, now),
            Traced::Exec(record) => {
                let guard = openers.guards.of_program(&record.program);
                if let Some(guard) = &guard {
                    traced::pass_on_exec(guard, record, history.running(header.pid));
                }
                history.executed(record, timeline, now);
                if record.program.flags & flag::ENTERED != 0
                    && guard.is_none_or(|it| it.state() == State::Arming)
                {
                    tell(CgroupNews::Entered(Proc(header.pid), record.program.homes().collect()));
                }
            }
            Traced::CgroupMade(cgroup) => {
                if let Some(claim) = Claim::of(&cgroup.path) {
                    tell(CgroupNews::Made(cgroup, claim));
                }
            }
            Traced::CgroupRemoved(id) => removed.push(id),
            Traced::Refusal(event) => {
                traced::pass_on_refusal(&openers.guards, event, history.running(header.pid))
            }
            Traced::Lease(event) => {
                let findings = traced::about_lease(openers, event, history.running(header.pid));
                findings.into_iter().for_each(|finding| reporter.report(finding));
            }
        });
    }

    fn reset_history(&mut self) {
        let tables = self.openers.tracker.tables.iter();
        self.history.reset(tables.flat_map(|tables| tables.processes()).collect(), Instant::now());
    }

    /// Forgets the processes that no unread notification can be about.
    pub fn expire(&mut self, now: Instant) {
        self.history.expire(&self.timeline, now);
    }

    /// Passes on what eBPF has logged, and makes up for what it has lost.
    pub fn check_ebpf(&mut self) {
        let (Some(ring), Some(tables)) = (&mut self.ring, &self.openers.tracker.tables) else {
            return;
        };
        ring.flush_log();
        let [in_ring, in_maps, denials] = tables.losses();
        METRICS.lose(
            Stage::Gate,
            denials.saturating_sub(std::mem::replace(&mut self.denials_lost, denials)),
        );
        METRICS.lose_up_to(Stage::EbpfMap, in_maps);
        if METRICS.lose_up_to(Stage::EbpfRing, in_ring) > 0 {
            self.reset_history();
            (self.tell)(CgroupNews::Lost);
        }
    }

    /// Without eBPF there is no history, and the ancestors are read from /proc too.
    pub fn process_of(&self, record: &ProcessRecord) -> Arc<Process> {
        match self.ring {
            Some(_) => self.history.of_record(record),
            None => Arc::new(self.openers.tracker.with_ancestors(record)),
        }
    }

    /// Who made the notification at `position`.
    pub fn at(&self, pid: u32, position: Position) -> Option<Actor> {
        let Openers { tracker, guards, .. } = &*self.openers;
        let mut process = match self.history.at(pid, position) {
            Some(process) => Arc::clone(process),
            None => self.process_of(&tracker.of_thread(pid)?),
        };
        let workload = guards.of_program(&process.program).map(|guard| Arc::clone(&guard.workload));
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
}
