//! The archives that different tools write, and the formats of a report.

use super::{containers::secret, *};

fn digest(bytes: &str) -> String {
    format!("sha256:{}", sha256(bytes))
}

/// A tar file of these members.
fn archive(scratch: &Scratch, name: &str, members: &[(&str, &str)]) -> String {
    members.iter().for_each(|(path, text)| drop(scratch.write(&format!("{name}/{path}"), text)));
    let tar = scratch.arg(&format!("{name}.tar"));
    Command::new("tar").args(["-cf", &tar, "-C", &scratch.arg(name), "."]).run().ok();
    tar
}

fn config(user: &str, architecture: &str) -> String {
    json!({"os": "linux", "architecture": architecture, "config": {"User": user}}).to_string()
}

fn refusal(flags: &[&str]) -> String {
    let output = fanward(&["compliance", "--image"]).args(flags).run();
    assert_eq!(output.code, Some(1), "{output:?}");
    output.stderr
}

#[test]
fn kanikos_archive_is_read_from_a_file_and_from_a_pipe_and_a_missing_blob_is_named() {
    let scratch = Scratch::new();
    let config = config("www", "amd64");
    let manifest = |layers| {
        json!([{"Config": digest(&config), "RepoTags": ["app:1"], "Layers": layers}]).to_string()
    };
    let tar = archive(
        &scratch,
        "kaniko",
        &[("manifest.json", &manifest(Value::Null)), (&digest(&config), &config)],
    );
    let items = Items::run(&["--image", &tar]);
    items.expect(&[("I.4.1", "PASS", ""), ("I.4.10", "PASS", "")]);
    for line in [
        "cat $1 | $0 compliance --json --image -",
        "gzip < $1 | $0 compliance --json --image /dev/stdin",
    ] {
        let piped = Command::new("sh").args(["-c", line, FANWARD, &tar]).run();
        assert_eq!(
            Items::of(&piped.stdout.parse().expect(&piped.stderr)).at("PASS"),
            items.at("PASS")
        );
    }
    assert!(refusal(&["-"]).contains("it is empty"));

    let lost = manifest(json!(["abc.tar.gz"]));
    let tar = archive(&scratch, "layer", &[("manifest.json", &lost), (&digest(&config), &config)]);
    Items::run(&["--image", &tar]).expect(&[("I.4.10", "ERROR", "the blob abc.tar.gz is missing")]);
    let tar = archive(&scratch, "config", &[("manifest.json", &lost)]);
    assert!(refusal(&[&tar]).contains(&format!("the blob {} is missing", digest(&config))));
}

/// Each image's name, with the level of its check of the user.
fn users(flags: &[&str]) -> (Vec<String>, String) {
    let report = report(&[&["--image"], flags].concat());
    let items = Items::of(&report).only("test_number", "I.4.1").0;
    let text =
        |item: &Value| format!("{} {}", item["workload_image"], item["level"]).replace('"', "");
    (items.iter().map(text).collect(), report["summary"].to_string())
}

