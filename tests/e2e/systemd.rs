//! The life of the Debian package on a node: a virtual machine with dpkg, Docker, and systemd as
//! process 1. Each boot is slow, so one test takes all the steps.

use std::{fs, path::Path, process::Command, time::Instant};

use testbed::{Guest, Kernel};

use crate::{node::*, package::packages};

/// Hashing all of the host's programs would take the emulator a minute at each start.
const POLICY: &str = "version: 1
groups:
  - {name: nodes, without_predefined: ['*'], rules: [{filter: /etc/passwd, behavior: monitor_change}]}
  - name: containers
    mode: protect
    rules: [{filter: /secrets/, behavior: block_access, applications: [/bin/cat], number: 17}]
";
/// The guest's clock runs on while it waits for its disk, and that must not pass for a fault.
const DROP_IN: &str = "[Service]
Environment=FANWARD_HOLD_TIMEOUT=60 FANWARD_STALL_TIMEOUT=600 FANWARD_COMPLIANCE_INTERVAL=0
";
/// The container's first process opens the secret at once, in each of its runs.
const RUN_APP: &str = "docker run --detach --name=app --network=none --restart=always \
                       --stop-signal=KILL app sh -c 'head /secrets/key 2>&1; exec sleep 100000'";
const ENABLING_LINK: &str = "/etc/systemd/system/multi-user.target.wants/fanward.service";

type Step = fn(&mut Guest);

/// Writes `VERSION.deb` for the guest: the same package as a later version, perhaps with another binary.
fn later_release(scratch: &Scratch, deb: &Path, version: &str, binary: Option<&str>) {
    let tree = scratch.path(version);
    Command::new("dpkg-deb").arg("--raw-extract").arg(deb).arg(&tree).run().ok();
    let control = tree.join("DEBIAN/control");
    let this_version = concat!("Version: ", env!("CARGO_PKG_VERSION"));
    let text = fs::read_to_string(&control).unwrap();
    fs::write(control, text.replace(this_version, &format!("Version: {version}"))).unwrap();
    if let Some(binary) = binary {
        fs::copy(binary, tree.join("usr/bin/fanward")).unwrap();
    }
    let out = scratch.path(&format!("guest/opt/{version}.deb"));
    Command::new("dpkg-deb").args(["-Znone", "--build"]).arg(tree).arg(out).run().ok();
}

fn boot(scratch: &Scratch) -> Guest {
    let kernel = Kernel::from_environment();
    let [deb, _] = packages(scratch);
    let opt = scratch.directory("guest/opt");
    fs::copy(&deb, opt.join("fanward.deb")).unwrap();
    later_release(scratch, &deb, "98-broken", Some("/bin/false"));
    later_release(scratch, &deb, "99", None);
    fs::copy(Image::busybox().tar(), opt.join("app.tar")).unwrap();
    scratch.write("guest/etc/fanward/policy/mine.yaml", POLICY);
    scratch.write("guest/etc/systemd/system/fanward.service.d/test.conf", DROP_IN);
    let mut guest = Guest::boot(kernel, scratch);
    guest.sh(&format!("docker import /opt/app.tar app; {RUN_APP}")).ok();
    guest
}

#[track_caller]
fn show(guest: &mut Guest, unit: &str, property: &str) -> String {
    guest.sh(&format!("systemctl show --value --property={property} {unit}")).ok()
}

#[track_caller]
fn deciding_process(guest: &mut Guest) -> u64 {
    let status: Value = guest.sh("fanward status --json").ok().parse().unwrap();
    status["pid"].as_u64().unwrap()
}

/// The sensor must say that the container is armed as soon as `script` has ended.
#[track_caller]
fn assert_armed_after(guest: &mut Guest, script: &str) {
    let printed = guest.sh(&format!("{script}; fanward workloads")).ok();
    assert!(printed.contains("protect  armed"), "{printed}");
}

#[track_caller]
fn assert_denies(guest: &mut Guest) {
    guest.sh("docker exec app head /secrets/key").denied();
}

#[track_caller]
fn existing(guest: &mut Guest, paths: &[&str]) -> Vec<String> {
    let listed = guest.sh(&format!("ls -dU {}", paths.join(" "))).stdout;
    listed.lines().map(str::to_owned).collect()
}

