//! A kubeconfig file with its token file, and the clients that run with it.

use std::{
    fs,
    net::SocketAddr,
    path::{Path, PathBuf},
    process::Command,
};

use serde_json::json;

use super::{
    root::{Network, programs},
    server::ADDRESS,
};
use crate::{Output, Run as _};

pub(super) struct Kubeconfig {
    directory: PathBuf,
    pub path: PathBuf,
    token_file: PathBuf,
}

impl Kubeconfig {
    pub fn write(directory: &Path, server: SocketAddr, ca_file: &str, namespace: &str) -> Self {
        let files = Self {
            directory: directory.to_owned(),
            path: directory.join("kubeconfig"),
            token_file: directory.join("token"),
        };
        let cluster =
            json!({"server": format!("https://{server}"), "certificate-authority": ca_file});
        let context = json!({"cluster": "test", "user": "test", "namespace": namespace});
        let config = json!({
            "apiVersion": "v1",
            "kind": "Config",
            "clusters": [{"name": "test", "cluster": cluster}],
            "users": [{"name": "test", "user": {"tokenFile": files.token_file}}],
            "contexts": [{"name": "test", "context": context}],
            "current-context": "test",
        });
        fs::create_dir(directory)
            .and_then(|()| fs::write(&files.path, format!("{config:#}\n")))
            .unwrap_or_else(|error| panic!("cannot make {directory:?}: {error}"));
        files
    }

    /// A reader sees the old token or the new one, and never a part of one.
    pub fn set_token(&self, token: &str) {
        let new = self.token_file.with_extension("new");
        fs::write(&new, token).and_then(|()| fs::rename(new, &self.token_file)).expect("a token");
    }

    /// Runs in the cluster's network, and so goes past any relay that the file names.
    pub fn kubectl(&self, network: &Network, arguments: &[&str]) -> Output {
        let mut kubectl = self.client(network, "kubectl");
        kubectl.arg(format!("--server=https://{ADDRESS}")).args(arguments).run()
    }

    /// `kubectl` or `helm`. Their caches go under `HOME`.
    pub fn client(&self, network: &Network, program: &str) -> Command {
        let mut client = network.command(programs().join(program));
        client.env("HOME", &self.directory).env("KUBECONFIG", &self.path);
        client
    }
}
