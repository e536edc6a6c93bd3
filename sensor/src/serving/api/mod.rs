//! The HTTP API. Where NeuVector has a route for a job, its path and JSON are used.
//!
//! This file has the state that all handlers share. [`routes`] lists the handlers.

mod auth;
mod certificate;
mod compliance;
mod connections;
mod editing;
mod error;
mod explain;
mod extract;
mod flush;
mod groups;
mod hook;
mod hooked;
mod incidents;
mod learned;
mod listing;
mod log_query;
mod openapi;
mod profiles;
mod reach;
mod recommendation;
pub mod routes;
mod rules;
mod server;
mod services;
mod status;
mod tokens;
mod unlearned;
mod unread;
mod verify;
mod workloads;

use std::{collections::BTreeSet, sync::Arc};

use axum::{Json, extract::State};
use sensor_engines::Engines;
use sensor_policy::{ALL_CONTAINERS, Group, HOST_GROUP, Origin, Rulebook};
use sensor_store::Edit;
use tokio::sync::{Semaphore, oneshot};
use utoipa_axum::router::OpenApiRouter;

pub use self::{
    certificate::Certificate,
    hooked::{HookRequest, Hooked},
    learned::LearnedView,
    server::Server,
    tokens::{Role, Tokens},
};
use self::{
    editing::editable,
    error::{ApiError, Code},
};
use crate::{
    discovery::Containers,
    enforcement::{
        features::KernelFeatures,
        guard::{Guard, Openers, State as GuardState},
        learning::{Outbox, Protected, Unlearned},
        marks::Marks,
        observer::Mailbox,
        verdicts::RuleCounts,
    },
    reporting::incident::{Node, Reporter},
    serving::fleet::{Fleet, Local},
    sources::control::Control,
};

/// Fewer digits of an id than this are more likely meant as a name.
const SHORTEST_PREFIX: usize = 6;
/// In NeuVector, a group whose name begins so is sent to other clusters.
const FEDERATED_PREFIX: &str = "fed.";

pub struct Sensor {
    pub node: Node,
    pub features: KernelFeatures,
    pub tokens: Tokens,
    pub containers: Containers,
    pub marks: Arc<Marks>,
    pub openers: Arc<Openers>,
    pub engines: Arc<Engines>,
    pub reporter: Arc<Reporter>,
    pub rule_counts: Arc<RuleCounts>,
    pub unlearned: Arc<Unlearned>,
    pub protected: Arc<Protected>,
    pub observer: Arc<Mailbox>,
    pub outbox: Outbox,
    pub control: Arc<Control>,
    pub compliance: Arc<crate::serving::compliance::Service>,
    pub fleet: Option<Arc<Fleet>>,
    pub hooked: Arc<Hooked>,
}

impl Sensor {
    pub fn local(&self) -> Local {
        let Self { node, containers, control, compliance, .. } = self;
        Local {
            name: node.id.clone(),
            containers: containers.clone(),
            control: Arc::clone(control),
            compliance: Arc::clone(compliance),
        }
    }

    fn is_called(&self, id: &str) -> bool {
        id == self.node.id || id == "self"
    }

    /// The guards of the containers, by name.
    fn container_guards(&self) -> Vec<Arc<Guard>> {
        let mut guards = self.containers.guards();
        guards.retain(|guard| !guard.workload.is_host());
        guards.sort_by_key(|guard| (guard.workload.subject.name.clone(), guard.workload.cgroup));
        guards
    }

    /// A container by its id, the start of its id, or its name.
    fn container(&self, wanted: &str) -> Result<Arc<Guard>, ApiError> {
        let mut guards = self.container_guards();
        guards.retain(|guard| {
            let id = &guard.workload.id;
            id == wanted
                || guard.workload.subject.name == wanted
                || (wanted.len() >= SHORTEST_PREFIX && id.starts_with(wanted))
        });
        // A container that has just restarted is here twice for a moment.
        guards.reverse();
        guards.dedup_by_key(|guard| guard.workload.id.clone());
        match &guards[..] {
            [one] => Ok(Arc::clone(one)),
            [] => Err(Code::NotFound.with(format!("no running container is called {wanted}"))),
            _ => Err(Code::BadRequest.with(format!(
                "{} containers are called {wanted}; use the whole id",
                guards.len()
            ))),
        }
    }

