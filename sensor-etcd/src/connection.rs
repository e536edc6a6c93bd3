//! The connection to one member at a time, and the login that goes with its calls.

use std::{
    fs,
    path::PathBuf,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Context as _, Result, anyhow};
use futures_util::{StreamExt as _, stream};
use prost::Message;
use rustls::client::danger::ServerCertVerifier;
use tokio::{
    sync::{Mutex, watch},
    time::timeout,
};
use tonic::{
    Code, Request, Status, Streaming,
    client::Grpc,
    metadata::{AsciiMetadataValue, MetadataValue},
    transport::{Channel, ClientTlsConfig, Endpoint, Identity},
};
use tonic_prost::ProstCodec;

use crate::{
    login::Login,
    wire::{Authenticated, Credentials},
};

const CALL_TIMEOUT: Duration = Duration::from_secs(3);
const MAX_REPLY: usize = 256 << 20;

/// It is called whenever its result is needed, so that files can be rotated.
pub type Fresh<T> = Arc<dyn Fn() -> Result<T> + Send + Sync>;

#[derive(Clone, Default)]
pub struct Options {
    pub urls: Vec<String>,
    /// What checks the certificate of an `https://` member.
    pub verifier: Option<Fresh<Arc<dyn ServerCertVerifier>>>,
    /// PEM files, which are read for each connection.
    pub certificate_and_key: Option<(PathBuf, PathBuf)>,
    pub user_and_password: Option<(String, Fresh<String>)>,
}

/// A failure after which a write may have been made all the same.
#[derive(Debug, thiserror::Error)]
#[error("it may or may not have been made")]
pub struct InDoubt;

/// etcd will never take this request, however often it is sent.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Unacceptable(pub String);

enum Failure {
    /// The member is well, and has refused the request.
    Refused(String, Status),
    Other(anyhow::Error),
}

impl From<Failure> for anyhow::Error {
    fn from(failure: Failure) -> Self {
        let (url, status) = match failure {
            Failure::Refused(url, status) => (url, status),
            Failure::Other(error) => return error,
        };
        let text = format!("{url}: {}", status.message());
        let never = ["too large", "too many operations", "duplicate key", "larger than max"];
        if never.iter().any(|words| text.contains(words)) {
            Unacceptable(text).into()
        } else {
            anyhow!(text)
        }
    }
}

/// Tokens expire, and end when a member restarts or a user is changed.
fn wants_login(status: &Status) -> bool {
    status.code() == Code::Unauthenticated
        || ["user name is empty", "revision of auth store is old"]
            .iter()
            .any(|it| status.message().contains(it))
}

/// The innermost cause, which is the one that tells a refused connection from a bad certificate.
pub fn cause(status: &Status) -> String {
    let causes = std::iter::successors(std::error::Error::source(status), |error| error.source());
    causes.last().map_or_else(|| status.message().to_owned(), ToString::to_string)
}

/// An open call.
pub struct Replies<A> {
    /// The number of its connection.
    pub connection: usize,
    pub first: Option<A>,
    pub rest: Streaming<A>,
}

pub struct Connection {
    options: Options,
    /// How many connections have failed, and the present one.
    present: watch::Sender<(usize, Option<Channel>)>,
    login: Mutex<Login>,
}

impl Connection {
    pub fn new(options: Options, first: usize) -> Result<Self> {
        let connection =
            Self { options, present: watch::Sender::new((first, None)), login: Login::Due.into() };
        connection.options.urls.iter().try_for_each(|url| connection.endpoint(url).map(drop))?;
        Ok(connection)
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
        let mut tls = ClientTlsConfig::new();
        if let Some((certificate, key)) = &self.options.certificate_and_key {
            tls = tls.identity(Identity::from_pem(read(certificate)?, read(key)?));
        }
        let verifier = self.options.verifier.as_ref().context("no authority is trusted")?()?;
        endpoint
            .tls_config_with_verifier(tls, verifier)
            .context("cannot use the certificates for etcd")
    }

    /// Opens a call. A refusal for want of a login has changed nothing, so the call is then made again.
    pub async fn open<Q: Message + Clone + 'static, A: Message + Default + 'static>(
        &self,
        method: &'static str,
        request: Q,
    ) -> Result<Replies<A>> {
        let token = self.token().await?;
        match self.open_with(method, request.clone(), token.clone()).await {
            Err(Failure::Refused(_, status)) if wants_login(&status) => {
                let needed = "etcd wants a login; give --etcd-user and --etcd-password-file";
                self.options.user_and_password.as_ref().context(needed)?;
                let mut login = self.login.lock().await;
                if matches!(&*login, Login::Done(present) if *present == token) {
                    *login = Login::Due;
                }
                drop(login);
                Ok(self.open_with(method, request, self.token().await?).await?)
            }
            outcome => Ok(outcome?),
        }
    }

