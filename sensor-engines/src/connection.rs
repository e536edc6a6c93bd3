//! One socket, and the engine behind it.

use std::{
    path::{Path, PathBuf},
    time::{Duration, Instant},
};

use anyhow::{Result, anyhow, bail};
use parking_lot::Mutex;
use sensor_kernel::node_files::NodeFiles;
use serde::Serialize;
use tokio::{net::UnixStream, task::spawn_blocking};

use crate::{
    Claim, Description,
    answer::{Answer, Dormant, Inspection, Kind, is_absent, is_image_id},
    availability::Availability,
    containerd, cri,
    docker::{self, Server},
    docker_files, grpc,
    http::{self, within},
    kept::KeptConnection,
    places::{Places, Socket},
    podman,
};

const ANSWER_TIMEOUT: Duration = Duration::from_secs(10);
/// Any user can run an engine that hangs.
const ROOTLESS_TIMEOUT: Duration = Duration::from_secs(2);
/// Or one that lists any number of containers.
const MAX_ROOTLESS_LISTED: usize = 256;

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

pub struct Engine {
    pub socket: Socket,
    is_named: bool,
    node: NodeFiles,
    known: Mutex<Availability>,
    /// Where a Docker behind this socket keeps its files, as the node names that.
    data_root: Mutex<Option<PathBuf>>,
    /// It stays open only to a Docker.
    kept: KeptConnection,
}

pub async fn docker_get(socket: &Path, path: &str) -> Result<serde_json::Value> {
    within(ANSWER_TIMEOUT, http::get_json(socket, path)).await
}

impl Engine {
    pub fn new(socket: Socket, Places { named, node, .. }: &Places) -> Self {
        let is_usual_docker = socket.path.ends_with("run/docker.sock");
        let data_root = is_usual_docker.then(|| docker_files::configured_root(node));
        Self {
            kept: KeptConnection::new(socket.path.clone(), ANSWER_TIMEOUT),
            socket,
            is_named: !named.is_empty(),
            node: node.clone(),
            known: Mutex::default(),
            data_root: Mutex::new(data_root),
        }
    }

    /// Whether its socket was named or exists, so that it should answer.
    pub fn is_expected(&self) -> bool {
        self.is_named || self.socket.user.is_some() || self.socket.path.exists()
    }

    pub fn status(&self) -> Status {
        let known = self.known.lock();
        let kind = if known.error.is_some() { None } else { known.kind };
        Status { socket: self.socket.path.clone(), kind, error: known.error.clone() }
    }

    /// Before it has answered, only its socket's name can tell.
    fn is_podman(&self) -> bool {
        match self.known.lock().kind {
            Some(kind) => kind == Kind::Podman,
            None => self.socket.path.to_string_lossy().contains("podman"),
        }
    }

