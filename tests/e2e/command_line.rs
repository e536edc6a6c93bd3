//! `policy check`, `doctor`, and how `run` starts and stops.

use std::{process::Command, thread};

use rustix::process::Signal;

use crate::node::*;

const NO_CAPABILITIES: [&str; 2] = ["setpriv", "--bounding-set=-all"];

#[test]
fn policy_check_needs_no_privileges_and_prints_the_normalised_policy() {
    let scratch = Scratch::new();
    let path = scratch.write(
        "p.yaml",
        policy(
            "PROTECT",
            &["{filter: /a//b/../c/, behavior: Block_Access, applications: [cat], number: 7}"],
        ),
    );
    let output = Command::new(NO_CAPABILITIES[0])
        .args([NO_CAPABILITIES[1], FANWARD, "policy", "check", "--json"])
        .arg(path)
        .run();
    assert!(
        output.stderr.contains("p.yaml:6: the bare name `cat`") && output.stderr.contains("weaker")
    );
    let normalised: Value = serde_json::from_str(&output.ok()).unwrap();
    assert_eq!(normalised["default_mode"], "protect");
    let rule = json!({"filter": "/a/c/", "recursive": false, "behavior": "block_access", "applications": ["cat"], "number": 7, "audit": false, "ignore_changes_by": []});
    assert_eq!(normalised["groups"][0]["rules"], json!([rule]));
}

#[test]
fn an_invalid_policy_gives_status_2_with_file_line_and_cause() {
    let scratch = Scratch::new();
    let launch = Launch::new(FANWARD, &scratch)
        .policy(&policy("protect", &["{filter: /a, behaviour: block_access}"]));
    let expected = format!(
        "error: {}:6: unknown key `behaviour`; did you mean `behavior`?\n",
        scratch.arg("p.yaml")
    );
    for output in
        [fanward(&["policy", "check", &scratch.arg("p.yaml")]).run(), launch.command().run()]
    {
        assert_eq!((output.code, &*output.stdout, &output.stderr), (Some(2), "", &expected));
    }
    let missing = fanward(&["policy", "check", &scratch.arg("none.yaml")]).run();
    assert!(
        missing.code == Some(2) && missing.stderr.contains("none.yaml: No such file"),
        "{missing:?}"
    );
}

#[test]
fn a_bad_value_of_a_flag_gives_status_2_and_names_the_flag() {
    let scratch = Scratch::new();
    for (flag, value) in [("--host-root", &*scratch.arg("none")), ("--log", "x=nonsense")] {
        let output = Launch::new(FANWARD, &scratch).flags(&[flag, value]).command().run();
        assert!(
            output.code == Some(2) && output.stderr.contains(&format!("{flag}: {value}")),
            "{output:?}"
        );
    }
}

#[test]
fn run_names_the_privileges_that_it_lacks() {
    let output = Launch::new(FANWARD, &Scratch::new()).under(&NO_CAPABILITIES).command().run();
    assert_eq!(output.code, Some(1));
    assert!(
        output.stderr.contains("lacks CAP_SYS_ADMIN") && output.stderr.contains("run it as root"),
        "{output:?}"
    );
}

#[test]
fn doctor_tells_what_works_and_fails_where_nothing_would_be_guarded() {
    let scratch = Scratch::new();
    let doctor = |wrapper: &[&str]| {
        let mut command = Command::new("env");
        command.args(wrapper).args([FANWARD, "doctor", "--runtime-binary"]).arg(scratch.runc());
        command.env("FANWARD_RUNTIME_SOCKET", Docker::socket_in(&scratch)).run()
    };
    let no_engine = doctor(&[]);
    assert!(
        no_engine.code == Some(1) && no_engine.stdout.contains("fail  engine"),
        "{no_engine:?}"
    );

    let _docker = Docker::start(&scratch);
    let report = doctor(&[]).ok();
    let results: Vec<_> = report
        .lines()
        // Other tests' containers.
        .filter(|line| !line.starts_with("warn  unidentified"))
        // Whether BPF-LSM works depends on the kernel. Without it, the doctor says what is lost.
        .map(|line| {
            let is_explained = line.starts_with("warn  lsm") && line.ends_with("but not denied");
            if is_explained { "ok lsm" } else { line }
        })
        .map(|line| line.split_whitespace().take(2).collect::<Vec<_>>().join(" "))
        .collect();
    assert_eq!(
        results,
        ["privileges", "fanotify", "audit", "changes", "ebpf", "lsm", "engine", "hold"]
            .map(|check| format!("ok {check}"))
    );
    let powerless = doctor(&NO_CAPABILITIES);
    assert!(
        powerless.code == Some(1) && powerless.stdout.contains("fail  privileges"),
        "{powerless:?}"
    );
    let cramped = doctor(&["prlimit", "--nofile=100"]);
    assert!(
        cramped.code == Some(1)
            && cramped.stdout.contains("fail  open files  the limit on open files is 100"),
        "{cramped:?}"
    );
}

#[test]
fn sigterm_exits_cleanly_and_leaves_nobody_waiting() {
    let mut node = Node::new("protect", &[ONLY_CAT]);
    let app = node.docker.container("app", &[&node.volume("flags", "/flags")]);
    thread::scope(|scope| {
        let hammer = scope.spawn(|| app.exec("probe hammer /secrets/key /flags/stop").ok());
        node.sensor.incident(&json!({"action": "deny"}));
        // Stopped first, so that an open is sure to be waiting.
        node.sensor.signal(Signal::STOP);
        node.sensor.stop();
        node.scratch.write("flags/stop", "");
        hammer.join().unwrap();
    });
    assert_eq!(app.exec("head /secrets/key").ok(), "hunter2");
}
