//! The archives that Docker writes, and the formats of a report.

use super::{containers::secret, *};

#[test]
fn two_images_that_docker_saves_together_are_read_from_a_file_and_from_a_pipe() {
    let scratch = Scratch::new();
    let docker = Docker::start(&scratch);
    docker.import("a", &Image::busybox());
    docker.import("b", &Image::busybox().file("/key", &secret()));
    let saved = scratch.arg("both.tar");
    docker.command().args(["save", "--output", &saved, "a", "b"]).run().ok();
    let items = run_checks(&["--image", &saved]);
    items.only("workload_image", "a:latest").expect(&[("I.4.10", "PASS", "")]);
    items.only("workload_image", "b:latest").expect(&[("I.4.10", "WARN", "/key")]);
    run_checks(&["--image", &saved, "--image-name=b"]).expect(&[("I.4.10", "WARN", "/key")]);
    for line in [
        "cat $1 | $0 compliance --json --image-name=b --image -",
        "gzip -1 < $1 | $0 compliance --json --image-name=b --image /dev/stdin",
    ] {
        let piped = Command::new("sh").args(["-c", line, FANWARD, &saved]).run();
        let report = piped.stdout.parse().expect(&piped.stderr);
        Items::of(&report).expect(&[("I.4.10", "WARN", "/key")]);
    }
    for (flags, cause) in [
        (&["-"][..], "it is empty"),
        (&[&saved, "--image-name=a", "--platform=s390x"], "it has no such image"),
    ] {
        let refusal = fanward(&["compliance", "--image"]).args(flags).run();
        assert!(refusal.code == Some(1) && refusal.stderr.contains(cause), "{refusal:?}");
    }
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
