//! Docker's own files, which describe a container also while the API does not answer: dockerd
//! restarts containers before it serves. They also keep the image's name when its tag moves on.

use std::{
    collections::BTreeMap,
    fs,
    path::{Path, PathBuf},
};

use sensor_kernel::node_files::NodeFiles;
use serde::Deserialize;

use crate::Description;

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Saved {
    name: String,
    image: String,
    config: Config,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Config {
    image: String,
    labels: Option<BTreeMap<String, String>>,
}

/// The data directory of the node's usual dockerd, until that can be asked.
pub fn configured_root(node: &NodeFiles) -> PathBuf {
    let text = fs::read(node.locate("/etc/docker/daemon.json")).unwrap_or_default();
    let settings: serde_json::Value = serde_json::from_slice(&text).unwrap_or_default();
    settings.get("data-root").and_then(|root| root.as_str()).unwrap_or("/var/lib/docker").into()
}

pub fn describe(node: &NodeFiles, data_root: &Path, id: &str) -> Option<Description> {
    let file_in = |root: &Path| root.join("containers").join(id).join("config.v2.json");
    // With `userns-remap`, the files are one level down, in `UID.GID`.
    let remapped = || {
        let mut names = node.names_in(data_root);
        names.retain(|name| name.starts_with(|c: char| c.is_ascii_digit()));
        names.iter().find_map(|name| fs::read(node.locate(file_in(&data_root.join(name)))).ok())
    };
    let text = (fs::read(node.locate(file_in(data_root))).ok())
        .or_else(remapped)
        // `--host-root` may contain only the files that are watched.
        .or_else(|| fs::read(file_in(data_root)).ok())?;
    let Saved { name, image: image_id, config } = serde_json::from_slice(&text).ok()?;
    Some(Description {
        engine: "docker",
        id: id.to_owned(),
        name: name.trim_start_matches('/').to_owned(),
        image: config.image,
        image_id,
        labels: config.labels.unwrap_or_default(),
        pod: None,
        directory: None,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_moved_and_remapped_data_directory_is_found_under_the_nodes_root() {
        let top = tempfile::tempdir().unwrap();
        let write = |path: &str, text: &str| {
            let path = top.path().join(path);
            fs::create_dir_all(path.parent().unwrap())
                .and_then(|()| fs::write(path, text))
                .unwrap();
        };
        let node = NodeFiles::under(top.path());
        assert_eq!(configured_root(&node), Path::new("/var/lib/docker"));
        write("etc/docker/daemon.json", r#"{"data-root": "/data"}"#);
        write(
            "disk/231072.231072/containers/1f/config.v2.json",
            r#"{"Name": "/web", "Image": "sha256:2e", "Config": {"Image": "nginx", "Labels": null}}"#,
        );
        std::os::unix::fs::symlink("/disk", top.path().join("data")).unwrap();
        let found = describe(&node, &configured_root(&node), "1f").unwrap();
        assert_eq!([found.name, found.image], ["web", "nginx"]);
        assert!(describe(&node, &configured_root(&node), "20").is_none());
    }
}
