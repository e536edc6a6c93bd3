//! NeuVector's routes for the images of a registry's last scan.

use std::sync::Arc;

use axum::{Json, extract::State, response::Response};
use sensor_compliance::{Item, Level, Outcome, Report, ScanEntry};
use serde::Serialize;
use serde_json::{Value, json};
use utoipa::ToSchema;

use super::{
    registries::settings_of,
    shown::{Wanted, show},
};
use crate::serving::api::{
    Reply, Sensor, Shared,
    error::{ApiError, Code, unreadable},
    extract::{Params, Segment},
    listing::{Listing, Paging},
    off_thread,
};

/// The registry's host, and the entries of its last scan.
fn entries(sensor: &Sensor, name: &str) -> Result<(String, Vec<ScanEntry>), ApiError> {
    let host = settings_of(sensor, name)?.host().to_owned();
    let last = sensor.compliance.registries.stored.last_scan(name).map_err(unreadable)?;
    Ok((host, last.unwrap_or_default().entries))
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "lowercase")]
enum ImageStatus {
    Finished,
    Failed,
    Unsupported,
}

#[derive(Serialize, ToSchema)]
struct ScannedImage {
    repository: String,
    tag: String,
    platform: Option<String>,
    image_id: String,
    digest: String,
    status: ImageStatus,
    result: String,
    // Only an image that was checked has the rest.
    #[serde(skip_serializing_if = "Option::is_none")]
    run_as_root: Option<bool>,
    #[serde(skip_serializing_if = "Option::is_none")]
    findings: Option<usize>,
    #[serde(skip_serializing_if = "Option::is_none")]
    scanned_timestamp: Option<i64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    scanned_at: Option<String>,
}

fn image(entry: &ScanEntry, report: &Report) -> ScannedImage {
    let error = report.items.iter().find(|item| item.level == Level::Error);
    let (status, result) = match (&entry.outcome, error) {
        (Outcome::Skipped(why), _) => (ImageStatus::Unsupported, why.clone()),
        (_, Some(item)) => (ImageStatus::Failed, item.message.join("; ")),
        (_, None) => (ImageStatus::Finished, "succeeded".to_owned()),
    };
    let ScanEntry { repository, tag, platform, image_id, digest, outcome } = entry.clone();
    let checked = (outcome == Outcome::Checked).then_some(report);
    let is_root = |item: &Item| item.test_number == "I.4.1" && item.level != Level::Pass;
    ScannedImage {
        repository,
        tag,
        platform,
        image_id,
        digest,
        status,
        result,
        run_as_root: checked.map(|report| report.items.iter().any(is_root)),
        findings: checked.map(|report| report.count(Level::Warn)),
        scanned_timestamp: checked.map(|report| report.run_timestamp),
        scanned_at: checked.map(|report| report.run_at.clone()),
    }
}

/// The images of a registry's last scan
#[utoipa::path(get, path = "/v1/scan/registry/{name}/images", params(Paging), responses((status = OK, body = Object)))]
pub async fn list(State(sensor): Shared, Segment(name): Segment, listing: Listing) -> Reply<Value> {
    off_thread(move || {
        let (host, entries) = entries(&sensor, &name)?;
        let profile = sensor.compliance.settings.profile().map_err(unreadable)?;
        let describe = |entry| {
            let report =
                profile.apply(sensor.compliance.registries.stored.report(entry, &host)?, &[])?;
            anyhow::Ok(image(entry, &report))
        };
        let images = entries.iter().map(describe).collect::<Result<Vec<_>, _>>();
        Ok(Json(json!({"images": listing.select(images.map_err(unreadable)?)?})))
    })
    .await
}

/// Its `secrets` and `setid_perms` repeat the findings of the two scans.
fn as_neuvector(report: Report) -> Value {
    let findings = |check: &str, kind: fn(&str) -> Option<&str>| {
        let found =
            report.items.iter().filter(|it| it.test_number == check && it.level == Level::Warn);
        let finding = |item: &Item| {
            json!({
                "type": kind(&item.message.concat()), "evidence": item.evidence, "path": item.location,
                "suggestion": item.remediation,
            })
        };
        Vec::from_iter(found.map(finding))
    };
    let secrets = findings("I.4.10", |message| message.split(" in ").next());
    let setid = findings("I.4.8", |message| message.rsplit(" is ").next());
    json!({"report": {
        "summary": report.summary, "secrets": secrets, "setid_perms": setid,
        "checks": report.items,
    }})
}

/// An image's report, by its id or its digest
#[utoipa::path(get, path = "/v1/scan/registry/{name}/image/{id}", params(Wanted), responses((status = OK, content(
    (Object = "application/json"), (String = "text/html"), (String = "text/csv"), (String = "text/plain"),
    (String = "application/xml"), (Object = "application/sarif+json")
))))]
pub async fn report(
    State(sensor): Shared,
    Segment((name, id)): Segment<(String, String)>,
    Params(wanted): Params<Wanted>,
) -> Result<Response, ApiError> {
    let own = Arc::clone(&sensor);
    let (title, report) = off_thread(move || {
        let (host, entries) = entries(&own, &name)?;
        let entry = entries.iter().find(|it| it.image_id == id || it.digest == id);
        let entry = entry.ok_or_else(|| {
            Code::NotFound.with(format!("the last scan of {name} has no image {id}"))
        })?;
        let report = own.compliance.registries.stored.report(entry, &host).map_err(unreadable)?;
        Ok((entry.name(&host), report))
    })
    .await?;
    show(sensor, report, wanted, title, as_neuvector).await
}
