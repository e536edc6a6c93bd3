use sha2::{Digest as _, Sha256};

use super::{containers::secret, *};

fn check(image: &str) -> Items {
    Items::run(&["--image", image])
}

/// An image whose second layer deletes the secret and one of the two setuid files of its first.
fn layered(docker: &Docker) {
    docker.import("base", &Image::debian().file("/app/key", &secret()));
    docker.run(&["--name=first", "base", "chmod", "u+s", "/usr/bin/tac", "/usr/bin/head"]).ok();
    docker.command().args(["commit", "first", "middle"]).run().ok();
    docker.run(&["--name=second", "middle", "rm", "/app/key", "/usr/bin/head"]).ok();
    docker.command().args(["commit", "second", "app"]).run().ok();
}

fn assert_layered(items: &Items) {
    items.expect(&[
        ("I.4.1", "WARN", "root"),
        ("I.4.6", "WARN", ""),
        ("I.4.8", "WARN", "/usr/bin/tac is setuid"),
        ("I.4.9", "PASS", ""),
        ("I.4.10", "WARN", "/app/key, line 1, in layer 1, which a later layer hides"),
    ]);
}

#[test]
fn a_deleted_secret_is_found_in_a_saved_image_and_in_a_registry() {
    let scratch = Scratch::new();
    let docker = Docker::start(&scratch);
    layered(&docker);
    let saved = scratch.arg("app.tar");
    docker.command().args(["save", "--output", &saved, "app"]).run().ok();
    assert_layered(&check(&saved));
    Command::new("gzip").args(["-1", &saved]).run().ok();
    assert_layered(&check(&format!("{saved}.gz")));

    let registry = registries::Registry::start(&scratch, json!({}));
    let name = registry.push(&docker, "app", "team/app:1");
    assert_layered(&check(&name));
    let missing = fanward(&["compliance", "--image", &name.replace("app:1", "app:2")]).run();
    assert!(missing.code == Some(1) && missing.stderr.contains("404"), "{missing:?}");
}

/// An OCI layout with an index of two platforms and one layer of two zstd frames. Gives the layer's blob.
fn layout(scratch: &Scratch, config: &Value) -> std::path::PathBuf {
    let blob = |bytes: &[u8]| {
        let digest = hex::encode(Sha256::digest(bytes));
        (scratch.write(&format!("oci/blobs/sha256/{digest}"), bytes), format!("sha256:{digest}"))
    };
    let image = Image::busybox();
    let tar = fs::read(image.tar()).unwrap();
    let frame = |part: &[u8]| {
        Command::new("zstd").arg("-qf").arg(scratch.write("part", part)).run().ok();
        fs::read(scratch.path("part.zst")).unwrap()
    };
    let (path, layer) = blob(&[frame(&tar[..700]), frame(&tar[700..])].concat());
    let manifest = json!({"config": {"digest": blob(config.to_string().as_bytes()).1}, "layers": [{"digest": layer}]});
    let platform = |architecture, digest| json!({"digest": digest, "platform": {"os": "linux", "architecture": architecture}});
    let ours = blob(manifest.to_string().as_bytes()).1;
    scratch.write("oci/index.json", json!({"manifests": [platform("s390x", "sha256:0"), platform("amd64", &ours), platform("arm64", &ours)]}).to_string());
    path
}

#[test]
fn an_oci_layout_is_checked_and_a_damaged_layer_is_an_error() {
    let scratch = Scratch::new();
    let history = |step: &str| json!([{"created_by": "/bin/sh -c #(nop) ADD file:0 in / "}, {"created_by": step}]);
    layout(
        &scratch,
        &json!({"config": {"User": "0:33", "Env": [format!("T={}", secret())]}, "history": history("ADD a.tgz / # buildkit")}),
    );
    check(&scratch.arg("oci")).expect(&[
        ("I.4.1", "WARN", "0:33"),
        ("I.4.9", "WARN", "step 2"),
        ("I.4.10", "WARN", "$EnvVariables"),
    ]);

    let layer = layout(
        &scratch,
        &json!({"config": {"User": "www", "Healthcheck": {"Test": ["CMD", "true"]}}, "history": history("COPY a /app")}),
    );
    assert_eq!(check(&scratch.arg("oci")).at("PASS").len(), 5);
    fs::write(&layer, [0; 2048]).unwrap();
    check(&scratch.arg("oci"))
        .expect(&[("I.4.8", "ERROR", "do not have the digest"), ("I.4.10", "ERROR", "layer 1")]);

    for (image, cause) in [
        (scratch.write("text", "no tar".repeat(200)).display().to_string(), "is not a tar file"),
        (scratch.arg(""), "neither a saved image nor an OCI layout"),
        (scratch.arg("missing.tar"), "there is no such file"),
    ] {
        let output = fanward(&["compliance", "--image", &image]).run();
        assert!(output.code == Some(1) && output.stderr.contains(cause), "{output:?}");
    }
}
