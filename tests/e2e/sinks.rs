//! Incidents in real rsyslog and Alertmanager, and at a webhook.

use std::{collections::BTreeSet, fs, net::TcpListener};

use rustix::process::Signal;
use testbed::{Certificates, Webhook, free_address, http};

use crate::node::*;

const FORGERY: &str = "/secrets/a\n57 <130>1 - - forged - - - {}\r\x1b[2J";

fn node_with(flags: &[&str]) -> Node {
    let rule = ONLY_CAT.replace("number", "attack: [T1552.001, T1005], number");
    Node::with(&Image::debian().file(FORGERY, ""), |launch| {
        launch.policy(&policy("protect", &[&rule, WATCH_DATA])).flags(flags)
    })
}

/// It writes what it has parsed of each message to a file that is named after the input.
fn rsyslog(scratch: &Scratch, inputs: &str) -> Daemon {
    let config = format!(
        r#"global(workDirectory="{top}" parser.escapeControlCharactersOnReceive="off")
        module(load="imptcp") module(load="imudp") module(load="imuxsock" SysSock.Use="off")
        {inputs}
        template(name="file" type="string" string="{top}/%inputname%")
        template(name="line" type="string" string="%protocol-version% %pri-text% %app-name% %msgid% %msg%\n")
        if $syslogfacility-text == "local0" then action(type="omfile" dynaFile="file" template="line")"#,
        top = scratch.directory("syslog").display()
    );
    let mut command = Daemon::command("/usr/sbin/rsyslogd");
    command.args(["-n", "-iNONE", "-f"]).arg(scratch.write("rsyslog.conf", config));
    Daemon::start(&mut command, &scratch.path("rsyslog.log"))
}

fn input(kind: &str, address: &str) -> String {
    format!(
        r#"input(type="{kind}" address="127.0.0.1" port="{}")"#,
        address.rsplit(':').next().unwrap()
    )
}

/// The incidents that an input has taken, each once.
fn logged(scratch: &Scratch, input: &str) -> BTreeSet<String> {
    let text = fs::read_to_string(scratch.path(&format!("syslog/{input}"))).unwrap_or_default();
    text.split_inclusive('\n')
        .filter_map(|line| Some(line.strip_suffix('\n')?.to_owned()))
        .collect()
}

fn as_logged(sensor: &Sensor) -> BTreeSet<String> {
    sensor
        .daemon
        .stdout()
        .lines()
        .map(|line| format!("1 local0.crit fanward Container.FileAccess.Violation {line}"))
        .collect()
}

#[test]
fn rsyslog_parses_each_transport_and_no_name_forges_a_message() {
    let scratch = Scratch::new();
    let [tcp, udp, tls] = [(); 3].map(|()| free_address());
    let ours = Certificates::new(&scratch, "ours");
    let others = Certificates::new(&scratch, "others");
    let socket = scratch.arg("log");
    let inputs = format!(
        r#"{} {} input(type="imuxsock" socket="{socket}" useSpecialParser="off" parseHostname="on")
        global(defaultNetstreamDriverCAFile="{}" defaultNetstreamDriverCertFile="{}" defaultNetstreamDriverKeyFile="{}")
        module(load="imtcp" streamDriver.name="gtls" streamDriver.mode="1" streamDriver.authMode="anon") {}"#,
        input("imptcp", &tcp),
        input("imudp", &udp),
        ours.ca,
        ours.cert,
        ours.key,
        input("imtcp", &tls),
    );
    let _rsyslog = rsyslog(&scratch, &inputs);
    let distrusted = format!("tls://{tls}/x#ca={}", others.ca);
    let node = node_with(&[&format!(
        "--syslog=tcp://{tcp},udp://{udp},unix://{socket},tls://{tls}#ca={},{distrusted}",
        ours.ca
    )]);
    let app = node.container();
    ["/secrets/key", FORGERY]
        .iter()
        .for_each(|file| app.command().args(["head", file]).run().denied());
    node.sensor.incident(&json!({"file_path": FORGERY}));
    for input in ["imptcp", "imudp", "imuxsock", "imtcp"] {
        eventually(input, || logged(&scratch, input).len() >= 2);
        assert_eq!(logged(&scratch, input), as_logged(&node.sensor), "{input}");
    }
    eventually("an unknown authority is refused", || {
        node.sensor.degraded("sink").contains("invalid peer certificate")
    });
}

