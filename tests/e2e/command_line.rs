//! `policy check`, `doctor`, and how `run` starts and stops.

use std::{process::Command, thread};

use rustix::process::Signal;

use crate::node::*;

const NO_CAPABILITIES: [&str; 2] = ["setpriv", "--bounding-set=-all"];

#[test]
fn an_invalid_policy_gives_status_2_and_a_valid_one_is_checked_with_no_privileges() {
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
    let valid = scratch.write("valid.yaml", policy("PROTECT", &[&ONLY_CAT.replace("/bin/", "")]));
    let mut check = Command::new(NO_CAPABILITIES[0]);
    let output =
        check.args([NO_CAPABILITIES[1], FANWARD, "policy", "check", "--json"]).arg(valid).run();
    assert!(output.stderr.contains("valid.yaml:6: the bare name `cat`"), "{output:?}");
    assert_eq!(output.ok().parse::<Value>().unwrap()["default_mode"], "protect");
}

#[test]
fn with_nothing_to_print_a_command_still_prints_a_valid_document() {
    let sensor = lone_sensor(&[]);
    let scratch = sensor.launch.scratch();
    let empty = scratch.write("empty.yaml", "version: 1").display().to_string();
    let printed = |line: &str| sensor.cli(&Vec::from_iter(line.split(' '))).stdout;
    for line in [
        "policy export",
        "policy export --json",
        "policy export --kubernetes",
        "policy export --kubernetes --json",
        &format!("policy check --json {empty}"),
        "suggest",
        "suggest --json",
        "suggest --kubernetes",
    ] {
        scratch.write("printed.yaml", printed(line));
        let checked = fanward(&["policy", "check", &scratch.arg("printed.yaml")]).run();
        assert_eq!(checked.code, Some(0), "{line}: {checked:?}");
    }
    for command in
        ["status", "workloads", "groups", "rules", "nodes", "learned", "unlearned", "verify"]
    {
        let document = printed(&format!("{command} --json")).parse::<Value>();
        assert!(document.is_ok_and(|it| it.is_object()), "{command}");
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
        // Whether BPF-LSM works depends on the kernel. Without it, the doctor says what is lost.
        .map(|line| {
            let is_explained = line.starts_with("warn  lsm") && line.ends_with("but not denied");
            if is_explained { "ok lsm" } else { line }
        })
        .map(|line| line.split_whitespace().take(2).collect::<Vec<_>>().join(" "))
        .collect();
    let passed = ["privileges", "fanotify", "audit", "changes", "ebpf", "lsm", "engine", "hold"];
    let passed = passed.map(|check| format!("ok {check}"));
    // Every test has a cgroup prefix.
    assert_eq!(results, [&passed[..], &["warn cgroups".to_owned()]].concat());
    let whole_node = doctor(&["FANWARD_CGROUP_PREFIX=/"]).ok();
    assert!(!whole_node.contains("warn  cgroups"), "{whole_node}");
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
