//! A client of etcd, on one connection to one member at a time. It is private to this workspace.
//!
//! Every call has a time limit. One that fails ends the connection with its watches, and the next
//! call tries the next member.

mod connection;
mod login;
mod transactions;
mod wire;

use std::time::Duration;

use anyhow::{Context as _, Result, bail, ensure};
use prost::Message;
use tokio::time::{Instant, sleep};
use tonic::Streaming;

use self::{
    connection::{Connection, Replies, cause},
    wire::{
        Comparison, Leased, Nothing, Number, Ranged, Span, Transacted, Transaction, Watch, Watched,
        span,
    },
};
pub use self::{
    connection::{InDoubt, Options, Unacceptable},
    wire::{Event, KeyValue, Operation},
};

/// A read goes on trying for this long, which outlasts an election.
const RETRY_PERIOD: Duration = Duration::from_secs(5);

/// Splits operations, in their order, into lists that each fit in one [`Client::write`] with a few small
/// ones more. There is always one list, and no key is written twice.
pub fn split(operations: Vec<Operation>) -> Result<Vec<Vec<Operation>>, Unacceptable> {
    transactions::split(operations).map_err(|key| {
        let most = transactions::MAX_BYTES >> 10;
        Unacceptable(format!(
            "{} would have more than the {most} KiB that etcd takes",
            key.escape_ascii()
        ))
    })
}

pub struct Client(Connection);

impl Client {
    /// `first` chooses the member to begin with. No connection is made yet.
    pub fn new(options: Options, first: usize) -> Result<Self> {
        Connection::new(options, first).map(Self)
    }

    async fn call<Q: Message + Clone + 'static, A: Message + Default + 'static>(
        &self,
        method: &'static str,
        request: Q,
    ) -> Result<A> {
        self.0.open(method, request).await?.first.context("etcd's reply is empty")
    }

    /// For a call that may be repeated.
    async fn call_with_retries<Q: Message + Clone + 'static, A: Message + Default + 'static>(
        &self,
        method: &'static str,
        request: Q,
    ) -> Result<A> {
        let deadline = Instant::now() + RETRY_PERIOD;
        loop {
            match self.call(method, request.clone()).await {
                Err(_) if Instant::now() < deadline => sleep(Duration::from_millis(200)).await,
                outcome => return outcome,
            }
        }
    }

    pub async fn get(&self, key: &str) -> Result<Option<KeyValue>> {
        Ok(self
            .call_with_retries::<_, Ranged>("/etcdserverpb.KV/Range", span(key, false))
            .await?
            .found
            .pop())
    }

    /// The entries in the order of their keys, and the revision that they were read at.
    pub async fn get_under(&self, prefix: &str) -> Result<(Vec<KeyValue>, u64)> {
        let Ranged { header, found } =
            self.call_with_retries("/etcdserverpb.KV/Range", span(prefix, true)).await?;
        Ok((found, header.revision))
    }

    /// All of the operations, or none if the key of `unless_after` was modified after its revision.
    /// Gives the new revision. An error may be [`InDoubt`].
    pub async fn write(
        &self,
        unless_after: Option<(&str, u64)>,
        operations: Vec<Operation>,
    ) -> Result<Option<u64>> {
        let operations = transactions::nested(operations);
        let condition = unless_after.map(|(key, revision)| Comparison {
            result: 2,
            target: 2,
            key: key.into(),
            modified: revision + 1,
        });
        let Transacted { header, succeeded } =
            self.call("/etcdserverpb.KV/Txn", Transaction { condition, operations }).await?;
        Ok(succeeded.then_some(header.revision))
    }

    /// Follows the keys under a prefix, from the revision after this one.
    pub async fn watch(&self, prefix: &str, after: u64) -> Result<Watcher<'_>> {
        let request = Watch { create: Span { from: after + 1, ..span(prefix, true) } };
        let Replies { connection, first, rest: replies } =
            self.0.open::<_, Watched>("/etcdserverpb.Watch/Watch", request).await?;
        ensure!(first.is_some_and(|first| !first.cancelled), "etcd refuses to watch {prefix}");
        Ok(Watcher { client: self, connection, replies })
    }

    pub async fn grant(&self, life: Duration) -> Result<i64> {
        let request = Number { number: life.as_secs() as i64 };
        Ok(self.call_with_retries::<_, Leased>("/etcdserverpb.Lease/LeaseGrant", request).await?.id)
    }

    /// False if the lease has expired.
    pub async fn renew(&self, lease: i64) -> Result<bool> {
        Ok(self
            .call::<_, Leased>("/etcdserverpb.Lease/LeaseKeepAlive", Number { number: lease })
            .await?
            .seconds
            > 0)
    }

    pub async fn revoke(&self, lease: i64) -> Result<()> {
        self.call::<_, Nothing>("/etcdserverpb.Lease/LeaseRevoke", Number { number: lease })
            .await
            .map(drop)
    }
}

/// A silent connection is noticed only through other calls on it, such as a lease's renewals.
pub struct Watcher<'a> {
    client: &'a Client,
    connection: usize,
    replies: Streaming<Watched>,
}

impl Watcher<'_> {
    /// The events of one or more whole revisions.
    pub async fn next(&mut self) -> Result<Vec<Event>> {
        let reply = tokio::select! {
            reply = self.replies.message() => reply,
            () = self.client.0.abandoned(self.connection) => bail!("the connection has failed"),
        };
        match reply {
            Ok(Some(Watched { cancelled: false, events, .. })) => Ok(events),
            Ok(Some(Watched { compacted, .. })) => {
                bail!("etcd has compacted its history up to revision {compacted}")
            }
            broken => {
                self.client.0.abandon(self.connection);
                bail!(
                    "the watch has ended: {}",
                    broken.err().map_or("etcd closed it".to_owned(), |status| cause(&status))
                )
            }
        }
    }
}

/// Where a test's own time begins. An `Instant` can only be had from the real clock.
#[cfg(test)]
fn some_instant() -> std::time::Instant {
    std::time::Instant::now()
}
