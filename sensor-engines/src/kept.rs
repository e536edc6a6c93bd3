//! The one connection over which a Docker is asked the questions that keep coming.
//!
//! A connection that Docker has not accepted when it stops stays in systemd's socket, and systemd then
//! starts Docker again. No check can rule that out, as Docker may stop just after the check. A request
//! over an accepted connection starts nothing, and Docker closes its socket before its connections.

use std::{
    io,
    os::unix::net::UnixStream,
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use anyhow::{Result, ensure};
use parking_lot::Mutex;
use rustix::net::{AddressFamily, SocketAddrUnix, SocketFlags, SocketType};
use sensor_kernel::activation::Activation;
use serde::de::DeserializeOwned;
use tokio::task::spawn_blocking;

use crate::{
    answer::Dormant,
    http::{self, Sender},
};

#[derive(Clone)]
pub struct KeptConnection {
    socket: PathBuf,
    activation: Arc<Mutex<Activation>>,
    /// It is locked while a request is out.
    sender: Arc<tokio::sync::Mutex<Option<Sender>>>,
    /// How long a request may occupy the connection.
    timeout: Duration,
}

/// It fails rather than waits if a hung engine's socket is full.
fn connect_at_once(path: &Path) -> io::Result<UnixStream> {
    let flags = SocketFlags::NONBLOCK | SocketFlags::CLOEXEC;
    let socket = rustix::net::socket_with(AddressFamily::UNIX, SocketType::STREAM, flags, None)?;
    rustix::net::connect(&socket, &SocketAddrUnix::new(path)?)?;
    Ok(socket.into())
}

impl KeptConnection {
    pub fn new(socket: PathBuf, timeout: Duration) -> Self {
        Self { socket, activation: Arc::default(), sender: Arc::default(), timeout }
    }

    /// Whether a new connection would start the engine.
    pub async fn is_dormant(&self) -> bool {
        let activation = Arc::clone(&self.activation);
        let socket = self.socket.clone();
        spawn_blocking(move || activation.lock().is_dormant(&socket)).await.unwrap_or(false)
    }

    /// A new connection, unless that would start the engine. One thread checks and connects: a busy
    /// runtime can take so long to come back to a task that the engine has stopped by then.
    pub async fn connect(&self) -> Result<Sender> {
        let own = self.clone();
        let connect = move || {
            ensure!(!own.activation.lock().is_dormant(&own.socket), Dormant);
            Ok(connect_at_once(&own.socket)?)
        };
        http::begin(tokio::net::UnixStream::from_std(spawn_blocking(connect).await??)?).await
    }

    /// Connects, unless it is connected.
    pub async fn open(&self) -> Result<()> {
        if let Ok(mut sender) = self.sender.try_lock()
            && sender.as_ref().is_none_or(Sender::is_closed)
        {
            *sender = Some(self.connect().await?);
        }
        Ok(())
    }

    /// Over a new connection, for a rare call that may take long.
    pub async fn get_json_apart<T: DeserializeOwned>(&self, path: &str) -> Result<T> {
        Ok(serde_json::from_slice(http::ask(self.connect().await?, path).await?.body())?)
    }

    /// The requests take turns, so this is only for calls that wait for no lock of Docker's.
    pub async fn get_json<T: DeserializeOwned>(&self, path: &str) -> Result<T> {
        let mut kept = Arc::clone(&self.sender).lock_owned().await;
        let own = self.clone();
        let path = path.to_owned();
        let exchange = async move {
            if let Some(mut sender) = kept.take() {
                // An error here means that Docker has closed the connection.
                if let Ok(reply) = http::exchange(&mut sender, &path).await {
                    *kept = Some(sender);
                    return http::successful(reply, &path);
                }
            }
            let mut sender = own.connect().await?;
            let reply = http::exchange(&mut sender, &path).await?;
            *kept = Some(sender);
            http::successful(reply, &path)
        };
        // A task of its own: the caller may lose interest, and half an exchange would cost the connection.
        let reply = tokio::spawn(http::within(self.timeout, exchange)).await??;
        Ok(serde_json::from_slice(reply.body())?)
    }
}
