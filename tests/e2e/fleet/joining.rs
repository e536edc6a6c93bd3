//! How a node gets into a fleet: TLS, its login, and the import of what it has.

use testbed::Certificates;

use super::*;

#[test]
fn it_joins_over_tls_imports_once_and_keeps_to_its_prefix() {
    let scratch = Scratch::new();
    let tls = Certificates::new(&scratch, "tls");
    let etcd = EtcdCluster::start(&scratch, 1, Some(&tls));
    let trusting = ["--etcd", &etcd.urls[0], "--etcd-ca", &tls.ca];
    let flags = [&trusting[..], &["--etcd-cert", &tls.cert, "--etcd-key", &tls.key]].concat();
    let first = lone_sensor(&flags);
    let service = |sensor: &Sensor, name, comment| {
        sensor.configure("POST", "/v1/service", json!({"name": name, "comment": comment})).ok()
    };
    service(&first, "both", "the fleet's");

    let mut joiner = lone_sensor(&[]);
    [("both", "its own"), ("mine", "its own")]
        .iter()
        .for_each(|(name, comment)| drop(service(&joiner, name, comment)));
    joiner.stop();
    let alone = joiner.launch.clone();
    let importing = joiner.launch.clone().flags(&flags).flags(&["--etcd-import"]);
    let comments = |sensor: &Sensor| column(&sensor.get("/v1/service")["services"], "comment");
    let mut joiner = importing.start();
    eventually("it is imported", || {
        [&first, &joiner].iter().all(|it| comments(it) == json!(["the fleet's", "its own"]))
    });
    joiner.stop();
    assert!(
        joiner
            .daemon
            .log()
            .contains(r#"not imported: the fleet has another group of this name group="nv.both""#)
    );
    first.call("DELETE", "/v1/group/nv.mine", &Value::Null).ok();
    let mut joiner = importing.start();
    eventually("it has caught up", || !is_stale(&joiner) && revision(&joiner) == revision(&first));
    assert_eq!(comments(&joiner), json!(["the fleet's"]));
    joiner.stop();
    assert_eq!(comments(&alone.start()), json!(["its own", "its own"]), "leaving the fleet");
    assert_eq!(
        comments(&lone_sensor(&[&flags[..], &["--etcd-prefix=/fanward-2"]].concat())),
        json!([])
    );

    let stranger = Launch::new(FANWARD, &Scratch::new()).flags(&trusting).spawn(Daemon::start);
    eventually("etcd turns it away", || stranger.degraded("store").contains(&etcd.urls[0]));
    assert_eq!(stranger.request("GET", "/readyz", &[], "").status, 503);
    let plain = Launch::new(FANWARD, &scratch)
        .under(&["unshare", "--net"])
        .flags(&["--etcd=http://etcd.invalid:2379"])
        .command()
        .run();
    assert!(plain.code == Some(2) && plain.stderr.contains("could set the policy"), "{plain:?}");
}

#[test]
fn it_logs_in_to_a_self_signed_etcd_and_again_once_its_token_is_gone() {
    let scratch = Scratch::new();
    let tls = Certificates::self_signed(&scratch, "etcd.test");
    let mut etcd = EtcdCluster::start(&scratch, 1, Some(&tls));
    for command in [
        "user add root:top",
        "user grant-role root root",
        // etcd takes a certificate's common name for a user's.
        "user add etcd.test:unused",
        "user add node:first",
        "role add fleet",
        "role grant-permission fleet --prefix readwrite /fanward/",
        "user grant-role node fleet",
        "auth enable",
    ] {
        etcd.ctl(&Vec::from_iter(command.split(' '))).ok();
    }
    let password = scratch.write("password", "wrong\r\n").display().to_string();
    let launch = Launch::new(FANWARD, &scratch)
        .flags(&[
            "--etcd",
            &etcd.urls[0],
            "--etcd-ca",
            &tls.ca,
            "--etcd-cert",
            &tls.cert,
            "--etcd-key",
            &tls.key,
        ])
        .flags(&["--etcd-user=node", "--etcd-password-file", &password]);
    let sensor = launch.spawn(Daemon::start);
    eventually("it says why", || sensor.degraded("store").contains("cannot log in as node"));
    scratch.write("password", "first\r\n");
    eventually("it is ready", || sensor.is_ready());
    add_rule(&sensor, "/a").ok();

    scratch.write("password", "s3cond");
    let change = format!(
        "echo s3cond | etcdctl --user=root:top --endpoints={} --cacert={1} --cert={1} --key={2} user passwd --interactive=false node",
        etcd.urls[0], tls.cert, tls.key
    );
    Command::new("sh").args(["-c", &change]).run().ok();
    add_rule(&sensor, "/b").ok();
    etcd.kill(0);
    etcd.start_missing();
    eventually("it has logged in again", || {
        add_rule(&sensor, "/c").status == 200 || filters(&sensor).len() == 3
    });
    assert!(!sensor.daemon.log().contains("s3cond"));
}

#[test]
fn an_import_takes_a_large_policy_and_a_rule_whose_applications_have_changed() {
    let scratch = Scratch::new();
    let etcd = EtcdCluster::start(&scratch, 1, None);
    let learned = |application: &str| {
        format!(r#"/fanward/policy/learned/["nv.app","containers","/a",false,"{application}"]"#)
    };
    let keys = |prefix: &str| {
        let listed = etcd
            .ctl(&["get", "--prefix", "--keys-only", &format!("/fanward/policy/{prefix}")])
            .ok();
        Vec::from_iter(listed.lines().filter(|it| !it.is_empty()).map(str::to_owned))
    };
    let mut sensor = lone_sensor(&["--etcd", &etcd.urls[0]]);
    etcd.ctl(&["put", &learned("/bin/cat"), ""]).ok();
    for number in 0..3 {
        let rules = (0..200).map(|at| json!({"filter": format!("/{at}/{}", format!("{}/", "x".repeat(250)).repeat(12)), "behavior": "monitor_change"}));
        let name = format!("large{number}");
        sensor.configure("POST", "/v1/service", json!({"name": name})).ok();
        sensor
            .configure(
                "PATCH",
                &format!("/v1/file_monitor/nv.{name}"),
                json!({"add_filters": Value::from_iter(rules)}),
            )
            .ok();
    }
    let policy = sensor.get("/v1/policy/export");
    sensor.stop();

    // What is left has another application for the same rule, so the import forgets and learns.
    etcd.ctl(&["del", "--prefix", "/fanward/policy/"]).ok();
    etcd.ctl(&["put", &learned("/bin/tac"), ""]).ok();
    let sensor = sensor.launch.clone().flags(&["--etcd-import"]).start();
    eventually("it is imported", || sensor.daemon.log().contains("imported this node's"));
    assert_eq!((keys("groups/").len(), keys("learned/")), (3, vec![learned("/bin/cat")]));
    let other = lone_sensor(&["--etcd", &etcd.urls[0], "--node-name=other"]);
    assert!(other.get("/v1/policy/export") == policy && policy.to_string().len() > 1_600_000);
}
