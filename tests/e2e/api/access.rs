//! Logins, the read-only token, TLS, and what each address serves.

use std::{fs, process::Command};

use testbed::{Certificates, free_address, http};

use crate::node::*;

fn status(sensor: &Sensor, token: &str, method: &str, path: &str, body: &str) -> u16 {
    sensor.request(method, path, &[("x-auth-token", token)], body).status
}

#[test]
fn the_read_only_token_can_use_no_route_that_writes() {
    let scratch = Scratch::new();
    let shared = format!(
        "--read-token-file={}",
        scratch.write("shared", "\u{feff}0123456789abcdef\r\n").display()
    );
    let sensor = Launch::new(FANWARD, &scratch).flags(&[&shared]).start();
    let own = fs::read_to_string(sensor.launch.state_dir().join("token-read-only")).unwrap();
    let description = sensor.get("/openapi.json");
    let mut writes = 0;
    for token in [own.trim(), "0123456789abcdef"] {
        assert_eq!(status(&sensor, token, "GET", "/v1/group", ""), 200);
        let report =
            sensor.request("GET", "/v1/bench/host/self/docker", &[("x-auth-token", token)], "");
        assert_eq!(report.json()["message"], "there is no report yet");
        for (path, item) in description["paths"].as_object().unwrap() {
            for method in item.as_object().unwrap().keys().map(|method| method.to_uppercase()) {
                let writing =
                    method != "GET" && !["/v1/auth", "/v1/explain"].contains(&path.as_str());
                if writing {
                    writes += 1;
                    assert_eq!(
                        status(&sensor, token, &method, &path.replace(['{', '}'], ""), "{}"),
                        403,
                        "{method} {path}"
                    );
                }
            }
        }
    }
    assert!(writes >= 30, "{writes}");
    assert_eq!(status(&sensor, "", "GET", "/v2/workload", ""), 401);
}

#[test]
fn the_read_only_token_gets_no_label_that_may_be_a_secret() {
    let node = Node::new("monitor", &[WATCH_DATA]);
    let labels =
        ["--label=tier=front", "--label=db.password=hunter", "--label=db=pg://a:hunter@db"];
    let app = node.docker.container("app", &labels);
    let token = fs::read_to_string(node.sensor.launch.state_dir().join("token-read-only")).unwrap();
    for version in ["v1", "v2"] {
        for path in [format!("/{version}/workload"), format!("/{version}/workload/{}", app.id)] {
            let text =
                node.sensor.request("GET", &path, &[("x-auth-token", token.trim())], "").text;
            assert!(text.contains(r#""tier":"front""#) && !text.contains("hunter"), "{text}");
            assert!(node.sensor.get(&path).to_string().contains("hunter"));
        }
    }
}

#[test]
fn a_login_has_its_passwords_role_until_it_logs_out() {
    let sensor = lone_sensor(&[]);
    let log_in = |password: &str| {
        let body = json!({"password": {"username": "admin", "password": password}});
        sensor.request("POST", "/v1/auth", &[], &body.to_string())
    };
    assert_eq!(log_in("admin").json()["code"], 3);
    let reader =
        log_in(&fs::read_to_string(sensor.launch.state_dir().join("token-read-only")).unwrap())
            .ok();
    assert_eq!(
        status(&sensor, reader["token"]["token"].as_str().unwrap(), "DELETE", "/v1/group/none", ""),
        403
    );

    let login = log_in(&sensor.token).ok();
    let token = login["token"]["token"].as_str().unwrap();
    assert_eq!(log_in(token).status, 401, "a login cannot outlive itself");
    let calls = [
        ("DELETE", "/v1/group/none"),
        ("PATCH", "/v1/auth"),
        ("DELETE", "/v1/auth"),
        ("GET", "/v1/status"),
    ];
    assert_eq!(
        calls.map(|(method, path)| status(&sensor, token, method, path, "")),
        [404, 200, 200, 401]
    );
    sensor
        .request("GET", "/v1/status", &[("x-auth-apikey", &format!("ci:{}", sensor.token))], "")
        .ok();
}

#[test]
fn tls_serves_a_renewed_certificate_and_the_metrics_address_serves_nothing_else() {
    let scratch = Scratch::new();
    let old = Certificates::new(&scratch, "old");
    let new = Certificates::new(&scratch, "new");
    let metrics = free_address();
    let flags = ["--tls-cert", &old.cert, "--tls-key", &old.key, "--metrics-listen", &metrics];
    let sensor = Launch::new(FANWARD, &scratch).flags(&flags).spawn(Daemon::start);
    let trusts = |authority: &Certificates| {
        let mut curl = Command::new("curl");
        curl.args([
            "-fsS",
            "--noproxy",
            "*",
            "--cacert",
            &authority.ca,
            "-H",
            &format!("X-Auth-Token: {}", sensor.token),
        ]);
        curl.arg(format!("https://{}/v1/status", sensor.address))
            .run()
            .stdout
            .contains("\"version\"")
    };
    assert_eq!([&old, &new].map(trusts), [true, false]);
    assert!(http("GET", &format!("http://{}/healthz", sensor.address), &[], "").is_err());

    fs::rename(&new.cert, &old.cert).unwrap();
    assert!(trusts(&old), "half of a renewal leaves the old pair in use");
    assert!(sensor.cli(&["status"]).ok().contains("is not the key of"));
    fs::rename(&new.key, &old.key).unwrap();
    assert_eq!([&old, &new].map(trusts), [false, true]);

    let plain = |path| {
        http("GET", &format!("http://{metrics}{path}"), &[("x-auth-token", &sensor.token)], "")
            .unwrap()
            .status
    };
    assert_eq!(
        ["/metrics", "/healthz", "/v1/status", "/openapi.json"].map(plain),
        [200, 200, 404, 404]
    );
}
