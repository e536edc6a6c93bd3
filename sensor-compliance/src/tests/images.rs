//! The archives and layouts that different tools write.

use sha2::{Digest as _, Sha256};

use super::*;
use crate::{Choice, check_image};

fn sha256(bytes: impl AsRef<[u8]>) -> String {
    hex::encode(Sha256::digest(bytes))
}

fn digest(bytes: &str) -> String {
    format!("sha256:{}", sha256(bytes))
}

fn config(user: &str, architecture: &str) -> String {
    json!({"os": "linux", "architecture": architecture, "config": {"User": user}}).to_string()
}

fn tar(members: &[(&str, &str)]) -> Vec<u8> {
    let mut tar = tar::Builder::new(Vec::new());
    for (path, text) in members {
        let mut header = tar::Header::new_gnu();
        header.set_mode(0o644);
        header.set_size(text.len() as u64);
        tar.append_data(&mut header, path, text.as_bytes()).unwrap();
    }
    tar.into_inner().unwrap()
}

/// Writes a tar file of these members, and gives its path.
fn archive(directory: &Directory, name: &str, members: &[(&str, &str)]) -> String {
    directory.write(name, tar(members)).display().to_string()
}

/// An OCI layout with an index of three platforms and one layer of two zstd frames. Gives the layer's blob.
fn layout(directory: &Directory, config: &Value) -> PathBuf {
    let blob = |bytes: &[u8]| {
        let digest = sha256(bytes);
        (directory.write(&format!("oci/blobs/sha256/{digest}"), bytes), format!("sha256:{digest}"))
    };
    let tar = tar(&[("first", &"text\n".repeat(100)), ("second", "text")]);
    let frames = [&tar[..700], &tar[700..]].map(|part| zstd::encode_all(part, 0).unwrap());
    let (path, layer) = blob(&frames.concat());
    let manifest = json!({"config": {"digest": blob(config.to_string().as_bytes()).1}, "layers": [{"digest": layer}]});
    let platform = |architecture, digest| json!({"digest": digest, "platform": {"os": "linux", "architecture": architecture}});
    let ours = blob(manifest.to_string().as_bytes()).1;
    let manifests =
        [platform("s390x", "sha256:0"), platform("amd64", &ours), platform("arm64", &ours)];
    directory.write("oci/index.json", json!({"manifests": manifests}).to_string());
    path
}

fn choice(name: &str, platform: &str) -> Choice {
    Choice { name: Some(name.to_owned()), platform: platform.parse().unwrap() }
}

fn check(image: &str) -> Items {
    items(check_image(image, &Choice::default()).unwrap())
}

fn refusal(image: &str, choice: &Choice) -> String {
    format!("{:#}", check_image(image, choice).unwrap_err())
}

/// Each image's name with the level of its check of the user, and the report's summary.
fn users(image: &str, choice: &Choice) -> (Vec<String>, String) {
    let report = check_image(image, choice).unwrap();
    let summary = json!(report.summary).to_string();
    let text =
        |item: &Value| format!("{} {}", item["workload_image"], item["level"]).replace('"', "");
    (items(report).only("test_number", "I.4.1").0.iter().map(text).collect(), summary)
}

#[test]
fn kanikos_archive_is_read_and_a_missing_blob_is_named() {
    let directory = Directory::new();
    let config = config("www", "amd64");
    let manifest = |layers| {
        json!([{"Config": digest(&config), "RepoTags": ["app:1"], "Layers": layers}]).to_string()
    };
    let tar = archive(
        &directory,
        "kaniko",
        &[("manifest.json", &manifest(Value::Null)), (&digest(&config), &config)],
    );
    check(&tar).expect(&[("I.4.1", "PASS", ""), ("I.4.10", "PASS", "")]);

    let lost = manifest(json!(["abc.tar.gz"]));
    let tar =
        archive(&directory, "layer", &[("manifest.json", &lost), (&digest(&config), &config)]);
    check(&tar).expect(&[("I.4.10", "ERROR", "the blob abc.tar.gz is missing")]);
    let tar = archive(&directory, "config", &[("manifest.json", &lost)]);
    assert!(
        refusal(&tar, &Choice::default())
            .contains(&format!("the blob {} is missing", digest(&config)))
    );
}

