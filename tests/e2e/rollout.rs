//! The rollout of docs/guide/rollout.md, on Debian's PostgreSQL, Redis and OpenSSH, and on a Python service.

use std::{fs, thread};

use crate::node::*;

struct Service {
    name: &'static str,
    /// Real use, and a reload. Each runs in an exec session.
    work: &'static str,
    reload: &'static str,
    /// What `recommend` has to find, beside the secret.
    filters: &'static [&'static str],
}

const SERVICES: [Service; 4] = [
    Service {
        name: "postgres",
        work: "cd /usr/lib/postgresql/15/bin; gosu postgres ./pgbench -iq; gosu postgres ./pgbench -C -t 20; gosu postgres ./psql -c checkpoint",
        reload: "gosu postgres /usr/lib/postgresql/15/bin/pg_ctl -D /data reload",
        filters: &["/data/", "/etc/postgresql/"],
    },
    Service {
        name: "redis",
        work: "export REDISCLI_AUTH=$PASSWORD; redis-cli set a b | grep OK; redis-cli save | grep OK; redis-cli bgrewriteaof | grep Background",
        reload: "REDISCLI_AUTH=$PASSWORD redis-cli config set loglevel verbose | grep OK",
        filters: &["/data/", "/etc/redis/"],
    },
    Service {
        name: "sshd",
        work: "ssh -i /opt/client/key -o StrictHostKeyChecking=no -o UserKnownHostsFile=/dev/null guest@127.0.0.1 true",
        reload: "kill -HUP 1",
        filters: &["/etc/ssh/", "/etc/ssh/ssh_host_ed25519_key", "/opt/client/key"],
    },
    Service {
        name: "python",
        work: "for i in 1 2 3; do /health python; done",
        reload: "kill -HUP 1",
        filters: &["/data/"],
    },
];

const BUILD: &str = r"cp /in/entrypoint /in/health /; mkdir -p /opt/svc /opt/client /var/log/service; cp /in/server.py /opt/svc
    rm /etc/ssh/ssh_host_*; useradd -m guest; ssh-keygen -q -t ed25519 -N '' -f /opt/client/key
    mkdir /home/guest/.ssh; cp /opt/client/key.pub /home/guest/.ssh/authorized_keys
    printf '/var/log/service/*.log {\n copytruncate\n compress\n rotate 2\n}\n' > /etc/logrotate.d/service";

fn password(node: &Node) -> String {
    fs::read_to_string(node.scratch.path("secrets/password")).unwrap().trim().to_owned()
}

impl Service {
    /// With an empty data directory.
    fn start(&self, node: &Node, name: &str) -> Container {
        let name = format!("{}-{name}", self.name);
        let volumes = [node.volume(&name, "/data"), node.volume("secrets", "/run/secrets:ro")];
        let id = node.docker.run(&[
            "--detach",
            "--name",
            &name,
            &volumes[0],
            &volumes[1],
            self.name,
            "/entrypoint",
            self.name,
        ]);
        let app = node.docker.started(id.ok());
        self.wait_for(&app);
        app
    }

    fn wait_for(&self, app: &Container) {
        eventually(&format!("{} is healthy", self.name), || {
            app.exec(&format!("/health {}", self.name)).code == Some(0)
        });
    }

    fn run(&self, node: &Node, app: &Container, script: &str) {
        let variable = format!("--env=PASSWORD={}", password(node));
        node.docker.command().args(["exec", &variable, &app.id, "sh", "-ec", script]).run().ok();
        self.wait_for(app);
    }

    fn restart(&self, app: &Container) {
        // With no time to stop, Docker 20.10 may unmount the root of the restarted container.
        app.docker("restart -t 20");
        self.wait_for(app);
    }
}

fn for_each<T: Send>(step: impl Fn(usize, &Service) -> T + Sync) -> Vec<T> {
    let step = &step;
    thread::scope(|scope| {
        let threads = Vec::from_iter(
            SERVICES.iter().enumerate().map(|(at, it)| scope.spawn(move || step(at, it))),
        );
        threads.into_iter().map(|it| it.join().unwrap()).collect()
    })
}

fn since(node: &Node, seq: u64) -> Vec<Value> {
    node.sensor
        .incidents(&json!({}))
        .into_iter()
        .filter(|it| it["seq"].as_u64() > Some(seq))
        .collect()
}

