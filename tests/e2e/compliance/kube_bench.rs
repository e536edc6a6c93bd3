use super::*;

const CONFIG: &str = "
node:
  components: [kubelet]
  kubelet: {bins: [hyperkube kubelet, kubelet], confs: [/absent, /first, /second], defaultsvc: /service}
master:
  components: [apiserver]
  apiserver: {bins: [kube-apiserver]}
version_mapping: {'1.20': old, '1.30': new}
target_mapping: {new: [master, node]}
";

/// A check's own keys, and its level.
const CHECKS: &[(&str, &str)] = &[
    ("audit: echo --a=5, tests: {test_items: [{flag: --a, compare: {op: gte, value: 5}}]}", "PASS"),
    ("audit: echo --a=4, tests: {test_items: [{flag: --a, compare: {op: gte, value: 5}}]}", "WARN"),
    ("audit: echo --a, tests: {test_items: [{flag: --a, set: false}]}", "WARN"),
    (
        "audit: echo --a, tests: {bin_op: or, test_items: [{flag: --b}, {flag: --a, compare: {op: eq, value: true}}]}",
        "PASS",
    ),
    ("audit: echo --a, tests: {test_items: [{flag: --b}, {flag: --a}]}", "WARN"),
    (
        "audit: stat -c permissions=%a $kubeletconf, tests: {test_items: [{flag: permissions, compare: {op: bitmask, value: '600'}}]}",
        "PASS",
    ),
    (
        "audit: echo bin=$kubeletbin:$kubeletsvc, tests: {test_items: [{flag: bin, compare: {op: regex, value: '^kubelet:.*/service$'}}]}",
        "PASS",
    ),
    (
        "audit: echo x, audit_config: cat $kubeletconf, tests: {test_items: [{flag: --a, path: '{.a.b}', compare: {op: eq, value: first}}]}",
        "PASS",
    ),
    (
        "audit: echo --a=flag, audit_config: cat $kubeletconf, tests: {test_items: [{flag: --a, path: '{.a.b}', compare: {op: eq, value: first}}]}",
        "WARN",
    ),
    (
        "audit: echo x, audit_config: cat /no/such, tests: {test_items: [{flag: --a, path: '{.a}', set: false}]}",
        "PASS",
    ),
    (
        "audit: echo $kubeletbin, tests: {test_items: [{flag: --a, env: SETTING, compare: {op: eq, value: 'on'}}]}",
        "PASS",
    ),
    (
        r#"audit: 'printf "m=1\nm=9\n"', use_multiple_values: true, tests: {test_items: [{flag: m, compare: {op: lt, value: 5}}]}"#,
        "WARN",
    ),
    (
        r#"audit: 'printf "m=1\nm=2\n"', use_multiple_values: true, tests: {test_items: [{flag: m, compare: {op: lt, value: 5}}]}"#,
        "PASS",
    ),
    ("audit: exit 3, tests: {test_items: [{flag: --a, set: false}]}", "ERROR"),
    ("audit: echo a, tests: {test_items: [{flag: a, compare: {op: like, value: a}}]}", "ERROR"),
    ("type: manual", "MANUAL"),
    ("type: skip, audit: echo a, tests: {test_items: [{flag: a}]}", "INFO"),
];

#[test]
fn a_cfg_directory_runs_unchanged_if_only_root_can_change_it() {
    let mut host = FakeHost::new();
    host.file("/first", "a: {b: first}", 0o600);
    host.file("/second", "a: {b: second}", 0o666);
    host.run("SETTING=on kubelet --x");
    let controls = |section, checks: &[(&str, &str)]| {
        let checks = checks.iter().zip(1..).map(|((keys, _), n)| {
            format!("\n      - {{id: {section}.{n}, text: t, scored: true, {keys}}}")
        });
        format!(
            "controls:\nversion: 1.10\nid: {section}\ngroups:\n  - id: {section}\n    checks:{}\n",
            checks.collect::<String>()
        )
    };
    host.scratch.write("cfg/config.yaml", CONFIG);
    host.scratch.write("cfg/new/master.yaml", controls(1, &CHECKS[..1]));
    host.scratch.write("cfg/old/node.yaml", controls(9, &CHECKS[..1]));
    let node = host.scratch.write("cfg/new/node.yaml", controls(4, CHECKS));
    let cfg = format!("--benchmark-dir={}", host.scratch.arg("cfg"));

    let items = host.check(&[&cfg, "--kubernetes-version=v1.33.2"]).only("category", "kubernetes");
    CHECKS
        .iter()
        .zip(1..)
        .for_each(|((_, level), n)| items.expect(&[(&format!("K.4.{n}"), level, "")]));
    items.expect(&[("K.1.1", "INFO", "role `master`")]);
    for choice in ["--kubernetes-version=1.29", "--benchmark=old"] {
        assert_eq!(
            host.check(&[&cfg, choice]).only("category", "kubernetes").at("PASS"),
            ["K.9.1".to_owned()].into()
        );
    }

    let refusal = |choice| {
        fanward(&[
            "compliance",
            "--host-root",
            &host.root(),
            "--runtime-socket",
            &host.scratch.arg("absent"),
            &cfg,
            choice,
        ])
        .run()
        .stderr
    };
    assert!(refusal("--kubernetes-version=1.9").contains("no benchmark for Kubernetes 1.9"));
    chown(node, Some(7), None).unwrap();
    assert!(refusal("--benchmark=new").contains("node.yaml must belong to root"));
    fs::set_permissions(host.scratch.path("cfg"), fs::Permissions::from_mode(0o775)).unwrap();
    assert!(
        refusal("--benchmark=old")
            .contains("cfg must belong to root and be writable by nobody else")
    );
}
