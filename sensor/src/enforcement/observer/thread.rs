//! The observer's loop, which reads each queue in turn.

use std::{
    io,
    os::fd::AsFd as _,
    sync::Arc,
    time::{Duration, Instant},
};

use sensor_kernel::{
    ebpf::Ring,
    fanotify::{Event, PLAIN_EVENT},
    system,
};

use super::{
    actors::{Actors, CgroupNews},
    changes,
    mailbox::{Callback, Denial, Mailbox, Request},
    opens::Opens,
};
use crate::{
    enforcement::{
        guard::{Openers, Receiver},
        liveness::Liveness,
        marks::{Marks, remote},
        verdicts::RuleCounts,
    },
    reporting::incident::{Actor, Finding, Reporter},
    workload::{Position, Queue},
};

pub const THREAD: &str = "observer";
/// The largest event with handles and names.
const LARGEST_EVENT: usize = 1024;
/// How often eBPF's losses are looked at, and the longest that a callback waits for queues that stay full.
const TICK: Duration = Duration::from_secs(1);

/// What the observer uses.
pub struct Handles {
    pub marks: Arc<Marks>,
    pub openers: Arc<Openers>,
    pub rule_counts: Arc<RuleCounts>,
    pub reporter: Arc<Reporter>,
    pub mailbox: Arc<Mailbox>,
    /// It must not wait.
    pub tell: Arc<dyn Fn(CgroupNews) + Send + Sync>,
}

pub fn start(handles: Handles, ring: Option<Ring>) -> io::Result<()> {
    let openers = Arc::clone(&handles.openers);
    let mailbox = Arc::clone(&handles.mailbox);
    let take_remote = move |Event { mask, pid, file, .. }: Event<'_>| match file {
        Some(file) if pid == openers.own_pid => {
            openers.note_own_open(Receiver::Observer, file.as_fd())
        }
        Some(file) => mailbox.judge_remote(mask, pid, file),
        None => {}
    };
    remote::start(&handles.marks, |marks| &marks.remote_opens, take_remote)?;
    system::spawn(THREAD, move || {
        let Handles { marks, openers, rule_counts, reporter, tell, .. } = &handles;
        let actors = Actors::new(Arc::clone(openers), Arc::clone(reporter), ring, Arc::clone(tell));
        let opens = Opens::new(
            Arc::clone(marks),
            Arc::clone(openers),
            Arc::clone(rule_counts),
            Arc::clone(reporter),
        );
        Observer { handles: &handles, actors, opens, delayed: Vec::new() }.serve();
    })
}

struct Observer<'a> {
    handles: &'a Handles,
    actors: Actors,
    opens: Opens,
    /// Callbacks that wait for the queues to be read, each with the time at which it stops waiting.
    delayed: Vec<(Instant, Callback)>,
}

impl Observer<'_> {
    fn serve(&mut self) {
        system::favour_this_thread();
        let Handles { marks, openers, mailbox, .. } = self.handles;
        let mut plain_events = [0; 128 * PLAIN_EVENT];
        let mut named_events = vec![0; 16 * LARGEST_EVENT];
        let liveness = Liveness::register(THREAD);
        let mut tick = Instant::now() + TICK;
        loop {
            liveness.idle();
            self.wait(if self.delayed.is_empty() { tick } else { Instant::now() });
            liveness.busy();

            let (denials, requests) = mailbox.take();
            // Only these are older than what the queues are about to give.
            let waiting = self.delayed.len();
            self.actors.read_ring();
            self.delay_removals();
            denials.into_iter().for_each(|denial| self.report(denial));
            requests.into_iter().for_each(|request| self.take(request));

            let emptied = self.opens.read_opens(&mut self.actors, &mut plain_events)
                & self.opens.read_closes(&mut self.actors, &mut plain_events)
                & changes::read_fanotify(
                    marks,
                    &openers.guards,
                    &mut self.actors,
                    &mut named_events,
                )
                & changes::read_inotify(marks, &openers.guards);
            self.opens.post_writes();
            self.delay_removals();

            let now = Instant::now();
            let older = self.delayed.iter().take(waiting);
            let due = older.take_while(|(latest, _)| emptied || *latest <= now).count();
            self.delayed.drain(..due).for_each(|(_, callback)| callback(emptied));
            self.actors.expire(now);
            if now >= tick {
                tick = now + TICK;
                self.actors.check_ebpf();
            }
        }
    }

    fn wait(&self, until: Instant) {
        let Handles { marks, mailbox, .. } = self.handles;
        let ring = self.actors.ring().unwrap_or(mailbox.as_fd());
        let [opens, closes, changes] = marks.queues();
        let timeout = until.saturating_duration_since(Instant::now());
        let _ = system::readable(
            [mailbox.as_fd(), ring, opens, closes, changes, marks.inotify.as_fd()],
            Some(timeout),
        );
    }

    fn delay_removals(&mut self) {
        for id in self.actors.removed.drain(..) {
            let tell = Arc::clone(&self.handles.tell);
            self.delayed
                .push((Instant::now() + TICK, Box::new(move |_| tell(CgroupNews::Removed(id)))));
        }
    }

    fn take(&mut self, request: Request) {
        match request {
            Request::Remote { mask, pid, file, done } => {
                // Its queue has no place on the timeline, so the process is taken as it is now.
                let actor = self.actors.at(pid, Position { queue: Queue::Opens, index: u64::MAX });
                self.opens.take(mask, file.as_fd(), actor);
                drop(file);
                drop(done);
            }
            Request::AfterCgroupEvents(callback) => callback(),
            Request::AfterNotifications(callback) => {
                self.delayed.push((Instant::now() + TICK, callback))
            }
        }
    }

    fn report(&self, Denial { finding, opener, is_runtime }: Denial) {
        let workload = (!is_runtime).then(|| Arc::clone(&finding.workload));
        let actor = Actor { process: self.actors.process_of(&opener), workload };
        self.handles.reporter.report(Finding { actor: Some(actor), ..finding });
    }
}
