//! A cgroup that may be a container's, on its way from being noticed to being armed.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use tokio::task::AbortHandle;

use super::Announcement;
use crate::{
    kernel::cgroupfs::Cgroup,
    watch::Guard,
    workload::{Claim, Description, engine::Answer},
};

/// How long after its cgroup a container is usually built.
const BUILD: Duration = Duration::from_secs(1);
const FIRST_RETRY: Duration = Duration::from_millis(100);
const LONGEST_RETRY: Duration = Duration::from_secs(5);

pub enum Identity {
    Unasked,
    /// An engine that might know it did not answer.
    Failed(String),
    /// No engine knew it. That is final only if it was ready to run when they were asked.
    Foreign {
        confirmed: bool,
    },
    NotAWorkload,
    Known(Box<Description>),
}

pub enum Progress {
    /// No keeper works on it. An unguarded container has a guard all the same, to be listed by.
    Idle,
    Arming {
        before_start: bool,
    },
    Armed,
}

pub struct Candidate {
    pub cgroup: Cgroup,
    pub claim: Claim,
    pub identity: Identity,
    /// A question is out, and whether the container was ready when it was put.
    pub asking: Option<bool>,
    pub ask_at: Option<Instant>,
    retry: Duration,
    noticed: Instant,
    /// When it was first seen ready to run. The time to arm it counts from here.
    pub ready_since: Option<Instant>,
    pub announced: Option<Announcement>,
    pub progress: Progress,
    /// Arming took too long or failed, and nobody waits for it any more.
    pub given_up: bool,
    pub guard: Option<Arc<Guard>>,
    pub follower: Option<AbortHandle>,
}

impl Candidate {
    pub fn new(cgroup: Cgroup, claim: Claim) -> Self {
        Self {
            cgroup,
            claim,
            identity: Identity::Unasked,
            asking: None,
            ask_at: Some(Instant::now()),
            retry: FIRST_RETRY,
            noticed: Instant::now(),
            ready_since: None,
            announced: None,
            progress: Progress::Idle,
            given_up: false,
            guard: None,
            follower: None,
        }
    }

    /// Whether there is nothing more to do for it.
    pub fn is_done(&self) -> bool {
        matches!(self.progress, Progress::Armed)
            || matches!(
                self.identity,
                Identity::NotAWorkload | Identity::Foreign { confirmed: true }
            )
    }

    /// Whether its runtime is likely to be building it just now.
    pub fn is_being_built(&self) -> bool {
        matches!((&self.identity, &self.progress), (Identity::Known(_), Progress::Idle))
            && self.noticed.elapsed() < BUILD
    }

    /// Whether a held start should wait for it.
    pub fn is_awaited(&self) -> bool {
        self.ready_since.is_some() && !self.is_done() && !self.given_up
    }

    pub fn is_stranger(&self) -> bool {
        self.claim.has_id() && matches!(self.identity, Identity::Foreign { confirmed: true })
    }

    pub fn answered(&mut self, answer: anyhow::Result<Answer>) {
        let confirmed = self.asking.take().unwrap_or(false);
        let announced =
            self.announced.as_ref().map(|container| Box::new(container.description.clone()));
        self.identity = match (answer, announced) {
            (Ok(Answer::Workload(description)), _) => Identity::Known(Box::new(description)),
            (Ok(Answer::NotAWorkload), _) => Identity::NotAWorkload,
            (Ok(Answer::Unknown), Some(description)) if confirmed => Identity::Known(description),
            (Ok(Answer::Unknown), _) => Identity::Foreign { confirmed },
            (Err(error), _) => {
                self.ask_at = Some(Instant::now() + self.retry);
                self.retry = LONGEST_RETRY.min(2 * self.retry);
                Identity::Failed(format!("{error:#}"))
            }
        };
    }

    /// Whether it is time to ask the engines about it.
    pub fn is_to_be_asked(&self, now: Instant) -> bool {
        let doubted = self.ready_since.is_some()
            && matches!(self.identity, Identity::Foreign { confirmed: false });
        self.asking.is_none() && (doubted || self.ask_at.is_some_and(|at| at <= now))
    }
}