    /// Every group that exists: defined, taught, or the service of a container that was seen.
    fn group_names(&self, rulebook: &Rulebook) -> BTreeSet<String> {
        let defined = rulebook.policy.groups.iter().map(|group| group.name.as_str());
        let names = defined.chain(rulebook.learned.services()).chain([HOST_GROUP, ALL_CONTAINERS]);
        names.map(str::to_owned).chain(self.containers.services().list()).collect()
    }

    /// An automatic group that the policy does not define is empty.
    fn groups(&self, rulebook: &Rulebook) -> Vec<Group> {
        let group = |name: String| {
            rulebook
                .policy
                .group(&name)
                .map_or_else(|| Group::empty(&name, Origin::Api), |it| Group::clone(it))
        };
        self.group_names(rulebook).into_iter().map(group).collect()
    }

    fn group(&self, rulebook: &Rulebook, name: &str) -> Result<Group, ApiError> {
        match rulebook.policy.group(name) {
            Some(group) => Ok(Group::clone(group)),
            None if self.group_names(rulebook).contains(name) => {
                Ok(Group::empty(name, Origin::Api))
            }
            None => Err(Code::NotFound.with(format!("there is no group {name}"))),
        }
    }

    /// A group that the API may change.
    fn group_to_edit(&self, rulebook: &Rulebook, name: &str) -> Result<Group, ApiError> {
        editable(self.group(rulebook, name)?)
    }

    /// An empty group of a name that is valid and free.
    fn new_group(&self, rulebook: &Rulebook, name: &str) -> Result<Group, ApiError> {
        sensor_policy::check_group_name(name).map_err(|cause| Code::BadName.with(cause))?;
        if name.starts_with(FEDERATED_PREFIX) {
            return Err(Code::BadName.with(format!(
                "the group name `{name}` is reserved for a policy file, as there is no federation"
            )));
        }
        match self.group(rulebook, name) {
            Ok(_) => Err(Code::Duplicate.with(format!("there is a group {name} already"))),
            Err(_) => Ok(Group::empty(name, Origin::Api)),
        }
    }

    /// Stores the edits that `draft` makes of the rules as they are, and puts them in force.
    async fn edit(
        self: Arc<Self>,
        draft: impl Fn(&Self, &Rulebook) -> Result<Vec<Edit>, ApiError> + Send + Sync + 'static,
    ) -> Result<(), ApiError> {
        Arc::clone(&self.control).edit(move |view| draft(&self, &view.rulebook)).await
    }
}

type Shared = State<Arc<Sensor>>;
type Reply<T> = Result<Json<T>, ApiError>;
type Routes = OpenApiRouter<Arc<Sensor>>;

/// Runs slow work, which the runtime's one thread must not wait for. Only a little runs at once, so
/// that readers cannot use up the sensor's memory.
async fn off_thread<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, ApiError> + Send + 'static,
) -> Result<T, ApiError> {
    static TURNS: Semaphore = Semaphore::const_new(4);
    let turn = TURNS.acquire().await;
    let done = tokio::task::spawn_blocking(move || {
        let result = work();
        drop(turn);
        result
    })
    .await;
    done.map_err(|error| error::unreadable(error.into()))?
}

/// What a workload's watcher answers, unless it is busy or waits for a hung volume. The rules of an
/// unguarded container decide nothing, so nothing is said about them.
async fn answer_of<T>(
    guard: &Guard,
    ask: impl FnOnce(&Guard) -> oneshot::Receiver<T>,
) -> Result<T, ApiError> {
    if let (GuardState::Unguarded, Some(reason)) = guard.state_and_reason() {
        return Err(Code::Busy.with(format!("the container is unguarded: {reason}")));
    }
    let answer =
        tokio::time::timeout(server::REQUEST_TIMEOUT, ask(guard)).await.ok().and_then(Result::ok);
    answer.ok_or_else(|| {
        Code::Busy.with("the container's files cannot be looked at just now; ask again")
    })
}
