//! Policies that users do not write themselves: the rule packs, and NeuVector's exports.

use crate::node::*;

#[test]
fn each_pack_denies_its_technique_and_names_it() {
    let token = "/var/run/secrets/kubernetes.io/serviceaccount/token";
    let image = Image::debian()
        .symlink("/var/run", "../run")
        .file(&token[4..], "jwt")
        .file("/etc/cron.d/job", "");
    let node = Node::with(&image, |launch| {
        launch.flags(&["--policy", &source("packs").to_string_lossy()])
    });
    let app = node.container();
    app.exec(&format!("cat {token}")).ok();
    node.sensor.cli(&["mode", "app", "protect"]).ok();
    assert_eq!(node.learned(), json!(["/usr/bin/cat"]));
    app.exec(&format!("cat {token} /etc/passwd /etc/cron.d/job")).ok();
    for (script, id) in [
        (&*format!("head {token}"), "T1528"),
        ("echo x > /etc/cron.d/job", "T1053.003"),
        ("echo /tmp/x.so > /etc/ld.so.preload", "T1574.006"),
        ("cp /bin/true /tmp/x; /tmp/x", "T1105"),
    ] {
        app.sh(script).denied();
        node.sensor.incident(&json!({"action": "deny", "attack": [id]}));
    }
}

#[test]
fn the_credentials_pack_guards_the_tools_files_in_every_home() {
    let in_homes = [
        ".ssh/id_ed25519",
        ".aws/credentials",
        ".aws/sso/cache/0a1b.json",
        ".azure/msal_token_cache.json",
        ".cargo/credentials.toml",
        ".config/containers/auth.json",
        ".config/gcloud/legacy_credentials/me/adc.json",
        ".config/gh/hosts.yml",
        ".config/git/credentials",
        ".docker/config.json",
        ".git-credentials",
        ".kube/config",
        ".netrc",
        ".npmrc",
        ".pgpass",
        ".pypirc",
        ".terraform.d/credentials.tfrc.json",
        ".vault-token",
    ];
    let homes =
        ["/root", "/home/node", "/app", "/var/jenkins_home", "/var/lib/postgresql", "/var/www"];
    let mut secrets =
        Vec::from_iter(homes.iter().flat_map(|home| in_homes.map(|file| format!("{home}/{file}"))));
    let token = "/var/run/secrets/pods.eks.amazonaws.com/serviceaccount/eks-pod-identity-token";
    secrets.extend([token, "/etc/shadow-"].map(str::to_owned));
    let harmless = ["/app/server.js", "/home/node/.aws/config", "/root/.config/gh/config.yml"];
    let files = secrets.iter().map(String::as_str).chain(harmless);
    let image = files.fold(Image::debian(), |image, path| image.file(path, ""));
    let pack = std::fs::read_to_string(source("packs/credentials.yaml")).unwrap();
    let node = Node::with(&image, |launch| launch.policy(&(pack + "default_mode: protect\n")));
    let app = node.container();

    let denied = app.exec(&format!("cat {} {}", secrets.join(" "), harmless.join(" "))).stderr;
    let expected = secrets.iter().map(|path| format!("cat: {path}: Operation not permitted\n"));
    assert_eq!(denied, String::from_iter(expected));
    // The image lacks some of the pack's files, and that is no failure.
    let report = node.sensor.cli(&["verify"]).ok();
    assert!(
        report.ends_with("0 failed, 7 proved nothing.") && report.lines().count() < 5,
        "{report}"
    );
}

#[test]
fn the_programs_that_read_the_loaders_cache_are_not_learned() {
    let image = Image::debian().file("/etc/ld.so.cache", "").file("/etc/cron.d/job", "");
    let node = Node::with(&image, |launch| {
        launch.flags(&["--policy", &source("packs").to_string_lossy()])
    });
    node.container().sh("tac /etc/ld.so.cache; head /etc/ld.so.cache; touch /etc/cron.d/job").ok();
    let export = node.sensor.cli(&["policy", "export", "--json"]).ok();
    assert!(export.contains("/usr/bin/touch"), "{export}");
    assert!(!export.contains("/usr/bin/tac") && !export.contains("/usr/bin/head"), "{export}");
}

#[test]
fn an_export_of_neuvectors_is_enforced_as_it_is() {
    let export = source("tests/data/neuvector.yaml").display().to_string();
    let checked = fanward(&["policy", "check", &export]).run();
    assert!(
        checked.stderr.contains("neuvector.yaml:21: ignored in `nv.web.shop`: `ingress`"),
        "{checked:?}"
    );
    assert!(checked.ok().ends_with("is valid: 3 groups, 3 rules"));
    let node = Node::with(&Image::debian(), |launch| launch.flags(&["--policy", &export]));
    let app = node.docker.container("app", &["--label=tier=front"]);
    app.sh("cat /secrets/key; rm /data/config").ok();
    app.exec("head /secrets/key").denied();
    node.sensor.incident(&json!({"group": "front", "operation": "delete"}));
    assert!(node.sensor.daemon.log().contains("`process`, process rules"));
}
