use super::*;

fn selects(criteria: &[(&str, &str, &str)]) -> bool {
    let criteria: Vec<_> = criteria
        .iter()
        .map(|(key, op, value)| serde_json::json!({"key": key, "op": op, "value": value}))
        .collect();
    let text = serde_json::json!({"version": 1, "groups": [{"name": "g", "criteria": criteria, "labels_match": "any"}]});
    policy(&text.to_string()).plan(&web(), &Learned::default()).groups.contains(&"g".to_owned())
}

#[test]
fn each_key_and_operator_selects() {
    for (key, op, value, expected) in [
        ("image", "=", "nginx:1.27", true),
        ("image", "=", "nginx", false),
        ("image", "=", "nginx:?.*", true),
        ("image", "=", "ginx*", false),
        ("image", "=", "any", true),
        ("image", "!=", "redis*", true),
        ("image", "!=", "nginx*", false),
        ("image", "contains", "gin", true),
        ("image", "prefix", "gin", false),
        ("image", "regex", r"x:\d", true),
        ("image", "!regex", "^nginx", false),
        ("node", "=", "node-a", true),
        ("container", "prefix", "web-", true),
        ("service", "=", "web.shop", true),
        ("domain", "=", "shop", true),
        ("namespace", "=", "", false),
        ("tier", "=", "front", true),
        ("absent", "!=", "x", false),
        ("address", "=", "any", false),
        ("ns:team", "=", "any", false),
    ] {
        assert_eq!(selects(&[(key, op, value)]), expected, "{key} {op} {value}");
    }
}

#[test]
fn buckets_are_anded_and_fold_within() {
    assert!(!selects(&[]));
    assert!(!selects(&[("image", "contains", "nginx"), ("tier", "=", "back")]));
    assert!(selects(&[("image", "contains", "redis"), ("image", "contains", "nginx")]));
    assert!(selects(&[("tier", "=", "back"), ("replicas", "=", "3")]), "labels share a bucket");
    assert!(!selects(&[("image", "!=", "redis*"), ("image", "!=", "nginx*")]));
    assert!(selects(&[("image", "=", "x"), ("image", "!=", "nginx*"), ("image", "!=", "y")]));
    assert!(
        selects(&[("absent", "!=", "x"), ("tier", "!=", "back")]),
        "a missing label is positive"
    );
}

#[test]
fn criteria_for_two_labels_must_say_whether_both_are_meant() {
    let text = |keys: [&str; 2], more: &str| {
        let [one, other] = keys;
        format!(
            "{{version: 1, groups: [{{name: g, criteria: [{{key: '{one}', op: '=', value: front}}, {{key: '{other}', op: '=', value: '4'}}]{more}}}]}}"
        )
    };
    for keys in [["tier", "replicas"], ["ns:a", "ns:b"]] {
        let error = try_parse(text(keys, "")).unwrap_err().to_string();
        assert!(
            error.contains("`labels_match: all` for both, or `labels_match: any` for either"),
            "{error}"
        );
    }
    for (keys, more, expected) in [
        (["tier", "replicas"], ", labels_match: all", false),
        (["tier", "replicas"], ", labels_match: any", true),
        (["tier", "tier"], ", labels_match: all", true),
        (["tier", "tier"], "", true),
        (["tier", "ns:a"], "", false),
    ] {
        let plan = policy(&text(keys, more)).plan(&web(), &Learned::default());
        assert_eq!(plan.groups.contains(&"g".to_owned()), expected, "{keys:?}{more}");
    }
}

#[test]
fn what_0_1_0_has_stored_keeps_its_meaning_and_its_number() {
    let criteria =
        json!([{"key": "a", "op": "=", "value": "1"}, {"key": "b", "op": "=", "value": "1"}]);
    let rules = json!([{"filter": "/a/[id].js", "recursive": false, "behavior": "block_access"}]);
    let stored =
        group_from_json(&json!({"name": "g", "criteria": criteria, "rules": rules}).to_string())
            .unwrap();
    let id = ResourceId { namespace: None, name: "g".to_owned() };
    let spec = json!({"criteria": criteria, "rules": rules}).to_string();
    assert_eq!(check_spec(&id, &spec, Origin::Kubernetes).err().map(|it| it.len()), Some(2));
    for group in [&stored, &check_accepted_spec(&id, &spec).unwrap().group] {
        assert_eq!(group.labels_match, Some(LabelsMatch::Any));
        assert!(group.rules[0].filter.matches("/a/[id].js".as_ref(), false));
        assert_eq!(Topic::new("nv.a", &group.rules[0]).filter, "/a/[id].js");
    }
    assert_eq!(
        (stored.rules[0].learns(), stored.rules[0].number.get()),
        (Learn::Applications, 4_157_351_726)
    );
}

