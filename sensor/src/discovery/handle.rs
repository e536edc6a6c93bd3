//! Starts the containers' task, and lets the rest of the sensor ask and tell it things.

use std::{io, sync::Arc, time::Instant};

use sensor_engines::Engines;
use sensor_policy::Rulebook;
use tokio::{
    sync::{mpsc, oneshot, watch},
    time::timeout_at,
};

use super::{
    barrier,
    shared::{Options, Services, Shared, Summary},
    signal::{Announcement, Signal, Signals},
    takeover::{Takeover, Wait},
    task,
};
use crate::{
    enforcement::{
        done::{self, Pending},
        guard::Guard,
        observer::{CgroupNews, Mailbox},
        verdicts::RuleCounts,
        watcher,
    },
    workload::Unidentified,
};

/// What the task works with.
pub struct Parts {
    pub for_watchers: watcher::Handles,
    pub rule_counts: Arc<RuleCounts>,
    pub engines: Arc<Engines>,
    pub observer: Arc<Mailbox>,
}

#[derive(Clone)]
pub struct Containers(Arc<Shared>);

impl Containers {
    /// Starts the barrier's thread, and the task on the current tokio runtime.
    pub fn start(options: Options, parts: Parts, rulebook: Arc<Rulebook>) -> io::Result<Self> {
        let Parts { for_watchers, rule_counts, engines, observer } = parts;
        let (sender, receiver) = mpsc::unbounded_channel();
        let signals = Signals { sender, observer };
        if !options.barrier_timeout.is_zero() {
            let signals = signals.clone();
            let on_exec = move |exec| signals.after_cgroup_events(Signal::RuntimeWaits(exec));
            let marks = Arc::clone(&for_watchers.marks);
            barrier::start(
                marks,
                options.runtime_binaries.clone(),
                options.barrier_timeout,
                on_exec,
            )?;
        }
        let shared = Arc::new(Shared {
            options,
            features: for_watchers.features,
            openers: Arc::clone(&for_watchers.openers),
            rule_counts,
            engines,
            signals,
            summary: watch::Sender::default(),
            services: Services::default(),
        });
        tokio::spawn(task::serve(Arc::clone(&shared), for_watchers, rulebook, receiver));
        Ok(Self(shared))
    }

    pub fn tell(&self, news: CgroupNews) {
        self.0.signals.send(Signal::Cgroups(news));
    }

    /// The guards of the running containers, and the host's.
    pub fn guards(&self) -> Vec<Arc<Guard>> {
        self.0.openers.guards.all()
    }

    pub fn services(&self) -> &Services {
        &self.0.services
    }

    pub fn engines(&self) -> &Engines {
        &self.0.engines
    }

    /// Whether every running container that can be armed is, and the host too.
    pub fn is_ready(&self) -> bool {
        self.0.summary.borrow().ready
    }

    /// Says that what hooks announced to an earlier sensor has been announced again. Until then a running
    /// container may be unknown, so the sensor is not ready.
    pub fn end_reannouncing(&self) {
        self.0.signals.send(Signal::Reannounced);
    }

    pub fn has_reannounced(&self) -> bool {
        self.0.summary.borrow().reannounced
    }

    /// The containers that no known engine has claimed in time, by their cgroups.
    pub fn unidentified(&self) -> Vec<Unidentified> {
        let engines = self.0.engines.statuses();
        let summary = self.0.summary.borrow();
        let mut list: Vec<_> = (summary.overdue(Instant::now()))
            .map(|it| Unidentified::new(&it.cgroup, &it.claim, &it.doubt, &engines))
            .collect();
        list.sort_by(|a, b| a.cgroup.cmp(&b.cgroup));
        list
    }

    /// Ends when the containers that were found are armed or given up.
    pub async fn settled(&self) {
        self.wait_for(|summary| summary.settled).await;
    }

    /// Ends when every container is armed, and none may belong to an engine that is down.
    pub async fn all_armed(&self) {
        let mut summary = self.0.summary.subscribe();
        let mut takeover = Takeover::default();
        let mut logged = None;
        loop {
            let engines = self.0.engines.statuses();
            let is_down = engines.is_empty() || engines.iter().any(|it| it.error.is_some());
            let waits_for =
                takeover.waits_for(&summary.borrow_and_update(), is_down, Instant::now());
            let Some(cause) = waits_for else { return };
            if logged.replace(cause) != Some(cause) {
                tracing::info!("the upgrade waits for {cause}");
            }
            // An engine that comes up makes the task publish, too.
            match takeover.claims_due {
                Some(due) if cause == Wait::Claims => {
                    _ = timeout_at(due.into(), summary.changed()).await
                }
                _ => _ = summary.changed().await,
            }
        }
    }

    pub async fn host_armed(&self) {
        self.wait_for(|summary| !summary.is_host_arming).await;
    }

    async fn wait_for(&self, is_so: impl Fn(&Summary) -> bool) {
        // It fails only without a sender, and `self` has that.
        let _ = self.0.summary.subscribe().wait_for(is_so).await;
    }

    /// Sends new rules on their way. The future ends when every workload is under them.
    pub fn replan(&self, rulebook: Arc<Rulebook>) -> impl Future + use<> {
        let (done, pending) = done::pair();
        self.0.signals.send(Signal::Replan(rulebook, done));
        pending.over()
    }

    /// Has each watcher report the changes that it has heard of. Gives their flushes, by their workloads' labels.
    pub async fn flush(&self) -> Vec<(String, Pending)> {
        let (reply, flushes) = oneshot::channel();
        self.0.signals.send(Signal::Flush(reply));
        flushes.await.unwrap_or_default()
    }

    /// Ends when all that has happened so far has been reported. It is for the sensor's own end.
    pub async fn finish(&self) {
        let (done, pending) = done::pair();
        self.0.signals.after_notifications(Signal::Finish(done));
        pending.over().await;
    }

    /// Arms a container that is about to start. False if that failed or took too long.
    pub async fn announce(&self, container: Announcement) -> bool {
        let (reply, armed) = oneshot::channel();
        self.0.signals.after_cgroup_events(Signal::Announced(container, reply));
        armed.await.unwrap_or(false)
    }
}
