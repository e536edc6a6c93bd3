//! The container image: the binary and its libraries, and no shell. The one tar file is both an OCI
//! layout and what `docker load` reads.

use std::{fs, path::Path, process::Command};

use anyhow::Result;
use serde_json::{Value, json};
use sha2::{Digest as _, Sha256};

use super::{Tree, VERSION, printed};

/// The same files give the same bytes.
fn archive(tree: &Tree, file: &Path) -> Result<()> {
    let mut names: Vec<_> =
        fs::read_dir(tree.path(""))?.flatten().map(|entry| entry.file_name()).collect();
    names.sort();
    let mut tar = Command::new("tar");
    tar.args(["--sort=name", "--mtime=@0", "--owner=0", "--group=0", "--numeric-owner", "-cf"]);
    printed(tar.arg(file).arg("-C").arg(tree.path("")).args(names)).map(drop)
}

fn layer(binary: &Path) -> Result<Vec<u8>> {
    let root = Tree::new()?;
    let work = Tree::new()?;
    root.copy(binary, "/usr/bin/fanward", 0o755)?;
    let libraries = printed(Command::new("ldd").arg(binary))?;
    for library in libraries.split_whitespace().filter(|word| word.starts_with('/')) {
        root.copy(library, library, 0o755)?;
    }
    root.copy("LICENSE-MIT", "/usr/share/doc/fanward/copyright", 0o644)?;
    for notice in ["/usr/share/doc/libc6/copyright", "/usr/share/doc/libgcc-s1/copyright"] {
        root.copy(notice, notice, 0o644)?;
    }
    root.copy("packs", "/usr/share/fanward/packs", 0o644)?;
    root.directory("/var/lib/fanward")?;
    archive(&root, &work.path("layer.tar"))?;
    Ok(fs::read(work.path("layer.tar"))?)
}

pub fn build(binary: &Path, architecture: &str, file: &Path) -> Result<()> {
    let layout = Tree::new()?;
    let name = format!("localhost/fanward:{VERSION}");
    let blob = |kind: &str, bytes: &[u8]| -> Result<(Value, String)> {
        let digest = hex::encode(Sha256::digest(bytes));
        let path = format!("blobs/sha256/{digest}");
        let kind = format!("application/vnd.oci.image.{kind}");
        layout.write(&path, 0o644, bytes)?;
        Ok((
            json!({"mediaType": kind, "digest": format!("sha256:{digest}"), "size": bytes.len()}),
            path,
        ))
    };
    let (layer, layer_path) = blob("layer.v1.tar", &layer(binary)?)?;
    let config = json!({
        "architecture": architecture,
        "os": "linux",
        "config": {"Entrypoint": ["/usr/bin/fanward"], "Cmd": ["run"], "Env": ["PATH=/usr/bin"]},
        "rootfs": {"type": "layers", "diff_ids": [layer["digest"]]},
    });
    let (config, config_path) = blob("config.v1+json", config.to_string().as_bytes())?;
    let manifest = json!({"schemaVersion": 2, "mediaType": "application/vnd.oci.image.manifest.v1+json", "config": config, "layers": [layer]});
    let (mut manifest, _) = blob("manifest.v1+json", manifest.to_string().as_bytes())?;
    manifest["annotations"] =
        json!({"io.containerd.image.name": name, "org.opencontainers.image.ref.name": VERSION});
    for (path, document) in [
        ("oci-layout", json!({"imageLayoutVersion": "1.0.0"})),
        ("index.json", json!({"schemaVersion": 2, "manifests": [manifest]})),
        (
            "manifest.json",
            json!([{"Config": config_path, "RepoTags": [name], "Layers": [layer_path]}]),
        ),
    ] {
        layout.write(path, 0o644, document.to_string())?;
    }
    archive(&layout, file)
}
