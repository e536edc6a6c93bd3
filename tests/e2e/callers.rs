//! `callers`: the application works, and an intruder who runs the same program does not.

use std::{fs, process::Command};

use crate::{
    flush::{FLUSH, with_flushes},
    node::*,
};

/// It runs each line that the test appends to /flags/orders, and then writes its status.
const ENTRYPOINT: &str = r#"n=0
while true; do
    if [ -e /flags/order$n ]; then . /flags/order$n > /dev/null 2>&1; echo $? > /flags/new; mv /flags/new /flags/status$n; n=$((n+1)); fi
    sleep 0.02
done"#;
const READER: &str = "#!/bin/sh\nread key < /secrets/key\n";

fn rule(more: &str) -> String {
    format!("{{filter: /secrets/, behavior: block_access, number: 17, {more}}}")
}

fn node(mode: &str, more: &str) -> Node {
    let scripts = Scratch::new();
    let reader = scripts.write_executable("reader", READER);
    let other = scripts.write_executable("other", format!("{READER}# An intruder's.\n"));
    let image = (Image::debian().file("/app/entrypoint", ENTRYPOINT))
        .copy(&reader, "/app/main")
        .copy(&other, "/app/other")
        .copy(&other, "/elsewhere/main");
    Node::with(&image, |launch| launch.policy(&policy(mode, &[&rule(more)])))
}

/// A container whose entrypoint does as it is told.
struct App {
    container: Container,
    flags: std::path::PathBuf,
    orders: usize,
}

impl App {
    fn start(node: &Node, name: &str) -> Self {
        let volume = node.volume(name, "/flags");
        let id = node
            .docker
            .run(&["--detach", "--workdir=/app", &volume, "app", "sh", "/app/entrypoint"])
            .ok();
        Self { container: node.docker.started(id), flags: node.scratch.path(name), orders: 0 }
    }

    /// Whether the script succeeds in the entrypoint.
    fn can(&mut self, script: &str) -> bool {
        fs::write(self.flags.join("next"), format!("({script})")).unwrap();
        fs::rename(self.flags.join("next"), self.flags.join(format!("order{}", self.orders)))
            .unwrap();
        let status = self.flags.join(format!("status{}", self.orders));
        self.orders += 1;
        eventually_some(script, || fs::read_to_string(&status).ok()) == "0\n"
    }
}

#[test]
fn the_entrypoint_may_read_and_nothing_that_has_entered_later() {
    let mut node = node("protect", "callers: [{application: /bin/cat, origin: entrypoint}]");
    let mut app = App::start(&node, "flags");
    assert!(app.can("cat /secrets/key") && !app.can("head /secrets/key"));
    node.sensor.incident(&json!({"proc_name": "head", "proc_origin": "entrypoint"}));
    app.container.exec("cat /secrets/key").denied();
    node.sensor.incident(&json!({"proc_name": "cat", "proc_origin": "exec", "action": "deny"}));

    // An orphan becomes a child of the first process.
    let orphan = |name| {
        format!(
            "( (until [ -e /flags/{name} ]; do sleep 0.02; done; cat /secrets/key && echo read || echo denied) > /flags/{name}.out 2>&1 & )"
        )
    };
    app.container.sh(&orphan("exec")).ok();
    assert!(app.can(&orphan("entrypoint")));
    for (name, expected) in [("exec", "denied"), ("entrypoint", "read")] {
        fs::write(app.flags.join(name), "").unwrap();
        let outcome = eventually_some("the orphan has tried", || {
            let printed = fs::read_to_string(app.flags.join(format!("{name}.out"))).ok()?;
            ["denied", "read"].into_iter().find(|it| printed.lines().last() == Some(it))
        });
        assert_eq!(outcome, expected, "{name}");
    }

    let explain = |origin| {
        node.sensor.cli(&["explain", &app.container.id, "/secrets/key", "/bin/cat", origin]).stdout
    };
    assert!(explain("--origin=entrypoint").starts_with("allowed"));
    assert!(explain("--origin=exec").contains("it has another origin"));

    node.restart_sensor();
    assert!(app.can("cat /secrets/key"));
    app.container.exec("cat /secrets/key").denied();
    assert_eq!(node.sensor.degraded("callers"), "");
}

#[test]
fn nsenter_into_the_containers_cgroup_is_an_exec() {
    let node = node("protect", "callers: [{application: /bin/cat, origin: entrypoint}]");
    let pid = node.container().pid();
    let cgroups = fs::read_to_string(format!("/proc/{pid}/cgroup")).unwrap();
    let cgroup = cgroups.lines().find_map(|line| line.strip_prefix("0::")).unwrap();
    let top = ["/sys/fs/cgroup/unified", "/sys/fs/cgroup"]
        .into_iter()
        .find(|it| fs::exists(it).unwrap())
        .unwrap();
    let script = format!(
        "echo $$ > {top}{cgroup}/cgroup.procs; exec nsenter --mount --target {pid} /bin/cat /secrets/key"
    );
    Command::new("sh").args(["-ec", &script]).run().denied();
    node.sensor.incident(&json!({"proc_name": "cat", "proc_origin": "exec"}));
}

