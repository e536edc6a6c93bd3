//! One client's way to the API server: a service account's token, and a link that can fail.

use std::{
    path::Path,
    sync::{Arc, Mutex},
    time::Instant,
};

use super::{
    kubeconfig::Kubeconfig,
    server::{Entrance, Server},
};
use crate::{Link, Output, Scratch, relay::Relay, throttle::Throttle};

/// A token, and the Secret that it is bound to. Deleting the Secret revokes the token.
pub(super) struct Token {
    pub text: String,
    pub secret: String,
}

/// Its port closes when it is dropped.
pub struct Access {
    pub(super) namespace: String,
    pub(super) service_account: String,
    token: Mutex<Token>,
    kubeconfig: Kubeconfig,
    entrance: Arc<Entrance>,
    relay: Relay,
    throttle: Arc<Throttle>,
    _scratch: Scratch,
}

impl Access {
    pub(super) fn new(
        scratch: &Scratch,
        server: &Server,
        name: &str,
        namespace: &str,
        service_account: &str,
        token: Token,
    ) -> Self {
        let entrance = Arc::clone(&server.entrance);
        let throttle = Arc::new(Throttle::new(&server.certificates));
        let relay = Relay::start(move || entrance.connect_if_ready(), Some(Arc::clone(&throttle)));
        let directory = scratch.directory("access").join(name);
        let kubeconfig =
            Kubeconfig::write(&directory, relay.address(), &server.certificates.ca, namespace);
        kubeconfig.set_token(&token.text);
        Self {
            namespace: namespace.to_owned(),
            service_account: service_account.to_owned(),
            token: Mutex::new(token),
            kubeconfig,
            entrance: Arc::clone(&server.entrance),
            relay,
            throttle,
            _scratch: scratch.clone(),
        }
    }

    pub fn kubeconfig(&self) -> &Path {
        &self.kubeconfig.path
    }

    /// The name by which roles and the audit log know the service account.
    pub fn user(&self) -> String {
        format!("system:serviceaccount:{}:{}", self.namespace, self.service_account)
    }

    /// Runs kubectl as this service account, whatever the state of the link.
    pub fn try_kubectl(&self, arguments: &[&str]) -> Output {
        self.kubeconfig.kubectl(&self.entrance.network, arguments)
    }

    pub fn set_link(&self, link: Link) {
        self.relay.set_link(link);
    }

    /// Closes the open connections, and leaves the link as it is.
    pub fn cut_connections(&self) {
        self.relay.cut_connections();
    }

    /// When each request for this path has met [`Link::Throttled`]. They are not in the audit log.
    pub fn throttled_requests(&self, path: &str) -> Vec<Instant> {
        self.throttle.answered(path)
    }

    /// Gives the old token.
    pub(super) fn replace_token(&self, new: Token) -> Token {
        let mut token = self.token.lock().expect("no panic under this lock");
        self.kubeconfig.set_token(&new.text);
        std::mem::replace(&mut token, new)
    }
}
