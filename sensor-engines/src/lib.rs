//! Asks container engines who a cgroup belongs to.
//!
//! The kernel says when containers come and go, so there is no event stream to lose, and any
//! question can make a new connection: an engine may start or restart at any time.

mod answer;
mod availability;
mod cgroup_path;
mod connection;
mod containerd;
mod cri;
mod description;
mod docker;
mod docker_files;
mod grpc;
mod http;
mod kept;
mod places;
mod podman;

use std::{collections::BTreeSet, path::PathBuf, sync::Arc};

use anyhow::{Result, anyhow};
use futures_util::{StreamExt as _, future::join_all, stream::FuturesUnordered};
use parking_lot::Mutex;
use tokio::task::spawn_blocking;

use self::connection::Engine;
pub use self::{
    answer::{Answer, Inspection, Kind},
    cgroup_path::{Claim, is_monitor},
    connection::{Status, docker_get},
    description::{Description, Pod},
    places::Places,
};

pub struct Engines {
    places: Places,
    engines: Mutex<Vec<Arc<Engine>>>,
}

/// The containers that one engine says are running.
pub struct Listing {
    pub socket: PathBuf,
    pub running: Vec<Claim>,
}

impl Engines {
    pub fn new(places: &Places) -> Self {
        let engines = places.sockets().into_iter().map(|socket| Engine::new(socket, places));
        Self { places: places.clone(), engines: Mutex::new(engines.map(Arc::new).collect()) }
    }

    fn all(&self) -> Vec<Arc<Engine>> {
        self.engines.lock().clone()
    }

    /// Searches for sockets again, as users log in and out.
    async fn search(&self) {
        let places = self.places.clone();
        let Ok(sockets) = spawn_blocking(move || places.sockets()).await else { return };
        let mut engines = self.engines.lock();
        engines.retain(|engine| sockets.contains(&engine.socket));
        for socket in sockets {
            if !engines.iter().any(|engine| engine.socket == socket) {
                engines.push(Arc::new(Engine::new(socket, &self.places)));
            }
        }
    }

    /// Finds out which engines answer. True if one does that did not before.
    pub async fn look(&self) -> bool {
        self.search().await;
        join_all(self.all().iter().map(|engine| engine.look())).await.contains(&true)
    }

    /// Whether the user has named the sockets, in the place of the usual ones.
    pub fn are_named(&self) -> bool {
        !self.places.named.is_empty()
    }

    /// What a container was started with, from the engine that described it.
    pub async fn inspect(&self, claim: &Claim, description: &Description) -> Result<Inspection> {
        let mut outcome = Err(anyhow!("no engine knows the container any more"));
        for engine in self.all() {
            match engine.inspect(claim, description.engine).await {
                Ok(Some(inspection)) => return Ok(inspection),
                Ok(None) => {}
                Err(error) => outcome = Err(error),
            }
        }
        outcome
    }

    /// The sockets that were named or that exist.
    pub fn statuses(&self) -> Vec<Status> {
        self.all()
            .iter()
            .filter(|engine| engine.is_expected())
            .map(|engine| engine.status())
            .collect()
    }

    /// The sockets of those that answered when they were last asked.
    pub fn answering(&self) -> BTreeSet<PathBuf> {
        self.statuses().into_iter().filter(|it| it.kind.is_some()).map(|it| it.socket).collect()
    }

    /// The answer of the first engine to know the container. An error means that an engine which
    /// might know it has failed to say.
    pub async fn describe(&self, claim: &Claim) -> Result<Answer> {
        if claim.user.is_some() {
            self.search().await;
        }
        let engines = self.all();
        let mut answers: FuturesUnordered<_> =
            engines.iter().map(|engine| engine.describe(claim)).collect();
        let mut outcome = Ok(Answer::Unknown);
        while let Some(answer) = answers.next().await {
            match answer {
                Ok(Answer::Unknown) => {}
                Ok(Answer::EngineDown) | Err(_) => outcome = answer,
                Ok(Answer::Workload(_) | Answer::NotAWorkload) => return answer,
            }
        }
        outcome
    }

    /// What each engine that can be asked is running. Podman is woken for this only on request.
    pub async fn list(&self, wake_podman: bool) -> Vec<Listing> {
        let ask = async |engine: Arc<Engine>| {
            let running = engine.running(wake_podman).await?;
            Some(Listing { socket: engine.socket.path.clone(), running })
        };
        join_all(self.all().into_iter().map(ask)).await.into_iter().flatten().collect()
    }
}
