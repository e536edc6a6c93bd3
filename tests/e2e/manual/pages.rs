//! What each page takes for granted, and what its text asks of the reader between its commands.

use std::fs;

use testbed::{Certificates, EtcdCluster, Page, Webhook};

use super::{Machine, Step};
use crate::{compliance::registries::Registry, node::*};

/// The rules of the examples about the container `web`. Rule 18 has a typing error.
const WEB_RULES: [&str; 2] = [ONLY_CAT, "{filter: /secerts/, behavior: block_access, number: 18}"];
/// The entrypoint of the container `db`. It reads its secret and writes its data.
const DATABASE: &str =
    "cat /run/secrets/password; touch /var/lib/postgresql/table; exec sleep 3600";

pub const STEPS: &[Step<Machine>] = &[
    ("install.md", "policy check p.yaml", |machine, page| {
        machine.scratch.write("home/p.yaml", &page.yaml[0]);
    }),
    ("rollout.md", "suggest --origin entrypoint >", |machine, _| start_database(machine)),
    ("rollout.md", "operation=in,", |machine, _| {
        exec(machine, "db", "head /run/secrets/password").ok();
    }),
    ("cli.md", "fanward learned --service", |machine, _| {
        let rule = "{filter: /run/secrets/, behavior: block_access, number: 19}";
        let text = format!("{{version: 1, groups: [{{name: nv.postgres, rules: [{rule}]}}]}}");
        machine.add_policy("learning.yaml", &text);
        start_database(machine);
    }),
    ("", "fanward suggest --since 1h", |machine, _| {
        // With the first one, these are the example's three opens.
        exec(machine, "web", "head /secrets/key; head /secrets/key").denied();
    }),
];

/// A page that is not named here gets the containers `web` and `db`, and a sensor.
pub fn prepare(machine: &mut Machine, page: &Page) {
    match page.path.trim_start_matches("docs/") {
        "README.md" => {
            machine.docker.import("demo", &Image::busybox());
            machine.docker.container("demo", &["--name=web"]);
            start_sensor(machine, &page.yaml[0]);
        }
        "guide/install.md" => machine.docker.import("busybox", &Image::busybox()),
        "reference/api.md" => {
            machine.docker.import("nginx", &Image::debian());
            machine.docker.container("nginx", &["--name=web"]);
            start_sensor(machine, "version: 1");
        }
        "reference/compliance.md" => images_and_a_registry(machine),
        "reference/containers.md" => {
            let socket = machine.scratch.arg("containerd/sock");
            machine.terminal.replace("/run/containerd/containerd.sock", &socket);
            machine.terminal.replace("/kubepods", &(testbed::cgroup_prefix() + "/kubepods"));
        }
        "reference/fleet.md" => etcd(machine),
        "reference/incidents.md" => a_changed_file(machine),
        "reference/sinks.md" => webhooks(machine),
        _ => web_and_database(machine),
    }
}

fn start_sensor(machine: &mut Machine, policy: &str) {
    machine.scratch.write("etc/policy/base.yaml", policy);
    machine.start_sensor(&["--policy", &machine.scratch.arg("etc/policy"), "--custom-checks"]);
}

fn exec(machine: &Machine, container: &str, script: &str) -> testbed::Output {
    machine.docker.command().args(["exec", container, "sh", "-c", script]).run()
}

fn web_policy(rules: &[&str]) -> String {
    protecting("image", "=", "nginx", &rules.join(", ")).replace("chosen", "web")
}

fn web_and_database(machine: &mut Machine) {
    let nginx =
        Image::debian().file("/secrets/cert", "").symlink("/tmp/link-to-key", "/secrets/key");
    machine.docker.import("nginx", &nginx);
    machine.docker.import("postgres", &Image::debian());
    for name in ["--name=web", "--name=web-2"] {
        machine.docker.container("nginx", &[name]);
    }
    start_database(machine);
    start_sensor(machine, &web_policy(&WEB_RULES));
    let listed = || machine.docker.command().args(["ps", "--all"]).run().ok();
    assert_eq!(names(machine.sensor()), json!(["db", "web", "web-2"]), "{}", listed());
    exec(machine, "web", "for _ in 1 2 3; do cat /secrets/key; done; head /secrets/key").denied();
}

/// In place of the one that runs, and with an empty volume.
fn start_database(machine: &mut Machine) {
    let Machine { docker, scratch, .. } = machine;
    docker.command().args(["rm", "--force", "db"]).run();
    let _ = fs::remove_dir_all(scratch.path("data"));
    scratch.write("secrets/password", "hunter2\n");
    let secrets = format!("--volume={}:/run/secrets:ro", scratch.arg("secrets"));
    let data = format!("--volume={}:/var/lib/postgresql", scratch.directory("data").display());
    docker.run(&["--detach", "--name=db", &secrets, &data, "postgres", "sh", "-c", DATABASE]).ok();
    eventually("the database has started", || scratch.path("data/table").exists());
}

fn a_changed_file(machine: &mut Machine) {
    let image = Image::debian().file("/conf/app.conf", "debug = false\npassword = hunter2\n");
    machine.docker.import("nginx", &image);
    machine.docker.container("nginx", &["--name=web"]);
    let rule = "{filter: /conf/, behavior: monitor_change, diff: true, number: 18}";
    start_sensor(machine, &web_policy(&[rule]));
    for script in ["chmod 4755 /conf/app.conf", "sed -i s/false/true/ /conf/app.conf"] {
        machine.sensor().flush();
        exec(machine, "web", script).ok();
    }
}

fn images_and_a_registry(machine: &mut Machine) {
    let image = Image::busybox();
    let Machine { docker, scratch, terminal, .. } = machine;
    docker.import("app", &image);
    fs::copy(image.archive("app"), scratch.path("home/app.tar")).unwrap();
    docker.command().args(["load", "--input"]).arg(image.archive_for("arm:1", "arm64")).run().ok();
    let registry = Registry::start(scratch, json!({}));
    registry.push(docker, "arm:1", "team/app:1.4");
    terminal.replace("https://registry.example", &format!("http://{}", registry.address));
    terminal.replace("registry.example", &registry.address);
    machine.servers.push(Box::new(registry));
    machine.docker.import("nginx", &image);
    machine.docker.container("nginx", &[]);
    start_sensor(machine, "version: 1");
}

fn etcd(machine: &mut Machine) {
    let certificates = Certificates::new(&machine.scratch, "etcd-tls");
    let cluster = EtcdCluster::start(&machine.scratch, 3, Some(&certificates));
    for (url, member) in cluster.urls.iter().zip(1..) {
        machine.terminal.replace(&format!("https://e{member}:2379"), url);
    }
    let Certificates { ca, cert, key } = certificates;
    for (file, name) in [(ca, "ca.pem"), (cert, "node.pem"), (key, "node.key")] {
        fs::copy(file, machine.scratch.path("home").join(name)).unwrap();
    }
    machine.scratch.write("home/fleet-token", "a-token-for-all-of-the-nodes");
    machine.servers.push(Box::new(cluster));
}

fn webhooks(machine: &mut Machine) {
    let webhook = Webhook::start();
    let urls = ["siem#format=ocsf", "chat#format=slack"]
        .map(|it| format!("http://{}/{it}\\n", webhook.address));
    let script = format!("#!/bin/sh\nprintf '{}' > \"$1\"\n", urls.concat());
    let editor = machine.scratch.write_executable("sudoedit", script);
    machine.terminal.install("sudoedit", &editor);
    machine.servers.push(Box::new(webhook));
}
