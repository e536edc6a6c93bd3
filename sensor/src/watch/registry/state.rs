//! The registry's task: the candidates, and those who wait for them.

use std::{
    collections::HashMap,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::{Duration, Instant},
};

use tokio::sync::{mpsc::UnboundedReceiver, oneshot};

use super::{
    Signal,
    candidate::{Candidate, Identity, Progress},
    entry::Entry,
};
use crate::{
    kernel::cgroupfs::CgroupId,
    policy::Rulebook,
    watch::{Watch, hold::Held, keeper::Input},
};

/// How often the engines are probed, and without eBPF the cgroup tree is read.
const POLL: Duration = Duration::from_secs(1);
/// How often the tree is read with eBPF, in case anything was missed.
const RESYNC: Duration = Duration::from_secs(60);
/// How often a container that is being built is looked at.
const LOOK_AHEAD: Duration = Duration::from_millis(8);
/// The time to arm a container where starts are not held.
const UNHELD_TIMEOUT: Duration = Duration::from_secs(5);

pub enum Waiter {
    Start(#[expect(dead_code, reason = "held for its drop")] Arc<Held>),
    Hook(oneshot::Sender<bool>),
}

pub struct Containers {
    pub watch: Arc<Watch>,
    pub rulebook: Arc<Rulebook>,
    pub candidates: HashMap<CgroupId, Candidate>,
    pub waiters: Vec<(Vec<CgroupId>, Waiter)>,
    pub host_armed: bool,
}

pub async fn serve(
    watch: Arc<Watch>,
    rulebook: Arc<Rulebook>,
    mut signals: UnboundedReceiver<Signal>,
) {
    tokio::spawn(probe_engines(Arc::clone(&watch)));
    let period = if watch.tracker.tables.is_some() { RESYNC } else { POLL };
    let mut containers = Containers {
        watch,
        rulebook,
        candidates: HashMap::new(),
        waiters: Vec::new(),
        host_armed: true,
    };
    containers.watch_host();
    let mut resync_at = Instant::now();
    loop {
        if resync_at <= Instant::now() {
            containers.resync();
            resync_at = Instant::now() + period;
        }
        let wake_at = containers.advance().map_or(resync_at, |due| due.min(resync_at));
        let wake_at = if containers.look_ahead() {
            wake_at.min(Instant::now() + LOOK_AHEAD)
        } else {
            wake_at
        };
        containers
            .watch
            .has_strangers
            .store(containers.candidates.values().any(Candidate::is_stranger), Relaxed);
        containers.watch.ready.store(containers.is_ready(), Relaxed);
        containers
            .watch
            .settled
            .store(!containers.candidates.values().any(Candidate::is_awaited), Relaxed);
        if let Ok(Some(signal)) = tokio::time::timeout_at(wake_at.into(), signals.recv()).await {
            containers.take(signal);
        }
    }
}

async fn probe_engines(watch: Arc<Watch>) {
    loop {
        if watch.engines.probe().await {
            watch.signal(Signal::EngineFound);
        }
        let all_found = watch.engines.statuses().iter().all(|engine| engine.kind.is_some());
        tokio::time::sleep(if all_found { 5 * POLL } else { POLL }).await;
    }
}

impl Containers {
    fn take(&mut self, signal: Signal) {
        match signal {
            Signal::Made(cgroup, claim) => self.notice(cgroup, claim),
            Signal::Removed(id) => {
                self.retire(id);
                self.candidates.remove(&id);
            }
            Signal::Entered(homes) => homes.into_iter().for_each(|id| self.examine(id)),
            Signal::Exited(guard) => self.exited(&guard),
            Signal::Held(held) => {
                if self.watch.tracker.tables.is_none() {
                    self.read_tree();
                }
                self.examine_all();
                let awaited =
                    self.candidates.iter().filter(|(_, candidate)| candidate.is_awaited());
                self.waiters.push((awaited.map(|(id, _)| *id).collect(), Waiter::Start(held)));
            }
            Signal::Announced(container, reply) => self.announced(container, reply),
            Signal::Described(id, answer) => {
                let Some(candidate) = self.candidates.get_mut(&id) else { return };
                candidate.answered(answer);
                // One that was listed as unguarded may turn out to be no workload of ours.
                if candidate.is_done() && matches!(candidate.progress, Progress::Idle) {
                    self.retire(id);
                }
                self.examine(id);
            }
            Signal::Armed(guard, outcome) => self.armed(&guard, outcome),
            Signal::Replan(rulebook, token) => self.replan(rulebook, &token),
            Signal::Flush(token) => {
                self.kept().for_each(|guard| guard.inbox.order(Input::Flush(Arc::clone(&token))))
            }
            Signal::EngineFound => {
                let foreign = self
                    .candidates
                    .values_mut()
                    .filter(|c| matches!(c.identity, Identity::Foreign { .. }));
                foreign.for_each(|candidate| candidate.ask_at = Some(Instant::now()));
            }
            Signal::Resync => self.resync(),
        }
    }

