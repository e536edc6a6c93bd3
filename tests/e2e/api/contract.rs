//! The API against its own description, and against the manual.

use std::{fs, process::Command};

use crate::node::*;

/// There are no containers, and the hook, which would make a container of any pid, is left out: so
/// whatever rules are made up, nothing is marked.
#[test]
fn schemathesis_finds_nothing() {
    let sensor = lone_sensor(&[]);
    let mut run = python_tool("schemathesis");
    run.current_dir(sensor.launch.scratch().directory("schemathesis")).env("NO_PROXY", "*");
    run.arg("--config-file").arg(source("tests/schemas/schemathesis.toml"));
    run.args([
        "run",
        &format!("http://{}/openapi.json", sensor.address),
        "-H",
        &format!("X-Auth-Token: {}", sensor.token),
    ]);
    let report = run.run();
    assert!(
        report.code == Some(0) && report.stdout.contains("Tested: 6"),
        "{}{}",
        report.stdout,
        report.stderr
    );
}

/// Every `sh` block with a `curl` in it, page by page. A line `# prints: …` must be among what it prints.
#[test]
fn the_manuals_curl_examples_work() {
    let mut examples = 0;
    let entries = |directory| fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path());
    for page in entries(source("docs")).flat_map(entries) {
        let text = fs::read_to_string(&page).unwrap();
        let blocks = text.split("```sh\n").skip(1).filter_map(|rest| rest.split("```").next());
        let script: String = blocks.filter(|block| block.contains("curl ")).collect();
        if script.is_empty() {
            continue;
        }
        let scratch = Scratch::new();
        let docker = Docker::start(&scratch);
        docker.import("nginx", &Image::debian());
        let sensor = Launch::new(FANWARD, &scratch).flags(&["--custom-checks"]).start();
        let _web = docker.container("nginx", &["--name=web"]);
        let state = sensor.launch.state_dir().display().to_string();
        let prelude = format!(
            r#"sudo() {{ "$@"; }}
            fanward() {{ FANWARD_STATE_DIR={state} {FANWARD} "$@"; }}
            docker() {{ command docker --host unix://{} "$@"; }}
            curl() {{ command curl --fail-with-body --noproxy '*' "$@"; }}
            "#,
            Docker::socket_in(&scratch).display()
        );
        let local =
            script.replace("127.0.0.1:9465", &sensor.address).replace("/var/lib/fanward", &state);
        let printed =
            Command::new("bash").args(["-euo", "pipefail", "-c", &(prelude + &local)]).run().ok();
        for expected in script.lines().filter_map(|line| line.strip_prefix("# prints: ")) {
            assert!(printed.contains(expected), "{page:?}: {expected} is not in:\n{printed}");
        }
        examples += script.matches("curl ").count();
    }
    assert!(examples >= 10, "{examples}");
}
