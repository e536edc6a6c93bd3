//! The way to the API server: its address and the credentials.

use std::{cell::RefCell, path::PathBuf, time::Duration};

use anyhow::Context as _;
use kube::{
    Client, Config,
    config::{KubeConfigOptions, Kubeconfig},
};
use tokio::{sync::Notify, time::timeout};

use super::failure::Failure;

/// How long a request may take, unless its caller says otherwise.
pub const TIMEOUT: Duration = Duration::from_secs(10);

/// Where the address and the credentials are read from.
pub enum Credentials {
    ServiceAccount,
    Kubeconfig(PathBuf),
}

fn read_token(path: &str) -> anyhow::Result<String> {
    sensor_store::read_token(path.as_ref())
}

impl Credentials {
    pub async fn read(&self) -> anyhow::Result<Config> {
        let mut config = match self {
            Self::ServiceAccount => Config::incluster()
                .context("no pod's service account was found; outside a pod, give --kubeconfig")?,
            Self::Kubeconfig(path) => {
                let read = async {
                    let file = Kubeconfig::read_from(path)?;
                    Config::from_custom_kubeconfig(file, &KubeConfigOptions::default()).await
                };
                // The parser's own message quotes the file, which may contain a token.
                read.await.map_err(|error| {
                    let cause = error.to_string();
                    let cause = cause.lines().next().unwrap_or_default();
                    anyhow::anyhow!("cannot use {}: {cause}", path.display())
                })?
            }
        };
        config.auth_info.token_file.as_deref().map(read_token).transpose()?;
        // Every caller has pauses of its own, and has to show a failure while it lasts.
        config.default_retry = false;
        let agent = concat!("fanward/", env!("CARGO_PKG_VERSION"));
        config.headers.push((hyper::header::USER_AGENT, agent.parse()?));
        Ok(config)
    }
}

struct Session {
    client: Client,
    /// The token's file, and what it contained.
    token: Option<(String, String)>,
}

pub struct Connection {
    credentials: Credentials,
    session: RefCell<Option<Session>>,
    /// Tells the watches that the server has gone silent, which they cannot tell from having no news.
    pub silence: Notify,
    /// Tells the watches that pause that another has got through.
    pub recovery: Notify,
}

impl Connection {
    pub fn new(credentials: Credentials) -> Self {
        Self {
            credentials,
            session: RefCell::new(None),
            silence: Notify::new(),
            recovery: Notify::new(),
        }
    }

    /// The token's file is read for each request, so a rotated token is used at once.
    async fn client(&self) -> anyhow::Result<Client> {
        if let Some(Session { client, token }) = &*self.session.borrow()
            && token.as_ref().is_none_or(|(path, old)| !read_token(path).is_ok_and(|it| it != *old))
        {
            return Ok(client.clone());
        }
        let mut config = self.credentials.read().await?;
        let mut token = None;
        if let Some(path) = config.auth_info.token_file.take() {
            let text = read_token(&path)?;
            config.auth_info.token = Some(text.clone().into());
            token = Some((path, text));
        }
        let client = Client::try_from(config).context("cannot use the credentials")?;
        self.session.replace(Some(Session { client: client.clone(), token }));
        Ok(client)
    }

    pub async fn request<T>(
        &self,
        limit: Duration,
        send: impl AsyncFnOnce(Client) -> kube::Result<T>,
    ) -> Result<T, Failure> {
        let client = self.client().await.map_err(Failure::Credentials)?;
        let outcome = match timeout(limit, send(client)).await {
            Ok(outcome) => outcome.map_err(Failure::from),
            Err(_) => Err(Failure::Silent),
        };
        // The next request reads the credentials again, and uses none of the idle connections.
        if outcome.as_ref().is_err_and(|failure| failure.code().is_none_or(|code| code == 401)) {
            self.session.take();
        }
        outcome
    }
}
