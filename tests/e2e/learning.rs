//! Learn, keep, promote and export.

use crate::node::*;

const NGINX: &str = "\
user www; pid /run/nginx.pid; error_log stderr; events {}
http {
    access_log off;
    client_body_temp_path /tmp/a; proxy_temp_path /tmp/b; fastcgi_temp_path /tmp/c; uwsgi_temp_path /tmp/d; scgi_temp_path /tmp/e;
    server { listen unix:/flags/https ssl; ssl_certificate /tls/cert; ssl_certificate_key /tls/key; root /data; }
}";

#[test]
fn nginx_learns_its_key_and_under_protect_still_serves_and_reloads() {
    let tls = Scratch::new();
    let request = "req -x509 -newkey rsa:2048 -nodes -subj /CN=localhost -keyout key -out cert";
    std::process::Command::new("openssl")
        .args(request.split(' '))
        .current_dir(tls.path(""))
        .run()
        .ok();
    let image = (Image::debian().programs(&["nginx"]).file("/etc/nginx/nginx.conf", NGINX))
        .copy(&tls.path("key"), "/tls/key")
        .copy(&tls.path("cert"), "/tls/cert");
    let mut node = Node::with(&image, |launch| {
        launch.policy(&policy(
            "discover",
            &["{filter: /tls/key, behavior: block_access, learn: applications}"],
        ))
    });
    node.docker
        .run(&[
            "--detach",
            "--name=web",
            &node.volume("flags", "/flags"),
            "app",
            "nginx",
            "-g",
            "daemon off;",
        ])
        .ok();
    let socket = node.scratch.arg("flags/https");
    let serves = || {
        std::process::Command::new("curl")
            .args(["-sk", "--noproxy", "*", "--unix-socket", &socket, "https://localhost/config"])
            .run()
            .stdout
            == "one\n"
    };
    eventually("nginx serves", serves);
    node.sensor.flush();
    assert_eq!(node.learned(), json!(["/usr/sbin/nginx"]));

    node.restart_sensor();
    assert_eq!(node.sensor.cli(&["mode", "nv.app", "protect"]).ok(), "nv.app is set to Protect");
    let exec = |line: &str| node.docker.command().args(["exec", "web"]).args(line.split(' ')).run();
    exec("cat /tls/key").denied();
    let workers = || exec("cat /proc/1/task/1/children").ok();
    let before = workers();
    let allowed = node.sensor.metric(r#"fanward_decisions_total{verdict="allow"}"#);
    exec("nginx -s reload").ok();
    eventually("a new worker has taken over", || {
        workers().split(' ').all(|worker| worker != before)
    });
    assert!(
        serves() && node.sensor.metric(r#"fanward_decisions_total{verdict="allow"}"#) > allowed
    );

    node.restart_sensor();
    assert_eq!(node.sensor.get("/v1/workload/web")["workload"]["profile_mode"], "Protect");
    assert_eq!(node.sensor.metric(r#"fanward_decisions_total{verdict="deny"}"#), 0);
}

#[test]
fn what_was_learned_holds_for_its_service_alone_and_exports_to_the_same_verdicts() {
    let mut node =
        Node::with(&Image::busybox(), |launch| launch.policy(&policy("discover", &[ONLY_CAT])));
    let app = node.container();
    let other = node.docker.container("app", &["--label=io.neuvector.service.name=other"]);
    app.exec("head /secrets/key").ok();
    app.sh("cp /bin/busybox /tmp/tac; /tmp/tac /secrets/key").ok();
    node.sensor.flush();
    assert_eq!(node.learned(), json!(["/bin/cat", "/bin/head"]));
    let modes =
        json!({"config": {"services": ["app", "other", "unknown"], "profile_mode": "Protect"}});
    node.sensor.call("PATCH", "/v1/service/config", &modes).ok();

    let verdicts = || {
        [&app, &other].map(|container| {
            ["cat", "head", "tac"]
                .map(|program| container.exec(&format!("{program} /secrets/key")).code == Some(0))
        })
    };
    let expected = [[true, true, false], [true, false, false]];
    assert_eq!(verdicts(), expected);
    let exported = node.sensor.cli(&["policy", "export"]).ok();
    node.sensor.stop();
    node.sensor = Launch::new(FANWARD, &node.scratch).named("fresh").policy(&exported).start();
    assert_eq!(verdicts(), expected, "{exported}");
    node.sensor.incident(&json!({"workload_id": app.id, "proc_name": "tac", "rule_number": 17}));
    let own_rules = &node.sensor.get("/v1/file_monitor/nv.app")["profile"]["filters"];
    assert_eq!(
        *own_rules,
        json!([]),
        "members of the service outside the rule's group gain no rule"
    );
}

#[test]
fn a_rule_is_added_learned_under_and_tightened_over_the_api() {
    let mut node = Node::new("discover", &[WATCH_DATA]);
    let app = node.container();
    let patch = |sensor: &Sensor, group: &str, config: Value| {
        sensor.call("PATCH", &format!("/v1/file_monitor/{group}"), &json!({"config": config}))
    };
    let rule = |behavior: &str, applications: &[&str]| json!([{"filter": "/secrets/", "behavior": behavior, "applications": applications}]);
    patch(&node.sensor, "nv.app", json!({"add_filters": rule("monitor_change", &[])})).ok();
    app.sh("cat /secrets/key; head /secrets/key").ok();
    node.sensor.flush();
    assert_eq!(node.learned(), json!(["/usr/bin/cat", "/usr/bin/head"]));

    patch(
        &node.sensor,
        "nv.app",
        json!({"update_filters": rule("block_access", &["/usr/bin/cat"])}),
    )
    .ok();
    node.sensor.cli(&["mode", "app", "protect"]).ok();
    app.exec("head /secrets/key").denied();

    for (group, config, status, code, message) in [
        (
            "nv.app",
            json!({"delete_filters": rule("", &[]), "add_filters": [{"filter": "x"}]}),
            400,
            6,
            "Invalid File access option",
        ),
        (
            "nv.app",
            json!({"add_filters": [{"filter": "x", "behavior": "block_access"}]}),
            400,
            6,
            "Unsupported filter: x",
        ),
        (
            "nv.app",
            json!({"add_filters": rule("block_write", &[])}),
            400,
            6,
            "duplicate filter: /secrets/",
        ),
        (
            "nodes",
            json!({"add_filters": rule("block_access", &[])}),
            400,
            6,
            "the host never blocks",
        ),
        (
            "containers",
            json!({"add_filters": rule("block_access", &[])}),
            400,
            4,
            "comes from a policy file",
        ),
        ("nv.none", json!({"add_filters": []}), 404, 7, "there is no group"),
    ] {
        let reply = patch(&node.sensor, group, config);
        assert!(
            reply.status == status && reply.json()["code"] == code && reply.text.contains(message),
            "{reply:?}"
        );
    }
    node.restart_sensor();
    assert_eq!(node.learned(), json!(["/usr/bin/cat"]));
    app.exec("head /secrets/key").denied();
    app.exec("cat /secrets/key").ok();
}

#[test]
fn a_deleted_rule_forgets_what_services_taught_it() {
    let node = Node::with(&Image::debian(), |launch| launch);
    let app = node.container();
    let sensor = &node.sensor;
    let patch = |list: &str| {
        let rules = json!([{"filter": "/secrets/", "behavior": "block_access"}]);
        sensor.configure("PATCH", "/v1/file_monitor/containers", json!({list: rules})).ok()
    };
    patch("add_filters");
    app.exec("head /secrets/key").ok();
    node.sensor.flush();
    assert_eq!(node.learned(), json!(["/usr/bin/head"]));
    sensor.cli(&["mode", "app", "protect"]).ok();
    patch("delete_filters");
    patch("add_filters");
    app.exec("head /secrets/key").denied();
}
