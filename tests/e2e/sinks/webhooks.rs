//! Incidents at webhooks, directly and through nginx and a proxy.

use std::net::{TcpListener, TcpStream};

use testbed::HttpServer;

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

    node.sensor.incident(&json!({"seq": 3}));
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
fn a_refused_incident_is_shown_while_it_is_set_aside_and_counted_when_it_is_given_up() {
    let webhook = Webhook::start();
    let node = node_with(&[&format!("--webhook=http://{}/#give_up_after=1", webhook.address)]);
    let app = node.container();
    let metrics = || {
        [r#"fanward_events_lost_total{stage="sink"}"#, "fanward_sink_backlog"]
            .map(|it| node.sensor.metric(it))
    };
    app.exec(&format!("head /secrets/key /{}", Webhook::UNWELCOME)).denied();
    app.exec("tac /secrets/key").denied();
    eventually("it is set aside", || {
        node.sensor.degraded("sink").contains("offered again: it answered 413")
    });
    // The second of these refusals comes a second or more after it was set aside.
    let refusals = webhook.deliveries(413).len();
    eventually("it is past its time", || webhook.deliveries(413).len() >= refusals + 2);
    assert_eq!(metrics(), [0, 1]);

    app.exec("sed p /secrets/key").denied();
    eventually("it is given up", || metrics() == [1, 0]);
    let taken = webhook.deliveries(200).into_iter().map(|it| it.body.parse::<Value>().unwrap());
    assert_eq!(column(&taken.collect(), "proc_name"), json!(["tac", "sed"]));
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
