//! The core scenarios, under runc and crun. `cargo xtask test --kernels` runs them in a virtual machine
//! for each of Debian's kernels.

use std::process::Command;

use rustix::process::Signal;
use testbed::{Auditd, MockEngine};

use crate::node::*;

const SECRETS: &str = "{filter: /secrets/, recursive: true, behavior: block_access, applications: [/bin/cat], number: 17}";
const READ_ONLY: &str = "{filter: /etc/group, behavior: block_write, number: 19}";
const RUNTIMES: [&str; 2] = ["runc", "crun"];

fn is_at_least(version: [u32; 2]) -> bool {
    let release = rustix::system::uname().release().to_string_lossy().into_owned();
    release.split('.').take(2).map(|part| part.parse::<u32>().unwrap()).ge(version)
}

fn mount(scratch: &Scratch, at: &str, arguments: &[&str]) -> String {
    Command::new("mount").args(arguments).arg(scratch.directory(at)).run().ok();
    scratch.arg(at)
}

pub struct Machine {
    pub sensor: Sensor,
    image: Image,
    pub scratch: Scratch,
}

/// Makes one of this kind, and mounts it under that name.
pub fn file_system(scratch: &Scratch, kind: &str) -> String {
    let disk = scratch.arg(&format!("{kind}.disk"));
    if kind != "tmpfs" {
        Command::new("truncate").args(["-s300M", &disk]).run().ok();
        Command::new(format!("mkfs.{kind}")).args(["-q", &disk]).run().ok();
    }
    mount(scratch, kind, &["-t", kind, &disk])
}

impl Machine {
    fn new(mode: &str, flags: &[&str]) -> Self {
        Self::of(Image::debian(), mode, &[SECRETS, WATCH_DATA, READ_ONLY], flags)
    }

    pub fn with(mode: &str, rules: &[&str]) -> Self {
        Self::of(Image::debian(), mode, rules, &[])
    }

    pub fn of(image: Image, mode: &str, rules: &[&str], flags: &[&str]) -> Self {
        let scratch = Scratch::new();
        let sensor =
            Launch::new(FANWARD, &scratch).policy(&policy(mode, rules)).flags(flags).start();
        Self { sensor, image, scratch }
    }

    /// Its containers have a new overlay for their root.
    pub fn runtime(&self, runtime: &str, name: &str) -> Runc {
        let [upper, work] =
            ["upper", "work"].map(|it| self.scratch.directory(&format!("{name}-{it}")));
        let layers = format!(
            "lowerdir={},upperdir={},workdir={}",
            self.image.root().display(),
            upper.display(),
            work.display()
        );
        let mut runc = Runc::new(&self.sensor.launch, &self.image);
        runc.spec["root"] =
            json!({"path": mount(&self.scratch, name, &["-toverlay", "-o", &layers, "none"])});
        runc.choose(runtime);
        runc
    }

    /// Runs a step, and gives the incident of its change.
    fn change(&self, runc: &Runc, name: &str, script: &str, operation: &str, path: &str) -> Value {
        // A mark must outlast the kernel's cache of names.
        std::fs::write("/proc/sys/vm/drop_caches", "2").unwrap();
        runc.sh(name, script).ok();
        self.sensor
            .incident(&json!({"workload_id": name, "operation": operation, "file_path": path}))
    }

    /// Gives whether a change other than a write names its process.
    fn assert_reports_changes(&self, runc: &Runc, name: &str) -> bool {
        let change = |script, operation, path| self.change(runc, name, script, operation, path);
        assert_eq!(
            change("echo two >> /data/config", "write", "/data/config")["proc_path"],
            "/usr/bin/dash"
        );
        let named = [
            change("mkdir /data/new", "create", "/data/new"),
            change("chmod 600 /data/config", "attribute", "/data/config"),
            change("mv /data/config /data/moved", "rename", "/data/moved"),
            change("rm /data/moved", "delete", "/data/moved"),
        ]
        .map(|incident| incident["proc_path"].is_string());
        assert!(named.iter().all(|it| *it == named[0]), "{name}: {named:?}");
        named[0]
    }
}

