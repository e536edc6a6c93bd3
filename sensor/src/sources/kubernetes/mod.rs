//! Takes the policy from Kubernetes' API server, and writes statuses, learned profiles and Events there.
//!
//! All of this runs on a thread of its own, which no decision and no container's start waits for.

mod connection;
mod definitions;
mod events;
mod failure;
mod following;
mod learning;
mod lease;
mod mirror;
mod object;
mod policies;
mod profiles;
mod resource;
mod saving;
mod shared;
mod statuses;
mod term;
#[cfg(test)]
mod tests;
mod watch;

use std::{cell::RefCell, io, sync::Arc, thread};

use anyhow::Result;
use sensor_policy::Policy;
use sensor_store::StateDir;
use tokio::sync::{
    mpsc::{self, Receiver, UnboundedReceiver, UnboundedSender},
    oneshot,
};

use self::{
    connection::Connection, events::Notice, following::Publisher, lease::Election, mirror::Mirror,
    saving::Copy, shared::Shared,
};
pub use self::{connection::Credentials, definitions::definitions};
use crate::{
    enforcement::learning::outbox::{self, ForCluster},
    reporting::{
        incident::Reporter,
        metrics::{METRICS, Stage},
    },
    sources::control::{Control, Freshness, View},
};

/// The most notices that wait for the thread.
const QUEUE: usize = 1024;

pub struct Settings {
    pub credentials: Credentials,
    /// The most rules that one namespace may have.
    pub rule_limit: usize,
}

/// The cluster as the state directory has it. Nothing is followed yet.
pub struct Restored {
    credentials: Credentials,
    mirror: Mirror,
    publisher: Publisher,
    notices: Receiver<Notice>,
    learned: (UnboundedSender<ForCluster>, UnboundedReceiver<ForCluster>),
}

/// The running thread.
pub struct Kubernetes {
    /// Asks it to stop. It drops what it is sent once it has.
    stop: oneshot::Sender<oneshot::Sender<()>>,
}

impl Settings {
    /// Adds the cluster's last known rules to `view`, and begins to collect incidents for Events. It
    /// does not ask the API server.
    pub fn restore(
        self,
        state_dir: &StateDir,
        view: &mut View,
        reporter: &Reporter,
    ) -> Result<Restored> {
        let (copy, mut mirror) = Copy::open(&state_dir.cluster_copy())?;
        let publisher = Publisher {
            rule_limit: self.rule_limit,
            rules: tokio::sync::watch::Sender::new((Arc::default(), Freshness::NoPolicyYet)),
            copy,
            unsaved: RefCell::default(),
            known: 0.into(),
            saving: tokio::sync::Mutex::default(),
        };
        publisher.publish(&mut mirror, &view.local);
        publisher.unsaved.take();
        *view = view.with_cluster(Arc::clone(&publisher.rules.borrow().0));
        let (sender, notices) = mpsc::channel(QUEUE);
        reporter.copy_to(move |incident| {
            if Notice::of(incident).is_some_and(|notice| sender.try_send(notice).is_err()) {
                METRICS.lose(Stage::Events, incident.count);
            }
        });
        let learned = mpsc::unbounded_channel();
        Ok(Restored { credentials: self.credentials, mirror, publisher, notices, learned })
    }
}

impl Restored {
    /// Takes what pods have learned.
    pub fn learned(&self) -> UnboundedSender<ForCluster> {
        self.learned.0.clone()
    }

    pub fn start(self, control: &Arc<Control>, node_name: String) -> io::Result<Kubernetes> {
        control.follow_cluster(self.publisher.rules.subscribe());
        let local = control.local.subscribe();
        let (stop, stopped) = oneshot::channel();
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        thread::Builder::new()
            .name("kubernetes".into())
            .spawn(move || runtime.block_on(self.run(node_name, local, stopped)))?;
        Ok(Kubernetes { stop })
    }

    async fn run(
        self,
        node_name: String,
        local: tokio::sync::watch::Receiver<Arc<Policy>>,
        stopped: oneshot::Receiver<oneshot::Sender<()>>,
    ) {
        let Self { credentials, mirror, publisher, notices, learned: (_, learned) } = self;
        let shared = &Shared {
            node_name,
            connection: Connection::new(credentials),
            mirror: mirror.into(),
            news: tokio::sync::watch::Sender::new(()),
            settled: tokio::sync::watch::Sender::new(()),
        };
        let election = Election::new(shared);
        let work = async {
            tokio::join!(
                following::watch_all(shared),
                publisher.keep_publishing(shared, local),
                publisher.keep_saving(shared),
                election.watch(),
                election.take_part(),
                statuses::keep_writing(shared, &election),
                learning::collect(shared, learned),
                outbox::keep_writing(learning::ToCluster(shared)),
                events::keep_writing(shared, notices),
            )
        };
        let _done = tokio::select! {
            _ = work => return,
            done = stopped => done,
        };
        let _ = tokio::join!(publisher.save(shared), election.resign());
    }
}

impl Kubernetes {
    /// Saves what is unsaved, and hands the Lease on.
    pub async fn leave(self) {
        let (done, finished) = oneshot::channel();
        let _ = self.stop.send(done);
        let _ = finished.await;
    }
}
