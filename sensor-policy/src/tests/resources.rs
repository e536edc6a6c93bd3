use std::sync::Arc;

use serde_json::json;

use super::*;

const RESOURCE: &str = "\
apiVersion: fanward.io/v1alpha1
kind: FilePolicy
metadata: {name: web, namespace: shop, labels: {team: a}}
spec:
  selector:
    matchLabels: {tier: front}
    matchExpressions: [{key: replicas, operator: In, values: ['3']}]
  mode: protect
  rules:
    - {filter: /etc/, behavior: monitor_change}
    - {filter: /secrets/, behavior: block_access, applications: [/bin/cat], recursive: true}
status: {observedGeneration: 1}
";

#[test]
fn a_resource_is_a_tenants_group_with_a_number_that_never_changes() {
    let parsed = try_parse(RESOURCE).unwrap();
    assert_eq!(parsed.warnings, []);
    let plan = parsed.policy.plan(&web(), &Learned::default());
    assert_eq!(plan.groups, ["k8s:shop:web", "nv.web.shop"]);
    assert_eq!(plan.mode, Mode::Protect);
    let ruling = plan.rulings_of(&Name::new(Layer::Tenant, "/secrets/a/key")).next().unwrap();
    assert_eq!(ruling.rule().number.get(), 670144270);
}

#[test]
fn each_mistake_in_a_resource_is_named_with_its_place() {
    for (old, new, expected) in [
        (
            "block_access",
            "block_acess",
            "spec.rules[1].behavior: unknown behavior `block_acess`; did you mean `block_access`?",
        ),
        (
            "filter: /etc/",
            "filter: etc",
            "spec.rules[0].filter: the filter `etc` is not an absolute path",
        ),
        (
            "applications:",
            "aplications:",
            "spec.rules[1].aplications: unknown key `aplications`; did you mean `applications`?",
        ),
        ("matchLabels:", "matchLabel:", "unknown key `matchLabel`; did you mean `matchLabels`?"),
        ("matchLabels: {tier: front}", "name: web", "spec.selector.name: unknown key `name`"),
        (
            "operator: In",
            "operator: in",
            "spec.selector.matchExpressions[0].key: unknown operator `in`",
        ),
        (", values: ['3']", "", "the operator `In` needs `values`"),
        (
            "tier: front",
            "tier: 'fr*'",
            "spec.selector.matchLabels.tier: `fr*` is not a valid value for a label",
        ),
        (
            "['3']",
            "[3]",
            "spec.selector.matchExpressions[0].values[0]: invalid type: integer `3`, expected a string",
        ),
        ("recursive: true", "recursive: 'true'", "spec.rules[1].recursive: invalid type: string"),
        (
            "mode: protect",
            "without_predefined: ['*']",
            "spec.without_predefined[0]: a namespace's policy can only tighten",
        ),
        (
            "matchLabels: {tier: front}",
            "matchLabels: ",
            "spec.selector.matchLabels: invalid type: no value",
        ),
        ("mode: protect", "tenant: bank", "spec.tenant: a resource takes this from its `metadata`"),
        (
            "/etc/",
            &"/a".repeat(17),
            "spec.rules[0]: a path in a FilePolicy may have 256 bytes and 16 slashes",
        ),
        (
            "mode: protect",
            &format!("criteria: [{}]", r"{key: a, op: regex, value: '\w{9}'},".repeat(5)),
            "need more than 4 MiB",
        ),
        (
            "mode: protect",
            &format!("comment: {}", "x".repeat(70_000)),
            "the spec has 69 KiB as JSON, and a FilePolicy may have 64 KiB",
        ),
        ("name: web", "name: Web", "`Web` is not the name of a Kubernetes resource"),
        ("name: web, ", "", "the key `metadata.name` is missing"),
        ("namespace: shop", "namespace: a.b", "`a.b` is not the name of a Kubernetes namespace"),
        ("v1alpha1", "v2", "this fanward reads only `apiVersion: fanward.io/v1alpha1`"),
        (
            "kind: FilePolicy",
            "kind: FilePolicies",
            "unknown kind `FilePolicies`; did you mean `FilePolicy`?",
        ),
        (
            "status: {observedGeneration: 1}",
            &format!("---\n{RESOURCE}"),
            "the group `k8s:shop:web` is already defined, at p.yaml:2",
        ),
    ] {
        let errors = try_parse(RESOURCE.replace(old, new)).expect_err(expected).to_string();
        assert!(errors.starts_with("p.yaml:") && errors.contains(expected), "{errors}");
    }
}

#[test]
fn resources_of_other_kinds_are_still_ignored_whatever_keys_they_share() {
    let others = "---\n{apiVersion: networking.k8s.io/v1, kind: Ingress, spec: {rules: [{host: a}], mode: [1]}}
---\n{apiVersion: fanward.io/v1alpha1, kind: LearnedProfile, spec: {rules: [{group: g}]}}";
    let parsed = try_parse(format!("{RESOURCE}{others}")).unwrap();
    assert_eq!((parsed.policy.groups.len(), parsed.warnings.len()), (1, 2));
}

