use super::*;

fn add(sensor: &Sensor, group: &str, scripts: &[(&str, &str)]) -> testbed::Reply {
    let scripts: Vec<_> =
        scripts.iter().map(|(name, script)| json!({"name": name, "script": script})).collect();
    sensor.call(
        "PATCH",
        &format!("/v1/custom_check/{group}"),
        &json!({"config": {"add": {"scripts": scripts}}}),
    )
}

fn results(sensor: &Sensor, of: &str, count: usize) -> Items {
    let custom =
        || Items::of(&sensor.get(&format!("/v1/{of}/compliance"))).only("category", "custom");
    eventually_some("the custom checks have run", || {
        Some(custom()).filter(|items| items.0.len() == count)
    })
}

#[test]
fn a_check_has_no_more_than_its_container_and_is_bounded_in_real_time() {
    let host = FakeHost::new();
    let image = Image::debian().programs(&["readlink", "grep", "ls", "yes"]);
    let flags = ["--custom-checks", "--custom-check-timeout=3", "--host-root", &host.root()];
    let node =
        Node::with(&image, |launch| launch.policy(&policy("protect", &[ONLY_CAT])).flags(&flags));
    let app = node.docker.container("app", &["--name=web", "--cap-drop=CHOWN"]);
    let other = node.docker.container("app", &["--name=user", "--user=33"]);
    let itself = "readlink /proc/self/ns/*; cat /proc/self/cgroup; grep -E '^(Uid|Gid|Cap(Prm|Eff|Bnd))' /proc/self/status; ls /proc/self/fd";
    let scripts = [
        ("itself", itself),
        ("variables", "! env | grep -v -e ^PATH= -e ^PWD="),
        ("chown", "chown 5 /data/config"),
        ("guarded", "head /secrets/key"),
        ("loud", "yes | head -c 10000000"),
        ("slow", "sleep 601 & sleep 601"),
    ];
    add(&node.sensor, "nv.app", &scripts).ok();
    add(
        &node.sensor,
        "nodes",
        &[
            ("host", "grep etcd etc/passwd"),
            ("fails", "echo no >&2; exit 4"),
            ("session", "read -r _ _ _ _ _ session _ < /proc/$$/stat; [ $session = $$ ]"),
        ],
    )
    .ok();

    for (container, name) in [(&app, "web"), (&other, "user")] {
        let items = results(&node.sensor, &format!("workload/{name}"), scripts.len());
        assert_eq!(items.one("itself")["message"][0], container.sh(itself).ok());
        items.expect(&[
            ("variables", "PASS", ""),
            ("chown", "WARN", "Operation not permitted"),
            ("guarded", "WARN", "Operation not permitted"),
            ("loud", "PASS", "more output was dropped"),
            ("slow", "ERROR", "more than 3s"),
        ]);
        assert!(items.one("loud")["description"].as_str().unwrap().len() < 9000);
    }
    eventually("nothing is left behind", || {
        app.sh("! grep -a 'sleep.60[1]' /proc/[0-9]*/cmdline").code == Some(0)
    });
    results(&node.sensor, "host/self", 3).expect(&[
        ("host", "PASS", "etcd:x:900"),
        ("fails", "WARN", "exit status: 4"),
        ("session", "PASS", ""),
    ]);

    assert_eq!(node.sensor.get("/v1/custom_check/nodes")["config"]["scripts"][0]["name"], "host");
    for (group, name, code) in
        [("nodes", "host", 6), ("nodes", "a b", 6), ("containers", "a", 4), ("nv.none", "a", 7)]
    {
        assert_eq!(
            add(&node.sensor, group, &[(name, "true")]).json()["code"],
            code,
            "{group} {name}"
        );
    }
}

#[test]
fn a_check_enters_no_paused_container_and_no_successor_to_a_pid() {
    let node = Node::with(&Image::debian(), |launch| launch.flags(&["--custom-checks"]));
    let app = node.docker.container("app", &["--name=web"]);
    let successor = fanward(&["enter", &app.pid().to_string(), "1", "true"]).run();
    assert!(successor.code == Some(125) && successor.stderr.contains("has ended"), "{successor:?}");
    app.docker("pause");
    add(&node.sensor, "nv.app", &[("a", "true")]).ok();
    results(&node.sensor, "workload/web", 1).expect(&[("a", "ERROR", "it is paused")]);
    app.docker("unpause");
}
