//! The manifests, and the image run as the DaemonSet would run it.

use std::{fs, os::unix::fs::symlink, process::Command};

use testbed::Containerd;

use crate::{node::*, package::packages};

fn manifest(name: &str) -> String {
    fs::read_to_string(source("deploy/kubernetes").join(name)).unwrap()
}

fn list(value: &Value) -> impl Iterator<Item = &Value> {
    value.as_array().expect("a list").iter()
}

fn text(value: &Value) -> String {
    value.as_str().map_or(value.to_string(), str::to_owned)
}

#[test]
fn the_manifests_fit_their_schemas() {
    let scratch = Scratch::new();
    let core = |version, text: &str| {
        python_tool("kubernetes-validate")
            .args(["--strict", "-k", version])
            .arg(scratch.write("some.yaml", text))
            .run()
    };
    let files =
        ["namespace.yaml", "rbac.yaml", "policy.yaml", "daemonset.yaml", "resourcequota.yaml"];
    let all = files.map(manifest).join("---\n");
    for version in ["1.30", "1.37"] {
        assert_eq!(core(version, &all).ok().matches("passed for resource").count(), 11);
    }
    assert_ne!(core("1.37", &all.replace("hostPID", "hostPid")).code, Some(0));
    let monitor = |text: &str| {
        python_tool("python")
            .arg(source("tests/schemas/podmonitor.py"))
            .arg(scratch.write("some.yaml", text))
            .run()
    };
    assert_eq!(monitor(&manifest("podmonitor.yaml")).ok(), "valid");
    assert_eq!(
        monitor(&manifest("podmonitor.yaml").replace("relabelings", "relabeling")).code,
        Some(1)
    );
}

/// Does the kubelet's part. The node's root is a tree of the scratch.
struct Kubelet<'a> {
    scratch: &'a Scratch,
    docker: &'a Docker,
    pod: Value,
}

