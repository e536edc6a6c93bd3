//! fanward's Helm chart, rendered by real Helm. This needs no root and no cluster.

use std::{
    path::{Path, PathBuf},
    process::Command,
};

use serde_json::{Value, json};

use crate::Run as _;

/// The chart, and what `helm template` would be told about the release. An error is Helm's message.
#[derive(Clone)]
pub struct Chart {
    path: PathBuf,
    namespace: String,
    kube_version: String,
    values: Value,
    only: Option<String>,
}

impl Default for Chart {
    fn default() -> Self {
        Self::new()
    }
}

impl Chart {
    /// With the default values, in the namespace `fanward` of Kubernetes 1.30.
    pub fn new() -> Self {
        Self {
            path: source("deploy/helm/fanward"),
            namespace: "fanward".to_owned(),
            kube_version: "1.30.0".to_owned(),
            values: json!({}),
            only: None,
        }
    }

    pub fn namespace(mut self, namespace: &str) -> Self {
        self.namespace = namespace.to_owned();
        self
    }

    /// A version such as `1.20.2`.
    pub fn kube_version(mut self, version: &str) -> Self {
        self.kube_version = version.to_owned();
        self
    }

    /// The values that differ from the defaults, as in a values file.
    pub fn values(mut self, values: Value) -> Self {
        self.values = values;
        self
    }

    /// Renders only this template, such as `rbac.yaml` or `NOTES.txt`.
    pub fn only(mut self, template: &str) -> Self {
        self.only = Some(template.to_owned());
        self
    }

    /// The same chart, from the archive that Helm packages into `directory`.
    pub fn packaged(mut self, directory: &Path) -> Result<Self, String> {
        self.path = printed(self.helm("package").arg(directory))?.trim().into();
        Ok(self)
    }

    /// The manifests, as YAML documents for `kubectl apply`.
    pub fn render(&self) -> Result<String, String> {
        printed(&mut self.rendering())
    }

    /// The same, with one value for each document.
    pub fn objects(&self) -> Result<Vec<Value>, String> {
        let list = printed(self.rendering().arg("--json"))?;
        serde_json::from_str(&list).map_err(|error| error.to_string())
    }

    /// Fails if `helm lint --strict` has any warning.
    pub fn lint(&self) -> Result<(), String> {
        printed(self.helm("lint").args(self.release_flags())).map(drop)
    }

    fn rendering(&self) -> Command {
        let mut command = self.helm("render");
        command.args(self.release_flags());
        if let Some(template) = &self.only {
            command.args(["--only", template]);
        }
        command
    }

    fn release_flags(&self) -> [String; 3] {
        [
            format!("--namespace={}", self.namespace),
            format!("--kube-version={}", self.kube_version),
            format!("--values={}", self.values),
        ]
    }

    fn helm(&self, action: &str) -> Command {
        let mut command = Command::new(source("target/python/bin/python"));
        command.arg(source("tests/schemas/helm.py")).arg(action).arg(&self.path);
        command
    }
}

/// A file of this repository.
fn source(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../..").join(path)
}

fn printed(command: &mut Command) -> Result<String, String> {
    let output = command.run();
    if output.code == Some(0) {
        return Ok(output.stdout);
    }
    // Helm logs each link that it follows.
    let lines = output.stderr.lines().filter(|line| !line.contains("found symbolic link"));
    Err(lines.collect::<Vec<_>>().join("\n"))
}
