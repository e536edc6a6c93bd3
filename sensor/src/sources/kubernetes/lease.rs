//! Chooses the one sensor that writes statuses, with a Lease.
//!
//! The others watch the Lease and send no request while it is renewed. Its renewals also show them
//! that the API server is there.

use std::{
    convert::Infallible,
    time::{Duration, Instant},
};

use k8s_openapi::{
    api::coordination::v1::{Lease, LeaseSpec},
    apimachinery::pkg::apis::meta::v1::MicroTime,
};
use kube::{Api, Resource as _, api::PostParams};
use sensor_backoff::jitter;
use tokio::{
    sync::watch,
    time::{sleep, sleep_until},
};

use super::{
    failure::{BACKOFF, Failure},
    shared::Shared,
    term::{DURATION, RENEWAL, Term},
    watch::{News, Watch},
};
use crate::reporting::health::{self, Feature};

const NAME: &str = "fanward";
/// Nodes try for a free Lease at different times within this, so most see it taken before they ask.
const SPREAD: Duration = Duration::from_secs(1);

pub struct Election<'a> {
    shared: &'a Shared,
    pub term: watch::Sender<Term>,
}

impl<'a> Election<'a> {
    pub fn new(shared: &'a Shared) -> Self {
        let term = Term::new(shared.node_name.clone(), Instant::now());
        Self { shared, term: watch::Sender::new(term) }
    }

    pub fn is_leader(&self) -> bool {
        self.term.borrow().is_leader(Instant::now())
    }

    fn note(&self, version: String, spec: Option<&LeaseSpec>) {
        let holder = spec.and_then(|spec| spec.holder_identity.clone()).unwrap_or_default();
        self.term.send_if_modified(|term| term.note_seen(version, holder, Instant::now()));
    }

    pub async fn watch(&self) -> Infallible {
        let connection = &self.shared.connection;
        let namespace = loop {
            match connection
                .request(RENEWAL, async |it| Ok(it.default_namespace().to_owned()))
                .await
            {
                Ok(namespace) => break namespace,
                Err(_) => sleep(RENEWAL).await,
            }
        };
        let watch = Watch {
            path: Lease::url_path(&(), Some(&namespace)),
            field_selector: Some(format!("metadata.name={NAME}")),
            only_labels: false,
        };
        let tell = |news: News<'_>| match news {
            News::Put(lease) => {
                health::recover(Feature::Kubernetes, "leases");
                let spec = serde_json::from_str(lease.spec_text()).ok();
                self.note(lease.metadata.resource_version, spec.as_ref());
            }
            News::Deleted(lease) => self.note(lease.metadata.resource_version, None),
            News::Current => health::recover(Feature::Kubernetes, "leases"),
            // Without the watch, the Lease is read whenever it seems to have run out.
            News::Listed(_) | News::Failed(_) => {}
        };
        watch.follow(connection, tell).await
    }

    /// A node whose own policies are stale must not speak for the others.
    fn is_fit(&self) -> bool {
        self.shared.mirror.borrow().has_current_policies()
    }

    pub async fn take_part(&self) -> Infallible {
        let mut term = self.term.subscribe();
        let mut backoff = BACKOFF;
        loop {
            let due = term.borrow_and_update().due(jitter(SPREAD), Instant::now());
            tokio::select! {
                () = sleep_until(due.into()) => {}
                _ = term.changed() => continue,
            }
            let mut news = self.shared.news.subscribe();
            let was_fit = self.is_fit();
            let pause = match self.take_or_renew().await {
                // Another node was quicker.
                Err(failure) if failure.code() == Some(409) => SPREAD,
                Err(failure) => {
                    if matches!(failure, Failure::Silent) && was_fit {
                        self.shared.connection.silence.notify_waiters();
                    }
                    let reason =
                        format!("this node cannot take a turn at writing statuses: {failure}");
                    health::degrade(Feature::Kubernetes, "leases", reason);
                    failure.pause(&mut backoff)
                }
                Ok(()) => {
                    health::recover(Feature::Kubernetes, "leases");
                    backoff.reset();
                    if was_fit { SPREAD / 10 } else { RENEWAL }
                }
            };
            tokio::select! {
                () = sleep(pause) => {}
                _ = news.wait_for(|()| self.is_fit() && !was_fit) => {}
            }
        }
    }

    async fn take_or_renew(&self) -> Result<(), Failure> {
        let began = Instant::now();
        let found = self.read().await?;
        let exists = found.is_some();
        let mut lease = found.unwrap_or_default();
        self.note(lease.metadata.resource_version.clone().unwrap_or_default(), lease.spec.as_ref());
        if !self.is_fit() || !self.term.borrow().may_take(Instant::now()) {
            return Ok(());
        }
        let now = Some(MicroTime(jiff::Timestamp::now()));
        let spec = lease.spec.get_or_insert_default();
        if !self.term.borrow().is_holder() {
            spec.holder_identity = Some(self.shared.node_name.clone());
            spec.acquire_time.clone_from(&now);
            spec.lease_transitions =
                Some(spec.lease_transitions.map_or(0, |it| it.saturating_add(1)));
        }
        spec.renew_time = now;
        spec.lease_duration_seconds = Some(DURATION.as_secs() as i32);
        lease.metadata.name = Some(NAME.to_owned());
        let written = self.write(&lease, exists).await?;
        if !self.is_leader() {
            tracing::info!("this node now writes the statuses of the cluster's policies");
        }
        self.term.send_modify(|term| term.note_taken(began));
        self.note(written.metadata.resource_version.unwrap_or_default(), written.spec.as_ref());
        Ok(())
    }

    /// Lets another node take over at once.
    pub async fn resign(&self) -> Result<(), Failure> {
        if self.term.send_if_modified(Term::resign)
            && let Some(mut lease) = self.read().await?
            && let Some(spec) = &mut lease.spec
            && spec.holder_identity.take().as_ref() == Some(&self.shared.node_name)
        {
            self.write(&lease, true).await?;
        }
        Ok(())
    }

    async fn read(&self) -> Result<Option<Lease>, Failure> {
        let read = async |client| Api::<Lease>::default_namespaced(client).get_opt(NAME).await;
        self.shared.connection.request(RENEWAL, read).await
    }

    /// It fails with 409 if somebody else has written since the Lease was read.
    async fn write(&self, lease: &Lease, exists: bool) -> Result<Lease, Failure> {
        let write = async |client| {
            let leases = Api::<Lease>::default_namespaced(client);
            if exists {
                leases.replace(NAME, &PostParams::default(), lease).await
            } else {
                leases.create(&PostParams::default(), lease).await
            }
        };
        self.shared.connection.request(RENEWAL, write).await
    }
}