/// The kernel takes what is sent to a stopped rsyslog, and its death then loses that.
#[test]
fn syslog_gets_everything_although_both_sides_are_killed() {
    let scratch = Scratch::new();
    let tcp = free_address();
    let mut server = rsyslog(&scratch, &input("imptcp", &tcp));
    let mut node = node_with(&[&format!("--syslog=tcp://{tcp}")]);
    let app = node.container();
    app.exec("head /secrets/key").denied();
    eventually("the first arrives", || logged(&scratch, "imptcp").len() == 1);
    eventually("the sensor knows that", || node.sensor.metric("fanward_sink_backlog") == 0);
    server.signal(Signal::STOP);
    app.exec("tac /secrets/key").denied();
    node.sensor.incident(&json!({"seq": 2}));
    assert_eq!(node.sensor.metric("fanward_sink_backlog"), 1);
    server.signal(Signal::KILL);
    server.wait();
    app.exec("sed p /secrets/key").denied();
    node.sensor.incident(&json!({"seq": 3}));
    eventually("it is degraded", || node.sensor.degraded("sink").contains("Connection refused"));
    node.sensor.daemon.signal(Signal::KILL);
    node.sensor.daemon.wait();

    let expected = as_logged(&node.sensor);
    let _server = rsyslog(&scratch, &input("imptcp", &tcp));
    node.sensor = node.sensor.launch.start();
    eventually("all three arrive", || logged(&scratch, "imptcp") == expected);
    eventually("nothing waits", || node.sensor.metric("fanward_sink_backlog") == 0);
}

#[test]
fn alertmanager_gets_an_alert_for_each_incident_once_it_is_up() {
    let address = free_address();
    let node = node_with(&[&format!("--alertmanager=http://{address}")]);
    let app = node.docker.container("app", &["--name=web"]);
    ["/secrets/key", FORGERY]
        .iter()
        .for_each(|file| app.command().args(["head", file]).run().denied());
    eventually("it has failed", || node.sensor.metric("fanward_sink_failures_total") > 0);

    let config = node
        .scratch
        .write("alertmanager.yaml", "{route: {receiver: none}, receivers: [{name: none}]}");
    let mut command = Daemon::command("prometheus-alertmanager");
    command.args([
        "--cluster.listen-address=",
        "--web.listen-address",
        &address,
        "--storage.path",
        &node.scratch.arg("alerts"),
    ]);
    let _server = Daemon::start(
        command.arg("--config.file").arg(config),
        &node.scratch.path("alertmanager.log"),
    );
    let alerts = eventually_some("both alerts", || {
        let alerts = http("GET", &format!("http://{address}/api/v2/alerts"), &[], "").ok()?.json();
        alerts.as_array().filter(|alerts| alerts.len() == 2).cloned()
    });
    let alert = alerts.iter().find(|alert| alert["labels"]["seq"] == "2").unwrap();
    let labels = ["alertname", "severity", "workload", "rule"].map(|name| &alert["labels"][name]);
    assert_eq!(labels, ["Container.FileAccess.Violation", "critical", "web", "17"]);
    let notes = &alert["annotations"];
    assert_eq!(
        notes["summary"],
        r"File access was denied. /secrets/a\n57 <130>1 - - forged - - - {}\r\u{1b}[2J by head in web"
    );
    assert_eq!(
        notes["incident"].as_str().unwrap().parse::<Value>().unwrap(),
        node.sensor.incident(&json!({"seq": 2}))
    );
}

#[test]
fn a_webhook_gets_all_in_order_beside_a_sink_that_hangs() {
    let scratch = Scratch::new();
    let webhook = Webhook::start();
    let hung = TcpListener::bind("127.0.0.1:0").unwrap();
    let headers = scratch.write("headers", "Authorization: Bearer s3cr3t\r\n");
    let urls = format!(
        "--webhook=http://{}/,http://{}/s3cr3t#headers={}",
        hung.local_addr().unwrap(),
        webhook.address,
        headers.display()
    );
    let mut node = node_with(&[&urls]);
    let app = node.container();
    app.exec("head /secrets/key").denied();
    eventually("the first arrives", || webhook.deliveries(200).len() == 1);
    webhook.answer(503);
    app.sh("tac /secrets/key || sed p /secrets/key").denied();
    eventually("it tries again", || webhook.deliveries(503).len() >= 2);
    let told = [
        node.sensor.get("/v1/status").to_string(),
        node.sensor.request("GET", "/metrics", &[], "").text,
        node.sensor.daemon.log(),
    ]
    .concat();
    assert!(told.contains("it answered 503") && !told.contains("s3cr3t"), "{told}");

    node.sensor.stop();
    let printed = node.sensor.daemon.stdout();
    webhook.answer(200);
    node.sensor = node.sensor.launch.start();
    eventually("the rest arrive", || webhook.deliveries(200).len() >= 3);
    let taken = webhook.deliveries(200);
    assert_eq!(taken.iter().map(|it| format!("{}\n", it.body)).collect::<String>(), printed);
    assert!(
        taken[2].head.starts_with("post /s3cr3t ")
            && taken[2].head.contains("authorization: bearer s3cr3t")
    );
}

