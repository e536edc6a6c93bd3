//! Writes the statuses of the policies, while this node has the Lease.

use std::{collections::HashMap, convert::Infallible, time::Duration};

use kube::{
    api::{Patch, PatchParams},
    core::Request,
};
use sensor_policy::{API_VERSION, ResourceId};
use serde::{Serialize, de::IgnoredAny};
use serde_json::{Value, json};
use tokio::time::sleep;

use super::{
    connection::TIMEOUT,
    definitions::PolicyStatus,
    failure::{BACKOFF, Failure},
    lease::Election,
    resource::Finding,
    shared::Shared,
};
use crate::reporting::health::{self, Feature};

/// The pause between two writes.
const PACE: Duration = Duration::from_millis(10);

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Applied {
    api_version: &'static str,
    kind: &'static str,
    metadata: Value,
    status: PolicyStatus,
}

/// The findings that were sent, each with the version of the object that it was for. The watch brings
/// the outcome.
type Sent = HashMap<String, (String, Finding)>;

pub async fn keep_writing(shared: &Shared, election: &Election<'_>) -> Infallible {
    let mut settled = shared.settled.subscribe();
    let mut term = election.term.subscribe();
    let mut backoff = BACKOFF;
    let mut sent = Sent::new();
    loop {
        match write_all(shared, election, &mut sent).await {
            Ok(()) => {
                health::recover(Feature::Kubernetes, "status");
                backoff.reset();
                tokio::select! {
                    _ = settled.changed() => {}
                    _ = term.changed() => {}
                }
            }
            Err(failure) => {
                let reason = format!("a policy's status is out of date: {failure}");
                health::degrade(Feature::Kubernetes, "status", reason);
                // One policy whose status is refused does not delay those of the others.
                let pause = sleep(failure.pause(&mut backoff));
                tokio::select! {
                    () = pause => {}
                    _ = settled.changed(), if !failure.is_general() => {}
                }
            }
        }
    }
}

async fn write_all(
    shared: &Shared,
    election: &Election<'_>,
    sent: &mut Sent,
) -> Result<(), Failure> {
    if !election.is_leader() {
        sent.clear();
        return Ok(());
    }
    let outdated: Vec<_> = {
        let mirror = shared.mirror.borrow();
        let outdated = mirror.policies.all().iter().filter(|(_, it)| it.shows_another_status());
        let outdated: HashMap<_, _> = outdated.map(|(id, it)| (&it.uid, id)).collect();
        sent.retain(|uid, _| outdated.contains_key(uid));
        outdated.into_values().cloned().collect()
    };
    let mut outcome = Ok(());
    for id in outdated {
        if !election.is_leader() {
            break;
        }
        match write(shared, &id, sent).await {
            Err(failure) if failure.is_general() => return Err(failure),
            Err(failure) => outcome = Err(failure),
            Ok(()) => {}
        }
    }
    outcome
}

async fn write(shared: &Shared, id: &ResourceId, sent: &mut Sent) -> Result<(), Failure> {
    let Some((uid, attempt, body)) = draft(shared, id) else { return Ok(()) };
    if sent.get(&uid) == Some(&attempt) {
        return Ok(());
    }
    let collection = match &id.namespace {
        Some(namespace) => format!("/apis/{API_VERSION}/namespaces/{namespace}/filepolicies"),
        None => format!("/apis/{API_VERSION}/clusterfilepolicies"),
    };
    let apply = async |client: kube::Client| {
        let params = PatchParams::apply("fanward").force();
        let request = Request::new(collection).patch_subresource(
            "status",
            &id.name,
            &params,
            &Patch::Apply(body),
        );
        client.request::<IgnoredAny>(request.map_err(kube::Error::BuildRequest)?).await
    };
    let outcome = shared.connection.request(TIMEOUT, apply).await;
    sleep(PACE).await;
    match outcome {
        // With 404 and 409 the object has changed, and is looked at again when the watch tells how.
        Err(failure) if !matches!(failure.code(), Some(404 | 409)) => Err(failure),
        _ => {
            sent.insert(uid, attempt);
            Ok(())
        }
    }
}

/// `None` unless the finding is about the latest that is known, and the status says something else.
fn draft(shared: &Shared, id: &ResourceId) -> Option<(String, (String, Finding), Applied)> {
    let mirror = shared.mirror.borrow();
    let resource = mirror.policies.all().get(id).filter(|it| it.shows_another_status())?;
    if !mirror.has_current_policies() || !resource.is_settled() {
        return None;
    }
    let version = &resource.resource_version;
    let body = Applied {
        api_version: API_VERSION,
        kind: id.kind(),
        metadata: json!({"name": id.name, "resourceVersion": version}),
        status: resource.status(jiff::Timestamp::now()),
    };
    Some((resource.uid.clone(), (version.clone(), resource.finding.clone()), body))
}