impl Kubelet<'_> {
    fn sync_config_map(&self, generation: &str, more: &str) {
        let map: Value = serde_saphyr::from_str(&manifest("policy.yaml")).unwrap();
        for (name, contents) in
            [("base.yaml", &*text(&map["data"]["base.yaml"])), ("more.yaml", more)]
        {
            self.scratch.write(&format!("map/..{generation}/{name}"), contents);
            let _ = symlink(format!("..data/{name}"), self.scratch.path(&format!("map/{name}")));
        }
        symlink(format!("..{generation}"), self.scratch.path("map/..data_tmp")).unwrap();
        fs::rename(self.scratch.path("map/..data_tmp"), self.scratch.path("map/..data")).unwrap();
    }

    /// The options of `docker run` that give what the pod asks for, and no more.
    fn options(&self, without: &str) -> Vec<String> {
        let container = &self.pod["containers"][0];
        let context = &container["securityContext"];
        let known = [
            "appArmorProfile",
            "capabilities",
            "readOnlyRootFilesystem",
            "runAsUser",
            "seLinuxOptions",
            "seccompProfile",
        ];
        assert_eq!(Vec::from_iter(context.as_object().unwrap().keys()), known);
        assert_eq!(
            [&context["seccompProfile"]["type"], &context["appArmorProfile"]["type"]],
            ["RuntimeDefault", "Unconfined"]
        );
        let mut options = vec![
            "--security-opt=apparmor=unconfined".to_owned(),
            "--cgroupns=private".to_owned(),
            format!("--pid={}", if self.pod["hostPID"] == true { "host" } else { "" }),
            format!("--read-only={}", context["readOnlyRootFilesystem"]),
            format!(
                "--memory={}",
                text(&container["resources"]["limits"]["memory"]).replace("Mi", "m")
            ),
            // As in every test, so that a busy machine does not pass for a fault.
            "--env=FANWARD_HOLD_TIMEOUT=60".to_owned(),
            "--env=FANWARD_STALL_TIMEOUT=600".to_owned(),
            // Other tests' daemons and containers are no business of this sensor's.
            format!("--env=FANWARD_CGROUP_PREFIX={}", testbed::cgroup_prefix()),
            "--env=FANWARD_COMPLIANCE_INTERVAL=0".to_owned(),
        ];
        for change in ["drop", "add"] {
            let names =
                list(&context["capabilities"][change]).map(text).filter(|name| name != without);
            options.extend(names.map(|name| format!("--cap-{change}={name}")));
        }
        // This test has no API server.
        let left_out = ["FANWARD_KUBERNETES", "FANWARD_NAMESPACE_RULE_LIMIT"];
        let variables =
            list(&container["env"]).filter(|it| !left_out.contains(&&*text(&it["name"])));
        options.extend(variables.map(|it| {
            format!("--env={}={}", text(&it["name"]), it["value"].as_str().unwrap_or("node-a"))
        }));
        for mount in list(&container["volumeMounts"]) {
            let volume =
                list(&self.pod["volumes"]).find(|volume| volume["name"] == mount["name"]).unwrap();
            let from = match volume["hostPath"]["path"].as_str() {
                Some("/sys/fs/cgroup") => "/sys/fs/cgroup".into(),
                Some(path) => self.scratch.directory(&format!("node{path}")),
                None => self.scratch.path("map"),
            };
            let access = if mount["readOnly"] == true { "ro" } else { "rw" };
            let propagation =
                if mount["mountPropagation"] == "HostToContainer" { "rslave" } else { "rprivate" };
            options.push(format!(
                "--volume={}:{}:{access},{propagation}",
                from.display(),
                text(&mount["mountPath"])
            ));
        }
        options
    }

    fn run(&self, without: &str, first: &[&str], arguments: &[&str]) -> testbed::Output {
        let options = self.options(without);
        let image = text(&self.pod["containers"][0]["image"]);
        let options: Vec<_> = options.iter().map(String::as_str).collect();
        self.docker.run(&[first, &options, &[&image], arguments].concat())
    }

    fn docker(&self, arguments: &[&str]) -> testbed::Output {
        self.docker.command().args(arguments).run()
    }

    /// Starts a sensor, and waits until both of its probes pass.
    fn start(&self, name: &str) {
        self.run("", &["--detach", "--name", name], &[]).ok();
        let pid = self.docker(&["inspect", "--format={{.State.Pid}}", name]).ok();
        let container = &self.pod["containers"][0];
        let probe = &container["readinessProbe"]["httpGet"];
        let port = list(&container["ports"]).find(|port| port["name"] == probe["port"]).unwrap();
        let url = format!("http://127.0.0.1:{}{}", port["containerPort"], text(&probe["path"]));
        eventually(&url, || {
            assert_eq!(
                self.docker(&["inspect", "--format={{.State.Running}}", name]).ok(),
                "true",
                "{:?}",
                self.docker(&["logs", name])
            );
            Command::new("nsenter")
                .args(["--net", "--target", &pid, "curl", "-fs", "--noproxy", "*", &url])
                .run()
                .code
                == Some(0)
        });
        eventually("it is alive", || self.is_alive(name));
    }

    fn is_alive(&self, name: &str) -> bool {
        let command =
            list(&self.pod["containers"][0]["livenessProbe"]["exec"]["command"]).map(text);
        self.docker.command().args(["exec", name]).args(command).run().code == Some(0)
    }
}