#[test]
fn an_interpreter_may_read_only_for_its_own_unchanged_script() {
    let entries = "callers: [{application: /bin/sh, args: [/app/main]}, {application: /bin/probe, args: [open]}]";
    let node = node("protect", entries);
    let app = node.docker.container("app", &["--workdir=/app"]);
    for line in [
        "sh /app/main",
        "/app/main",
        "sh main",
        "./main more",
        "probe exec-in /elsewhere sh /app/main",
        "probe open /secrets/key",
    ] {
        app.exec(line).ok();
    }
    for line in [
        "sh /app/other",
        "sh /app/other /app/main",
        "probe exec-in /elsewhere sh main",
        "probe pose-as open /secrets/key",
    ] {
        app.exec(line).denied();
    }
    app.sh("read key < /secrets/key").denied();
    // For a real busybox, the second argument would be the applet's name.
    app.exec("probe exec-as busybox /bin/sh /app/other /app/main").denied();
    app.exec("probe exec-in /elsewhere probe open /secrets/key").ok();
    for change in [
        "echo >> /app/main",
        "mv /app/other /app/main",
        "mv /app /old; mv /elsewhere /app",
        "rm /app/main; ln -s other /app/main",
    ] {
        let app = node.container();
        app.sh(change).ok();
        app.exec("sh /app/main").denied();
        // A reload must not take the file that lies there now for the original.
        node.sensor.reload(&policy(
            "protect",
            &[&rule(entries), &format!("{{filter: /{}, behavior: monitor_change}}", app.id)],
        ));
        app.exec("sh /app/main").denied();
    }
}

#[test]
fn a_directory_in_the_place_of_a_script_is_not_taken_for_it() {
    // Python would run the `__main__.py` in it. A shell reads its standard input with `-s`.
    let mut node = node("protect", "callers: [{application: /bin/sh, args: [-s, /app/main]}]");
    let app = node.container();
    let reading = "echo 'read key < /secrets/key' | sh -s /app/main";
    app.sh(reading).ok();
    app.sh("rm /app/main; mkdir /app/main").ok();
    app.sh(reading).denied();
    node.restart_sensor();
    app.sh(reading).denied();
    assert!(node.sensor.degraded("callers").contains("/app/main"));
}

#[test]
fn a_user_is_the_containers_own_and_a_time_runs_out() {
    let node = node(
        "protect",
        "callers: [{application: /bin/probe, uid: 33}, {application: /bin/cat, started_within: 1h}, {application: /bin/head, started_within: 1ms}]",
    );
    let mut app = App::start(&node, "flags");
    app.container.exec("probe open-as 33 /secrets/key").ok();
    app.container.exec("probe open-as 34 /secrets/key").denied();
    app.container.exec("probe open /secrets/key").denied();
    assert_eq!(node.docker.run(&["app", "cat", "/secrets/key"]).ok(), "hunter2");
    assert!(app.can("cat /secrets/key") && !app.can("head /secrets/key"));
}

