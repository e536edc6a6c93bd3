//! Something that the sensor depends on is blocked, full, hung or used up. Decisions go on as ever,
//! and by the same process.

use std::{fs, io, net::TcpStream, path::PathBuf, process::Command};

use rustix::process::Signal;
use testbed::Fuse;

use super::*;

/// How many threads of a process wait for a FUSE daemon.
pub fn hung_threads(pid: u32) -> usize {
    let threads = fs::read_dir(format!("/proc/{pid}/task")).into_iter().flatten().flatten();
    let place =
        |thread: fs::DirEntry| fs::read_to_string(thread.path().join("wchan")).unwrap_or_default();
    threads
        .map(place)
        .filter(|place| place.contains("request_wait_answer") || place.contains("fuse"))
        .count()
}

#[test]
fn blocked_output_and_error_hold_up_neither_decisions_nor_a_replacement_nor_the_end() {
    let scratch = Scratch::new();
    let docker = Docker::start(&scratch);
    docker.import("app", &Image::debian());
    let (_unread, mut pipe) = io::pipe().unwrap();
    let room = rustix::pipe::fcntl_setpipe_size(&pipe, 4096).unwrap();
    io::Write::write_all(&mut pipe, &vec![b'\n'; room]).unwrap();
    let launch = Launch::new(FANWARD, &scratch).policy(&policy("protect", &[ONLY_CAT]));
    let mut sensor = launch.start_by(|command, log| {
        Daemon::start_redirected(command.stdout(pipe.try_clone().unwrap()).stderr(pipe), log)
    });
    let app = docker.container("app", &[]);
    assert_guarded(&app);
    eventually("the API has the incident", || {
        sensor.get("/v1/log/incident")["incidents"][0]["action"] == "deny"
    });
    (0..1100).for_each(|_| drop(sensor.call("DELETE", "/v1/group/none", &Value::Null)));
    assert!(sensor.metric(r#"fanward_events_lost_total{stage="log"}"#) > 0);

    let pid = sensor.pid();
    sensor.signal(Signal::KILL);
    sensor.successor_of(pid);
    assert_guarded(&app);
    sensor.stop();
}

#[test]
fn a_full_disk_refuses_writes_and_loses_no_incident_that_fits_in_memory() {
    let mut state = None;
    let node = Node::with(&Image::debian(), |launch| {
        let directory = state.insert(launch.scratch().directory("sensor"));
        Command::new("mount")
            .args(["-t", "tmpfs", "-o", "size=2m", "tmpfs"])
            .arg(directory)
            .run()
            .ok();
        launch.policy(&policy("protect", &[ONLY_CAT]))
    });
    let filler = state.unwrap().join("filler");
    assert!(fs::write(&filler, vec![0; 2 << 20]).is_err());
    let app = node.container();
    assert_guarded(&app);
    let incident = node.sensor.incident(&json!({"action": "deny"}));
    eventually("it says so", || node.sensor.degraded("store").contains("cannot store incidents"));
    let refusal = node.sensor.configure("POST", "/v1/service", json!({"name": "new"}));
    assert!(refusal.json()["code"] == 8 && refusal.text.contains("disk is full"), "{refusal:?}");
    assert_eq!(node.sensor.call("GET", "/v1/service/new", &Value::Null).status, 404);
    let shown = node.sensor.cli(&["incidents"]);
    assert!(shown.stderr.contains("still busy with storing and printing incidents"), "{shown:?}");

    fs::remove_file(&filler).unwrap();
    eventually("it is stored after all", || {
        node.sensor.get("/v1/log/incident")["incidents"] == json!([incident])
    });
    node.sensor.flush();
    eventually("it has recovered", || node.sensor.degraded("store").is_empty());
    assert_eq!(node.sensor.metric("fanward_events_lost_total"), 0);

    assert!(fs::write(&filler, vec![0; 2 << 20]).is_err());
    let pid = node.sensor.pid();
    node.sensor.signal(Signal::KILL);
    node.sensor.successor_of(pid);
    assert_guarded(&app);
}

#[test]
fn a_hung_engine_delays_no_decision_in_any_container() {
    let elsewhere = Scratch::new();
    let hung = testbed::Containerd::start(&elsewhere);
    let node = Node::with(&Image::debian(), |launch| {
        let sockets = format!(
            "--runtime-socket={},{}",
            hung.socket().display(),
            Docker::socket_in(launch.scratch()).display()
        );
        launch.policy(&policy("protect", &[ONLY_CAT])).flags(&[&sockets, LONG_STALL_TIMEOUT])
    });
    let app = node.container();
    let pid = node.sensor.pid();
    hung.signal(Signal::STOP);
    assert_guarded(&app);
    node.docker.run(&["--rm", "app", "head", "/secrets/key"]).denied();
    hung.signal(Signal::CONT);
    assert_eq!(node.sensor.pid(), pid);
}

#[test]
fn a_hung_volume_holds_up_its_own_container_alone() {
    for mode in ["protect", "monitor"] {
        let node = Node::with(&Image::debian(), |launch| {
            launch.policy(&policy(mode, &[ONLY_CAT, WATCH_DATA])).flags(&[LONG_STALL_TIMEOUT])
        });
        node.scratch.write("hung/key", "");
        node.scratch.write("well/key", "hunter2");
        let [hung, well] = ["hung", "well"].map(|name| Fuse::start(&node.scratch, name));
        let on = |fuse: &Fuse| {
            node.docker.container("app", &[&format!("--volume={}:/secrets", fuse.path.display())])
        };
        let stuck = on(&hung);
        let remote = on(&well);
        let local = node.container();
        let pid = node.sensor.pid();
        if mode == "protect" {
            stuck.exec("cat /secrets/key").ok();
            hung.set_hung(true);
            stuck.sh("for i in 1 2 3 4 5 6 7 8 9 10 11 12; do cat /secrets/key >/dev/null 2>&1 & done").ok();
            eventually("its reads hang", || hung_threads(pid) >= 12);
        } else {
            // The open is over by the time that the sensor reads of it.
            let flag = |name| PathBuf::from(format!("/proc/{}/root/tmp/{name}", stuck.pid()));
            stuck.sh("cd /tmp; (until [ -e go ]; do sleep 0.1; done; cat /secrets/key; touch done) > out 2>&1 &").ok();
            node.sensor.signal(Signal::STOP);
            fs::write(flag("go"), "").unwrap();
            eventually("it has read", || flag("done").exists());
            hung.set_hung(true);
            node.sensor.signal(Signal::CONT);
            eventually("its read hangs", || hung_threads(pid) >= 1);
        }
        // Its watcher hangs too, and with it the reload.
        node.scratch.write(
            "p.yaml",
            policy(mode, &[ONLY_CAT, WATCH_DATA, "{filter: /etc/group, behavior: block_access}"]),
        );
        eventually("the others have the new rule", || {
            node.sensor
                .cli(&["explain", &local.id, "/etc/group", "cat"])
                .stdout
                .contains("block_access")
        });

        for app in [&remote, &local, &node.container(), &on(&well)] {
            assert_eq!(app.exec("cat /secrets/key").ok(), "hunter2");
            assert_eq!(
                app.sh("rm /data/config; head /secrets/key; true").code == Some(0),
                mode == "monitor"
            );
            ["open", "delete"].iter().for_each(|it| {
                drop(node.sensor.incident(&json!({"workload_id": app.id, "operation": it})))
            });
        }
        let flushed = node.sensor.call("POST", "/v1/flush", &Value::Null);
        let cause = format!("the sensor is still busy with the changes of {}", stuck.id);
        assert_eq!((flushed.status, &flushed.json()["message"]), (503, &json!(cause)));
        assert!(hung_threads(pid) > 0 && node.sensor.pid() == pid);
        hung.set_hung(false);
        eventually("it goes on", || hung_threads(pid) == 0);
        stuck.sh("head /secrets/key || true").ok();
        node.sensor.incident(&json!({"workload_id": stuck.id, "operation": "open"}));
    }
}

#[test]
fn a_client_that_never_reads_holds_up_no_incident() {
    let node = node_with(&[LONG_STALL_TIMEOUT]);
    let mut client = TcpStream::connect(&node.sensor.address).unwrap();
    rustix::net::sockopt::set_socket_recv_buffer_size(&client, 1024).unwrap();
    let request = format!(
        "GET /v1/log/incident/stream HTTP/1.1\r\nx-auth-token: {}\r\n\r\n",
        node.sensor.token
    );
    io::Write::write_all(&mut client, request.as_bytes()).unwrap();
    let deep =
        format!("{0}/{0}/{0}/{0}/{0}/{0}/{0}/{0}/{0}/{0}/{0}/{0}/{0}/{0}/{0}", "x".repeat(250));
    for round in (0..).take_while(|_| node.sensor.daemon.stdout().len() < 6 << 20) {
        assert!(round < 40, "incidents are no longer printed");
        let app = node.container();
        app.sh(&format!("cd /data; mkdir -p {deep}")).ok();
        node.sensor.flush();
        app.sh(&format!("cd /data; probe create-files {deep} 120")).ok();
        node.sensor.flush();
    }
    let app = node.container();
    assert_guarded(&app);
    node.sensor.incident(&json!({"workload_id": app.id}));
    assert_eq!(node.sensor.metric("fanward_events_lost_total"), 0);
}

/// Half of the limit is the gate's, and the sensor with two containers needs about 80 of the rest.
#[test]
fn with_every_descriptor_in_use_no_allowed_open_is_denied() {
    let node = Node::with(&Image::debian(), |launch| {
        launch
            .policy(&policy("protect", &[&ONLY_CAT.replace("/bin/cat", "/bin/cat, /bin/probe")]))
            .flags(&[LONG_STALL_TIMEOUT])
            .under(&["prlimit", "--nofile=256"])
    });
    let app = node.container();
    let pid = node.sensor.pid();
    let connect = |_| {
        let mut client = TcpStream::connect(&node.sensor.address).unwrap();
        let _ = io::Write::write_all(&mut client, b"GET /healthz HTTP/1.1\r\n");
        client
    };
    let clients: Vec<_> = (0..256).map(connect).collect();
    eventually("it says so", || node.sensor.daemon.log().contains("of 256 open files are in use"));
    app.sh("i=0; while [ $i -lt 200 ]; do probe open /secrets/key 50 || touch /tmp/denied & i=$((i+1)); done; wait; [ ! -e /tmp/denied ]").ok();
    assert_guarded(&app);
    let late = node.container();

    drop(clients);
    eventually("the one that came meanwhile is armed", || {
        late.exec("head /secrets/key").code == Some(1)
    });
    eventually("it has recovered", || node.sensor.degraded("descriptors").is_empty());
    assert_eq!(
        (node.sensor.pid(), node.sensor.metric(r#"fanward_events_lost_total{stage="kernel"}"#)),
        (pid, 0)
    );
}