    async fn token(&self) -> Result<Option<AsciiMetadataValue>> {
        let Some((user, password)) = &self.options.user_and_password else { return Ok(None) };
        // Another call may be logging in to a member that does not answer.
        let mut login = timeout(CALL_TIMEOUT, self.login.lock()).await.context("no login yet")?;
        if let Some(outcome) = login.outcome(Instant::now()) {
            return outcome;
        }
        let credentials = Credentials { user: user.clone(), password: password()? };
        let token = match self.open_with("/etcdserverpb.Auth/Authenticate", credentials, None).await
        {
            Ok(Replies { first, .. }) => {
                first.map(|it: Authenticated| it.token.parse()).transpose()?
            }
            Err(Failure::Refused(_, status)) if status.message().contains("is not enabled") => None,
            Err(Failure::Refused(url, status)) => {
                let cause = format!("{url}: cannot log in as {user}: {}", status.message());
                *login = Login::Refused { at: Instant::now(), cause: cause.clone() };
                return Err(anyhow!(cause));
            }
            Err(Failure::Other(error)) => return Err(error),
        };
        *login = Login::Done(token.clone());
        Ok(token)
    }

    async fn open_with<Q: Message + 'static, A: Message + Default + 'static>(
        &self,
        method: &'static str,
        request: Q,
        token: Option<AsciiMetadataValue>,
    ) -> Result<Replies<A>, Failure> {
        let (number, channel) = self.present.borrow().clone();
        let urls = &self.options.urls;
        let url = number.checked_rem(urls.len()).and_then(|at| urls.get(at));
        let url = url.context("no member of etcd is named").map_err(Failure::Other)?;
        let connect =
            || self.endpoint(url).map(|it| it.connect_timeout(CALL_TIMEOUT).connect_lazy());
        let channel = channel.map_or_else(connect, Ok).map_err(Failure::Other)?;
        self.present.send_modify(|(_, present)| *present = Some(channel.clone()));
        // A watch ends with its stream of requests.
        let more = stream::pending().take(usize::from(method.ends_with("Watch")));
        let mut request = Request::new(stream::iter([request]).chain(more));
        // A member that is cut off from its leader then refuses, and ends its watches.
        request.metadata_mut().insert("hasleader", MetadataValue::from_static("true"));
        if let Some(token) = token {
            request.metadata_mut().insert("token", token);
        }
        let call = async {
            let mut grpc = Grpc::new(channel).max_decoding_message_size(MAX_REPLY);
            grpc.ready().await.map_err(|error| Status::from_error(error.into()))?;
            let path = method.try_into().map_err(|_| Status::internal(method))?;
            let mut rest = grpc.streaming(request, path, ProstCodec::default()).await?.into_inner();
            Ok::<_, Status>(Replies { connection: number, first: rest.message().await?, rest })
        };
        let refusals = [
            Code::FailedPrecondition,
            Code::InvalidArgument,
            Code::NotFound,
            Code::PermissionDenied,
            Code::ResourceExhausted,
        ];
        let cause = match timeout(CALL_TIMEOUT, call).await {
            Ok(Ok(opened)) => return Ok(opened),
            // A learner refuses most calls so, and another member must be asked.
            Ok(Err(status)) if status.message().contains("learner") => cause(&status),
            Ok(Err(status)) if refusals.contains(&status.code()) || wants_login(&status) => {
                return Err(Failure::Refused(url.clone(), status));
            }
            Ok(Err(status)) => cause(&status),
            Err(_) => format!("no answer within {CALL_TIMEOUT:?}"),
        };
        self.abandon(number);
        let error = anyhow!("{url}: {cause}");
        Err(Failure::Other(if method.ends_with("Txn") { error.context(InDoubt) } else { error }))
    }

    /// Ends a connection that has failed, unless another has taken its place already.
    pub fn abandon(&self, failed: usize) {
        self.present.send_if_modified(|present| {
            let is_present = present.0 == failed;
            if is_present {
                *present = (failed + 1, None);
            }
            is_present
        });
    }

    pub async fn abandoned(&self, connection: usize) {
        drop(self.present.subscribe().wait_for(|(number, _)| *number != connection).await);
    }
}
