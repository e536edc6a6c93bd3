//! A namespace's policy can only tighten, and only its own pods.

use super::*;

const FILES: &str = "
version: 1
default_mode: protect
groups:
  - name: containers
    rules: [{filter: /secrets/, behavior: block_access, applications: [/bin/head, /bin/mv, /bin/tac], number: 1}]
";

#[test]
fn no_file_policy_loosens_a_rule_or_disturbs_another() {
    let cluster = cluster();
    let node = ClusterNode::new(&cluster, FANWARD, "a");
    let sensor = node.launch().policy(FILES).flags(&["--namespace-rule-limit=8"]).start();
    let [shop, bank] = ["shop", "bank"].map(|it| App::start(node.pod(&cluster, it, "web-0", &[])));
    let numbered = |filter, number: u32| json!([{"filter": filter, "behavior": "block_access", "number": number}]);
    accept(&cluster, "all", json!({"selector": {}, "rules": numbered("/data/", 2)}));

    let mut audited = block("/secrets/key", &["/bin/cat", "/bin/head", "/bin/mv"]);
    audited["audit"] = json!(true);
    audited["ignore_changes_by"] = json!(["*"]);
    let rules = [
        audited,
        block("/secrets/", &["*"]),
        block("/data/config", &["*"]),
        block("/tmp/", &["*"]),
    ];
    let everywhere = json!([{"key": "namespace", "op": "=", "value": "*"}]);
    write(
        &cluster,
        "shop/lax",
        json!({"criteria": everywhere, "mode": "discover", "rules": rules}),
    );
    assert_has(
        &condition(&cluster, "shop/lax"),
        "True ValidWithWarnings Warning: it cannot lower a pod's mode",
    );
    shop.wait_for_group(&sensor, "k8s:shop:lax", true);
    for (line, rule) in [("cat /secrets/key", 1), ("wc /secrets/key", 1), ("cat /data/config", 2)] {
        shop.exec(line).denied();
        let program = line.split(' ').next();
        sensor.incident(&json!({"proc_name": program, "rule_number": rule, "action": "deny"}));
    }
    shop.exec("head /secrets/key").ok();
    shop.exec("tac /secrets/key").denied();
    bank.exec("tac /secrets/key").ok();
    shop.exec("chmod 600 /secrets/key").ok();
    sensor.incident(&json!({"operation": "attribute", "rule_number": 1}));
    shop.exec("mv /secrets/key /tmp/key").ok();
    sensor.incident(&json!({"operation": "rename", "rule_number": 1}));
    shop.exec("cat /tmp/key").denied();

    for (number, owner) in [(1, "containers"), (2, "k8s:all")] {
        write(&cluster, "shop/thief", json!({"selector": {}, "rules": numbered("/x", number)}));
        let condition = condition(&cluster, "shop/thief");
        assert_has(&condition, "False Conflict");
        assert_has(&condition, &format!("in group `{owner}`"));
        assert_eq!(sensor.get(&format!("/v1/rule/{number}"))["rule"]["group"], owner);
    }
    // Tenants cannot see each other's numbers, so they may share one.
    accept(&cluster, "bank/own", json!({"selector": {}, "rules": numbered("/etc/group", 3)}));
    accept(
        &cluster,
        "shop/thief",
        json!({"selector": {"matchLabels": {"no": "pod"}}, "rules": numbered("/x", 3)}),
    );
    bank.wait_for_group(&sensor, "k8s:bank:own", true);
    eventually("each counts for itself", || {
        let rules = sensor.get("/v1/rule?f_number=3")["rules"].take();
        rules[0]["workloads"] == 1 && rules[1]["workloads"] == 0
    });

    let many: Vec<_> = (0..9).map(|at| block(&format!("/{at}"), &[])).collect();
    for (spec, expected) in [
        (
            json!({"rules": [block("secrets", &[])]}),
            "False Invalid Refused: spec.rules[0].filter: the filter `secrets` is not an absolute path",
        ),
        (
            json!({"rules": many}),
            "False OverLimit Refused: the namespace would have 9 rules, and its limit is 8.",
        ),
        (json!({"rules": [], "without_predefined": ["*"]}), "can only tighten"),
        (json!({"comment": "x".repeat(1 << 20)}), "and a FilePolicy may have 64 KiB"),
    ] {
        write(&cluster, "bank/own", spec);
        let condition = condition(&cluster, "bank/own");
        assert_has(&condition, expected);
        assert_has(&condition, "Generation 1 stays in force.");
        bank.exec("cat /etc/group").denied();
    }
    accept(&cluster, "bank/next", json!({"selector": {}, "rules": [block("/etc/passwd", &[])]}));

    let new_node = ClusterNode::new(&cluster, FANWARD, "b");
    let _sensor = new_node.launch().policy(FILES).start();
    let moved = App::start(new_node.pod(&cluster, "bank", "web-1", &[]));
    moved.exec("cat /etc/group").denied();
    moved.exec("cat /etc/passwd").denied();

    cluster.delete(&path_of("bank/own"));
    bank.wait_for_group(&sensor, "k8s:bank:own", false);
    bank.exec("cat /etc/group").ok();
    a_tenant_can_block_drift_and_cannot_allow_it(&cluster, &sensor, &shop, &bank);
    a_tenant_may_write_only_its_own_policies(&cluster);
}

fn a_tenant_can_block_drift_and_cannot_allow_it(
    cluster: &Cluster,
    sensor: &Sensor,
    shop: &App,
    bank: &App,
) {
    let drift = |filter: &str, applications: &[&str]| {
        let rule =
            json!({"filter": filter, "behavior": "block_drift", "applications": applications});
        json!({"selector": {}, "rules": [rule]})
    };
    // `env` is the program that runs the new one.
    let [in_shop, in_bank] = [shop, bank].map(|app| {
        app.exec("cp /bin/true /tmp/true").ok();
        || app.exec("env /tmp/true")
    });
    accept(cluster, "shop/drift", drift("/tmp/", &[]));
    shop.wait_for_group(sensor, "k8s:shop:drift", true);
    in_shop().denied();
    in_bank().ok();

    accept(cluster, "drift", drift("/tmp/", &[]));
    accept(cluster, "bank/drift", drift("/tmp/true", &["*"]));
    bank.wait_for_group(sensor, "k8s:bank:drift", true);
    in_bank().denied();
}

/// No controller aggregates roles here, so the chart's are bound as they are.
fn a_tenant_may_write_only_its_own_policies(cluster: &Cluster) {
    let tenant = cluster.access("tenant", "shop", "developer");
    for role in ["fanward-view", "fanward-edit"] {
        let binding = ["-n", "shop", "create", "rolebinding", role, "--clusterrole", role];
        cluster.kubectl(&[&binding[..], &["--serviceaccount=shop:developer"]].concat());
    }
    let may = |what: &str| {
        let words: Vec<_> = ["auth", "can-i"].into_iter().chain(what.split(' ')).collect();
        tenant.try_kubectl(&words).stdout.starts_with("yes")
    };
    eventually("the roles hold", || may("create filepolicies") && may("list learnedprofiles"));
    for what in [
        "create filepolicies -n bank",
        "patch filepolicies --subresource=status",
        "create clusterfilepolicies",
        "update learnedprofiles",
    ] {
        assert!(!may(what), "{what}");
    }
}