    fn timeout(&self) -> Duration {
        Some(self.watch.options.hold_timeout)
            .filter(|timeout| !timeout.is_zero())
            .unwrap_or(UNHELD_TIMEOUT)
    }

    /// Asks what is to be asked, gives up on what is overdue, and releases who may go. Gives the
    /// time at which there will be more of that.
    fn advance(&mut self) -> Option<Instant> {
        let (now, timeout) = (Instant::now(), self.timeout());
        let deadline = |candidate: &Candidate| {
            candidate.ready_since.filter(|_| candidate.is_awaited()).map(|since| since + timeout)
        };
        for (id, candidate) in
            self.candidates.iter_mut().filter(|(_, candidate)| candidate.is_to_be_asked(now))
        {
            (candidate.asking, candidate.ask_at) = (Some(candidate.ready_since.is_some()), None);
            let (watch, id, claim) = (Arc::clone(&self.watch), *id, candidate.claim.clone());
            tokio::spawn(async move {
                watch.signal(Signal::Described(id, watch.engines.describe(&claim).await))
            });
        }
        let overdue = self
            .candidates
            .iter()
            .filter(|(_, candidate)| deadline(candidate).is_some_and(|at| at <= now));
        for id in overdue.map(|(id, _)| *id).collect::<Vec<_>>() {
            let reason = match &self.candidates[&id].identity {
                Identity::Known(_) => format!("marking its files took more than {timeout:?}"),
                Identity::Failed(error) => format!("its engine failed to describe it: {error}"),
                _ => format!("its engine did not describe it within {timeout:?}"),
            };
            self.give_up(id, reason);
        }
        let candidates = &self.candidates;
        let free = self.waiters.extract_if(.., |(ids, _)| {
            !ids.iter().any(|id| candidates.get(id).is_some_and(Candidate::is_awaited))
        });
        for (ids, waiter) in free {
            if let Waiter::Hook(reply) = waiter {
                let _ = reply
                    .send(ids.iter().all(|id| candidates.get(id).is_some_and(Candidate::is_done)));
            }
        }
        let asks = candidates
            .values()
            .filter(|candidate| candidate.asking.is_none())
            .filter_map(|candidate| candidate.ask_at);
        asks.chain(candidates.values().filter_map(deadline)).min()
    }

    /// Begins to arm the containers that are built, while their engines get round to starting them.
    /// True if more are to come.
    fn look_ahead(&mut self) -> bool {
        let mut building =
            self.candidates.values().filter(|candidate| candidate.is_being_built()).peekable();
        let more = building.peek().is_some();
        let built = building.filter(|candidate| {
            Entry::find(&self.watch.tracker, &candidate.cgroup).is_some_and(|entry| entry.orphaned)
        });
        for id in built.map(|candidate| candidate.cgroup.id).collect::<Vec<_>>() {
            self.examine(id);
        }
        more
    }

    fn is_ready(&self) -> bool {
        let lags = |candidate: &Candidate| {
            let held = matches!(candidate.progress, Progress::Arming { before_start: true })
                && !candidate.given_up;
            let container = candidate.is_awaited() || candidate.guard.is_some();
            container && !candidate.is_done() && !held
        };
        self.host_armed && !self.candidates.values().any(lags)
    }
}