#[test]
fn every_image_of_a_layout_is_checked_unless_one_is_chosen() {
    let scratch = Scratch::new();
    let blob = |text: String| {
        scratch.write(&format!("oci/blobs/sha256/{}", sha256(&text)), &text);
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
    scratch.write("oci/index.json", json!({"manifests": entries}).to_string());
    let oci = scratch.arg("oci");

    let (all, summary) = users(&[&oci]);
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
    let (one, summary) = users(&[&oci, "--image-name=b:1", "--platform=linux/riscv64"]);
    assert_eq!(one, [format!("{oci} WARN")]);
    assert!(
        summary.contains("not checked: a:latest, r.test/b:1 for linux/s390x, c:1"),
        "{summary}"
    );
    assert!(
        refusal(&[&oci, "--image-name=a", "--platform=arm64"])
            .contains("a:latest for linux/ppc64le")
    );
    assert!(refusal(&[&oci, "--image-name=d"]).contains("it has a:latest, r.test/b:1, c:1"));
}

#[test]
fn no_image_or_layer_of_an_odd_archive_goes_unmentioned() {
    let scratch = Scratch::new();
    let layered = json!({"rootfs": {"diff_ids": [digest("layer")]}}).to_string();
    let saved = json!([{"Config": "c", "RepoTags": ["a"]}, {"Config": "c", "RepoTags": ["b"], "Layers": ["l"]}]);
    let tar = archive(&scratch, "saved", &[("manifest.json", &saved.to_string()), ("c", &layered)]);
    let items = Items::run(&["--image", &tar]);
    items.only("workload_image", "a").expect(&[(
        "I.4.10",
        "ERROR",
        "lists 0 of the image's 1 layers",
    )]);
    items.only("workload_image", "b").expect(&[("I.4.10", "ERROR", "the blob l is missing")]);

    let many = json!({"manifests": vec![json!({}); 1001]}).to_string();
    assert!(
        refusal(&[&archive(&scratch, "many", &[("index.json", &many)])]).contains("more than 1000")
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
    let (checked, summary) = users(&[&archive(&scratch, "partial", &members)]);
    assert!(
        checked.len() == 1 && summary.contains("linux/amd64 (listed, but not stored)"),
        "{summary}"
    );
}

#[test]
fn two_images_that_docker_saves_together_are_both_checked() {
    let scratch = Scratch::new();
    let docker = Docker::start(&scratch);
    docker.import("a", &Image::busybox());
    docker.import("b", &Image::busybox().file("/key", &secret()));
    let saved = scratch.arg("both.tar");
    docker.command().args(["save", "--output", &saved, "a", "b"]).run().ok();
    let items = Items::run(&["--image", &saved]);
    items.only("workload_image", "a:latest").expect(&[("I.4.10", "PASS", "")]);
    items.only("workload_image", "b:latest").expect(&[("I.4.10", "WARN", "/key")]);
    Items::run(&["--image", &saved, "--image-name=b"]).expect(&[("I.4.10", "WARN", "/key")]);
}

#[test]
fn each_format_has_the_summary_and_sarif_fits_its_schema() {
    let scratch = Scratch::new();
    let image = Image::busybox().file("/app/[a] {b}", &secret());
    let archive = image.archive("app").display().to_string();
    let waiver = "waivers: [{test_number: I.4.6, reason: a job}]";
    let profile = format!("--compliance-profile={}", scratch.write("profile", waiver).display());
    let render = |format: &str| {
        let flags = [
            "compliance",
            "--image",
            &archive,
            &profile,
            "--dockerfile=./my app/Dockerfile",
            "--format",
            format,
        ];
        fanward(&flags).run().stdout
    };
    for format in ["table", "html", "csv", "junit", "sarif"] {
        let text = render(format);
        let first_result = text.find("I.4.10").unwrap();
        assert!(text[..first_result].contains("5 of 5 checks were judged"), "{text}");
    }
    let log = scratch.write("log.sarif", render("sarif"));
    let mut validate = python_tool("python");
    validate.args(["tests/schemas/sarif.py", "target/python/sarif.json"].map(source)).arg(&log);
    assert_eq!(validate.run().ok(), "valid");
    let run = fs::read_to_string(log).unwrap().parse::<Value>().unwrap()["runs"][0].take();
    let results = &run["results"];
    assert_eq!(column(results, "ruleId"), json!(["I.4.1", "I.4.6", "I.4.10"]));
    assert_eq!(column(&run["tool"]["driver"]["rules"], "id").as_array().unwrap().len(), 3);
    assert_eq!(results[1]["suppressions"][0]["justification"], "a job");
    assert!(results[2]["message"]["text"].as_str().unwrap().contains(r"/app/\[a\] {{b}}"));
    assert_eq!(
        results[2]["locations"][0]["physicalLocation"]["artifactLocation"]["uri"],
        "my%20app/Dockerfile"
    );
}