#[test]
fn an_exec_session_gains_nothing_from_what_the_entrypoint_taught() {
    let mut node = node("discover", "learn: callers");
    let mut app = App::start(&node, "flags");
    assert!(app.can("cat /secrets/key && ./main"));
    let learned =
        || node.sensor.get("/v1/file_monitor/nv.app")["profile"]["filters"][0]["callers"].clone();
    let expected = json!([
        {"application": "/usr/bin/cat", "origin": "entrypoint"},
        {"application": "/usr/bin/dash", "args": ["/app/main"], "origin": "entrypoint"},
    ]);
    node.sensor.cli(&["mode", "app", "protect"]).ok();
    assert_eq!(learned(), expected);
    let mut check = |node: &Node| {
        assert!(app.can("cat /secrets/key && ./main") && !app.can("./other"));
        app.container.exec("cat /secrets/key").denied();
        app.container.exec("/app/main").denied();
        assert!(node.sensor.is_ready());
    };
    check(&node);
    node.restart_sensor();
    check(&node);

    let suggested = node.sensor.cli(&["suggest"]).ok();
    assert!(suggested.contains(r#"{"application":"/usr/bin/cat","origin":"exec"}"#), "{suggested}");
    let exported = node.sensor.cli(&["policy", "export"]).ok();
    node.sensor.stop();
    node.sensor = Launch::new(FANWARD, &node.scratch).named("fresh").policy(&exported).start();
    check(&node);
}

#[test]
fn a_running_script_keeps_its_entry_when_the_sensor_restarts() {
    let mut node = node(
        "protect",
        "callers: [{application: /bin/sh, args: [/app/entrypoint], origin: entrypoint}]",
    );
    let mut app = App::start(&node, "flags");
    assert!(app.can("read key < /secrets/key"));
    node.restart_sensor();
    assert!(app.can("read key < /secrets/key"));

    // A sensor that has no record cannot trust what /proc shows.
    node.sensor.stop();
    let text =
        policy("protect", &[&rule("callers: [{application: /bin/sh, args: [/app/entrypoint]}]")]);
    node.sensor = Launch::new(FANWARD, &node.scratch).named("fresh").policy(&text).start();
    assert!(!app.can("read key < /secrets/key"));
    assert!(node.sensor.degraded("callers").contains("has not seen how process"));
}

#[test]
fn a_relative_argument_keeps_its_meaning_when_the_first_process_moves_and_the_sensor_restarts() {
    let mut node = node("protect", "callers: [{application: /bin/sh, args: [main]}]");
    let id = node
        .docker
        .run(&["--detach", "--workdir=/app", "app", "sh", "-c", "cd /elsewhere; exec sleep 600"])
        .ok();
    let app = node.docker.started(id);
    node.restart_sensor();
    app.exec("sh main").ok();
    app.exec("sh /elsewhere/main").denied();
}

#[test]
fn monitor_judges_a_writer_as_it_was_at_its_open() {
    let rule = "{filter: /data/, behavior: block_write, callers: [{application: /bin/sh, started_within: 1h}]}";
    let node = Node::new("monitor", &[rule]);
    let app = node.docker.container("app", &[&node.volume("flags", "/flags")]);
    let script = "exec 3>> /data/config; touch /flags/open; while [ -e /flags/open ]; do sleep 0.02; done; exec 3>&-; true >> /data/late";
    std::thread::scope(|scope| {
        scope.spawn(|| app.sh(script).ok());
        eventually("it is open", || node.scratch.path("flags/open").exists());
        node.sensor.flush();
        // Its time runs out between the open and the close.
        node.sensor.reload(&policy("monitor", &[&rule.replace("1h", "1ms")]));
        fs::remove_file(node.scratch.path("flags/open")).unwrap();
    });
    node.sensor.flush();
    let opens = node.sensor.incidents(&json!({"operation": "open"}));
    assert_eq!(column(&opens.into(), "file_path"), json!(["/data/late"]));
    assert_eq!(node.sensor.count(&json!({"operation": "open"})), 1);
}

#[test]
fn without_ebpf_an_entry_that_needs_it_does_not_hold_and_the_sensor_says_so() {
    let rules = [
        &*rule(
            "callers: [{application: /bin/cat, origin: exec}, {application: /bin/head, uid: 0}]",
        ),
        "{filter: '/*', recursive: true, behavior: block_drift}",
    ];
    let node = Node::with(&Image::debian(), |it| {
        it.policy(&policy("protect", &rules)).under(&WITHOUT_EBPF)
    });
    let app = node.container();
    app.exec("cat /secrets/key").denied();
    app.exec("head /secrets/key").ok();
    app.sh("cp /bin/true /tmp/a; /tmp/a").denied();
    for feature in ["callers", "drift"] {
        assert!(node.sensor.degraded(feature).contains("without eBPF"), "{feature}");
    }
}

#[test]
fn without_ebpf_discover_says_how_a_rule_can_learn() {
    let discover = |keys| policy("discover", &[&rule(keys)]);
    let node = Node::with(&Image::debian(), |it| it.policy(&discover("")).under(&WITHOUT_EBPF));
    let app = node.docker.container("app", &[&node.volume("flush", "/flush")]);
    // The shell has to live until it has been looked up.
    let read = || app.sh(&format!("read key < /secrets/key; {FLUSH}")).ok();
    with_flushes(&node.sensor, read);
    let unlearned = node.sensor.cli(&["unlearned"]).ok();
    assert!(unlearned.contains("give the rule `learn: applications`"), "{unlearned}");

    node.sensor.reload(&discover("learn: applications"));
    with_flushes(&node.sensor, read);
    node.sensor.reload(&policy("protect", &[&rule("learn: applications")]));
    app.sh(": < /secrets/key").ok();
    app.exec("cat /secrets/key").denied();
}

#[test]
fn what_runs_inside_an_allowed_caller_is_allowed() {
    let node = node(
        "protect",
        "callers: [{application: /bin/sh, args: [/app/entrypoint], origin: entrypoint}]",
    );
    let mut app = App::start(&node, "flags");
    app.container.sh("echo 'read key < /secrets/key' > /tmp/module").ok();
    assert!(app.can(". /tmp/module"));
}
