use std::sync::Arc;

use proptest::prelude::*;
use serde_json::{Value, json};

use super::*;

fn of_groups(default_mode: &str, groups: &[Value]) -> Policy {
    policy(&json!({"version": 1, "default_mode": default_mode, "groups": groups}).to_string())
}

fn tenant(name: &str, namespace: &str, more: Value) -> Value {
    let mut group = json!({"name": name, "tenant": namespace, "selector": {}});
    group.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
    group
}

fn mode() -> impl Strategy<Value = &'static str> {
    prop::sample::select(vec!["discover", "monitor", "protect"])
}

proptest! {
    #![proptest_config(testbed::seeded())]

    #[test]
    fn no_tenant_loosens_a_verdict_or_takes_over_a_denial(
        default_mode in mode(),
        modes in [prop::option::of(mode()), prop::option::of(mode())],
        base_rules in rules(),
        tenant_rules in rules(),
    ) {
        let base = json!({"name": "containers", "mode": modes[0], "rules": base_rules});
        let tenant = tenant("a", "shop", json!({"mode": modes[1], "rules": tenant_rules}));
        let [before, after] = [&[base.clone()][..], &[base, tenant]]
            .map(|groups| of_groups(default_mode, groups).plan(&web(), &Learned::default()));
        for path in ["/s/key", "/s/kin", "/s/other", "/s/sub/key", "/top"] {
            for (opener, access) in [("/a", Access::Read), ("/b", Access::Write), ("/c", Access::Read)] {
                let [(was, by), (is, now_by)] = [&before, &after].map(|it| decide(it, path, opener, access));
                // Learning is no restriction: a stricter mode ends it.
                prop_assert!(is >= was || was == Verdict::Learn, "{path} {opener}: {was:?}, then {is:?}");
                if was >= Verdict::Violate {
                    prop_assert_eq!(by.map(|it| it.number), now_by.map(|it| it.number));
                }
            }
        }
    }
}

#[test]
fn a_tenant_adds_denials_in_its_own_namespace_alone() {
    let rules = json!([{"filter": "/s/", "behavior": "block_access", "applications": ["/a"]}]);
    let everybody = json!([{"key": "namespace", "op": "=", "value": "any"}]);
    let group =
        tenant("a", "shop", json!({"mode": "protect", "criteria": everybody, "rules": rules}));
    let policy = of_groups("discover", &[group]);
    let found = ["shop", "bank", ""].map(|namespace| {
        let subject = Subject { namespace: namespace.to_owned(), ..web() };
        decide(&policy.plan(&subject, &Learned::default()), "/s/key", "/b", Access::Read).0
    });
    assert_eq!(found, [Verdict::Deny, Verdict::Allow, Verdict::Allow]);
}

fn group(namespace: Option<&str>, name: &str, numbers: &[u32]) -> Arc<Group> {
    let rule = |number| json!({"filter": format!("/{number}"), "behavior": "block_access", "number": number});
    let spec = json!({"selector": {}, "rules": Vec::from_iter(numbers.iter().map(rule))});
    let id = ResourceId { namespace: namespace.map(str::to_owned), name: name.to_owned() };
    check_spec(&id, &spec.to_string(), Origin::Kubernetes).unwrap().group
}

/// Each resource is its namespace, the numbers that were in force, and those that it asks for. Gives
/// the numbers that are in force then. The files have rule 1, and a namespace may have three rules.
fn admitted(resources: &[(Option<&str>, &[u32], &[u32])]) -> Vec<Vec<u32>> {
    let groups = resources.iter().enumerate().map(|(at, (namespace, before, now))| {
        [before, now].map(|it| (!it.is_empty()).then(|| group(*namespace, &format!("p{at}"), it)))
    });
    let groups: Vec<_> = groups.collect();
    let candidates = resources.iter().zip(&groups).map(|((namespace, ..), [before, now])| {
        Candidate { namespace: *namespace, latest: now.as_ref(), incumbent: before.as_ref() }
    });
    let files = policy_of(&["{filter: /f, behavior: block_access, number: 1}"]);
    let admissions = admit(&files, 3, &candidates.collect::<Vec<_>>());
    let numbers = |group: &Arc<Group>| Vec::from_iter(group.rules.iter().map(|it| it.number.get()));
    admissions.iter().map(|it| it.in_force.as_ref().map(numbers).unwrap_or_default()).collect()
}

#[test]
fn what_is_in_force_keeps_its_place() {
    let shop = Some("shop");
    let bank = Some("bank");
    let none: &[u32] = &[];
    for (why, resources, expected) in [
        ("the files' number", &[(None, none, &[1][..]), (shop, &[5], &[1])][..], &[none, &[5]][..]),
        ("the cluster's number", &[(None, none, &[2]), (shop, &[2], &[2])], &[&[2], none]),
        ("tenants share", &[(bank, none, &[2]), (shop, &[2], &[2])], &[&[2], &[2]]),
        ("an older one's change", &[(shop, &[2], &[3]), (shop, &[3], &[3])], &[&[2], &[3]]),
        ("a swap", &[(shop, &[2], &[3]), (shop, &[3], &[2])], &[&[3], &[2]]),
        ("an invalid change", &[(shop, &[2], none), (shop, none, &[3])], &[&[2], &[3]]),
        ("the limit", &[(shop, &[2], &[2, 3, 4]), (shop, &[5], &[5])], &[&[2], &[5]]),
        (
            "another's limit",
            &[(bank, none, &[2, 3, 4, 5]), (shop, none, &[2, 3, 4])],
            &[none, &[2, 3, 4]],
        ),
        ("no limit for the cluster", &[(None, none, &[2, 3, 4, 5])], &[&[2, 3, 4, 5]]),
        (
            "room that a later one makes",
            &[(shop, &[2], &[2, 3]), (shop, &[4, 5], &[4]), (shop, none, &[6, 7])],
            &[&[2, 3], &[4], none],
        ),
    ] {
        assert_eq!(admitted(resources), expected, "{why}");
    }
}

#[test]
fn a_resource_that_clashes_with_new_files_is_left_out_and_refuses_no_reload() {
    let files = policy_of(&["{filter: /f, behavior: block_access, number: 1}"]);
    let resources =
        [group(None, "a", &[1]), group(Some("shop"), "b", &[2]), group(Some("bank"), "c", &[2])];
    let merged = files.with_resources(&resources);
    let names: Vec<_> = merged.groups.iter().map(|group| group.name.as_str()).collect();
    assert_eq!(names, ["containers", "k8s:bank:c", "k8s:shop:b"]);
    assert!(merged.rule("2".parse().unwrap()).unwrap_err().contains("names both"));
    let exported = serde_json::to_string(&merged).unwrap();
    assert_eq!(serde_json::to_string(&policy(&exported)).unwrap(), exported);
}
