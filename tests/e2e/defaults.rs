//! A rule with no options means what it says, and no other rule lifts it.

use std::fs;

use crate::node::*;

#[test]
fn a_filter_guards_all_that_a_shell_would_find() {
    let guarded = [
        "/run/secrets/kubernetes.io/serviceaccount/token",
        "/store/sub/key",
        "/conf/top.conf",
        "/conf/a/b/deep.conf",
        "/tls/a.pem",
        "/tls/a.key",
        "/app/[id].js",
        "/home/a/.npmrc",
    ];
    let open = ["/flat/sub/key", "/conf/readme", "/tls/a.crt", "/app/i.js"];
    let image = guarded.iter().chain(&open).fold(Image::debian(), |it, path| it.file(path, "text"));
    let filters = [
        "/run/secrets/",
        "/store/**",
        "/conf/**/*.conf",
        "'/tls/*.{pem,key}'",
        r"'/app/\[id\].js'",
        "'/{root,home/*,opt/later}/.npmrc'",
        "/flat/, recursive: false",
    ];
    let rules = filters.map(|filter| format!("{{filter: {filter}, behavior: block_access}}"));
    let text = policy("protect", &rules.each_ref().map(String::as_str));
    let node = Node::with(&image, |launch| launch.policy(&text));
    let app = node.container();
    guarded.iter().for_each(|path| app.exec(&format!("cat {path}")).denied());
    open.iter().for_each(|path| _ = app.exec(&format!("cat {path}")).ok());
    app.sh("mkdir -p /store/new/dir && echo x > /store/new/dir/key").denied();
    app.sh("mkdir -p /opt/later && echo x > /opt/later/.npmrc").denied();
}

#[test]
fn a_pack_lifts_no_rule_of_the_user_by_any_name() {
    let image = Image::debian().file("/etc/sudoers", "root").file("/etc/cron.d/job", "job");
    let own = policy(
        "protect",
        &[
            "{filter: /etc/sudo*, behavior: block_access, applications: [/bin/dash], number: 1}",
            "{filter: /etc/cron.d/, behavior: block_access, number: 2}",
            "{filter: /usr/bin/, behavior: block_write, number: 3}",
        ],
    );
    // `/bin` leads to `/usr/bin`.
    let lax = "{version: 1, groups: [{name: nv.app, rules: [{filter: /bin/tac, behavior: block_write, applications: ['*']}]}]}";
    let pack = fs::read_to_string(source("packs/persistence.yaml")).unwrap();
    let node = Node::with(&image, |launch| launch.policy(&[&own, &pack, lax].join("\n---\n")));
    let app = node.container();
    for (script, rule) in
        [("cat /etc/sudoers", 1), ("cat /etc/cron.d/job", 2), ("echo >> /bin/tac", 3)]
    {
        app.sh(script).denied();
        node.sensor.incident(&json!({"action": "deny", "rule_number": rule}));
    }
    app.sh("read line < /etc/sudoers || true").ok();
    app.sh("echo evil >> /etc/sudoers").denied();
}

#[test]
fn what_the_entrypoint_writes_opens_and_hides_nothing_for_an_exec_session() {
    let image = (Image::debian().file("/etc/cron.d/old", ""))
        .file("/start.sh", "echo job > /etc/cron.d/app; echo done > /tmp/started; exec sleep 600");
    let pack = fs::read_to_string(source("packs/persistence.yaml")).unwrap();
    let node = Node::with(&image, |launch| launch.policy(&pack));
    let start = |service: &str| {
        let label = format!("--label=io.neuvector.service.name={service}");
        let app = node
            .docker
            .started(node.docker.run(&["--detach", &label, "app", "sh", "/start.sh"]).ok());
        eventually("it has started", || app.exec("cat /tmp/started").code == Some(0));
        node.sensor.flush();
        app
    };
    let _first = start("app");
    let change = node.sensor.cli(&["suggest"]).ok();
    let writer = r#"service: "nv.app"
    ignore_changes_by: [{"application":"/usr/bin/dash","args":["/start.sh"],"origin":"entrypoint"}]"#;
    assert!(change.ends_with(writer), "{change}");
    node.sensor.reload(&format!("{pack}{change}"));
    let changes =
        |app: &Container| node.sensor.count(&json!({"workload_id": app.id, "action": "violate"}));

    let [quiet, other] = ["app", "other"].map(start);
    assert!(changes(&quiet) == 0 && changes(&other) > 0);
    node.sensor.cli(&["mode", "app", "protect"]).ok();
    let protected = start("app");
    assert_eq!(protected.exec("cat /etc/cron.d/app").ok(), "job");
    protected.sh("echo evil > /etc/cron.d/evil").denied();
    protected.sh("cat /start.sh > /tmp/x; mv /tmp/x /etc/cron.d/moved").ok();
    node.sensor.incident(&json!({"file_path": "/etc/cron.d/moved", "proc_origin": "exec"}));
}