fn assert_guarded_under_every_name(runc: &Runc, name: &str) {
    assert_eq!(runc.sh(name, "cat /secrets/key").ok(), "hunter2");
    for script in [
        "head /secrets/key",
        "ln -s /secrets/key /tmp/soft; head /tmp/soft",
        "mkdir -p /secrets/a/b/c; true > /secrets/a/b/c/new",
        "chmod 600 /secrets/key; ln /secrets/key /secrets/a/hard; head /secrets/a/hard",
        "cp /bin/cat /tmp/cat; /tmp/cat /secrets/key",
    ] {
        runc.sh(name, script).denied();
    }
}

#[test]
#[ignore = "`cargo xtask test --kernels` runs it"]
fn a_denial_from_the_first_instruction_has_its_incident_and_its_audit_record() {
    let auditd = Auditd::start(&Scratch::new());
    let machine = Machine::new("protect", &[]);
    let status = machine.sensor.get("/v1/status");
    let has_numbers = is_at_least([6, 3]);
    assert_eq!(status["features"]["attribution"], "ebpf", "{status}");
    assert_eq!(status["features"]["audit"], if has_numbers { "rule_number" } else { "record" });
    assert_eq!(machine.sensor.degraded("audit").contains("6.3"), !has_numbers);
    for runtime in RUNTIMES {
        machine.runtime(runtime, runtime).run(runtime, &["tac", "/secrets/key"]).denied();
        machine.sensor.incident(&json!({"workload_id": runtime, "action": "deny", "proc_path": "/usr/bin/tac", "file_path": "/secrets/key", "rule_number": 17}));
    }
    let denials = |field: &str| {
        let all = auditd.search(&[]);
        all.split("----\n").filter(|it| it.contains(field) && it.contains("/usr/bin/tac")).count()
    };
    eventually("both records", || denials("resp=2") == 2);
    assert_eq!(denials(" fan_info=11 "), if has_numbers { 2 } else { 0 });
}

#[test]
#[ignore = "`cargo xtask test --kernels` runs it"]
fn an_overlay_is_guarded_and_its_changes_are_reported() {
    let machine = Machine::new("protect", &[]);
    for runtime in RUNTIMES {
        let runc = machine.runtime(runtime, runtime);
        runc.start(runtime);
        assert!(machine.sensor.cli(&["verify", runtime]).ok().contains("2 proved, 0 failed"));
        assert_guarded_under_every_name(&runc, runtime);
        runc.sh(runtime, "mv /secrets/key /tmp/key; head /tmp/key").denied();
        runc.sh(runtime, "head /etc/group").ok();
        runc.sh(runtime, "echo >> /etc/group").denied();
        for way in crate::foretelling::WAYS {
            runc.sh(runtime, &format!("probe open-by {way} 0 /etc/group")).ok();
            runc.sh(runtime, &format!("probe open-by {way} 1 /etc/group")).denied();
        }
        // Before that, overlayfs takes no marks that report by handle.
        assert_eq!(machine.assert_reports_changes(&runc, runtime), is_at_least([6, 6]));
    }
}

#[test]
#[ignore = "`cargo xtask test --kernels` runs it"]
fn volumes_are_guarded_and_their_changes_are_reported() {
    let machine = Machine::new("protect", &[]);
    for kind in ["ext4", "xfs", "btrfs", "tmpfs"] {
        let top = file_system(&machine.scratch, kind);
        for runtime in RUNTIMES {
            let name = format!("{kind}-{runtime}");
            let home = format!("{top}/{runtime}");
            // A subvolume has a device and an fsid of its own.
            let in_subvolume = name == "btrfs-crun";
            if in_subvolume {
                Command::new("btrfs").args(["subvolume", "create", &home]).run().ok();
            }
            let mut runc = machine.runtime(runtime, &name);
            for (at, file, text) in [("secrets", "key", "hunter2"), ("data", "config", "one")] {
                machine.scratch.write(&format!("{kind}/{runtime}/{at}/{file}"), text);
                let volume = json!({"destination": format!("/{at}"), "type": "bind", "source": format!("{home}/{at}"), "options": ["bind"]});
                runc.spec["mounts"].as_array_mut().unwrap().push(volume);
            }
            runc.start(&name);
            assert_guarded_under_every_name(&runc, &name);
            assert_eq!(machine.assert_reports_changes(&runc, &name), !in_subvolume, "{name}");
        }
    }
}