#[test]
fn every_image_of_a_layout_is_checked_unless_one_is_chosen() {
    let directory = Directory::new();
    let blob = |text: String| {
        directory.write(&format!("oci/blobs/sha256/{}", sha256(&text)), &text);
        digest(&text)
    };
    let image = |user, architecture| {
        blob(
            json!({"config": {"digest": blob(config(user, architecture))}, "layers": null})
                .to_string(),
        )
    };
    let build = |user, architecture| json!({"digest": image(user, architecture), "platform": {"os": "linux", "architecture": architecture}});
    let builds =
        blob(json!({"manifests": [build("root", "riscv64"), build("www", "s390x")]}).to_string());
    let named = |name: &str, digest| json!({"digest": digest, "annotations": {"org.opencontainers.image.ref.name": name}});
    let entries = [
        named("a:latest", image("www", "ppc64le")),
        named("r.test/b:1", builds),
        named("c:1", digest("gone")),
    ];
    directory.write("oci/index.json", json!({"manifests": entries}).to_string());
    let oci = directory.arg("oci");

    let (all, summary) = users(&oci, &Choice::default());
    assert_eq!(
        all,
        [
            "a:latest PASS",
            "c:1 ERROR",
            "r.test/b:1 (linux/riscv64) WARN",
            "r.test/b:1 (linux/s390x) PASS"
        ]
    );
    assert!(summary.contains(r#""checks":20"#) && summary.contains(r#""judged":15"#), "{summary}");
    let (one, summary) = users(&oci, &choice("b:1", "linux/riscv64"));
    assert_eq!(one, [format!("{oci} WARN")]);
    assert!(
        summary.contains("not checked: a:latest, r.test/b:1 for linux/s390x, c:1"),
        "{summary}"
    );
    assert!(refusal(&oci, &choice("a", "arm64")).contains("a:latest for linux/ppc64le"));
    assert!(refusal(&oci, &choice("d", "all")).contains("it has a:latest, r.test/b:1, c:1"));
}

#[test]
fn no_image_or_layer_of_an_odd_archive_goes_unmentioned() {
    let directory = Directory::new();
    let layered = json!({"rootfs": {"diff_ids": [digest("layer")]}}).to_string();
    let saved = json!([{"Config": "c", "RepoTags": ["a"]}, {"Config": "c", "RepoTags": ["b"], "Layers": ["l"]}]);
    let tar =
        archive(&directory, "saved", &[("manifest.json", &saved.to_string()), ("c", &layered)]);
    let items = check(&tar);
    items.only("workload_image", "a").expect(&[(
        "I.4.10",
        "ERROR",
        "lists 0 of the image's 1 layers",
    )]);
    items.only("workload_image", "b").expect(&[("I.4.10", "ERROR", "the blob l is missing")]);

    let many = json!({"manifests": vec![json!({}); 1001]}).to_string();
    assert!(
        refusal(&archive(&directory, "many", &[("index.json", &many)]), &Choice::default())
            .contains("more than 1000")
    );

    // Docker's containerd store lists every platform, and saves those that it has.
    let config = config("www", "s390x");
    let manifest = json!({"config": {"digest": digest(&config)}}).to_string();
    let entry = |architecture, text: &str| json!({"digest": digest(text), "platform": {"os": "linux", "architecture": architecture}});
    let index =
        json!({"manifests": [entry("amd64", "a"), entry("arm64", "b"), entry("s390x", &manifest)]})
            .to_string();
    let [config_path, manifest_path] =
        [&config, &manifest].map(|it| format!("blobs/sha256/{}", sha256(it)));
    let saved = json!([{"Config": config_path}]).to_string();
    let members = [
        ("index.json", &*index),
        ("manifest.json", &saved),
        (&config_path, &config),
        (&manifest_path, &manifest),
    ];
    let (checked, summary) = users(&archive(&directory, "partial", &members), &Choice::default());
    assert!(
        checked.len() == 1 && summary.contains("linux/amd64 (listed, but not stored)"),
        "{summary}"
    );
}

#[test]
fn an_oci_layout_is_checked_and_a_damaged_layer_is_an_error() {
    let directory = Directory::new();
    let history = |step: &str| json!([{"created_by": "/bin/sh -c #(nop) ADD file:0 in / "}, {"created_by": step}]);
    layout(
        &directory,
        &json!({"config": {"User": "0:33", "Env": [format!("T={}", secret())]}, "history": history("ADD a.tgz / # buildkit")}),
    );
    check(&directory.arg("oci")).expect(&[
        ("I.4.1", "WARN", "0:33"),
        ("I.4.9", "WARN", "step 2"),
        ("I.4.10", "WARN", "$EnvVariables"),
    ]);

    let layer = layout(
        &directory,
        &json!({"config": {"User": "www", "Healthcheck": {"Test": ["CMD", "true"]}}, "history": history("COPY a /app")}),
    );
    assert_eq!(check(&directory.arg("oci")).at("PASS").len(), 5);
    fs::write(&layer, [0; 2048]).unwrap();
    check(&directory.arg("oci"))
        .expect(&[("I.4.8", "ERROR", "do not have the digest"), ("I.4.10", "ERROR", "layer 1")]);

    for (image, cause) in [
        (directory.write("text", "no tar".repeat(200)).display().to_string(), "is not a tar file"),
        (directory.arg(""), "neither a saved image nor an OCI layout"),
        (directory.arg("missing.tar"), "there is no such file"),
    ] {
        let refusal = refusal(&image, &Choice::default());
        assert!(refusal.contains(cause), "{refusal}");
    }
}
