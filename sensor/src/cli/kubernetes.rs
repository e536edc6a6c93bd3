//! The flags of `fanward run` for Kubernetes, `fanward crds`, and how resources are printed.

use std::{path::PathBuf, process::ExitCode};

use anyhow::Result;
use clap::{Args, builder::BoolishValueParser};
use sensor_policy::NAMESPACE_RULE_LIMIT;
use serde::Serialize;
use serde_json::json;

use super::{
    output::{Json, print, print_json},
    usage::UsageError,
};
use crate::sources::kubernetes::{self, Credentials, Settings};

#[derive(Args)]
#[command(next_help_heading = "Kubernetes")]
pub struct Cluster {
    /// Follow the cluster's FilePolicy and ClusterFilePolicy resources, share what is learned, and write Events
    #[arg(long, env = "FANWARD_KUBERNETES", value_parser = BoolishValueParser::new())]
    kubernetes: bool,
    /// How to reach the API server [default: the pod's service account]
    #[arg(long, env = "FANWARD_KUBECONFIG", value_name = "FILE", requires = "kubernetes")]
    kubeconfig: Option<PathBuf>,
    /// The most rules that the FilePolicies of one namespace may have. Give every node the same
    #[arg(long, env = "FANWARD_NAMESPACE_RULE_LIMIT", value_name = "RULES", default_value_t = NAMESPACE_RULE_LIMIT)]
    namespace_rule_limit: usize,
}

impl Cluster {
    /// A process that replaces a crashed one goes on without credentials, or the node would stay
    /// unguarded. It shows their fault, and tries them again.
    pub async fn settings(
        self,
        has_etcd: bool,
        is_first: bool,
    ) -> Result<Option<Settings>, UsageError> {
        if !self.kubernetes {
            return Ok(None);
        }
        let refuse = |cause: String| UsageError::new("--kubernetes", cause);
        if has_etcd {
            return Err(refuse(
                "a node takes its shared policy from one place, so leave out --etcd".to_owned(),
            ));
        }
        let credentials =
            self.kubeconfig.map_or(Credentials::ServiceAccount, Credentials::Kubeconfig);
        if is_first {
            credentials.read().await.map_err(|error| refuse(format!("{error:#}")))?;
        }
        Ok(Some(Settings { credentials, rule_limit: self.namespace_rule_limit }))
    }
}

#[derive(Args)]
pub struct Crds {
    #[command(flatten)]
    output: Json,
}

impl Crds {
    pub fn execute(self) -> Result<ExitCode> {
        print_resources(&kubernetes::definitions(), self.output.json)?;
        Ok(ExitCode::SUCCESS)
    }
}

/// As `kubectl apply -f -` takes them: YAML documents, or one JSON list. With no resources it prints an
/// empty list, because an empty file is no valid policy.
pub fn print_resources(resources: &[impl Serialize], json: bool) -> Result<()> {
    if json {
        return print_json(&json!({"apiVersion": "v1", "kind": "List", "items": resources}));
    } else if resources.is_empty() {
        return print("---\napiVersion: v1\nkind: List\nitems: []\n");
    }
    for resource in resources {
        print(&format!("---\n{}", serde_saphyr::to_string(resource)?))?;
    }
    Ok(())
}
