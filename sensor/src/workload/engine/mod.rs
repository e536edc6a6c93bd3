//! Asks container engines who a cgroup belongs to.
//!
//! The kernel says when containers come and go, so there is no event stream to lose, and every
//! question makes its own connection: an engine may start or restart at any time.

mod containerd;
mod cri;
mod docker;
mod grpc;
mod podman;

use std::{
    io::ErrorKind,
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Result, anyhow};
use futures_util::future::join_all;
use parking_lot::Mutex;
use serde::Serialize;
use tokio::net::UnixStream;

use super::{Claim, Description};
use crate::health::{self, Feature};

const USUAL_SOCKETS: [&str; 6] = [
    "/run/docker.sock",
    "/run/containerd/containerd.sock",
    "/run/k3s/containerd/containerd.sock",
    "/run/k0s/containerd.sock",
    "/run/crio/crio.sock",
    "/run/podman/podman.sock",
];
const PATIENCE: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, utoipa::ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum Kind {
    Docker,
    Podman,
    /// With or without its CRI plug-in.
    Containerd,
    Cri,
}

#[derive(Debug)]
pub enum Answer {
    Workload(Description),
    /// A pod's sandbox.
    NotAWorkload,
    Unknown,
}

/// What a container was started with.
pub enum Inspection {
    /// As Docker's inspect call gives it.
    Docker(serde_json::Value),
    /// Its OCI spec, and its pod's configuration.
    Oci { spec: serde_json::Value, pod: Option<serde_json::Value> },
}

#[derive(Clone, Serialize, utoipa::ToSchema)]
#[schema(as = Runtime)]
pub struct Status {
    #[schema(value_type = String)]
    pub socket: PathBuf,
    /// Absent while it does not answer.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub kind: Option<Kind>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
}

struct Engine {
    socket: PathBuf,
    /// What the last probe found; `None` before the first.
    found: Mutex<Option<Result<Kind, String>>>,
    /// Where a Docker behind this socket last kept its files.
    data_root: Mutex<Option<PathBuf>>,
}

/// Where the engines' sockets are.
#[derive(Clone)]
pub struct Places {
    pub named: Vec<PathBuf>,
    /// If none is named, the usual ones under this root are tried.
    pub root: PathBuf,
}

pub struct Engines {
    engines: Vec<Engine>,
    /// The user named the sockets, so a missing one is worth a word.
    named: bool,
}

/// Whether an error means that nobody listens, rather than that somebody fails to answer.
fn is_absent(error: &anyhow::Error) -> bool {
    let io = error.downcast_ref::<std::io::Error>();
    io.is_some_and(|io| matches!(io.kind(), ErrorKind::NotFound | ErrorKind::ConnectionRefused))
}

async fn in_time<T>(question: impl Future<Output = Result<T>>) -> Result<T> {
    let late = |_| anyhow!("no answer within {} s", PATIENCE.as_secs());
    tokio::time::timeout(PATIENCE, question).await.map_err(late)?
}

pub async fn docker_get(socket: &Path, path: &str) -> Result<serde_json::Value> {
    in_time(docker::get_json(socket, path)).await
}

async fn detect(socket: &Path) -> Result<Kind> {
    UnixStream::connect(socket).await?;
    if let Ok(kind) = docker::ping(socket).await {
        return Ok(kind);
    }
    let neither = |error| anyhow!("it speaks neither Docker's API nor CRI: {error:#}");
    let mut client = grpc::Client::connect(socket).await.map_err(neither)?;
    if containerd::namespaces(&mut client).await.is_ok() {
        return Ok(Kind::Containerd);
    }
    cri::ping(&mut client).await.map(|()| Kind::Cri).map_err(neither)
}

impl Engine {
    fn kind(&self) -> Option<Kind> {
        self.found.lock().clone()?.ok()
    }

    /// True if it answers and did not before.
    async fn look(&self) -> bool {
        // Connecting is enough to see that a known engine is still there.
        let found = match self.kind() {
            Some(kind) => UnixStream::connect(&self.socket).await.map(|_| kind).map_err(Into::into),
            None => in_time(detect(&self.socket)).await,
        };
        let new = self.kind().is_none() && found.is_ok();
        if new && matches!(found, Ok(Kind::Docker)) {
            let asked = tokio::time::timeout(PATIENCE, docker::data_root(&self.socket)).await;
            *self.data_root.lock() = asked.ok().flatten();
        }
        *self.found.lock() = Some(found.map_err(|error| format!("{error:#}")));
        new
    }

    async fn describe(&self, claim: &Claim) -> Result<Answer> {
        let data_root = self.data_root.lock().clone().filter(|_| claim.has_id());
        if let Some((root, claim)) = data_root.map(|root| (root, claim.clone()))
            && let Some(answer) =
                tokio::task::spawn_blocking(move || docker::read_file(&root, &claim)).await?
        {
            return Ok(answer);
        }
        let kind = match self.kind() {
            Some(kind) => kind,
            None => detect(&self.socket).await?,
        };
        match kind {
            Kind::Docker if claim.has_id() && !claim.podman => {
                docker::describe(&self.socket, claim).await
            }
            Kind::Podman if claim.podman => podman::describe(&self.socket, claim).await,
            Kind::Containerd | Kind::Cri if !claim.podman => {
                let mut client = grpc::Client::connect(&self.socket).await?;
                match cri::describe(&mut client, claim).await? {
                    Answer::Unknown if kind == Kind::Containerd => {
                        containerd::describe(&mut client, claim).await
                    }
                    answer => Ok(answer),
                }
            }
            _ => Ok(Answer::Unknown),
        }
    }
}