/// From Linux 6.8 a subvolume takes marks by handle, but only in a group that marks nothing else.
#[test]
#[ignore = "`cargo xtask test --kernels` runs it"]
fn a_host_on_a_btrfs_subvolume_costs_the_containers_nothing() {
    let scratch = Scratch::new();
    let host = file_system(&scratch, "btrfs") + "/host";
    Command::new("btrfs").args(["subvolume", "create", &host]).run().ok();
    scratch.write("btrfs/host/etc/passwd", "");
    let machine = Machine::new("protect", &["--host-root", &host]);
    let runc = machine.runtime("crun", "root");
    runc.start("app");
    assert_eq!(machine.assert_reports_changes(&runc, "app"), is_at_least([6, 6]));
    scratch.write("btrfs/host/etc/passwd", "changed");
    machine
        .sensor
        .incident(&json!({"name": "Host.FileAccess.Violation", "file_path": "/etc/passwd"}));
}

#[test]
#[ignore = "`cargo xtask test --kernels` runs it"]
fn what_is_learned_is_then_enforced() {
    let machine = Machine::new("discover", &[]);
    let runc = machine.runtime("crun", "root");
    runc.start("app");
    runc.sh("app", "tac /secrets/key").ok();
    let learned = || machine.sensor.cli(&["policy", "export"]).ok().contains("/usr/bin/tac");
    eventually("it is learned", learned);
    machine.sensor.reload(&policy("protect", &[SECRETS]));
    runc.sh("app", "tac /secrets/key").ok();
    runc.sh("app", "head /secrets/key").denied();
}

#[test]
#[ignore = "`cargo xtask test --kernels` runs it"]
fn opens_are_held_over_a_crash_and_freed_when_both_processes_die() {
    let machine = Machine::new("protect", &["--on-crash=hold"]);
    let runc = machine.runtime("runc", "root");
    let sensor = &machine.sensor;
    runc.start("app");
    let pid = sensor.pid();
    sensor.signal(Signal::KILL);
    runc.sh("app", "head /secrets/key").denied();
    let pid = sensor.successor_of(pid);

    let init = runc.pid("app");
    runc.sh(
        "app",
        "(until head /secrets/key; do sleep 0.1; done; touch /tmp/freed) > /tmp/out 2>&1 &",
    )
    .ok();
    sensor.daemon.signal(Signal::STOP);
    testbed::signal(pid, Signal::STOP);
    eventually("the open waits", || crate::faults::waits_for_the_sensor(init));
    sensor.daemon.signal(Signal::KILL);
    eventually("it is freed", || machine.scratch.path("root/tmp/freed").exists());
}

/// With cgroups of version 2 alone, gVisor's own processes sit in the container's cgroup, and one of them
/// has the container's root.
#[test]
#[ignore = "`cargo xtask test --kernels` runs it"]
fn gvisor_is_never_called_armed() {
    let scratch = Scratch::new();
    let id = "5".repeat(64);
    let listed = json!([{"Id": id, "Names": ["/sandboxed"], "Image": "app", "State": "created"}]);
    let _engine =
        MockEngine::start(&scratch.path("mock"), false, json!({"/containers/json": listed}));
    let launch = Launch::new(FANWARD, &scratch).policy(&policy("protect", &[SECRETS]));
    let sensor = launch.flags(&[&socket_flag(&scratch.path("mock"))]).start();
    let image = Image::busybox();
    let mut runsc = Runc::new(&sensor.launch, &image);
    runsc.spec["hooks"] = json!({});
    runsc.binary =
        scratch.write_executable("runsc", "#!/bin/sh\nexec /usr/bin/runsc --network=none \"$@\"\n");
    runsc.create(&id, &id, &["sleep", "3600"]);
    let reason = sensor.workload(&id, "unguarded")["reason"].clone();
    assert!(reason.as_str().unwrap().contains("such as gVisor"), "{reason}");
    sensor.incident(&json!({"name": "Container.Unguarded", "workload_name": "sandboxed"}));
    assert!(!sensor.daemon.log().contains("armed a container"));
    eventually("the sensor is ready all the same", || sensor.is_ready());
}
