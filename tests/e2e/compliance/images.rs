use super::{containers::secret, *};

fn check(image: &str) -> Items {
    run_checks(&["--image", image])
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
