//! The .deb, installed and run by systemd under its own unit, and the image.

use std::{
    fs,
    net::TcpListener,
    path::{Path, PathBuf},
    process::Command,
};

use testbed::Systemd;

use crate::node::*;

/// The paths of the .deb and of the image.
pub fn packages(scratch: &Scratch) -> [PathBuf; 2] {
    let mut xtask = Command::new(Path::new(FANWARD).with_file_name("xtask"));
    let printed =
        xtask.args(["package", "--sensor", FANWARD, "--out", &scratch.arg("packages")]).run().ok();
    Vec::from_iter(printed.lines().map(PathBuf::from)).try_into().unwrap()
}

#[test]
fn installed_from_the_deb_it_does_the_main_job_in_its_sandbox() {
    let scratch = Scratch::new();
    let [deb, _] = packages(&scratch);
    let root = scratch.directory("root");
    let dpkg = |action: &str, subject: &Path| {
        let mut dpkg = Command::new("dpkg");
        dpkg.args(["--force-depends", "--force-script-chrootless", "--log=/dev/null", "--root"])
            .arg(&root)
            .arg(action)
            .arg(subject)
            .run()
            .ok()
    };
    dpkg("--install", &deb);
    let binary = root.join("usr/bin/fanward");
    assert!(root.join("usr/share/man/man1/fanward-run.1.gz").exists());
    Command::new(&binary)
        .args(["policy", "check"])
        .arg(root.join("usr/share/fanward/packs"))
        .run()
        .ok();

    let docker = Docker::start(&scratch);
    docker.import("app", &Image::debian());
    // Its root stands in for the host's.
    let host = docker.container("app", &[]);
    scratch.write("root/etc/fanward/policy/mine.yaml", policy("protect", &[ONLY_CAT]));
    let unit = root.join("lib/systemd/system/fanward.service");
    scratch.write("units/fanward.service", fs::read(&unit).unwrap());
    let top = scratch.arg("");
    let state = scratch.directory("state");
    let changes = format!(
        "[Service]\nExecStart=\nExecStart={} run\nBindPaths={top}\nWatchdogSec=5\nStateDirectory=\nEnvironmentFile=\nStandardOutput=append:{top}/unit.out\nStandardError=append:{top}/unit.log\n\
         Environment=FANWARD_POLICY={top}/root/etc/fanward/policy FANWARD_STATE_DIR={} FANWARD_HOST_ROOT=/proc/{}/root FANWARD_LISTEN=127.0.0.1:0\n\
         Environment=FANWARD_RUNTIME_SOCKET={} FANWARD_RUNTIME_BINARY={} FANWARD_HOLD_TIMEOUT=60 FANWARD_STALL_TIMEOUT=600 FANWARD_COMPLIANCE_INTERVAL=0 FANWARD_CGROUP_PREFIX={}\n",
        binary.display(),
        state.display(),
        host.pid(),
        Docker::socket_in(&scratch).display(),
        scratch.runc().display(),
        testbed::cgroup_prefix(),
    );
    scratch.write("units/fanward.service.d/test.conf", changes);
    let systemd = Systemd::start(&scratch);
    let logs = || {
        format!(
            "{}{}",
            systemd.daemon.log(),
            fs::read_to_string(scratch.path("unit.log")).unwrap_or_default()
        )
    };
    let started = systemd.ctl("start fanward");
    assert_eq!(started.code, Some(0), "{started:?} {} {:?}", logs(), systemd.ctl("status fanward"));
    let ask = |line: &str| {
        Command::new(&binary).args(line.split(' ')).env("FANWARD_STATE_DIR", &state).run().stdout
    };
    assert!(ask("workloads").contains(" armed"), "systemd has waited for it");
    let status: Value = ask("status --json").parse().unwrap();
    assert_eq!(
        status["features"],
        json!({"attribution": "ebpf", "audit": "rule_number", "changes": "fanotify"}),
        "{}",
        logs()
    );
    let process = fs::read_to_string(format!("/proc/{}/status", status["pid"])).unwrap();
    assert!(
        process.contains("Seccomp:\t2") && process.contains("CapBnd:\t0000000060a80004"),
        "{process}"
    );

    docker.run(&["--rm", "app", "head", "/secrets/key"]).denied();
    assert_eq!(docker.run(&["--rm", "app", "cat", "/secrets/key"]).ok(), "hunter2");
    host.sh("echo >> /etc/passwd").ok();
    eventually("both are reported", || {
        let incidents = ask("incidents --json");
        incidents.contains(r#""rule_number":17"#) && incidents.contains("Host.FileAccess.Violation")
    });
    let show = |property| systemd.show("fanward.service", property);
    let supervisor = show("MainPID");
    let fed = show("WatchdogTimestampMonotonic");
    eventually("the watchdog is fed", || show("WatchdogTimestampMonotonic") != fed);
    assert_eq!(show("NRestarts"), "0");
    testbed::signal(supervisor.parse().unwrap(), rustix::process::Signal::STOP);

    eventually("the watchdog has restarted it", || {
        show("NRestarts") == "1" && show("ActiveState") == "active"
    });
    docker.run(&["--rm", "app", "head", "/secrets/key"]).denied();
    systemd.ctl("stop fanward").ok();
    assert_eq!(show("Result"), "success");

    Command::new("systemd-analyze")
        .args(["security", "--offline=true", "--threshold=40"])
        .arg(unit)
        .run()
        .ok();
    dpkg("--purge", "fanward".as_ref());
    assert!(!binary.exists());
}

/// At boot it starts before the network, which may bring the address that it is to listen on.
#[test]
fn systemd_tries_it_until_it_can_start_and_holds_no_engine_back_meanwhile() {
    let scratch = Scratch::new();
    let taken = TcpListener::bind(testbed::free_address()).unwrap();
    let unit = fs::read(source("deploy/systemd/fanward.service")).unwrap();
    scratch.write("units/fanward.service", unit);
    let launch = Launch::new(FANWARD, &scratch).policy(&policy("protect", &[ONLY_CAT]));
    let command = launch.flags(&[&format!("--listen={}", taken.local_addr().unwrap())]).command();
    let words = command.get_args().skip_while(|word| *word != FANWARD);
    let line = Vec::from_iter(words.map(|word| word.to_string_lossy())).join(" ");
    let top = scratch.arg("");
    let changes = format!(
        "[Service]\nExecStart=\nExecStart={line}\nBindPaths={top}\nStateDirectory=\nEnvironmentFile=\n"
    );
    scratch.write("units/fanward.service.d/test.conf", changes);
    scratch.write("units/docker.service", "[Service]\nExecStart=/bin/sleep 600\n");
    let systemd = Systemd::start(&scratch);
    let show = |property| systemd.show("fanward.service", property);

    assert_eq!(systemd.ctl("start fanward docker").code, Some(1));
    systemd.ctl("is-active docker").ok();
    // By default, systemd gives up after five starts in ten seconds.
    eventually("it is still tried", || show("NRestarts").parse::<u32>().unwrap() > 5);
    drop(taken);
    eventually("it has started", || show("ActiveState") == "active");
}

#[test]
fn the_image_loads_into_docker_and_passes_its_own_scans() {
    let scratch = Scratch::new();
    let [_, image] = packages(&scratch);
    let docker = Docker::start(&scratch);
    docker.command().args(["load", "--input"]).arg(&image).run().ok();
    let name = concat!("localhost/fanward:", env!("CARGO_PKG_VERSION"));
    assert!(
        docker
            .run(&["--rm", name, "policy", "check", "/usr/share/fanward/packs"])
            .ok()
            .contains("4 groups")
    );
    let report: Value =
        fanward(&["compliance", "--json", "--image"]).arg(image).run().stdout.parse().unwrap();
    let scans = report["items"]
        .as_array()
        .unwrap()
        .iter()
        .filter(|item| item["test_number"] == "I.4.8" || item["test_number"] == "I.4.10");
    assert_eq!(Vec::from_iter(scans.map(|item| &item["level"])), ["PASS", "PASS"]);
}
