//! The kubelet's settings, combined in its own order: its defaults, its configuration file, the
//! drop-ins by name, and then its flags.

use std::path::Path;

use serde_json::Value;

use super::flags;
use crate::{
    check::{NoReading, Reading},
    host::{
        Daemon,
        daemons::go_bool,
        files::{Fallback, HostFiles},
    },
    json::{at, merge, values_of},
};

/// A flag, its key in the file, its default with a file, and its default without one: for the sake
/// of old command lines, those are less safe.
const SETTINGS: &[(&str, &str, &str, &str)] = &[
    ("anonymous-auth", "authentication.anonymous.enabled", "false", "true"),
    ("authorization-mode", "authorization.mode", "Webhook", "AlwaysAllow"),
    ("client-ca-file", "authentication.x509.clientCAFile", "", ""),
    ("event-qps", "eventRecordQPS", "50", "50"),
    ("make-iptables-util-chains", "makeIPTablesUtilChains", "true", "true"),
    ("pod-manifest-path", "staticPodPath", "", ""),
    ("pod-max-pids", "podPidsLimit", "-1", "-1"),
    ("read-only-port", "readOnlyPort", "0", "10255"),
    ("rotate-certificates", "rotateCertificates", "false", "false"),
    ("rotate-server-certificates", "serverTLSBootstrap", "false", "false"),
    ("seccomp-default", "seccompDefault", "false", "false"),
    ("streaming-connection-idle-timeout", "streamingConnectionIdleTimeout", "4h0m0s", "4h0m0s"),
    ("tls-cert-file", "tlsCertFile", "", ""),
    ("tls-cipher-suites", "tlsCipherSuites", "", ""),
    ("tls-private-key-file", "tlsPrivateKeyFile", "", ""),
];

const MODES: [&str; 2] = ["AlwaysAllow", "Webhook"];

pub struct Kubelet {
    config: Option<String>,
    /// The file and the drop-ins.
    pub files: Vec<String>,
    merged: Value,
}

impl Kubelet {
    pub fn read(host: &HostFiles, daemon: &Daemon) -> Result<Self, NoReading> {
        let config = daemon.last("config").filter(|path| !path.is_empty());
        let directory = daemon.last("config-dir").filter(|path| !path.is_empty());
        // A kubelet in a container may have these to itself.
        for path in config.iter().chain(&directory) {
            host.add_fallback(path, Fallback::Daemon(daemon.clone()));
        }
        let drop_ins = match host.tree(&Reading::of("", directory), Some(".conf")) {
            Err(NoReading::NotApplicable(_)) => Reading::default(),
            found => found?,
        };
        let files: Vec<_> = config
            .clone()
            .into_iter()
            .chain(drop_ins.values.into_iter().map(|(_, path)| path))
            .collect();
        let mut merged = Value::Object(Default::default());
        for file in &files {
            merge(&mut merged, host.document(file)?);
        }
        Ok(Self { config, files, merged })
    }

    pub fn get(&self, daemon: &Daemon, flag: &str) -> Reading {
        if flag == "feature-gates" {
            let written = at(&self.merged, "featureGates")
                .as_object()
                .into_iter()
                .flatten()
                .map(|(gate, on)| (gate.as_str(), on.to_string()));
            let given = daemon
                .flag(flag)
                .flat_map(|list| list.split(','))
                .filter_map(|pair| pair.split_once('='));
            let gates: std::collections::BTreeMap<_, _> = written
                .chain(given.map(|(gate, on)| (gate.trim(), go_bool(on.trim()).to_owned())))
                .collect();
            return Reading::of(
                "a feature gate",
                gates.iter().map(|(gate, on)| format!("{gate}={on}")),
            );
        }
        let setting = SETTINGS.iter().find(|(known, ..)| *known == flag);
        let (Some((_, key, with_file, without)), None) = (setting, daemon.last(flag)) else {
            return flags::flag(daemon, flag);
        };
        let mut written = values_of(at(&self.merged, key)).join(",");
        if let Some(mode) = MODES.iter().find(|mode| mode.eq_ignore_ascii_case(&written)) {
            written = (*mode).to_owned();
        }
        // In a file, unlike a flag, a time-out of zero stands for the default.
        if flag.ends_with("timeout") && !written.contains(|c| matches!(c, '1'..='9')) {
            written.clear();
        }
        if (flag.ends_with("file") || flag.ends_with("path"))
            && !written.is_empty()
            && let Some(directory) =
                self.config.as_deref().and_then(|config| Path::new(config).parent())
        {
            written = directory.join(written).display().to_string();
        }
        match (written.is_empty(), if self.config.is_some() { with_file } else { without }) {
            (false, _) => Reading::of(*key, [written]),
            (true, &"") => Reading { what: (*key).to_owned(), values: Vec::new() },
            (true, default) => Reading::of(format!("{key}, by default,"), [default]),
        }
    }
}
