//! The stored incidents, as pages and as a stream.

use std::{convert::Infallible, ops::ControlFlow, sync::Arc, time::Duration};

use anyhow::Result;
use axum::{
    Json,
    extract::State,
    http::HeaderMap,
    response::sse::{Event, KeepAlive, Sse},
};
use futures_util::{Stream, StreamExt as _, stream};
use sensor_store::Archive;
use serde::Serialize;
use serde_json::Value;
use tokio::sync::Semaphore;
use utoipa::ToSchema;

use super::{
    Reply, Shared,
    error::{ApiError, Code, invalid, unreadable},
    listing::{Listing, Paging},
    log_query::LogQuery,
    off_thread,
};
use crate::reporting::incident::Incident;

const MAX_PAGE: usize = 4096;
const MAX_STREAMS: usize = 32;
/// A stream looks this often for what another sensor has stored, as during an upgrade.
const POLL_INTERVAL: Duration = Duration::from_secs(15);

static STREAMS: Semaphore = Semaphore::const_new(MAX_STREAMS);

#[derive(Serialize, ToSchema)]
pub struct Incidents {
    incidents: Vec<Incident>,
    /// Present if the sensor has cut the list at 4,096, although more were asked for.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    truncated: bool,
}

fn page(archive: &Archive, listing: &Listing) -> Result<Vec<Incident>> {
    let stored = archive.connect()?;
    let mut selection = listing.selection();
    stored.newest_first(|seq, body| {
        let value = selection.looks_inside().then(|| serde_json::from_str(body).ok());
        selection.offer(seq, &value.flatten().unwrap_or_default());
        if selection.is_complete() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    })?;
    let mut incidents = Vec::new();
    for seq in selection.page() {
        // It may have been deleted meanwhile.
        if let Some((_, body)) = stored.after(seq - 1, 1)?.pop().filter(|(found, _)| *found == seq)
        {
            incidents.push(serde_json::from_str(&body)?);
        }
    }
    Ok(incidents)
}

fn bounded_page(archive: &Archive, mut listing: Listing) -> Result<Incidents> {
    // One more than a page shows whether the page is all.
    listing.limit = Some(listing.limit.unwrap_or(usize::MAX).min(MAX_PAGE + 1));
    let mut incidents = page(archive, &listing)?;
    let truncated = incidents.len() > MAX_PAGE;
    incidents.truncate(MAX_PAGE);
    Ok(Incidents { incidents, truncated })
}

/// The stored incidents, newest first, up to 4,096 at a time
#[utoipa::path(get, path = "/v1/log/incident", params(Paging), responses((status = OK, body = Incidents)))]
pub async fn list(State(sensor): Shared, LogQuery(listing): LogQuery) -> Reply<Incidents> {
    listing.check::<Incident>()?;
    let read = move || bounded_page(&sensor.reporter.log.archive, listing).map_err(unreadable);
    Ok(Json(off_thread(read).await?))
}

/// The same as /v1/log/incident: there are no network threats or violations here
#[utoipa::path(get, path = "/v1/log/security", params(Paging), responses((status = OK, body = Incidents)))]
pub async fn security(sensor: Shared, query: LogQuery) -> Reply<Incidents> {
    list(sensor, query).await
}

/// Incidents as server-sent events, oldest first, each with its `seq` as its id
#[utoipa::path(
    get,
    path = "/v1/log/incident/stream",
    params(
        ("after" = Option<u64>, Query, description = "Begin after this `seq`, and not with the next incident"),
        ("Last-Event-ID" = Option<u64>, Header, description = "The same, and it goes before `after`"),
    ),
    responses((status = OK, body = String, content_type = "text/event-stream")),
)]
pub async fn follow(
    State(sensor): Shared,
    headers: HeaderMap,
    LogQuery(listing): LogQuery,
) -> Result<Sse<impl Stream<Item = Result<Event, Infallible>>>, ApiError> {
    listing.check::<Incident>()?;
    let place = STREAMS
        .try_acquire()
        .map_err(|_| Code::Busy.with(format!("{MAX_STREAMS} streams are open already")))?;
    let log = Arc::clone(&sensor.reporter.log);
    let newest = log.newest.subscribe();
    let resumed = headers.get("last-event-id").map(|id| id.to_str().unwrap_or_default());
    let after = match resumed.or(listing.get("after")) {
        Some(text) => text
            .trim()
            .parse()
            .map_err(|_| invalid(format!("`{}` is not a `seq`", text.escape_debug())))?,
        None => *newest.borrow(),
    };
    // A number beyond ours comes from a store that is gone, and would hide all that is to come.
    let after = after.min(*newest.borrow());

    // It ends if the store cannot be read, and the client then resumes.
    let batches = stream::unfold((after, newest, place), move |(after, mut newest, place)| {
        let archive = log.archive.clone();
        async move {
            let _ = tokio::time::timeout(POLL_INTERVAL, newest.wait_for(|newest| *newest > after))
                .await;
            let stored = *newest.borrow();
            let read = move || {
                archive.connect().and_then(|stored| stored.after(after, 128)).map_err(unreadable)
            };
            let rows = off_thread(read).await.ok()?;
            let after = rows.last().map_or(after.max(stored), |(seq, _)| *seq);
            Some((stream::iter(rows), (after, newest, place)))
        }
    });
    let events = batches.flatten().filter_map(move |(seq, body)| {
        let wanted = listing.admits(&serde_json::from_str::<Value>(&body).unwrap_or_default());
        std::future::ready(wanted.then(|| Ok(Event::default().id(seq.to_string()).data(body))))
    });
    // An id at once, so that a client which loses the stream before any incident misses none.
    let opening = stream::iter([Ok(Event::default().id(after.to_string()))]);
    Ok(Sse::new(opening.chain(events)).keep_alive(KeepAlive::new()))
}

#[cfg(test)]
mod tests {
    use sensor_store::Row;
    use sensor_text::text::json_line;

    use super::*;

    #[test]
    fn stored_incidents_are_filtered_sorted_and_paged() {
        let directory = tempfile::tempdir().unwrap();
        let archive = Archive::open(&directory.path().join("db")).unwrap();
        let rows = [(1, "deny"), (2, "violate"), (3, "deny")].map(|(seq, action)| {
            let incident = Incident { seq, action: action.to_owned(), ..Incident::default() };
            Row { seq, at: 0, workload: String::new(), body: json_line(&incident) }
        });
        archive.connect().unwrap().append().unwrap().commit(&rows).unwrap();
        for (query, expected) in [
            ("", &[3, 2, 1][..]),
            ("f_action=deny", &[3, 1]),
            ("f_seq=lt,3&limit=1", &[2]),
            ("s_seq=asc&start=1", &[2, 3]),
            ("start=-1", &[1]),
        ] {
            let incidents = page(&archive, &Listing::parse(query).unwrap()).unwrap();
            assert_eq!(Vec::from_iter(incidents.iter().map(|it| it.seq)), expected, "{query}");
        }

        let more = Vec::from_iter((4..=4097).map(|seq| Row { seq, ..rows[0].clone() }));
        archive.connect().unwrap().append().unwrap().commit(&more).unwrap();
        for (query, truncated) in
            [("", true), ("limit=5000", true), ("limit=4096", false), ("start=1", false)]
        {
            let reply = bounded_page(&archive, Listing::parse(query).unwrap()).unwrap();
            assert_eq!((reply.incidents.len(), reply.truncated), (4096, truncated), "{query}");
        }
    }
}
