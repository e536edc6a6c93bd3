//! Requests that are too large, too many or too slow.

use std::{
    io::{Read as _, Write as _},
    net::TcpStream,
    time::Duration,
};

use crate::node::*;

fn send(sensor: &Sensor, text: &str) -> TcpStream {
    let mut stream = TcpStream::connect(&sensor.address).unwrap();
    stream.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    stream.write_all(text.replace("TOKEN", &sensor.token).as_bytes()).unwrap();
    stream
}

fn reply(mut stream: TcpStream) -> String {
    let mut text = String::new();
    stream.read_to_string(&mut text).unwrap();
    text
}

#[test]
fn large_bodies_and_expressions_are_refused_with_their_limit() {
    let sensor = lone_sensor(&[]);
    let announced = reply(send(
        &sensor,
        "POST /v1/group HTTP/1.1\r\nx-auth-token: TOKEN\r\ncontent-length: 9999999999\r\n\r\n",
    ));
    assert!(
        announced.starts_with("HTTP/1.1 413") && announced.contains("may have 1048576 bytes"),
        "{announced}"
    );

    let create = |name: &str, value: &str, count| {
        let criteria = vec![json!({"key": "image", "op": "regex", "value": value}); count];
        sensor.configure("POST", "/v1/group", json!({"name": name, "criteria": criteria}))
    };
    create("large", r"\w", 60).ok();
    for (value, count, cause) in [
        ("(a{1000}){1000}", 1, "size limit of 1048576 bytes"),
        (&"a".repeat(1025), 1, "may have 1024 bytes"),
        ("a", 65, "from 1 to 64 criteria"),
        (r"\w", 5, "need more than 64 MiB"),
    ] {
        let refusal = create("g", value, count);
        assert!(refusal.status == 400 && refusal.text.contains(cause), "{refusal:?}");
    }
    assert_eq!(
        column(&sensor.get("/v1/group")["groups"], "name"),
        json!(["containers", "large", "nodes"])
    );
}

#[test]
fn idle_clients_fill_one_address_for_a_while_and_hold_up_nothing_else() {
    let node = Node::new("protect", &[ONLY_CAT]);
    let sensor = &node.sensor;
    let app = node.container();
    let slow_body = send(
        sensor,
        "POST /v1/group HTTP/1.1\r\nx-auth-token: TOKEN\r\ncontent-length: 9\r\n\r\n{",
    );
    let idle: Vec<_> = (1..128).map(|_| send(sensor, "GET /healthz HTTP/1.1\r\nx-")).collect();
    let turned_away = sensor.request("GET", "/healthz", &[], "");
    assert!(
        turned_away.status == 503 && turned_away.text.contains("has 128 connections"),
        "{turned_away:?}"
    );
    assert_eq!(sensor.cli(&["explain", &app.id, "/secrets/key", "cat"]).code, Some(0));
    app.exec("head /secrets/key").denied();

    assert!(reply(slow_body).starts_with("HTTP/1.1 408"));
    idle.into_iter().for_each(|client| assert_eq!(reply(client), ""));
    assert_eq!(sensor.metric(r#"fanward_api_requests_total{result="busy"}"#), 1);
}

#[test]
fn replies_that_nobody_reads_take_a_bounded_room() {
    let scratch = Scratch::new();
    let large =
        format!("{{version: 1, groups: [{{name: nv.a, comment: {}}}]}}", "a".repeat(7 << 20));
    let sensor = Launch::new(FANWARD, &scratch).policy(&large).start();
    let ask = || {
        let mut client =
            send(&sensor, "GET /v1/policy/export HTTP/1.1\r\nx-auth-token: TOKEN\r\n\r\n");
        let mut status = [0; 12];
        client.read_exact(&mut status).unwrap();
        (&status == b"HTTP/1.1 200").then_some(client)
    };
    let unread: Vec<_> = std::iter::from_fn(ask).take(20).collect();
    assert_eq!(unread.len(), 9);
    assert_eq!(sensor.get("/v1/status")["policy"]["store"], "embedded");
    drop(unread);
    eventually("there is room again", || ask().is_some());
}

#[test]
fn no_client_uses_up_the_connections_of_the_metrics_address_or_those_of_another_client() {
    let metrics = testbed::free_address();
    let sensor = lone_sensor(&["--metrics-listen", &metrics]);
    let hold =
        |address: &str| Vec::from_iter((0..200).map(|_| TcpStream::connect(address).unwrap()));
    let scrape = |address: &str, from| {
        let url = format!("http://{address}/healthz");
        let mut curl = std::process::Command::new("curl");
        curl.args(["-so/dev/null", "-w%{http_code}", "--noproxy", "*", "--interface", from, &url])
            .run()
            .stdout
    };
    let held = hold(&metrics);
    assert_eq!(["127.0.0.1", "127.0.0.2"].map(|from| scrape(&metrics, from)), ["200", "200"]);
    drop(held);
    let _held = hold(&sensor.address);
    assert_eq!(scrape(&sensor.address, "127.0.0.2"), "200");
}
