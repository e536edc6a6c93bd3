//! `cargo xtask manifests`: the plain manifests in `deploy/kubernetes`, rendered from the Helm chart.

use std::{fs, path::PathBuf};

use anyhow::{Context as _, Result, anyhow, ensure};
use serde_json::json;
use testbed::Chart;

use crate::{kubernetes, shell::workspace};

/// Each becomes a file of the same name. `kustomization.yaml` lists those that every cluster needs.
const TEMPLATES: &[&str] = &[
    "crds.yaml",
    "daemonset.yaml",
    "podmonitor.yaml",
    "policy.yaml",
    "rbac.yaml",
    "resourcequota.yaml",
];

const FIRST_LINE: &str = "# `cargo xtask manifests` makes this file from deploy/helm/fanward.";

fn path(template: &str) -> PathBuf {
    workspace().join("deploy/kubernetes").join(template)
}

fn render(template: &str) -> Result<String> {
    let values = json!({"podMonitor": {"enabled": true}, "resourceQuota": {"enabled": true}});
    let chart = Chart::new().namespace("fanward").kube_version("1.30.0").values(values);
    let text = chart.only(template).render().map_err(|message| anyhow!("Helm: {message}"))?;
    // Helm begins each document with a separator and the name of its template.
    let start = format!("---\n# Source: fanward/templates/{template}\n");
    let documents = text.split(&start).skip(1).map(|document| format!("{}\n", document.trim_end()));
    Ok(format!("{FIRST_LINE}\n{}", Vec::from_iter(documents).join("---\n")))
}

pub fn write() -> Result<()> {
    kubernetes::install()?;
    for template in TEMPLATES {
        fs::write(path(template), render(template)?)
            .with_context(|| format!("cannot write deploy/kubernetes/{template}"))?;
    }
    Ok(())
}

/// Fails if a file is not what the chart gives now. Helm must be installed.
pub fn check() -> Result<()> {
    for template in TEMPLATES {
        ensure!(
            fs::read_to_string(path(template)).ok() == Some(render(template)?),
            "deploy/kubernetes/{template} differs from the chart; run `cargo xtask manifests`"
        );
    }
    Ok(())
}
