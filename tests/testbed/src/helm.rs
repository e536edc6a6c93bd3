//! fanward's Helm chart, as `helm template` renders it. This needs no root and no cluster.

use std::{
    fs,
    path::{Path, PathBuf},
    process::Command,
};

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::{Run as _, cluster::programs};

/// The chart, and what Helm is told about the release. An error is Helm's message.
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

/// The chart in this repository.
pub(crate) fn chart_directory() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../../deploy/helm/fanward")
}

impl Chart {
    /// With the default values, in the namespace `fanward` of Kubernetes 1.30.
    pub fn new() -> Self {
        Self {
            path: chart_directory(),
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

    /// Renders only this template, such as `rbac.yaml`. It is an error if the template gives nothing.
    pub fn only(mut self, template: &str) -> Self {
        self.only = Some(template.to_owned());
        self
    }

    /// The same chart, from the archive that Helm packages into `directory`.
    pub fn packaged(mut self, directory: &Path) -> Result<Self, String> {
        let printed = self.helm(&["package", &format!("--destination={}", directory.display())])?;
        let (_, archive) = printed.split_once(": ").ok_or(printed.as_str())?;
        self.path = archive.trim().into();
        Ok(self)
    }

    /// The manifests, as YAML documents for `kubectl apply`.
    pub fn render(&self) -> Result<String, String> {
        let only = self.only.as_ref().map(|name| format!("--show-only=templates/{name}"));
        self.with_release(&Vec::from_iter(
            ["template", "fanward"].into_iter().chain(only.as_deref()),
        ))
    }

    /// The same, with one value for each document.
    pub fn objects(&self) -> Result<Vec<Value>, String> {
        serde_saphyr::from_multiple(&self.render()?).map_err(|error| error.to_string())
    }

    /// What `helm install` prints at its end. `helm template` leaves that text out, so a copy of the
    /// chart gets a template that includes it.
    pub fn notes(&self) -> Result<String, String> {
        let directory = TempDir::new().expect("a temporary directory");
        let path = directory.path().join("chart");
        Command::new("cp").arg("-RL").args([&self.path, &path]).run().ok();
        let template = r#"notes: {{ include "fanward/templates/NOTES.txt" . | toJson }}"#;
        fs::write(path.join("templates/notes.yaml"), template).expect("a template");
        let objects = Self { path, ..self.clone() }.only("notes.yaml").objects()?;
        Ok(objects[0]["notes"].as_str().expect("a string").to_owned())
    }

    /// Fails if `helm lint --strict` has any warning.
    pub fn lint(&self) -> Result<(), String> {
        self.with_release(&["lint", "--strict"]).map(drop)
    }

    fn with_release(&self, arguments: &[&str]) -> Result<String, String> {
        let values = tempfile::NamedTempFile::new().expect("a temporary file");
        fs::write(&values, self.values.to_string()).expect("a values file");
        let release = [
            "--namespace",
            &self.namespace,
            "--kube-version",
            &self.kube_version,
            "--values",
            &values.path().to_string_lossy(),
        ];
        self.helm(&[arguments, &release].concat())
    }

    /// Helm runs with no network, and with none of the user's settings. The chart comes last.
    fn helm(&self, arguments: &[&str]) -> Result<String, String> {
        let home = TempDir::new().expect("a temporary directory");
        let mut command = Command::new("unshare");
        if !rustix::process::geteuid().is_root() {
            command.arg("--map-root-user");
        }
        command.arg("--net").arg(programs().join("helm")).args(arguments).arg(&self.path);
        let output = command.env_clear().env("HOME", home.path()).run();
        if output.code == Some(0) {
            return Ok(output.stdout);
        }
        // Helm logs each link that it follows.
        let lines = output.stderr.lines().filter(|line| !line.contains("found symbolic link"));
        Err(Vec::from_iter(output.stdout.lines().chain(lines)).join("\n"))
    }
}