#[test]
fn four_real_services_go_from_a_recommendation_to_protect_and_keep_working() {
    let packs = fs::read_dir(source("packs"))
        .unwrap()
        .map(|it| fs::read_to_string(it.unwrap().path()).unwrap());
    let mut documents: Vec<_> = packs.collect();
    let mut node = Node::with_applications(|launch| launch.policy(&documents.join("---\n")));
    node.scratch.write("secrets/password", "first-secret\n");
    let files = format!("--volume={}:/in:ro", source("tests/rollout").display());
    node.docker.run(&["--name=build", &files, "app", "sh", "-ec", BUILD]).ok();
    for service in &SERVICES {
        node.docker.command().args(["commit", "build", service.name]).run().ok();
    }

    let first = for_each(|_, service| service.start(&node, "first"));
    for (service, app) in SERVICES.iter().zip(first) {
        let text = node.sensor.cli(&["recommend", &app.id]).ok() + "\n";
        for filter in service.filters.iter().chain(&["/run/secrets/"]) {
            assert!(text.contains(&format!("- filter: \"{filter}\"")), "{filter}: {text}");
        }
        assert!(!text.contains("first-secret"));
        documents.push(text);
        node.docker.command().args(["rm", "--force", &app.id]).run().ok();
    }
    node.sensor.reload(&documents.join("---\n"));

    // Discover has to see a start from nothing.
    let apps = for_each(|_, service| {
        let app = service.start(&node, "second");
        service.run(&node, &app, service.work);
        app
    });
    let suggested = node.sensor.cli(&["suggest", "--origin=entrypoint"]).ok();
    assert!(
        suggested.contains("ignore_changes_by") && !suggested.contains("applications"),
        "{suggested}"
    );
    node.sensor.reload(&format!("{}\n{suggested}", documents.join("---\n")));
    assert_eq!(node.sensor.get("/v1/unlearned")["unlearned"], json!([]));
    let cache = node.sensor.get("/v1/file_monitor/pack.loader")["profile"]["filters"].to_string();
    assert!(!cache.contains("/usr/bin"), "{cache}");

    let seq = node.sensor.get("/v1/log/incident?limit=1")["incidents"][0]["seq"].as_u64().unwrap();
    for mode in ["monitor", "protect"] {
        for service in &SERVICES {
            let warnings = node.sensor.cli(&["mode", service.name, mode]).stderr;
            // The only exec sessions that have taught something are a health probe and the SSH client.
            let mut entries = warnings.lines().filter(|line| !line.contains("any exec session"));
            let expected = ["dash /health (origin exec)", "ssh (origin exec) for /opt/client/key"];
            assert!(entries.all(|line| expected.iter().any(|it| line.contains(it))), "{warnings}");
        }
        for_each(|at, service| {
            service.restart(&apps[at]);
            service.run(&node, &apps[at], service.work);
        });
    }
    for_each(|at, service| {
        for script in [service.reload, "logrotate --force /etc/logrotate.conf", service.work] {
            service.run(&node, &apps[at], script);
        }
        service.run(&node, &service.start(&node, "third"), service.work);
    });
    node.sensor.flush();
    assert_eq!(since(&node, seq), Vec::<Value>::new(), "{suggested}");

    node.restart_sensor();
    fs::rename(
        node.scratch.write("next", "second-secret\n"),
        node.scratch.path("secrets/password"),
    )
    .unwrap();
    for_each(|at, service| {
        service.restart(&apps[at]);
        service.run(&node, &apps[at], service.work);
    });
    let rotation = json!({"operation": "write", "file_path": "/run/secrets/password", "proc_workload_id": "host"});
    node.sensor.flush();
    node.sensor.incident(&rotation);
    assert_eq!(node.sensor.incidents(&json!({})), node.sensor.incidents(&rotation));

    for app in &apps {
        app.exec("cat /run/secrets/password").denied();
        app.sh("read -r password < /run/secrets/password").denied();
        app.sh(r#"python3 -c 'open("/run/secrets/password")'"#).denied();
        node.sensor.incident(&json!({"workload_id": app.id, "action": "deny", "proc_name": "cat", "proc_origin": "exec"}));
    }
    assert_eq!(node.sensor.get("/v1/status")["degraded"], json!([]));
    node.sensor.cli(&["verify", &apps[0].id]).ok();

    // The way back needs no restart.
    node.sensor.cli(&["mode", SERVICES[0].name, "monitor"]).ok();
    assert_eq!(apps[0].exec("cat /run/secrets/password").ok(), "second-secret");
}