#[test]
fn a_refused_incident_is_given_up_only_where_the_receiver_takes_others() {
    let webhook = Webhook::start();
    let node = node_with(&[&format!("--webhook=http://{}/", webhook.address)]);
    let app = node.container();
    webhook.answer(400);
    app.sh(&format!(
        "head /secrets/key || tac /secrets/key {} || sed p /secrets/key",
        Webhook::UNWELCOME
    ))
    .denied();
    eventually("each was tried", || {
        webhook.deliveries(400).iter().any(|it| it.body.contains("sed p /secrets/key\""))
    });
    assert_eq!(node.sensor.metric("fanward_events_lost_total"), 0);
    webhook.answer(200);
    eventually("nothing waits", || node.sensor.metric("fanward_sink_backlog") == 0);
    let taken = webhook
        .deliveries(200)
        .into_iter()
        .map(|it| it.body.parse::<Value>().unwrap()["seq"].to_string());
    assert_eq!(Vec::from_iter(BTreeSet::from_iter(taken)), ["1", "3"]);
    assert_eq!(node.sensor.metric(r#"fanward_events_lost_total{stage="sink"}"#), 1);
}

#[test]
fn a_receiver_that_takes_one_and_then_refuses_all_again_loses_nothing() {
    let webhook = Webhook::start();
    let node = node_with(&[&format!("--webhook=http://{}/", webhook.address)]);
    let app = node.container();
    webhook.answer(403);
    app.exec("head /secrets/key").denied();
    app.exec(&format!("tac /secrets/key {}", Webhook::ONCE)).denied();
    eventually("the one that it took is refused too", || {
        webhook.deliveries(403).iter().any(|it| it.body.contains(Webhook::ONCE))
    });
    webhook.answer(200);
    eventually("nothing waits", || node.sensor.metric("fanward_sink_backlog") == 0);
    assert!(webhook.deliveries(200).iter().any(|it| it.body.contains("/usr/bin/head")));
    assert_eq!(node.sensor.metric("fanward_events_lost_total"), 0);
}

#[test]
fn every_kind_of_incident_is_valid_ocsf() {
    let webhook = Webhook::start();
    let mut node = node_with(&[&format!("--webhook=http://{}/#format=ocsf", webhook.address)]);
    let app = node.docker.container("app", &["--name=web", &node.volume("shared", "/data/shared")]);
    app.command().args(["head", FORGERY]).run().denied();
    app.sh("cd /data; echo 2 > config; sleep 0.5; chmod 600 config; mv config new; ln new hard; ln -s new soft; mkdir d; rm hard; probe create-files d 200").ok();
    node.scratch.write("shared/from-host", "");
    node.sensor.stop();
    // An engine that does not answer gives an incident that is about no file.
    node.docker.signal(Signal::STOP);
    fs::rename(node.scratch.path("docker/data/containers"), node.scratch.path("docker/hidden"))
        .unwrap();
    let launch = node.sensor.launch.clone().flags(&["--hold-timeout=0.2"]);
    let sensor = launch.spawn(Daemon::start);
    let last =
        sensor.incident(&json!({"name": "Container.Unguarded", "workload_id": app.id}))["seq"]
            .as_u64()
            .unwrap();
    fs::rename(node.scratch.path("docker/hidden"), node.scratch.path("docker/data/containers"))
        .unwrap();
    let events = eventually_some("all arrive", || {
        let events: Vec<Value> =
            webhook.deliveries(200).iter().map(|it| it.body.parse().unwrap()).collect();
        events
            .last()
            .is_some_and(|event| event["metadata"]["sequence"].as_u64() >= Some(last))
            .then_some(events)
    });

    let types: BTreeSet<_> =
        events.iter().map(|event| event["type_uid"].as_u64().unwrap()).collect();
    assert_eq!(
        Vec::from_iter(types),
        [100_101, 100_103, 100_104, 100_105, 100_106, 100_114, 200_401]
    );
    let denial = &events[0];
    let rename = events.iter().find(|event| event["activity_id"] == 5).unwrap();
    let process = &denial["actor"]["process"];
    assert_eq!(
        [
            &denial["file"]["path"],
            &denial["disposition"],
            &denial["policy"]["uid"],
            &process["name"],
            &process["container"]["name"]
        ],
        [FORGERY, "Blocked", "17", "head", "web"]
    );
    assert_eq!(denial["attacks"][0]["sub_technique"]["uid"], "T1552.001");
    assert_eq!(
        [&rename["file"]["path"], &rename["file_result"]["path"]],
        ["/data/config", "/data/new"]
    );

    let validate = |text: String| {
        python_tool("python")
            .arg(source("tests/schemas/ocsf.py"))
            .arg(node.scratch.write("events", text))
            .run()
    };
    assert_eq!(
        validate(events.iter().map(|event| format!("{event}\n")).collect()).ok(),
        format!("{} valid", events.len())
    );
    assert!(
        validate(denial.to_string().replace("\"cmd_line\"", "\"command\""))
            .stdout
            .contains("'command' was unexpected")
    );
}
