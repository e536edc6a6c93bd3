//! Adds what this node has learned to the cluster's `LearnedProfile`s.

use std::{convert::Infallible, time::Duration};

use kube::{Api, api::PostParams};
use sensor_backoff::Backoff;
use sensor_policy::{Approval, LearnedEntry, resource_name, split_service};
use tokio::{sync::mpsc::UnboundedReceiver, time::timeout};

use super::{
    connection::TIMEOUT,
    definitions::{LearnedProfile, ProfileSpec},
    failure::{BACKOFF, Failure},
    mirror::Part,
    profiles,
    shared::Shared,
};
use crate::{
    enforcement::learning::outbox::{Destination, ForCluster, NotWritten, Revision},
    reporting::health::Feature,
    sources::control::log_learned,
};

/// How often a revision is tried while other nodes write the same profile.
const MAX_TRIES: usize = 5;
/// How often profiles are written while their watch is down.
const UNSEEN: Duration = Duration::from_secs(30);

/// What is learned applies on this node at once, and is saved until the cluster has it.
pub async fn collect(shared: &Shared, mut messages: UnboundedReceiver<ForCluster>) -> Infallible {
    while let Some(message) = messages.recv().await {
        match message {
            ForCluster::Entry(entry) => shared.change(|mirror| {
                if mirror.profiles.learn(&entry) {
                    log_learned(&entry);
                    mirror.changed.insert(Part::Profiles);
                }
            }),
            ForCluster::Revision(entry, revision, reply) => {
                let revised = revise(shared, &entry, revision).await;
                let _ = reply.send(revised.map_err(|failure| failure.to_string()));
            }
        }
    }
    std::future::pending().await
}

/// A person waits for the answer, so a failure is not made up for later.
async fn revise(shared: &Shared, entry: &LearnedEntry, revision: Revision) -> Result<(), Failure> {
    let service = &entry.topic.service_group;
    let change = |profile: &mut ProfileSpec| match revision {
        Revision::Approve => profiles::add(profile, &entry.in_state(Approval::Approved)),
        Revision::Forget => profiles::remove(profile, entry),
    };
    let mut tries = 1..MAX_TRIES;
    loop {
        let request = async |client| update(client, service, change).await;
        match shared.connection.request(TIMEOUT, request).await {
            Err(failure) if failure.code() == Some(409) && tries.next().is_some() => {}
            Err(failure) => return Err(failure),
            Ok(()) => break,
        }
    }
    if revision == Revision::Forget {
        shared.change(|mirror| {
            mirror.profiles.keep_waiting(service, |it| it.id() != entry.id());
            mirror.changed.insert(Part::Profiles);
        });
    }
    Ok(())
}

/// The cluster's profiles, as the outbox sees them. The mirror has the entries that wait.
pub struct ToCluster<'a>(pub &'a Shared);

impl Destination for ToCluster<'_> {
    const FEATURE: Feature = Feature::Kubernetes;
    const BACKOFF: Backoff = BACKOFF;

    fn has_entries(&self) -> bool {
        !self.0.mirror.borrow().profiles.waiting().is_empty()
    }

    async fn collect(&mut self) -> bool {
        let _ = self.0.news.subscribe().wait_for(|()| self.has_entries()).await;
        true
    }

    async fn write(&mut self) -> Result<(), NotWritten> {
        let shared = self.0;
        let services = Vec::from_iter(shared.mirror.borrow().profiles.waiting().keys().cloned());
        let mut failed = None;
        for service in services {
            // 409: another node was quicker, and what it has left is written in the next round.
            let failure = write(shared, &service).await.err().filter(|it| it.code() != Some(409));
            if let Some(failure) = failure
                && failed.insert(failure).is_general()
            {
                break;
            }
        }
        if let Some(failure) = failed {
            return Err(NotWritten {
                reason: format!("what was learned holds only on this node so far: {failure}"),
                asked_pause: failure.asked_pause(),
            });
        }
        // Until the watch is back, what was written only seems to be missing.
        let can_tell = |_: &()| shared.mirror.borrow().has_current_rules();
        let _ = timeout(UNSEEN, shared.news.subscribe().wait_for(can_tell)).await.map(drop);
        Ok(())
    }
}

/// Entries go on waiting until the watch shows them, or it is clear that it never will.
async fn write(shared: &Shared, service: &str) -> Result<(), Failure> {
    let Some(new) = shared.mirror.borrow().profiles.waiting().get(service).cloned() else {
        return Ok(());
    };
    let give_up = |keep: &dyn Fn(&LearnedEntry) -> bool| {
        shared.change(|mirror| {
            mirror.profiles.keep_waiting(service, keep);
            mirror.changed.insert(Part::Profiles);
        })
    };
    let merge =
        async |client| update(client, service, |profile| profiles::merge(profile, &new)).await;
    match shared.connection.request(TIMEOUT, merge).await {
        Ok(left_out) if !left_out.is_empty() => {
            tracing::warn!(group = service, "not learned: the service's LearnedProfile is full");
            shared.mirror.borrow_mut().profiles.full.insert(service.to_owned());
            give_up(&|entry| !left_out.contains(entry));
        }
        Ok(_) => {}
        Err(failure) if failure.lacks_namespace() => give_up(&|_| false),
        Err(failure) => return Err(failure),
    }
    Ok(())
}

/// The namespace and the name of a service's profile.
fn place_of(service: &str) -> (&str, String) {
    let (own_part, namespace) = split_service(service).unwrap_or((service, ""));
    (namespace, resource_name(own_part))
}

fn invalid(cause: &str) -> kube::Error {
    kube::Error::Api(kube::core::Status::failure(cause, "Invalid").with_code(422).boxed())
}

/// Writes a service's profile, if `change` changes it.
async fn update<T>(
    client: kube::Client,
    service: &str,
    change: impl FnOnce(&mut ProfileSpec) -> T,
) -> kube::Result<T> {
    let (namespace, name) = place_of(service);
    let api = Api::<LearnedProfile>::namespaced(client, namespace);
    let found = api.get_opt(&name).await?;
    let exists = found.is_some();
    let empty = ProfileSpec { service: service.to_owned(), rules: Vec::new() };
    let mut profile = found.unwrap_or_else(|| LearnedProfile::new(&name, empty));
    if profile.spec.service != service {
        return Err(invalid(&format!(
            "LearnedProfile {namespace}/{name} is not that of {service}"
        )));
    }
    let before = profile.spec.clone();
    let outcome = change(&mut profile.spec);
    let written = match exists {
        _ if profile.spec == before => return Ok(outcome),
        true => api.replace(&name, &PostParams::default(), &profile).await?,
        false => api.create(&PostParams::default(), &profile).await?,
    };
    if written.spec != profile.spec {
        return Err(invalid(
            "the API server has dropped a part of the LearnedProfile; `fanward crds | kubectl apply -f -` installs today's definitions",
        ));
    }
    Ok(outcome)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_service_from_a_damaged_copy_has_no_namespace() {
        assert_eq!(place_of("nv.web.v2.shop"), ("shop", "web.v2".to_owned()));
        for service in ["", "nv.", "nv.é"] {
            assert_eq!(place_of(service).0, "");
        }
    }
}
