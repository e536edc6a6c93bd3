//! A kubeconfig file with the files that it names, and kubectl run with it.

use std::{
    fs,
    net::SocketAddr,
    path::{Path, PathBuf},
    process::Command,
};

use serde_json::json;

use super::server::program;
use crate::{Output, Run as _};

/// Its directory has the same files as a pod's service account: `token`, `ca.crt` and `namespace`.
pub(super) struct Kubeconfig {
    directory: PathBuf,
    pub path: PathBuf,
    pub token_file: PathBuf,
    pub ca_file: PathBuf,
}

impl Kubeconfig {
    pub fn write(directory: &Path, server: SocketAddr, ca_file: &str, namespace: &str) -> Self {
        let files = Self {
            directory: directory.to_owned(),
            path: directory.join("kubeconfig"),
            token_file: directory.join("token"),
            ca_file: directory.join("ca.crt"),
        };
        let cluster =
            json!({"server": format!("https://{server}"), "certificate-authority": files.ca_file});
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
            .and_then(|()| fs::copy(ca_file, &files.ca_file))
            .and_then(|_| fs::write(directory.join("namespace"), namespace))
            .and_then(|()| fs::write(&files.path, format!("{config:#}\n")))
            .unwrap_or_else(|error| panic!("cannot make {directory:?}: {error}"));
        files
    }

    /// A reader sees the old token or the new one, and never a part of one.
    pub fn set_token(&self, token: &str) {
        let new = self.token_file.with_extension("new");
        fs::write(&new, token).and_then(|()| fs::rename(new, &self.token_file)).expect("a token");
    }

    pub fn kubectl(&self, arguments: &[&str]) -> Output {
        // Our environment could name the user's own cluster, or a proxy. kubectl's cache goes
        // under `HOME`.
        let mut kubectl = Command::new(program("kubectl"));
        kubectl.env_clear().env("HOME", &self.directory);
        kubectl.arg("--kubeconfig").arg(&self.path).args(arguments).run()
    }
}
