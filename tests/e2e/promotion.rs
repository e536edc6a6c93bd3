//! Going to Protect holds no surprise: what works in Discover is learned, or is said not to be.

use crate::{
    flush::{FLUSH, with_flushes},
    node::*,
};

const SECRETS: &str = "{filter: /secrets/, behavior: block_access, learn: callers, number: 17}";
const DRIFT: &str = "{filter: '/*', recursive: true, behavior: block_drift, number: 21}";

fn image() -> Image {
    let scripts = Scratch::new();
    (Image::debian()
        .copy("/usr/bin/cat".as_ref(), "/opt/svc/server-1")
        .symlink("/opt/svc/server", "server-1"))
    .copy(
        &scripts.write_executable("script", "#!/bin/sh\nread key < /secrets/key\n"),
        "/opt/svc/script",
    )
    .copy("/bin/busybox".as_ref(), "/opt/svc/busybox")
    .symlink("/opt/svc/tac", "busybox")
}

#[test]
fn a_chown_costs_no_program_its_allowance_and_other_contents_do() {
    let node = Node::with(&image(), |it| it.policy(&policy("discover", &[SECRETS, DRIFT])));
    let entrypoint = "chown -R nobody /opt/svc; /opt/svc/server /secrets/key; chmod 555 /opt/svc/*; /opt/svc/script; /opt/svc/tac /secrets/key";
    let volume = node.volume("flush", "/flush");
    // Outside Protect, a changed program is compared with the image's just after it has run.
    let run = |script: &str| {
        let script = format!("{script}; {FLUSH}");
        with_flushes(&node.sensor, || node.docker.run(&[&volume, "app", "sh", "-ec", &script]))
    };
    run(&entrypoint.replace("; ", &format!("; {FLUSH}; "))).ok();
    let rules = node.sensor.get("/v1/file_monitor/nv.app")["profile"]["filters"].take();
    assert_eq!(rules[0]["callers"].as_array().map(Vec::len), Some(3), "{rules}");
    for mode in ["monitor", "protect"] {
        assert_eq!(node.sensor.cli(&["mode", "app", mode]).stderr, "");
        run(&entrypoint.replace("; chmod", &format!("; {FLUSH}; chmod"))).ok();
    }
    run(entrypoint).ok();
    assert_eq!(
        node.sensor.cli(&["incidents", "--json", "--filter=operation=in,open|exec"]).ok(),
        ""
    );

    node.sensor.reload(&policy("discover", &[SECRETS]));
    for script in [
        "cp /bin/head /opt/svc/server-1; /opt/svc/server /secrets/key",
        "echo >> /opt/svc/script; sh /opt/svc/script",
        "cp /bin/head /opt/svc; ln -sfn head /opt/svc/server; /opt/svc/server /secrets/key",
        "chown nobody /bin/head; ln -f /bin/head /opt/svc/server-1; /opt/svc/server /secrets/key",
        "chown -R nobody /opt/svc; /opt/svc/busybox head /secrets/key",
    ] {
        run(script).denied();
    }
}

#[test]
fn a_listed_link_still_leads_to_its_program_after_a_chown_and_a_restart_of_the_sensor() {
    let rule = "{filter: /secrets/, behavior: block_access, applications: [/opt/svc/server]}";
    let mut node = Node::with(&image(), |it| it.policy(&policy("protect", &[rule])));
    let app = node.container();
    app.sh("chown -R nobody /opt/svc").ok();
    node.restart_sensor();
    app.exec("/opt/svc/server /secrets/key").ok();
    assert!(
        node.sensor
            .cli(&["explain", &app.id, "/secrets/key", "/opt/svc/server"])
            .ok()
            .starts_with("allowed")
    );
}

#[test]
fn what_discover_could_not_learn_is_listed_at_the_promotion_and_never_suggested() {
    let mut node = Node::with(&image(), |it| it.policy(&policy("discover", &[SECRETS, DRIFT])));
    let app = node.container();
    app.sh("cp /bin/cat /tmp/built; /tmp/built /secrets/key").ok();
    assert_eq!(node.sensor.cli(&["unlearned"]).ok().matches("/tmp/built").count(), 2);
    node.restart_sensor();
    assert!(node.sensor.cli(&["recommend", &app.id]).ok().contains("could not learn /tmp/built"));
    node.sensor.cli(&["mode", "app", "monitor"]).ok();
    app.exec("/tmp/built /secrets/key").ok();
    node.sensor.incident(&json!({"operation": "open", "proc_is_new": true}));
    let suggested = node.sensor.cli(&["suggest"]);
    assert!(
        suggested.stdout.contains("allow: []")
            && suggested.stderr.contains("no entry can allow /tmp/built"),
        "{suggested:?}"
    );

    let promoted = node.sensor.cli(&["mode", "app", "protect"]).stderr;
    for rule in ["rule 17 for /secrets/", "rule 21 for /*"] {
        assert!(promoted.contains(&format!("{rule} has not learned /tmp/built")), "{promoted}");
    }
}

