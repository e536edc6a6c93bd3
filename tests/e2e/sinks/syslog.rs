//! Incidents in rsyslog and journald.

use std::{
    io::Read as _,
    net::{TcpListener, TcpStream},
    process::Command,
    sync::mpsc,
    thread,
    time::Duration,
};

use super::*;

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

/// rsyslog opens its inputs one after another.
fn listens(streams: &[&str], udp: &str, socket: &str) -> bool {
    let port: u16 = udp.rsplit(':').next().unwrap().parse().unwrap();
    streams.iter().all(|it| TcpStream::connect(it).is_ok())
        && fs::read_to_string("/proc/net/udp").unwrap().contains(&format!(": 0100007F:{port:04X} "))
        && fs::exists(socket).unwrap()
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
    let mut rsyslog = rsyslog(&scratch, &inputs);
    rsyslog.until("it listens", || listens(&[&tcp, &tls], &udp, &socket));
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
fn rsyslog_takes_newlines_the_older_header_and_a_client_certificate() {
    let scratch = Scratch::new();
    let [tcp, udp, tls] = [(); 3].map(|()| free_address());
    let server = Certificates::self_signed(&scratch, "logs.test");
    let client = Certificates::new(&scratch, "client");
    let socket = scratch.directory("dev").join("log").display().to_string();
    let inputs = format!(
        r#"{} {} input(type="imuxsock" socket="{socket}")
        global(defaultNetstreamDriverCAFile="{}" defaultNetstreamDriverCertFile="{}" defaultNetstreamDriverKeyFile="{}")
        module(load="imtcp" streamDriver.name="gtls" streamDriver.mode="1" streamDriver.authMode="x509/certvalid") {}"#,
        input("imptcp", &tcp).replace(')', r#" supportOctetCountedFraming="off")"#),
        input("imudp", &udp),
        client.ca,
        server.cert,
        server.key,
        input("imtcp", &tls),
    );
    let mut rsyslog = rsyslog(&scratch, &inputs);
    rsyslog.until("it listens", || listens(&[&tcp, &tls], &udp, &socket));
    let trusting = format!("tls://{tls}#ca={}", server.ca);
    let urls = format!(
        "--syslog=tcp://{tcp}#framing=newline,udp://{udp}#rfc=3164,unix://{socket},{trusting}&cert={}&key={},{trusting},tls://{tls}",
        client.cert, client.key
    );
    assert_each_has(
        &doctor(&scratch, &[], &[&urls]),
        &[
            "ok: ",
            "UDP does not tell",
            "ok: ",
            "ok: ",
            "fail: ",
            "not one of the trusted certificates",
        ],
    );
    for (input, header) in [
        ("imptcp", "1 local0.info fanward Sensor.Test {"),
        ("imtcp", "1 local0.info fanward Sensor.Test {"),
        ("imudp", "0 local0.info fanward -  {"),
        ("imuxsock", "0 local0.info fanward -  {"),
    ] {
        let lines =
            eventually_some(input, || Some(logged(&scratch, input)).filter(|it| !it.is_empty()));
        assert_each_has(&Vec::from_iter(lines), &[header]);
    }
}

/// An instance with a namespace reads neither the kernel's log nor its audit records.
const JOURNALD: &str = r#"
mount -t tmpfs tmpfs /run
mkdir -p /run/systemd/journal.own
mount --bind "$1" /run/systemd/journal.own
mount --bind "$2" /var/log
[ -s /etc/machine-id ] || mount --bind "$3" /etc/machine-id
exec /lib/systemd/systemd-journald own
"#;

#[test]
fn journald_parses_what_its_socket_gets() {
    let scratch = Scratch::new();
    let mut command = Daemon::command("unshare");
    command.args(["--mount", "--net", "--propagation=private", "sh", "-ec", JOURNALD, "sh"]);
    command.args([
        scratch.directory("journal"),
        scratch.directory("log"),
        scratch.write("id", "1".repeat(32)),
    ]);
    scratch.directory("log/journal");
    let mut journald = Daemon::start(&mut command, &scratch.path("journald.log"));
    let socket = scratch.path("journal/dev-log");
    journald.until("it listens", || socket.exists());
    assert_each_has(
        &doctor(&scratch, &[], &[&format!("--syslog=unix://{}", socket.display())]),
        &["ok: "],
    );
    let entry: Value = eventually_some("it has an entry from fanward", || {
        let mut journalctl = Command::new("journalctl");
        let files = format!("--file={}/*/*.journal", scratch.arg("log/journal"));
        journalctl.args([&files, "--identifier=fanward", "--output=json"]).run().stdout.parse().ok()
    });
    let message: Value = entry["MESSAGE"].as_str().unwrap().parse().unwrap();
    assert_eq!(
        [&entry["PRIORITY"], &entry["SYSLOG_FACILITY"], &message["name"]],
        ["6", "16", "Sensor.Test"]
    );
}

/// A reset that a busy machine delays has its batch sent again, so `sink/resets.rs` counts the copies.
#[test]
fn a_server_that_closes_with_a_reset_gets_each_batch_in_turn() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let node =
        node_with(&[&format!("--syslog=tcp://{}#framing=newline", listener.local_addr().unwrap())]);
    let (sender, received) = mpsc::channel();
    thread::spawn(move || {
        listener.incoming().flatten().try_for_each(|mut client| {
            rustix::net::sockopt::set_socket_linger(&client, Some(Duration::ZERO)).unwrap();
            let mut text = String::new();
            let _ = client.read_to_string(&mut text);
            sender.send(text)
        })
    });
    let app = node.container();
    for (program, count) in [("head", 1), ("tac", 2)] {
        app.exec(&format!("{program} /secrets/key")).denied();
        eventually("it counts as delivered", || {
            node.sensor.metric("fanward_sink_deliveries_total") == count
        });
    }
    let mut batches = Vec::from_iter(received.try_iter().filter(|text| !text.is_empty()));
    batches.dedup();
    assert_each_has(&batches, &["/head", "/tac"]);
}
