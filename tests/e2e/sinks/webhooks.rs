//! Incidents at webhooks, directly and through nginx and a proxy.

use std::{
    net::{TcpListener, TcpStream},
    time::Duration,
};

use testbed::{HttpServer, http_reply};

use super::*;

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
        taken[2].head.starts_with("POST /s3cr3t ")
            && taken[2].header("authorization") == Some("Bearer s3cr3t")
    );
}

#[test]
fn a_refused_incident_is_given_up_only_where_the_receiver_takes_others() {
    let webhook = Webhook::start();
    let node = node_with(&[&format!("--webhook=http://{}/#give_up_after=1", webhook.address)]);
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
    eventually("the others arrive", || webhook.deliveries(200).len() == 2);
    let refusals = webhook.deliveries(413).len();
    eventually("it is past its time", || webhook.deliveries(413).len() >= refusals + 2);
    assert_eq!(
        ["fanward_events_lost_total", "fanward_sink_backlog"].map(|it| node.sensor.metric(it)),
        [0, 1]
    );
    assert!(node.sensor.degraded("sink").contains("offered again: it answered 413"));
    app.sh("read line < /secrets/key").denied();
    eventually("it is given up", || node.sensor.metric("fanward_events_lost_total") == 1);
    eventually("nothing waits", || node.sensor.metric("fanward_sink_backlog") == 0);
    let taken = webhook
        .deliveries(200)
        .into_iter()
        .map(|it| it.body.parse::<Value>().unwrap()["seq"].to_string());
    // The receiver may be mended just as a later one is tried, which then comes first.
    let mut taken = Vec::from_iter(taken);
    taken.sort();
    assert_eq!(taken, ["1", "3", "4"]);
    assert_eq!(node.sensor.metric(r#"fanward_events_lost_total{stage="sink"}"#), 1);
}

#[test]
fn a_receiver_that_takes_one_and_then_refuses_all_again_loses_nothing() {
    let webhook = Webhook::start();
    let node = node_with(&[&format!("--webhook=http://{}/#give_up_after=1", webhook.address)]);
    let app = node.container();
    webhook.answer(403);
    app.exec("head /secrets/key").denied();
    app.exec(&format!("tac /secrets/key {}", Webhook::ONCE)).denied();
    eventually("it has taken one", || webhook.deliveries(200).len() == 1);
    let refusals = webhook.deliveries(403).len();
    eventually("the first is past its time", || webhook.deliveries(403).len() >= refusals + 3);
    webhook.answer(200);
    eventually("nothing waits", || node.sensor.metric("fanward_sink_backlog") == 0);
    assert!(webhook.deliveries(200).iter().any(|it| it.body.contains("/usr/bin/head")));
    assert_eq!(node.sensor.metric("fanward_events_lost_total"), 0);
}

#[test]
fn a_chat_gets_only_what_its_filters_pass_and_the_pause_that_it_asks_for() {
    let mut answers = [(429, "retry-after: 3\r\n")].into_iter();
    let slack = HttpServer::start(move |_| {
        let (status, headers) = answers.next().unwrap_or((200, ""));
        http_reply(status, headers, b"")
    });
    let teams = Webhook::start();
    let node = node_with(&[&format!(
        "--webhook=http://{}/#format=slack&f_level=neq,Warning,http://{}/#f_file_path=prefix,/data/&format=teams",
        slack.address, teams.address
    )]);
    let app = node.container();
    app.sh("mkdir '/data/[a](b)'").ok();
    node.sensor.incident(&json!({"file_path": "/data/[a](b)"}));
    app.command().args(["head", "/secrets/key", "<!channel>"]).run().denied();
    eventually("all are delivered", || node.sensor.metric("fanward_sink_deliveries_total") == 2);
    eventually("nothing waits", || node.sensor.metric("fanward_sink_backlog") == 0);

    let [refused, taken] = &slack.requests()[..] else { panic!("{:#?}", slack.requests()) };
    assert!(taken.at - refused.at >= Duration::from_secs(3));
    assert!(taken.body.contains("head /secrets/key &lt;!channel&gt;"), "{taken:?}");
    let cards = Vec::from_iter(teams.deliveries(200).into_iter().map(|it| it.body));
    assert_each_has(&cards, &[r#"{"text":"/data/[a](b)","type":"TextRun""#]);
}

#[test]
fn doctor_reaches_a_self_signed_server_with_a_client_certificate_and_through_a_proxy() {
    let scratch = Scratch::new();
    let webhook = Webhook::start();
    let address = free_address();
    let server = Certificates::self_signed(&scratch, "hooks.test");
    let client = Certificates::new(&scratch, "client");
    let top = scratch.directory("nginx").display().to_string();
    let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
        .map(|it| format!("{it}_temp_path {top};"));
    let config = format!(
        "daemon off; master_process off; pid {top}/pid; events {{}} http {{ access_log off; {} server {{
            listen {address} ssl; ssl_certificate {}; ssl_certificate_key {};
            ssl_verify_client on; ssl_client_certificate {}; location / {{ proxy_pass http://{}; }} }} }}",
        temporary.concat(), server.cert, server.key, client.ca, webhook.address
    );
    let mut nginx = Daemon::command("/usr/sbin/nginx");
    nginx.args(["-e", "stderr", "-c"]).arg(scratch.write("nginx.conf", config));
    let mut nginx = Daemon::start(&mut nginx, &scratch.path("nginx.log"));
    nginx.until("it listens", || TcpStream::connect(&address).is_ok());
    let proxy = HttpServer::proxy_to(&address);

    let trusting = format!("#ca={}", server.ca);
    let known = format!("{trusting}&cert={}&key={}", client.cert, client.key);
    let proxy_url = format!("http://me:p%40ss@{}", proxy.address);
    let in_environment = format!("https://hooks.test/unasked{known}");
    let variables = [("HTTPS_PROXY", &*proxy_url), ("FANWARD_WEBHOOK", &in_environment)];
    let urls = format!(
        "--webhook=https://{address}/direct{known},https://hooks.test/proxied{known},https://{address}/{trusting},https://other.test/{known}"
    );
    assert_each_has(
        &doctor(&scratch, &variables, &[&urls]),
        &["ok: ", "ok: webhook hooks.test:443", "it answered 400", "not valid for name"],
    );
    assert_each_has(&doctor(&scratch, &variables, &["--test-sinks"]), &["ok: "]);
    let delivered = webhook.deliveries(200);
    assert_eq!(
        Vec::from_iter(delivered.iter().map(|it| it.target())),
        ["/direct", "/proxied", "/unasked"]
    );
    assert_eq!(delivered[0].body.parse::<Value>().unwrap()["name"], "Sensor.Test");
    let tunnels = proxy.requests();
    assert_eq!(
        Vec::from_iter(tunnels.iter().map(|it| it.target())),
        ["hooks.test:443", "other.test:443", "hooks.test:443"]
    );
    assert_eq!(tunnels[0].header("proxy-authorization"), Some("Basic bWU6cEBzcw=="));
}