#[test]
fn the_image_guards_a_pod_with_the_daemonsets_privileges_and_hands_over_without_a_gap() {
    // The sensor's own container runs under another engine than the pods.
    let scratch = Scratch::new();
    let elsewhere = Scratch::new();
    let containerd = Containerd::start(&scratch);
    let docker = Docker::start(&elsewhere);
    containerd.import("k8s.io", &Image::debian());
    docker.command().args(["load", "--input"]).arg(&packages(&scratch)[1]).run().ok();
    scratch.write("node/etc/passwd", "root:x:0:0::/:/bin/sh\n");
    fs::hard_link(
        containerd.socket(),
        scratch.directory("node/run/containerd").join("containerd.sock"),
    )
    .unwrap();
    fs::hard_link(scratch.runc(), scratch.directory("node/opt/real").join("runc")).unwrap();
    symlink("/opt/real", scratch.directory("node/usr").join("sbin")).unwrap();

    let mut set: Value = serde_saphyr::from_str(&manifest("daemonset.yaml")).unwrap();
    assert_eq!(
        set["spec"]["updateStrategy"]["rollingUpdate"],
        json!({"maxSurge": 1, "maxUnavailable": 0})
    );
    let kubelet =
        Kubelet { scratch: &scratch, docker: &docker, pod: set["spec"]["template"]["spec"].take() };
    let rules = |rule: &str| {
        format!("{{version: 1, groups: [{{name: nv.web.shop, mode: protect, rules: [{rule}]}}]}}")
    };
    kubelet.sync_config_map("1", &rules(ONLY_CAT));
    for capability in
        list(&kubelet.pod["containers"][0]["securityContext"]["capabilities"]["add"]).map(text)
    {
        let report = kubelet.run(&capability, &["--rm"], &["doctor"]).stdout;
        assert!(
            report.contains(&format!("CAP_{capability}")),
            "it does not need {capability}: {report}"
        );
    }

    let pod = containerd.pod("web-7d4b9c6f5-x2x7q", "shop", &[]);
    let earlier = pod.container("earlier", "while [ ! -e /tmp/go ]; do sleep 0.05; done; probe hammer /secrets/key /tmp/stop; sleep 600");
    kubelet.start("old");
    let ask = |sensor, line: &str| {
        kubelet
            .docker(&[&["exec", sensor, "fanward"], &Vec::from_iter(line.split(' '))[..]].concat())
            .ok()
    };
    let status: Value = ask("old", "status --json").parse().unwrap();
    assert_eq!(
        status["features"],
        json!({"attribution": "ebpf", "audit": "rule_number", "changes": "fanotify"}),
        "{status}"
    );
    assert_eq!(status["degraded"], json!([]));
    pod.container("first", "head /secrets/key; cat /secrets/key; sleep 600");
    eventually("its first instructions have run", || pod.log("first").contains("hunter2"));
    eventually("the first was denied", || pod.log("first").contains("Operation not permitted"));
    scratch.write("node/etc/passwd", "");
    eventually("both are reported", || {
        let incidents = ask("old", "incidents --json");
        incidents.contains(r#""workload_domain":"shop""#)
            && incidents.contains("Host.FileAccess.Violation")
    });

    pod.exec(&earlier, "touch /tmp/go").ok();
    eventually("it is hammering", || {
        ask("old", "incidents --json").contains(r#""proc_name":"probe""#)
    });
    kubelet.sync_config_map("2", &rules(&ONLY_CAT.replace("/bin/cat", "/bin/tac")));
    eventually("the swap is noticed", || pod.exec(&earlier, "tac /secrets/key").code == Some(0));
    kubelet.start("new");
    kubelet.docker(&["stop", "--time=10", "old"]).ok();
    assert_eq!(kubelet.docker(&["wait", "old"]).ok(), "0");
    pod.exec(&earlier, "cat /secrets/key").denied();
    pod.exec(&earlier, "touch /tmp/stop").ok();
    eventually("the hammer has ended", || !pod.log("earlier").is_empty());
    assert!(pod.log("earlier").contains(" F 0 "), "{}", pod.log("earlier"));
    assert!(kubelet.is_alive("new"));
    assert!(ask("new", "incidents --json -n 999").contains("Host.FileAccess.Violation"));
}

#[test]
fn under_hold_a_sensor_that_guards_its_own_container_is_replaced_after_a_crash() {
    let scratch = Scratch::new();
    let docker = Docker::start(&scratch);
    docker.import("app", &Image::debian());
    docker.command().args(["load", "--input"]).arg(&packages(&scratch)[1]).run().ok();
    fs::hard_link(Docker::socket_in(&scratch), scratch.directory("node/run").join("docker.sock"))
        .unwrap();
    fs::hard_link(scratch.runc(), scratch.directory("node/usr/sbin").join("runc")).unwrap();
    let mut set: Value = serde_saphyr::from_str(&manifest("daemonset.yaml")).unwrap();
    let mut pod = set["spec"]["template"]["spec"].take();
    pod["containers"][0]["env"]
        .as_array_mut()
        .unwrap()
        .push(json!({"name": "FANWARD_ON_CRASH", "value": "hold"}));
    let kubelet = Kubelet { scratch: &scratch, docker: &docker, pod };
    let drift = "{filter: '/*', recursive: true, behavior: block_drift}";
    kubelet.sync_config_map("1", &format!("{{version: 1, groups: [{{name: containers, mode: protect, rules: [{ONLY_CAT}, {drift}]}}]}}"));
    kubelet.start("sensor");
    let ask = |what| kubelet.docker(&["exec", "sensor", "fanward", what, "--json"]).stdout;
    let pid = || ask("status").parse::<Value>().ok().and_then(|it| it["pid"].as_u64());
    let app = docker.container("app", &[]);

    let before = pid().unwrap();
    testbed::signal(before as u32, rustix::process::Signal::KILL);
    app.exec("head /secrets/key").denied();
    eventually("it is replaced", || pid().is_some_and(|now| now != before));
    assert!(!ask("incidents").contains("Sensor.HoldEnded"));
    let workloads = kubelet.docker(&["exec", "sensor", "fanward", "workloads"]).ok().to_lowercase();
    let has_mode = |mode| workloads.lines().any(|it| it.contains("sensor") && it.contains(mode));
    assert!(has_mode("monitor") && !has_mode("protect"), "{workloads}");
}