    fn server(&self, kind: Kind) -> Server<'_> {
        match kind {
            Kind::Podman => Server::Podman(&self.socket.path),
            _ => Server::Docker(&self.kept),
        }
    }

    async fn in_time<T>(&self, question: impl Future<Output = Result<T>>) -> Result<T> {
        within(if self.socket.user.is_some() { ROOTLESS_TIMEOUT } else { ANSWER_TIMEOUT }, question)
            .await
    }

    async fn is_dormant(&self) -> bool {
        self.kept.is_dormant().await
    }

    /// Podman's service is meant to end when idle and start on demand. Any other engine that is dormant
    /// was stopped by its operator, and stays so.
    async fn refuse_if_stopped(&self) -> Result<()> {
        if !self.is_podman() && self.is_dormant().await {
            bail!(Dormant);
        }
        Ok(())
    }

    async fn detect(&self) -> Result<Kind> {
        let socket = &self.socket.path;
        let connection = if self.is_podman() {
            http::connect(socket).await?
        } else {
            self.kept.connect().await?
        };
        if let Ok(kind) = docker::ping(connection).await {
            return Ok(kind);
        }
        // It may be a Docker that has stopped under the ping.
        self.refuse_if_stopped().await?;
        let neither = |error| anyhow!("it speaks neither Docker's API nor CRI: {error:#}");
        let mut client = grpc::Client::connect(socket).await.map_err(neither)?;
        if containerd::namespaces(&mut client).await.is_ok() {
            return Ok(Kind::Containerd);
        }
        cri::ping(&mut client).await.map(|()| Kind::Cri).map_err(neither)
    }

    /// Its kind, if it may be asked.
    async fn reach(&self) -> Result<Kind> {
        self.refuse_if_stopped().await?;
        if let Some(kind) = self.status().kind {
            return Ok(kind);
        }
        let kind = self.detect().await?;
        self.known.lock().note_answer(kind);
        Ok(kind)
    }

    /// Finds out whether it answers. True if it does and did not before.
    pub async fn look(&self) -> bool {
        let found = async {
            if self.is_podman() && self.is_dormant().await {
                return Ok(Kind::Podman);
            }
            let kind = self.reach().await?;
            match kind {
                Kind::Docker => self.kept.open().await?,
                _ => drop(UnixStream::connect(&self.socket.path).await?),
            }
            Ok(kind)
        };
        let kind = match self.in_time(found).await {
            Ok(kind) => kind,
            Err(error) => {
                self.known.lock().note_failure(&error);
                return false;
            }
        };
        let is_news = self.known.lock().note_look(kind, Instant::now());
        // The files of a user's engine are not read: the user could put anything in their place.
        if is_news && kind == Kind::Docker && self.socket.user.is_none() {
            let asked = self.in_time(docker::data_root(&self.kept)).await;
            *self.data_root.lock() = asked.ok();
        }
        is_news
    }

    /// An error means that it might know the container, and has failed to say.
    pub async fn describe(&self, claim: &Claim) -> Result<Answer> {
        let may_know = self.socket.user.is_none_or(|user| claim.user == Some(user));
        if !may_know || (self.is_podman() && !claim.podman) {
            return Ok(Answer::Unknown);
        }
        match self.in_time(self.ask_about(claim)).await {
            Err(error) if is_absent(&error) || self.socket.user.is_some() => {
                self.known.lock().note_failure(&error);
                let is_its_engine = claim.podman && self.is_podman() && self.is_expected();
                Ok(if is_its_engine { Answer::EngineDown } else { Answer::Unknown })
            }
            outcome => {
                outcome.map_err(|error| error.context(self.socket.path.display().to_string()))
            }
        }
    }

    async fn ask_about(&self, claim: &Claim) -> Result<Answer> {
        let socket = &self.socket.path;
        if let Some(found) = self.in_dockers_files(claim).await {
            return Ok(self.dockers_answer(found, claim).await);
        }
        match self.reach().await? {
            Kind::Docker if claim.has_id() && !claim.podman => {
                match docker::list_one(Server::Docker(&self.kept), &claim.id).await? {
                    Some(found) => Ok(self.dockers_answer(found, claim).await),
                    None => Ok(Answer::Unknown),
                }
            }
            Kind::Podman if claim.podman => podman::describe(socket, claim).await,
            kind @ (Kind::Containerd | Kind::Cri) if !claim.podman => {
                let mut client = grpc::Client::connect(socket).await?;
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

    async fn dockers_answer(&self, mut found: Description, claim: &Claim) -> Answer {
        // The kubelet asks for images by id.
        if claim.kubernetes
            && is_image_id(&found.image)
            && self.reach().await.is_ok()
            && let Ok(Some(name)) = docker::image_name(&self.kept, &found.image).await
        {
            found.image = name;
        }
        docker::classify(found, claim)
    }

    async fn in_dockers_files(&self, claim: &Claim) -> Option<Description> {
        if !claim.has_id() {
            return None;
        }
        let data_root = self.data_root.lock().clone()?;
        let node = self.node.clone();
        let id = claim.id.clone();
        spawn_blocking(move || docker_files::describe(&node, &data_root, &id)).await.ok()?
    }

    /// `None` if it does not know the container.
    pub async fn inspect(&self, claim: &Claim, engine: &str) -> Result<Option<Inspection>> {
        let socket = &self.socket.path;
        let ask = async {
            match (self.status().kind, engine) {
                _ if self.socket.user.is_some_and(|user| claim.user != Some(user)) => Ok(None),
                (Some(kind @ Kind::Docker), "docker") | (Some(kind @ Kind::Podman), "podman") => {
                    Ok(Some(Inspection::Docker(self.server(kind).inspect(&claim.id).await?)))
                }
                (Some(Kind::Containerd | Kind::Cri), "cri") => {
                    cri::inspect(&mut grpc::Client::connect(socket).await?, claim).await
                }
                (Some(Kind::Containerd), "containerd") => {
                    containerd::inspect(&mut grpc::Client::connect(socket).await?, claim).await
                }
                _ => Ok(None),
            }
        };
        self.in_time(ask).await
    }

    /// The containers that it says are running. `None` if it has failed to say, or is an idle Podman
    /// that is not to be woken.
    pub async fn running(&self, wake_podman: bool) -> Option<Vec<Claim>> {
        let Some(kind) = self.status().kind else {
            return self.known.lock().is_gone(Instant::now()).then(Vec::new);
        };
        if self.is_dormant().await && !(kind == Kind::Podman && wake_podman) {
            return None;
        }
        let socket = &self.socket.path;
        let ask = async {
            if matches!(kind, Kind::Docker | Kind::Podman) {
                return docker::running(self.server(kind)).await;
            }
            let mut client = grpc::Client::connect(socket).await?;
            let mut claims = cri::running(&mut client).await?;
            if kind == Kind::Containerd {
                claims.extend(containerd::running(&mut client).await?);
            }
            Ok(claims)
        };
        let listed = self.in_time(ask).await;
        if let Err(error) = &listed {
            tracing::debug!(?socket, "the engine has not listed its containers: {error:#}");
        }
        let user = self.socket.user;
        let most = if user.is_some() { MAX_ROOTLESS_LISTED } else { usize::MAX };
        Some(listed.ok()?.into_iter().take(most).map(|claim| Claim { user, ..claim }).collect())
    }
}
