//! A client of etcd, on one connection to one member at a time. It is private to this workspace.
//!
//! Every call has a time limit. One that fails ends the connection with its watches, and the next
//! call tries the next member.

mod wire;

use std::{fs, path::PathBuf, time::Duration};

use anyhow::{Context as _, Result, anyhow, bail, ensure};
use futures_util::{Stream, StreamExt as _, stream};
use prost::Message;
use tokio::{
    sync::watch,
    time::{Instant, sleep, timeout},
};
use tonic::{
    Code, Request, Status, Streaming,
    client::Grpc,
    metadata::MetadataValue,
    transport::{Certificate, Channel, ClientTlsConfig, Endpoint, Identity},
};
use tonic_prost::ProstCodec;

use self::wire::{
    Comparison, Leased, Nothing, Number, Ranged, Span, Transacted, Transaction, Watch, Watched,
    span,
};
pub use self::wire::{Event, KeyValue, Operation};

const CALL_TIMEOUT: Duration = Duration::from_secs(3);
/// A read goes on trying for this long, which outlasts an election.
const RETRY_PERIOD: Duration = Duration::from_secs(5);
const MAX_REPLY: usize = 256 << 20;
/// etcd takes 128 operations in a transaction, less those of the transactions around it.
const NESTED: usize = 60;

#[derive(Clone, Default)]
pub struct Options {
    pub urls: Vec<String>,
    /// PEM files, which are read for each connection.
    pub authorities: Option<PathBuf>,
    pub certificate_and_key: Option<(PathBuf, PathBuf)>,
}

pub struct Client {
    options: Options,
    /// How many connections have failed, and the present one.
    connection: watch::Sender<(usize, Option<Channel>)>,
}

/// A failure after which a write may have been made all the same.
#[derive(Debug)]
pub struct InDoubt;

impl std::fmt::Display for InDoubt {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.write_str("it may or may not have been made")
    }
}

/// The innermost cause, which is the one that tells a refused connection from a bad certificate.
fn cause(status: &Status) -> String {
    let causes = std::iter::successors(std::error::Error::source(status), |error| error.source());
    causes.last().map_or_else(|| status.message().to_owned(), ToString::to_string)
}

impl Client {
    /// `first` chooses the member to begin with. No connection is made yet.
    pub fn new(options: Options, first: usize) -> Result<Self> {
        let client = Self { options, connection: watch::Sender::new((first, None)) };
        client.options.urls.iter().try_for_each(|url| client.endpoint(url).map(drop))?;
        Ok(client)
    }

    fn endpoint(&self, url: &str) -> Result<Endpoint> {
        let endpoint = Endpoint::from_shared(url.to_owned())
            .with_context(|| format!("`{url}` is not a URL"))?;
        if !url.starts_with("https://") {
            return Ok(endpoint);
        }
        let read = |path: &PathBuf| {
            fs::read(path).with_context(|| format!("cannot read {}", path.display()))
        };
        let mut tls = ClientTlsConfig::new().ca_certificates(
            self.options
                .authorities
                .iter()
                .map(read)
                .collect::<Result<Vec<_>>>()?
                .into_iter()
                .map(Certificate::from_pem),
        );
        if let Some((certificate, key)) = &self.options.certificate_and_key {
            tls = tls.identity(Identity::from_pem(read(certificate)?, read(key)?));
        }
        endpoint.tls_config(tls).context("cannot use the certificates for etcd")
    }

    /// Opens a call. Its replies come with the number of the connection.
    async fn open<Q: Message + 'static, A: Message + Default + 'static>(
        &self,
        method: &'static str,
        requests: impl Stream<Item = Q> + Send + 'static,
    ) -> Result<(usize, Option<A>, Streaming<A>)> {
        let (number, channel) = self.connection.borrow().clone();
        let url = &self.options.urls[number % self.options.urls.len()];
        let channel = channel.map_or_else(
            || self.endpoint(url).map(|it| it.connect_timeout(CALL_TIMEOUT).connect_lazy()),
            Ok,
        )?;
        self.connection.send_modify(|(_, present)| *present = Some(channel.clone()));
        let mut request = Request::new(requests);
        // A member that is cut off from its leader then refuses, and ends its watches.
        request.metadata_mut().insert("hasleader", MetadataValue::from_static("true"));
        let call = async {
            let mut grpc = Grpc::new(channel).max_decoding_message_size(MAX_REPLY);
            grpc.ready().await.map_err(|error| Status::from_error(error.into()))?;
            let path = method.try_into().map_err(|_| Status::internal(method))?;
            let mut replies =
                grpc.streaming(request, path, ProstCodec::default()).await?.into_inner();
            Ok::<_, Status>((number, replies.message().await?, replies))
        };
        let cause = match timeout(CALL_TIMEOUT, call).await {
            Ok(Ok(opened)) => return Ok(opened),
            // The member is well, and has refused the request.
            Ok(Err(status))
                if matches!(
                    status.code(),
                    Code::InvalidArgument
                        | Code::NotFound
                        | Code::PermissionDenied
                        | Code::ResourceExhausted
                ) =>
            {
                bail!("{url}: {}", status.message())
            }
            Ok(Err(status)) => cause(&status),
            Err(_) => format!("no answer within {CALL_TIMEOUT:?}"),
        };
        self.abandon(number);
        let error = anyhow!("{url}: {cause}");
        Err(if method.ends_with("Txn") { error.context(InDoubt) } else { error })
    }

    fn abandon(&self, failed: usize) {
        self.connection.send_if_modified(|present| {
            let is_present = present.0 == failed;
            if is_present {
                *present = (failed + 1, None);
            }
            is_present
        });
    }

    async fn call<Q: Message + 'static, A: Message + Default + 'static>(
        &self,
        method: &'static str,
        request: Q,
    ) -> Result<A> {
        self.open(method, stream::iter([request])).await?.1.context("etcd's reply is empty")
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
        mut operations: Vec<Operation>,
    ) -> Result<Option<u64>> {
        if operations.len() > NESTED {
            let nest = |some: &[Operation]| Operation {
                nested: Some(Transaction { condition: None, operations: some.to_vec() }),
                ..Operation::default()
            };
            operations = operations.chunks(NESTED).map(nest).collect();
        }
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
        let requests = stream::iter([request]).chain(stream::pending());
        let (connection, first, replies) =
            self.open::<_, Watched>("/etcdserverpb.Watch/Watch", requests).await?;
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
        let mut connections = self.client.connection.subscribe();
        let reply = tokio::select! {
            reply = self.replies.message() => reply,
            () = async { drop(connections.wait_for(|(number, _)| *number != self.connection).await) } => bail!("the connection has failed"),
        };
        match reply {
            Ok(Some(Watched { cancelled: false, events, .. })) => Ok(events),
            Ok(Some(Watched { compacted, .. })) => {
                bail!("etcd has compacted its history up to revision {compacted}")
            }
            broken => {
                self.client.abandon(self.connection);
                bail!(
                    "the watch has ended: {}",
                    broken.err().map_or("etcd closed it".to_owned(), |status| cause(&status))
                )
            }
        }
    }
}
