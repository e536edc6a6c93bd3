//! HTTP over an engine's socket.

use std::{path::Path, time::Duration};

use anyhow::{Result, anyhow, ensure};
use bytes::Bytes;
use http_body_util::{BodyExt as _, Empty, Limited};
use hyper::{Request, Response, client::conn::http1};
use hyper_util::rt::TokioIo;
use serde::de::DeserializeOwned;
use tokio::net::UnixStream;

const MAX_REPLY: usize = 16 << 20;

/// The connection is closed when this is dropped.
pub type Sender = http1::SendRequest<Empty<Bytes>>;

pub async fn within<T>(limit: Duration, question: impl Future<Output = Result<T>>) -> Result<T> {
    let late = |_| anyhow!("no answer within {} s", limit.as_secs());
    tokio::time::timeout(limit, question).await.map_err(late)?
}

pub async fn connect(socket: &Path) -> Result<Sender> {
    begin(UnixStream::connect(socket).await?).await
}

pub async fn begin(stream: UnixStream) -> Result<Sender> {
    let (sender, connection) = http1::handshake(TokioIo::new(stream)).await?;
    tokio::spawn(connection);
    Ok(sender)
}

/// Paths carry no version, so that each engine answers in its own.
pub async fn exchange(sender: &mut Sender, path: &str) -> Result<Response<Bytes>> {
    let request = Request::get(path).header("host", "engine").body(Empty::new())?;
    sender.ready().await?;
    let (head, body) = sender.send_request(request).await?.into_parts();
    let body = Limited::new(body, MAX_REPLY).collect().await.map_err(|error| anyhow!(error))?;
    Ok(Response::from_parts(head, body.to_bytes()))
}

pub fn successful(reply: Response<Bytes>, path: &str) -> Result<Response<Bytes>> {
    ensure!(reply.status().is_success(), "GET {path} gave {}", reply.status());
    Ok(reply)
}

/// The one request of a connection.
pub async fn ask(mut sender: Sender, path: &str) -> Result<Response<Bytes>> {
    successful(exchange(&mut sender, path).await?, path)
}

/// Over a connection of its own.
pub async fn get(socket: &Path, path: &str) -> Result<Response<Bytes>> {
    ask(connect(socket).await?, path).await
}

pub async fn get_json<T: DeserializeOwned>(socket: &Path, path: &str) -> Result<T> {
    Ok(serde_json::from_slice(get(socket, path).await?.body())?)
}