fn selects(group: &serde_json::Value, subject: &Subject) -> bool {
    let plan = policy(&json!({"version": 1, "groups": [group]}).to_string())
        .plan(subject, &Learned::default());
    plan.groups.contains(&"g".to_owned())
}

#[test]
fn a_selector_means_what_it_does_in_kubernetes() {
    let one = |key, operator, values: &[&str]| json!({"matchExpressions": [{"key": key, "operator": operator, "values": values}]});
    for (selector, expected) in [
        (json!({}), true),
        (json!(null), false),
        (json!({"matchLabels": {"tier": "front", "replicas": "3"}}), true),
        (json!({"matchLabels": {"tier": "front", "replicas": "4"}}), false),
        (json!({"matchLabels": {"tier": "any"}}), false),
        (one("tier", "In", &["back", "front"]), true),
        (one("absent", "In", &[""]), false),
        (one("tier", "NotIn", &["front"]), false),
        (one("absent", "NotIn", &["x"]), true),
        (one("tier", "Exists", &[]), true),
        (one("tier", "DoesNotExist", &[]), false),
        (one("absent", "DoesNotExist", &[]), true),
    ] {
        let group = json!({"name": "g", "selector": selector});
        assert_eq!(selects(&group, &web()), expected, "{selector}");
        assert!(!selects(&group, &Subject { namespace: String::new(), ..web() }), "not in a pod");
    }
}

#[test]
fn the_api_servers_labels_count_once_they_are_known() {
    let labels =
        |key: &str, value: &str| Arc::new(Labels::from([(key.to_owned(), value.to_owned())]));
    let cluster = ClusterLabels {
        namespaces: [("shop".to_owned(), labels("team", "a"))].into(),
        pods: [("uid-1".to_owned(), labels("tier", "back"))].into(),
    };
    let by_team = json!({"name": "g", "criteria": [{"key": "ns:team", "op": "=", "value": "a"}]});
    let by_tier = json!({"name": "g", "selector": {"matchLabels": {"tier": "front"}}});
    for (namespace, pod_uid, expected) in
        [("shop", "uid-1", [true, false]), ("bank", "uid-2", [false, true])]
    {
        let subject =
            Subject { namespace: namespace.to_owned(), pod_uid: pod_uid.to_owned(), ..web() };
        assert_eq!(
            [&by_team, &by_tier].map(|it| selects(it, &cluster.complete(&subject))),
            expected
        );
    }
}

#[test]
fn exported_resources_give_the_same_rules_to_the_same_containers() {
    let own = "---
version: 1
groups:
  - {name: containers, without_predefined: [/etc/hosts], rules: [{filter: /a, behavior: block_write, audit: true}]}
  - {name: 'nv.team:App', mode: monitor, rules: [{filter: /b, behavior: block_access, attack: [T1552]}]}
  - {name: nv.any, rules: [{filter: /c, behavior: monitor_change, ignore_changes_by: [/bin/sh]}]}
  - {name: Web_1, criteria: [{key: tier, op: '=', value: front}], rules: [
      {filter: /d, behavior: block_access, number: 17, applications_by_service: {nv.any: [/x]}}]}";
    let before = policy(&format!("{RESOURCE}{own}"));
    let manifests: Vec<_> = before.groups.iter().filter_map(|group| Manifest::of(group)).collect();
    let after =
        policy(&json!({"apiVersion": "v1", "kind": "List", "items": manifests}).to_string());
    assert!(after.groups.iter().all(|group| ResourceId::of_group(&group.name).is_some()));
    for service in ["web.shop", "team:App", "any"] {
        let [before, after] = [&before, &after].map(|policy| {
            let plan =
                policy.plan(&Subject { service: service.to_owned(), ..web() }, &Learned::default());
            let rules = plan.rulings().iter().flat_map(Ruling::rules);
            (plan.mode, rules.map(|rule| (rule.layer(), json!(rule))).collect::<Vec<_>>())
        });
        assert_eq!(before, after, "{service}");
    }
}

#[test]
fn a_long_key_is_not_repeated_by_each_problem_under_it() {
    let id = ResourceId { namespace: Some("shop".to_owned()), name: "web".to_owned() };
    let by_service = serde_json::json!({format!("nv.{}", "a".repeat(30_000)): vec!["sh"; 5000]});
    let rule = serde_json::json!({"filter": "/a", "behavior": "block_access", "applications_by_service": by_service});
    let spec = serde_json::json!({"selector": {}, "rules": [rule]}).to_string();
    let errors = check_spec(&id, &spec, Origin::Kubernetes).err().unwrap();
    let path = format!("spec.rules[0].applications_by_service.nv.{}…: ", "a".repeat(61));
    assert_eq!(Vec::from_iter(errors.iter().map(|it| it.starts_with(&path))), [true]);
}