#[test]
fn the_strictest_mode_that_is_set_wins_over_the_default() {
    let mode = |groups: &str| {
        let text = format!("{{version: 1, default_mode: Monitor, groups: [{groups}]}}");
        policy(&text).plan(&web(), &Learned::default()).mode
    };
    assert_eq!(mode("{name: containers}, {name: nv.other, mode: protect}"), Mode::Monitor);
    assert_eq!(mode("{name: containers, mode: discover}"), Mode::Discover);
    assert_eq!(
        mode("{name: containers, mode: discover}, {name: nv.web.shop, mode: PROTECT}"),
        Mode::Protect
    );
}

#[test]
fn kube_system_is_never_blocked_unless_the_policy_says_so() {
    let system = Subject { namespace: "kube-system".to_owned(), ..web() };
    let mode = |text| policy(text).plan(&system, &Learned::default()).mode;
    assert_eq!(mode("{version: 1, default_mode: protect}"), Mode::Monitor);
    assert_eq!(mode("{version: 1, default_mode: protect, system_namespaces: []}"), Mode::Protect);
}

#[test]
fn a_group_that_names_a_system_namespace_protects_it() {
    let system = Subject {
        namespace: "kube-system".to_owned(),
        service: "dns.kube-system".to_owned(),
        ..web()
    };
    let criterion = |key, op, value| {
        format!("name: g, criteria: [{{key: {key}, op: '{op}', value: '{value}'}}]")
    };
    for (group, expected) in [
        (criterion("namespace", "=", "kube-system"), Mode::Protect),
        (criterion("domain", "regex", "^(kube-system|shop)$"), Mode::Protect),
        (criterion("service", "=", "dns.kube-system"), Mode::Protect),
        ("name: nv.dns.kube-system".to_owned(), Mode::Protect),
        ("name: g, tenant: kube-system, selector: {}".to_owned(), Mode::Protect),
        ("name: nv.dns.kube-system, spares_system_namespaces: true".to_owned(), Mode::Monitor),
        (criterion("namespace", "=", "*"), Mode::Monitor),
        (criterion("namespace", "!=", "kube-system-2"), Mode::Monitor),
        (criterion("image", "contains", "nginx"), Mode::Monitor),
        ("name: containers".to_owned(), Mode::Monitor),
    ] {
        let policy = policy(&format!("{{version: 1, groups: [{{{group}, mode: protect}}]}}"));
        let resource = super::policy(&json!(Manifest::of(&policy.groups[0])).to_string());
        assert_eq!([policy.mode(&system), resource.mode(&system)], [expected; 2], "{group}");
    }
}

#[test]
fn services_are_named_as_in_neuvector() {
    let compose = [("com.docker.compose.project", "shop"), ("com.docker.compose.service", "db")];
    for (pod, image, labels, expected) in [
        (None, "nginx:1.27", &[][..], "nginx"),
        (None, "registry.example:5000/team/app:2@sha256:00", &[], "team:app"),
        (None, "registry.example/library/nginx", &[], "nginx"),
        (None, "", &[], "web-1"),
        (None, "x", &compose, "shop.db"),
        (None, "x", &[("com.docker.swarm.service.name", "api")], "api"),
        (None, "x", &[("io.neuvector.service.name", "My App\n"), compose[0], compose[1]], "my:app"),
        (Some("web-1-abcde"), "x", &[("deploymentconfig", "front")], "front.shop"),
        (Some("job-0a1b2c3d-0000-4000-8000-0123456789ab-x"), "x", &[], "job.shop"),
        (Some("my-web-zzq7k-x2x9p"), "x", &[("pod-template-hash", "zzq7k")], "my-web.shop"),
        (Some("my-web-7c5ddbdf54-x2x9p"), "x", &[], "my-web.shop"),
        (Some("kube-apiserver-node-a"), "x", &[], "kube-apiserver.shop"),
        (Some("installer-7-node-a"), "x", &[], "installer.shop"),
        (Some("db-0"), "x", &[], "db.shop"),
        (Some("solo"), "x", &[], "solo.shop"),
    ] {
        let labels =
            labels.iter().map(|(key, value)| (key.to_string(), value.to_string())).collect();
        assert_eq!(
            service_name(&Subject { image: image.to_owned(), labels, ..web() }, pod),
            expected
        );
    }
}
