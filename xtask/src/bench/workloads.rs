//! What a whole workload pays: a web server, a container's start, and the wait for an incident.

use std::{
    fs::File,
    io::{BufRead as _, BufReader},
    process::Command,
    thread,
    time::{Instant, SystemTime},
};

use testbed::{Daemon, Run as _, eventually};

use super::{
    Bench, numbers, only_probe,
    table::{Figures, Series, Table, Target::*},
};

const NGINX: &str = "\
user www; pid /run/nginx.pid; error_log stderr; daemon off; events {}
http {
    access_log off; keepalive_requests 1000000;
    client_body_temp_path /tmp/a; proxy_temp_path /tmp/b; fastcgi_temp_path /tmp/c; uwsgi_temp_path /tmp/d; scgi_temp_path /tmp/e;
    server { listen 127.0.0.1:8443 ssl; ssl_certificate /etc/nginx/cert; ssl_certificate_key /etc/nginx/key; root /opt; }
}";

pub fn nginx(bench: &Bench, table: &mut Table) {
    bench.scratch.write("nginx/nginx.conf", NGINX);
    let request = "req -x509 -newkey rsa:2048 -nodes -subj /CN=localhost -keyout key -out cert";
    Command::new("openssl")
        .args(request.split(' '))
        .current_dir(bench.scratch.path("nginx"))
        .run()
        .ok();
    let web = bench.docker.container(
        "app",
        &["--label=web", &format!("--volume={}:/etc/nginx", bench.scratch.arg("nginx"))],
    );
    let mut server = web.command();
    let _server = Daemon::start(server.arg("nginx"), &bench.scratch.path("nginx.log"));
    let pid = web.pid().to_string();
    // The container's own loopback, which nothing else can reach.
    let inside = |program: &[&str]| {
        Command::new("nsenter")
            .args(["--net", "--target", &pid])
            .args(program)
            .arg("https://127.0.0.1:8443/plain")
            .run()
    };
    eventually("nginx serves", || inside(&["curl", "-sk", "--noproxy", "*"]).stdout == "plain\n");

    let rules = "{filter: /etc/nginx/key, behavior: block_access, applications: [/usr/sbin/nginx]},\
        {filter: /etc/nginx/*.conf, behavior: block_access, applications: [/usr/sbin/nginx]}";
    let mut figures = Figures::default();
    bench.in_turns(&["bare", "fanward"], |contender| {
        let sensor = (contender == "fanward").then(|| bench.sensor(&[("web", rules.to_owned())]));
        sensor.iter().for_each(|_| web.exec("cat /etc/nginx/key").denied());
        let report = inside(&["wrk", "--threads=1", "--connections=16", "--duration=1s"]).ok();
        assert!(!report.contains("Non-2xx"), "{report}");
        let rate =
            report.lines().find_map(|line| line.strip_prefix("Requests/sec:")?.trim().parse().ok());
        figures.add(contender, rate.expect("wrk's rate"));
    });
    table.ratio(
        "nginx under wrk, key and configuration guarded",
        "req/s",
        figures.of("fanward"),
        ("no sensor", figures.of("bare")),
        AtLeast(0.98),
    );
    web.docker("rm --force");
}

pub fn starts(bench: &Bench, table: &mut Table) {
    let runs = bench.size(9);
    let mut figures = Figures::default();
    bench.in_turns(&["bare", "plain", "packs"], |contender| {
        let sensor = match contender {
            "plain" => Some(bench.sensor(&[("plain", only_probe("/secrets/key", false))])),
            "packs" => Some(bench.sensor_with_packs("")),
            _ => Option::None,
        };
        let spent = || sensor.as_ref().map_or(0.0, |sensor| bench.cpu_seconds(sensor.pid()));
        let start = |_| {
            let began = Instant::now();
            // Waited for directly: the testbed's polling would blur the time.
            let mut run = bench.docker.command();
            assert!(
                run.args(["run", "--rm", "--network=none", "--label=plain", "app", "true"])
                    .status()
                    .is_ok_and(|status| status.success())
            );
            began.elapsed().as_secs_f64() * 1e3
        };
        let before = spent();
        figures.add(contender, Series((0..runs).map(start).collect()).median());
        figures.add(format!("{contender} CPU"), (spent() - before) * 1e3 / runs as f64);
        sensor.iter().for_each(|sensor| {
            let armed = sensor.metric(r#"fanward_armings_total{outcome="before_start"}"#);
            assert_eq!(armed, runs as u64)
        });
    });
    for (work, contender, limit) in [
        ("`docker run` of `true`, with the start barrier", "plain", 1.1),
        ("the same, with every pack", "packs", 1.05),
    ] {
        let bare = ("no sensor", figures.of("bare"));
        table.ratio(work, "ms", figures.of(contender), bare, AtMost(limit));
    }
    table.figure("the sensor's CPU time for that", "ms", figures.of("packs CPU").median(), None);
}

/// Each round denies a hundred different files, so that no incident is folded.
pub fn latency(bench: &Bench, table: &mut Table) {
    let files = bench.size(100);
    let mut waits = Vec::new();
    let app = bench.docker.container("app", &["--label=closed"]);
    for _ in 0..bench.rounds {
        let (output, input) = std::io::pipe().expect("a pipe");
        let launch =
            bench.launch(&[("closed", "{filter: /secrets/, behavior: block_access}".to_owned())]);
        let _sensor = launch.start_by(|command, log| {
            Daemon::start_redirected(
                command.stdout(input).stderr(File::create(log).expect("a log")),
                log,
            )
        });
        let now = |_| SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_micros() as f64;
        let reader = thread::spawn(move || {
            BufReader::new(output).lines().take(files).map(now).collect::<Vec<_>>()
        });
        let denied = numbers(app.exec(&format!("probe time each /secrets {files}")));
        eventually("every line has come", || reader.is_finished());
        waits.extend(
            reader
                .join()
                .expect("no panic")
                .iter()
                .zip(denied)
                .map(|(read, denied)| (read - denied) / 1e3),
        );
    }
    let waits = Series(waits);
    table.figure("from a denial to its line on standard output", "ms", waits.median(), None);
    table.figure("its p99", "ms", waits.at(99), AtMost(50.0));
    app.docker("rm --force");
}
