//! Writes incidents as Events on their pods.

mod fold;
mod notice;

use std::{
    cell::RefCell,
    convert::Infallible,
    time::{Duration, Instant},
};

use k8s_openapi::{
    api::core::v1::{Event, EventSource, ObjectReference},
    apimachinery::pkg::apis::meta::v1::Time,
};
use kube::{
    Api,
    api::{ObjectMeta, Patch, PatchParams, PostParams},
};
use serde_json::json;
use tokio::{
    sync::{Notify, mpsc::Receiver},
    time::{sleep, timeout_at},
};

pub use self::notice::Notice;
use self::{
    fold::{Folder, Series},
    notice::Subject,
};
use super::{connection::TIMEOUT, failure::BACKOFF, shared::Shared};
use crate::reporting::{
    health::{self, Feature},
    metrics::{METRICS, Stage},
};

const COMPONENT: &str = "fanward";
/// How often old Events are forgotten while nothing happens.
const CLEAN_UP: Duration = Duration::from_secs(60);

pub async fn keep_writing(shared: &Shared, mut notices: Receiver<Notice>) -> Infallible {
    let folder = RefCell::new(Folder::new(Instant::now()));
    let added = Notify::new();
    // Notices are folded while a write waits.
    let fold = async {
        while let Some(notice) = notices.recv().await {
            let count = notice.count;
            if !folder.borrow_mut().add(notice, Instant::now(), jiff::Timestamp::now()) {
                METRICS.lose(Stage::Events, count);
            }
            added.notify_one();
        }
    };
    tokio::join!(fold, write_when_due(shared, &folder, &added)).1
}

async fn write_when_due(shared: &Shared, folder: &RefCell<Folder>, added: &Notify) -> Infallible {
    let mut backoff = BACKOFF;
    loop {
        let now = Instant::now();
        METRICS.lose(Stage::Events, folder.borrow_mut().forget_old(now));
        let next = folder.borrow().next().map(|(subject, at)| (subject.clone(), at));
        let subject = match next {
            Some((subject, at)) if at <= now => subject,
            later => {
                if later.is_none() {
                    health::recover(Feature::Kubernetes, "events");
                }
                let wake = later.map_or(now + CLEAN_UP, |(_, at)| at);
                let _ = timeout_at(wake.into(), added.notified()).await;
                continue;
            }
        };
        let Some(series) = folder.borrow_mut().take(&subject, now) else { continue };
        let event = event(&subject, &series, &shared.node_name);
        let send = async |client| write(client, &event, series.written > 0).await;
        match shared.connection.request(TIMEOUT, send).await {
            Err(failure) if !failure.lacks_namespace() => {
                health::degrade(
                    Feature::Kubernetes,
                    "events",
                    format!("an Event waits: {failure}"),
                );
                if failure.is_general() {
                    sleep(failure.pause(&mut backoff)).await;
                }
            }
            _ => {
                folder.borrow_mut().note_written(&subject, series.count, Instant::now());
                health::recover(Feature::Kubernetes, "events");
                backoff.reset();
            }
        }
    }
}

fn event(Subject { pod, reason, container, .. }: &Subject, series: &Series, node: &str) -> Event {
    let start_of_name = sensor_text::text::start(&pod.name, 200).trim_end_matches(['.', '-']);
    Event {
        metadata: ObjectMeta {
            name: Some(format!("{start_of_name}.{:016x}", series.id)),
            namespace: Some(pod.namespace.clone()),
            ..ObjectMeta::default()
        },
        involved_object: ObjectReference {
            api_version: Some("v1".to_owned()),
            kind: Some("Pod".to_owned()),
            namespace: Some(pod.namespace.clone()),
            name: Some(pod.name.clone()),
            uid: Some(pod.uid.clone()),
            field_path: Some(format!("spec.containers{{{container}}}")),
            ..ObjectReference::default()
        },
        type_: Some("Warning".to_owned()),
        reason: Some(<&str>::from(reason).to_owned()),
        message: Some(series.message.clone()),
        count: Some(series.count.try_into().unwrap_or(i32::MAX)),
        first_timestamp: Some(Time(series.first)),
        last_timestamp: Some(Time(series.last)),
        source: Some(EventSource {
            component: Some(COMPONENT.to_owned()),
            host: Some(node.to_owned()),
        }),
        reporting_component: Some(COMPONENT.to_owned()),
        reporting_instance: Some(node.to_owned()),
        ..Event::default()
    }
}

/// An Event may have been deleted since it was written, or written by a request that seemed to fail.
async fn write(client: kube::Client, event: &Event, was_written: bool) -> kube::Result<()> {
    let ObjectMeta { name, namespace, .. } = &event.metadata;
    let events = Api::<Event>::namespaced(client, namespace.as_deref().unwrap_or_default());
    let create = async || events.create(&PostParams::default(), event).await;
    let update = async || {
        let Event { count, message, last_timestamp, .. } = event;
        let patch = json!({"count": count, "message": message, "lastTimestamp": last_timestamp});
        let name = name.as_deref().unwrap_or_default();
        events.patch(name, &PatchParams::default(), &Patch::Merge(patch)).await
    };
    match if was_written { update().await } else { create().await } {
        Err(kube::Error::Api(status)) if was_written && status.code == 404 => create().await,
        Err(kube::Error::Api(status)) if !was_written && status.code == 409 => update().await,
        outcome => outcome,
    }
    .map(drop)
}