fn installing_enables_and_starts_it(guest: &mut Guest) {
    assert_armed_after(guest, "dpkg --install /opt/fanward.deb");
    assert_eq!(guest.sh("systemctl is-enabled fanward").ok(), "enabled");
    assert_denies(guest);
    // Its sandbox has mounts of its own, and must not hide what happens on the host's.
    guest.sh("echo >> /etc/passwd").ok();
    guest.until("journalctl --unit=fanward | grep -q Host.FileAccess.Violation");
    guest.until(r#"journalctl --unit=fanward | grep -q '"rule_number":17'"#);
}

fn a_reload_reaches_it_and_fails_if_the_policy_is_invalid(guest: &mut Guest) {
    // No file has changed, so only the signal can cause this.
    let reloads = "journalctl --unit=fanward | grep -c 'reloaded the policy'";
    assert_eq!(guest.sh(reloads).stdout, "0\n");
    guest.sh("systemctl reload fanward").ok();
    guest.until(reloads);

    let reload =
        guest.sh("echo 'groups: 7' > /etc/fanward/policy/bad.yaml; systemctl reload fanward");
    assert!(reload.stderr.contains("Job for fanward.service failed"), "{reload:?}");
    assert_armed_after(guest, "rm /etc/fanward/policy/bad.yaml; systemctl is-active fanward");
}

fn the_watchdog_frees_the_node_from_a_frozen_sensor(guest: &mut Guest) {
    assert_eq!(show(guest, "fanward", "NRestarts"), "0");
    let init = guest.sh("docker inspect --format='{{.State.Pid}}' app").ok();
    // The open waits for the gate and runc for the start barrier, until the sensor is killed.
    let waits = format!(
        "systemctl kill --signal=STOP fanward; runc --version > /dev/null & \
         cat /proc/{init}/root/secrets/key; wait $!; journalctl --sync; journalctl --unit=fanward"
    );
    let printed = guest.sh(&waits).ok();
    assert!(printed.starts_with("hunter2") && printed.contains("Watchdog timeout"), "{printed}");
    guest.until("systemctl is-active fanward");
    assert_eq!(show(guest, "fanward", "NRestarts"), "1");
    assert_denies(guest);
}

fn a_start_returns_when_the_running_container_is_armed(guest: &mut Guest) {
    guest.sh("systemctl stop fanward").ok();
    assert_eq!(show(guest, "fanward", "Result"), "success");
    assert_armed_after(guest, "systemctl start fanward");
}

fn an_upgrade_that_fails_says_so_and_leaves_the_old_process(guest: &mut Guest) {
    let before = deciding_process(guest);
    // The administrator's choice must outlast the package's scripts.
    guest.sh("cp /usr/bin/fanward /opt/fanward; systemctl disable --no-reload fanward").ok();
    let upgrade = guest.sh("dpkg --install /opt/98-broken.deb");
    assert!(upgrade.stderr.contains("has not taken over"), "{upgrade:?}");
    upgrade.ok();
    assert_eq!(guest.sh("systemctl is-enabled fanward").stdout, "disabled\n");
    let status: Value = guest.sh("/opt/fanward status --json").ok().parse().unwrap();
    assert_eq!(status["pid"], before);
    guest.sh("systemctl enable --no-reload fanward").ok();
}

fn an_upgrade_hands_over_and_keeps_state_and_configuration(guest: &mut Guest) {
    guest.sh("echo FANWARD_NODE_NAME=mine >> /etc/default/fanward").ok();
    guest.sh("echo '# mine' >> /etc/fanward/policy/default.yaml").ok();
    let kept = "cat /etc/default/fanward /etc/fanward/policy/* /var/lib/fanward/token; \
                systemctl show --property=MainPID,NRestarts,ActiveState fanward";
    let before = guest.sh(kept).ok();
    let incidents = guest.sh("/opt/fanward incidents").ok();
    assert!(incidents.contains("/secrets/key"), "{incidents}");

    let supervisor = show(guest, "fanward", "MainPID");
    let children = format!("cat /proc/{supervisor}/task/{supervisor}/children");
    let upgrade = guest.sh(&format!("dpkg --install /opt/99.deb > /dev/null; {children}"));
    assert_eq!(upgrade.stderr, "");
    let pid = deciding_process(guest);
    assert_eq!(upgrade.ok(), pid.to_string(), "dpkg has waited for the old process to end");
    guest.sh(&format!("[ /proc/{pid}/exe -ef /usr/bin/fanward ]")).ok();
    assert_eq!(guest.sh(kept).ok(), before);
    assert!(guest.sh("fanward incidents").ok().starts_with(&incidents));
    assert_denies(guest);
}

fn after_a_boot_it_guards_a_restarted_container_from_its_first_open(guest: &mut Guest) {
    guest.reboot();
    let shutdown = guest.sh("journalctl --boot=-1 --output=cat _PID=1").ok();
    let place = |text| shutdown.rfind(text).unwrap_or_else(|| panic!("no {text} in {shutdown}"));
    assert!(place("Stopped docker.service") < place("Stopping fanward.service"), "{shutdown}");

    let mut time = |unit, property| show(guest, unit, property).parse::<u64>().unwrap();
    let ready = time("fanward", "ActiveEnterTimestampMonotonic");
    for engine in ["containerd", "docker"] {
        let started = time(engine, "InactiveExitTimestampMonotonic");
        assert!(0 < ready && ready <= started, "ready at {ready}, and {engine} began at {started}");
    }
    // Its first run was before the package was installed.
    guest.until("[ $(docker logs app | wc -l) = 2 ]");
    let runs = guest.sh("docker logs app").ok();
    assert_eq!(runs, "hunter2\nhead: /secrets/key: Operation not permitted");
    guest.until(r#"journalctl --boot --unit=fanward | grep -q '"host_name":"mine"'"#);
    let journal = guest.sh("journalctl --unit=fanward").ok();
    assert!(!journal.contains("Container.Unguarded"), "{journal}");
}

fn removing_stops_it_and_purging_deletes_its_state(guest: &mut Guest) {
    let mine = "/etc/fanward/policy/mine.yaml";
    let kept = [
        mine,
        "/etc/fanward/policy/default.yaml",
        "/etc/default/fanward",
        "/var/lib/fanward",
        "/var/lib/fanward/incidents.db",
        ENABLING_LINK,
    ];
    let removed = ["/usr/bin/fanward", "/usr/share/fanward", "/lib/systemd/system/fanward.service"];
    let process = format!("/proc/{}", deciding_process(guest));
    let all = [&kept[..], &removed, &[&process]].concat();
    assert_eq!(existing(guest, &all), all);

    guest.sh("dpkg --remove fanward").ok();
    assert_eq!(existing(guest, &all), kept);
    assert_eq!(show(guest, "fanward", "ActiveState"), "inactive");
    assert_eq!(show(guest, "fanward", "LoadState"), "not-found");
    assert_eq!(guest.sh("docker exec app head /secrets/key").ok(), "hunter2");

    guest.sh("dpkg --purge fanward").ok();
    assert_eq!(existing(guest, &all), [mine]);
    assert_eq!(guest.sh("find /var/lib/systemd -name 'fanward*'").ok(), "");
}

#[test]
#[ignore = "`cargo xtask test --kernels` runs it"]
fn the_package_is_installed_booted_upgraded_and_purged() {
    let began = Instant::now();
    let scratch = Scratch::new();
    let mut guest = boot(&scratch);
    let steps: [(&str, Step); 8] = [
        ("install", installing_enables_and_starts_it),
        ("reload", a_reload_reaches_it_and_fails_if_the_policy_is_invalid),
        ("watchdog", the_watchdog_frees_the_node_from_a_frozen_sensor),
        ("start", a_start_returns_when_the_running_container_is_armed),
        ("failed upgrade", an_upgrade_that_fails_says_so_and_leaves_the_old_process),
        ("upgrade", an_upgrade_hands_over_and_keeps_state_and_configuration),
        ("boot", after_a_boot_it_guards_a_restarted_container_from_its_first_open),
        ("remove and purge", removing_stops_it_and_purging_deletes_its_state),
    ];
    for (name, step) in steps {
        eprintln!("systemd, after {} s: {name}", began.elapsed().as_secs());
        step(&mut guest);
    }
}
