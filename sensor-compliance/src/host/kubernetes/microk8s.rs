//! MicroK8s runs all components but etcd in the process `kubelite`, which reads each one's flags from a file.

use regex::Captures;

use super::found::Found;
use crate::{
    check::NoReading,
    host::{Daemon, files::HostFiles, units::variable_reference},
    probe::Component,
};

/// Each with kubelite's flag for its file. The first three are the control plane.
const FILES: [(Component, &str); 5] = [
    (Component::ApiServer, "apiserver-args-file"),
    (Component::Controller, "controller-manager-args-file"),
    (Component::Scheduler, "scheduler-args-file"),
    (Component::Kubelet, "kubelet-args-file"),
    (Component::Proxy, "proxy-args-file"),
];
const SNAP_DATA: &str = "/var/snap/microk8s/current";

/// kubelite drops comments and quotes, splits at spaces, and fills in its own variables.
fn words(text: &str, variable: impl Fn(&str) -> String) -> Vec<String> {
    let reference = variable_reference();
    let lines = text.lines().filter(|line| !line.trim_start().starts_with('#'));
    let expand = |word: &str| {
        let word = word.replace(['"', '\''], "");
        reference.replace_all(&word, |found: &Captures<'_>| variable(&found[1])).into_owned()
    };
    lines.flat_map(str::split_whitespace).map(expand).collect()
}

pub fn read(host: &HostFiles, kubelite: &Daemon) -> Found {
    let variable = |name: &str| {
        let usual = || (name == "SNAP_DATA").then(|| SNAP_DATA.to_owned());
        kubelite.variable(name).or_else(usual).unwrap_or_default()
    };
    let is_worker = kubelite.last("start-control-plane").is_some_and(|it| it == "false");
    let mut found = Found {
        admin: Vec::from_iter(kubelite.last("kubeconfig-file")),
        remark: Some("their flags were read from kubelite's files".to_owned()),
        ..Found::default()
    };
    for (component, flag) in FILES.into_iter().skip(if is_worker { 3 } else { 0 }) {
        let usual = || format!("{SNAP_DATA}/args/{}", component.process_name());
        let path = kubelite.last(flag).unwrap_or_else(usual);
        let daemon = host.bytes(&path).and_then(|bytes| {
            let bytes = bytes.ok_or_else(|| NoReading::error(&path, "no such file"))?;
            Ok(kubelite.with_flags(words(&String::from_utf8_lossy(&bytes), variable)))
        });
        found.components.insert(component, daemon);
        found.flag_files.insert(component, vec![path]);
    }
    found
}
