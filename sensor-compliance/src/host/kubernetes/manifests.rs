//! Finds the manifest of a component's static pod.

use crate::{
    check::{NoReading, Reading},
    host::files::HostFiles,
    json::{at, list},
    probe::Component,
};

pub const USUAL: [&str; 2] =
    ["/etc/kubernetes/manifests", "/var/lib/rancher/rke2/agent/pod-manifests"];

/// The files that are named after the component, or whose pod has a container that is. They are
/// looked for in the usual directories, and in those that are `given`.
pub fn of(
    host: &HostFiles,
    given: &[String],
    component: Component,
) -> Result<Vec<String>, NoReading> {
    let name = component.process_name();
    let is_its = |path: &String| {
        let file = path.rsplit('/').next().unwrap_or_default();
        let runs_it = || {
            let pod = host.document(path).unwrap_or_default();
            list(at(&pod, "spec.containers")).any(|container| container["name"] == name)
        };
        // The kubelet skips hidden files.
        !file.starts_with('.') && (file.contains(name) || runs_it())
    };
    let directories = Reading::of("", given.iter().map(String::as_str).chain(USUAL));
    let files = match host.tree(&directories, Some("")) {
        Err(NoReading::NotApplicable(_)) => Vec::new(),
        listed => listed?.values,
    };
    let mut manifests: Vec<_> = files.into_iter().map(|(_, path)| path).collect();
    manifests.sort();
    manifests.dedup();
    manifests.retain(is_its);
    Ok(manifests)
}
