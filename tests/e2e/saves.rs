//! One save is one `write`, whichever real program makes it.

use std::{fs, os::unix::fs::symlink};

use crate::node::*;

/// Each turns `one` into `two` in /conf/app.conf. `script` gives an editor its terminal, and the keys
/// come once it shows the file.
const SAVES: [(&str, &str); 9] = [
    // The swap files of a file with no extension have other names.
    ("vim", "vim -N -u NONE -c 'edit app.conf' -c s/one/two/ -c wq hosts < /dev/null"),
    ("vim", "vim -N -u NONE -c 'set backupcopy=yes' -c s/one/two/ -c wq app.conf < /dev/null"),
    (
        "vim",
        r"(until grep -qs one /tmp/screen; do sleep 0.1; done; printf 'cwtwo\033:w\r'; until grep -qs written /tmp/screen; do sleep 0.1; done; printf ':q\r') | TERM=vt100 script -qefc 'vim app.conf' /tmp/screen",
    ),
    (
        "nano",
        r"(until grep -qs one /tmp/screen; do sleep 0.1; done; printf '\004\004\004two\017\r'; until grep -qs Wrote /tmp/screen; do sleep 0.1; done; printf '\030') | TERM=vt100 script -qefc 'nano app.conf' /tmp/screen",
    ),
    ("sed", "sed -i s/one/two/ app.conf"),
    ("rsync", "rsync -aI /tmp/two app.conf"),
    ("install", "install -m 644 /tmp/two app.conf"),
    ("cp", "cp -p /tmp/two app.conf"),
    (
        "python3",
        r#"python3 -c 'import os; d = os.open(".", 0); f = os.open(".", os.O_TMPFILE | os.O_WRONLY, 0o644); os.write(f, b"two\n")
os.link(f"/proc/self/fd/{f}", "new", dst_dir_fd=d); os.close(f); os.rename("new", "app.conf")'"#,
    ),
];

#[test]
fn each_program_s_save_is_one_write_under_every_form_of_filter_in_real_time() {
    let filters = ["/conf/", "/conf/app.conf", "/conf/*.conf", "/conf/, recursive: true"];
    let group = |(at, filter)| {
        format!(
            "{{name: g{at}, mode: monitor, criteria: [{{key: filter, op: '=', value: '{at}'}}], rules: [{{filter: {filter}, behavior: monitor_change, diff: true}}]}}"
        )
    };
    let groups = Vec::from_iter(filters.into_iter().enumerate().map(group)).join(", ");
    let node = Node::with_applications(|launch| {
        launch.policy(&format!("{{version: 1, groups: [{groups}]}}"))
    });
    node.docker
        .run(&[
            "--name=build",
            "app",
            "sh",
            "-ec",
            "mkdir /conf; echo one > /conf/app.conf; echo two > /tmp/two",
        ])
        .ok();
    node.docker.command().args(["commit", "--change=CMD sleep 600", "build", "editors"]).run().ok();
    let save = |at: usize| {
        SAVES.map(|(program, script)| {
            let app = node.docker.container("editors", &[&format!("--label=filter={at}")]);
            app.sh(&format!("cd /conf; {script}")).ok();
            (app, program, format!("{}: {script}", filters[at]))
        })
    };
    let done = std::thread::scope(|scope| {
        [0, 1, 2, 3].map(|at| scope.spawn(move || save(at))).map(|it| it.join().unwrap())
    });
    let capable = node.docker.container("editors", &["--label=filter=0"]);
    // The programs are marked after the container's start.
    node.sensor.flush();
    capable.sh("setcap cap_net_raw+ep /usr/bin/tac; setfacl -m u:33:r /conf/app.conf").ok();
    node.sensor.flush();

    for (app, program, what) in done.iter().flatten() {
        let expected = json!({
            "workload_id": app.id, "operation": "write", "file_path": "/conf/app.conf", "proc_name": program, "count": 1,
            "file_sha256_before": sha256("one\n"), "file_sha256": sha256("two\n"), "file_mode": "0644",
            "file_diff": "--- /conf/app.conf\n+++ /conf/app.conf\n@@ -1 +1 @@\n-one\n+two\n",
        });
        let all = node.sensor.incidents(&json!({"workload_id": app.id}));
        assert!(all.len() == 1 && node.sensor.count(&expected) == 1, "{what}: {all:#?}");
    }
    node.sensor.incident(&json!({"file_path": "/usr/bin/tac", "file_attributes_changed": ["capabilities"], "file_capabilities": ["cap_net_raw"]}));
    node.sensor.incident(&json!({"file_path": "/conf/app.conf", "proc_name": "setfacl", "file_attributes_changed": ["acl"]}));
}

/// As the kubelet does.
fn write_version(scratch: &Scratch, version: u32, text: &str) {
    let at = |name: &str| scratch.path(&format!("map/{name}"));
    let name = format!("..2026_01_0{version}");
    scratch.write(&format!("map/{name}/app.conf"), text);
    scratch.write(&format!("map/{name}/same.conf"), "same\n");
    symlink(&name, at("..data_tmp")).unwrap();
    fs::rename(at("..data_tmp"), at("..data")).unwrap();
    if version == 1 {
        ["app.conf", "same.conf"]
            .iter()
            .for_each(|key| symlink(format!("..data/{key}"), at(key)).unwrap());
    } else {
        fs::remove_dir_all(at(&format!("..2026_01_0{}", version - 1))).unwrap();
    }
}

#[test]
fn a_config_map_s_swap_is_one_write_of_the_file_that_has_changed() {
    for (filter, flags) in [
        ("/conf/", &[][..]),
        ("/conf/app.conf", &[]),
        ("/conf/*.conf", &[]),
        ("/conf/, recursive: true", &[]),
        ("/conf/", &["--inotify"]),
    ] {
        let rule = format!("{{filter: {filter}, behavior: monitor_change}}");
        let node =
            Node::with(&Image::debian(), |it| it.policy(&policy("monitor", &[&rule])).flags(flags));
        write_version(&node.scratch, 1, "1");
        let _app = node.docker.container("app", &[&node.volume("map", "/conf:ro")]);
        for version in [2, 3] {
            write_version(&node.scratch, version, &version.to_string());
            let [before, after] = [version - 1, version].map(|it| sha256(&it.to_string()));
            node.sensor.incident(&json!({"operation": "write", "file_path": "/conf/app.conf", "file_sha256_before": before, "file_sha256": after}));
        }
        node.sensor.flush();
        assert_eq!(node.sensor.count(&json!({})), 2, "{filter} {flags:?}");
    }
}