#[test]
fn suggest_warns_of_exec_sessions_and_shells_and_proposes_to_ignore_regular_writers() {
    let rules = ["{filter: /secrets/, behavior: block_access, number: 17}", WATCH_DATA];
    let node = Node::new("monitor", &rules);
    node.docker
        .run(&[
            "app",
            "sh",
            "-ec",
            "tac /secrets/key; probe create-files /data 20; touch /data/once",
        ])
        .ok();
    node.container().sh("cat /secrets/key; read key < /secrets/key; mkdir /data/a /data/b /data/c /data/d /data/e /data/f /data/g /data/h /data/i /data/j").ok();

    let all = node.sensor.cli(&["suggest"]).ok();
    for expected in [
        r#"callers: [{"application":"/usr/bin/cat","origin":"exec"},{"application":"/usr/bin/dash","origin":"exec"},{"application":"/usr/bin/tac","origin":"entrypoint"}]"#,
        "warning: `/usr/bin/cat` came from an exec session",
        "warning: `/usr/bin/dash` is a shell or an interpreter",
        r#"ignore_changes_by: [{"application":"/usr/bin/probe","origin":"entrypoint"}]"#,
    ] {
        assert!(all.contains(expected) && !all.contains("`/usr/bin/tac`"), "{expected}: {all}");
    }
    assert!(node.sensor.cli(&["suggest", "--json"]).stderr.contains("came from an exec session"));
    let own = node.sensor.cli(&["suggest", "--origin=entrypoint"]).ok();
    assert!(
        own.contains(r#"callers: [{"application":"/usr/bin/tac","origin":"entrypoint"}]"#)
            && !own.contains("exec session"),
        "{own}"
    );

    let before = node.sensor.count(&json!({}));
    node.sensor.reload(&format!("{}{own}", policy("monitor", &rules)));
    node.docker.run(&["app", "sh", "-ec", "tac /secrets/key; probe create-files /data 20"]).ok();
    node.sensor.flush();
    assert_eq!(node.sensor.count(&json!({})), before);
}

#[test]
fn recommend_finds_secrets_and_configuration_and_prints_none_of_them() {
    let key =
        format!("-----BEGIN {0}-----\n{1}\n-----END {0}-----\n", "PRIVATE KEY", "QUJD".repeat(16));
    let image = Image::debian()
        .file("/etc/tls/server.pem", &key)
        .file("/root/.pgpass", "db:*:*:me:swordfish")
        .symlink("/var/run", "/run");
    let node = Node::with(&image.file("/srv/*.key", &key), |it| {
        it.policy(&policy("discover", &["{filter: /run/secrets/db/, behavior: block_access}"]))
    });
    for name in ["db/password", "account/token", "account/ca.crt", "settings/app.yaml"] {
        node.scratch.write(name, "swordfish");
    }
    let volumes = [
        ("db", "/run/secrets/db:ro"),
        ("account", "/var/run/secrets/kubernetes.io/serviceaccount:ro"),
        ("settings", "/settings:ro"),
        ("kept", "/kept"),
    ];
    let volumes = volumes.map(|(name, at)| node.volume(name, at));
    let volumes = volumes.each_ref().map(String::as_str);
    node.docker.run(&[&volumes[..], &["app", "tac", "/run/secrets/db/password"]].concat()).ok();
    let app = node.docker.container("app", &volumes);
    app.exec("head /run/secrets/db/password").ok();
    node.sensor.flush();
    assert_eq!(node.learned(), json!(["/usr/bin/head", "/usr/bin/tac"]));

    for flags in [&[][..], &["--kubernetes"]] {
        let text = node.sensor.cli(&[&["recommend", &app.id], flags].concat()).ok();
        assert!(
            !text.contains("swordfish")
                && !text.contains("QUJD")
                && text.contains("No filter can name /srv/*.key"),
            "{text}"
        );
        assert_eq!(text.contains("fanward.io/v1alpha1"), !flags.is_empty(), "{text}");
        let checked = fanward(&["policy", "check", "--json"])
            .arg(node.scratch.write("recommended.yaml", &text))
            .run();
        assert_eq!(checked.stderr, "", "{text}");
        let rules = &checked.ok().parse::<Value>().unwrap()["groups"][0]["rules"];
        let brief = |rule: &Value| {
            format!("{} {}", rule["filter"].as_str().unwrap(), rule["behavior"].as_str().unwrap())
        };
        let mut found = Vec::from_iter(rules.as_array().unwrap().iter().map(brief));
        found.sort();
        assert_eq!(
            found,
            [
                "/etc/tls/server.pem block_access",
                "/kept/ block_write",
                "/root/.pgpass block_access",
                "/run/secrets/ block_access",
                "/settings/ block_write",
                "/var/run/secrets/kubernetes.io/serviceaccount/token block_access",
            ]
        );
        assert!(text.contains(r#"{"application":"/usr/bin/tac","origin":"entrypoint"}"#), "{text}");
        assert!(!text.contains("head") && !text.contains("diff"), "{text}");
    }
}

#[test]
fn a_writer_that_keeps_its_file_open_is_learned_and_reported_once() {
    let node = Node::with(&Image::debian().programs(&["tee", "tail", "dd"]), |launch| {
        launch.policy(&policy("discover", &["{filter: /data/, behavior: block_write}"]))
    });
    let app = node.container();
    let keep_open = |script: &str| drop(app.sh(&format!("({script}) > /dev/null 2>&1 &")).ok());
    keep_open("sleep 600 | tee -a /data/config");
    keep_open("tail -f /data/config");
    let learned = || node.sensor.get("/v1/file_monitor/nv.app")["profile"]["filters"].to_string();
    eventually("tee is learned", || learned().contains("/tee"));
    assert!(!learned().contains("/tail"), "{}", learned());

    node.sensor.cli(&["mode", "app", "monitor"]).ok();
    keep_open("(until [ -e /tmp/end ]; do sleep 0.1; done) | dd of=/data/config; touch /tmp/ended");
    let open = json!({"operation": "open", "proc_name": "dd"});
    node.sensor.incident(&open);
    app.sh("touch /tmp/end; until [ -e /tmp/ended ]; do sleep 0.1; done").ok();
    node.sensor.flush();
    assert_eq!(node.sensor.count(&open), 1);
}
