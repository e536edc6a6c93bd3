//! Adds what this node has learned to the cluster's `LearnedProfile`s.

use std::{convert::Infallible, time::Duration};

use kube::{Api, api::PostParams};
use sensor_backoff::Backoff;
use sensor_policy::{LearnedEntry, resource_name, split_service};
use tokio::{sync::mpsc::UnboundedReceiver, time::timeout};

use super::{
    connection::TIMEOUT,
    definitions::{LearnedProfile, ProfileSpec},
    failure::{BACKOFF, Failure},
    mirror::Part,
    profiles::{self, Merged},
    shared::Shared,
};
use crate::{
    enforcement::learning::outbox::{Destination, NotWritten},
    reporting::health::Feature,
};

/// How often profiles are written while their watch is down.
const UNSEEN: Duration = Duration::from_secs(30);

/// What is learned applies on this node at once, and is saved until the cluster has it.
pub async fn collect(shared: &Shared, mut entries: UnboundedReceiver<LearnedEntry>) -> Infallible {
    while let Some(entry) = entries.recv().await {
        shared.change(|mirror| {
            if mirror.profiles.learn(&entry) {
                let LearnedEntry { topic, caller } = &entry;
                let group = &topic.service_group;
                let application = caller.to_string();
                tracing::info!(group, filter = topic.filter, application, "learned an application");
                mirror.changed.insert(Part::Profiles);
            }
        });
    }
    std::future::pending().await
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
    match shared.connection.request(TIMEOUT, async |client| merge(client, &new).await).await {
        Ok(Merged { left_out, .. }) if !left_out.is_empty() => {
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

async fn merge(client: kube::Client, new: &ProfileSpec) -> kube::Result<Merged> {
    let (namespace, name) = place_of(&new.service);
    let api = Api::<LearnedProfile>::namespaced(client, namespace);
    let found = api.get_opt(&name).await?;
    let exists = found.is_some();
    let empty = ProfileSpec { service: new.service.clone(), rules: Vec::new() };
    let mut profile = found.unwrap_or_else(|| LearnedProfile::new(&name, empty));
    if profile.spec.service != new.service {
        let cause = format!("LearnedProfile {namespace}/{name} is not that of {}", new.service);
        return Err(kube::Error::Api(
            kube::core::Status::failure(&cause, "Invalid").with_code(422).boxed(),
        ));
    }
    let merged = profiles::merge(&mut profile.spec, new);
    match (merged.has_grown, exists) {
        (true, true) => drop(api.replace(&name, &PostParams::default(), &profile).await?),
        (true, false) => drop(api.create(&PostParams::default(), &profile).await?),
        (false, _) => {}
    }
    Ok(merged)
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