impl Engines {
    pub fn new(Places { named: sockets, root }: &Places) -> Self {
        let (named, under_root) = (!sockets.is_empty(), |path: &str| root.join(&path[1..]));
        let sockets = if named { sockets.clone() } else { USUAL_SOCKETS.map(under_root).into() };
        let engine = |socket: PathBuf| Engine {
            socket: socket
                .to_str()
                .and_then(|text| text.strip_prefix("unix://"))
                .map_or(socket.clone(), PathBuf::from),
            found: Mutex::new(None),
            data_root: Mutex::new(
                socket.ends_with("run/docker.sock").then(|| under_root("/var/lib/docker")),
            ),
        };
        Self { engines: sockets.into_iter().map(engine).collect(), named }
    }

    /// Finds out which engines answer. True if one does that did not before.
    pub async fn look(&self) -> bool {
        join_all(self.engines.iter().map(Engine::look)).await.contains(&true)
    }

    /// As [`look`](Self::look), and says what it finds in the log and the sensor's health.
    pub async fn probe(&self) -> bool {
        let news = self.look().await;
        for Status { socket, kind, error } in self.statuses() {
            let socket = socket.display().to_string();
            match error {
                Some(error) => health::degrade(
                    Feature::Runtime,
                    &socket,
                    format!("the engine does not answer: {error}"),
                ),
                None => health::recover(Feature::Runtime, &socket),
            }
            if let Some(kind) = kind.filter(|_| news) {
                tracing::info!(socket, ?kind, "a container engine answers");
            }
        }
        for engine in self.engines.iter().filter(|engine| !self.named && !engine.socket.exists()) {
            health::recover(Feature::Runtime, &engine.socket.display().to_string());
        }
        if self.named || self.engines.iter().any(|engine| engine.kind().is_some()) {
            health::recover(Feature::Runtime, "");
        } else {
            health::degrade(
                Feature::Runtime,
                "",
                "no engine at the usual sockets; start one, or name its socket with --runtime-socket",
            );
        }
        news
    }

    /// What a container was started with, from the engine that described it.
    pub async fn inspect(&self, claim: &Claim, description: &Description) -> Result<Inspection> {
        let mut outcome = Err(anyhow!("no engine knows the container any more"));
        for engine in &self.engines {
            let ask = async {
                match (engine.kind(), description.engine) {
                    (Some(Kind::Docker), "docker") | (Some(Kind::Podman), "podman") => {
                        let path = format!("/containers/{}/json", claim.id);
                        Ok(Some(Inspection::Docker(docker::get_json(&engine.socket, &path).await?)))
                    }
                    (Some(Kind::Containerd | Kind::Cri), "cri") => {
                        cri::inspect(&mut grpc::Client::connect(&engine.socket).await?, claim).await
                    }
                    (Some(Kind::Containerd), "containerd") => {
                        containerd::inspect(
                            &mut grpc::Client::connect(&engine.socket).await?,
                            claim,
                        )
                        .await
                    }
                    _ => Ok(None),
                }
            };
            match in_time(ask).await {
                Ok(Some(inspection)) => return Ok(inspection),
                Ok(None) => {}
                Err(error) => outcome = Err(error),
            }
        }
        outcome
    }

    /// The sockets that were named or that exist.
    pub fn statuses(&self) -> Vec<Status> {
        let status = |engine: &Engine| Status {
            socket: engine.socket.clone(),
            kind: engine.kind(),
            error: engine.found.lock().clone().and_then(Result::err),
        };
        self.engines
            .iter()
            .filter(|engine| self.named || engine.socket.exists())
            .map(status)
            .collect()
    }

    /// The answer of the first engine to know the container. An error means that an engine which
    /// might know it has failed to say.
    pub async fn describe(&self, claim: &Claim) -> Result<Answer> {
        use futures_util::{StreamExt as _, stream::FuturesUnordered};
        let mut asked = FuturesUnordered::new();
        for engine in &self.engines {
            asked.push(async move { (engine, in_time(engine.describe(claim)).await) });
        }
        let mut outcome = Ok(Answer::Unknown);
        while let Some((engine, answer)) = asked.next().await {
            match answer {
                Ok(Answer::Unknown) => {}
                Ok(answer) => return Ok(answer),
                // Noted as down, so that its return is news and the question is put again.
                Err(error) if is_absent(&error) => {
                    *engine.found.lock() = Some(Err(format!("{error:#}")))
                }
                Err(error) => outcome = Err(error.context(engine.socket.display().to_string())),
            }
        }
        outcome
    }
}
