//! Several nodes' copies of one cluster, without an API server.

use std::collections::HashMap;

use proptest::prelude::*;
use sensor_policy::{Caller, LearnedEntry, Origin, Policy, Source, Topic, parse};
use serde_json::{Value, json};
use strum::VariantArray as _;

use super::{
    definitions::ProfileSpec,
    mirror::{Feed, Mirror, Part},
    object::Object,
    policies::Policies,
    profiles::{self, Profiles},
    watch::News,
};
use crate::sources::control::{Freshness, FromCluster};

fn object(value: &Value) -> Object {
    serde_json::from_str(&value.to_string()).unwrap()
}

/// A FilePolicy with this many rules. One with none is invalid.
fn file_policy(name: &str, generation: i64, rules: usize) -> Value {
    let rule = |at| json!({"filter": format!("/{at}"), "behavior": "block_access"});
    let mode = if rules == 0 { "protcet" } else { "protect" };
    json!({
        "metadata": {"name": name, "namespace": "shop", "uid": name, "generation": generation},
        "spec": {"selector": {}, "mode": mode, "rules": Vec::from_iter((0..rules).map(rule))},
    })
}

/// Takes the objects in, with a limit of three rules. Gives how many each policy has in force.
fn hear(node: &mut Policies, objects: &[&Value]) -> Vec<usize> {
    objects.iter().for_each(|value| node.put(object(value)));
    node.admit(&Policy::default(), 3).iter().map(|group| group.rules.len()).collect()
}

fn with_status(value: &Value, leader: &Policies) -> Value {
    let (_, resource) =
        leader.all().iter().find(|(id, _)| value["metadata"]["name"] == id.name).unwrap();
    let mut value = value.clone();
    value["status"] = serde_json::from_str(&sensor_text::text::json_line(
        &resource.status(jiff::Timestamp::UNIX_EPOCH),
    ))
    .unwrap();
    value
}

#[test]
fn the_last_valid_version_applies_even_on_a_node_that_never_saw_it() {
    let mut leader = Policies::default();
    let invalid = file_policy("a", 2, 0);
    assert_eq!(hear(&mut leader, &[&file_policy("a", 1, 2)]), [2]);
    assert_eq!(hear(&mut leader, &[&invalid]), [2]);
    let shown = with_status(&invalid, &leader);
    assert_eq!(
        shown["status"]["conditions"][0]["message"],
        "Refused: spec.mode: unknown mode `protcet`; did you mean `protect`? Generation 1 stays in force."
    );
    let mut new_node = Policies::default();
    assert_eq!(hear(&mut new_node, &[&shown]), [2]);
    assert!(new_node.all().values().all(|it| !it.shows_another_status()), "it would write again");

    let mut successor = file_policy("a", 1, 0);
    successor["metadata"]["uid"] = json!("another");
    assert!(hear(&mut new_node, &[&successor]).is_empty(), "a new resource inherits nothing");
}

#[test]
fn a_policy_that_0_1_0_has_accepted_stays_in_force_though_it_is_refused_today() {
    let mut old = file_policy("a", 1, 1);
    old["spec"]["rules"][0]["filter"] = json!("/app/[id].js");
    let accepted = json!({"type": "Accepted", "status": "True", "reason": "Valid", "message": "", "observedGeneration": 1, "lastTransitionTime": ""});
    let in_force = json!({"generation": 1, "rules": 1, "spec": old["spec"]});
    old["status"] = json!({"observedGeneration": 1, "conditions": [accepted], "inForce": in_force});
    let mut node = Policies::default();
    assert_eq!(hear(&mut node, &[&old]), [1]);
    let mut restarted = Policies::from_json(&node.to_json().unwrap()).unwrap();
    let refused = with_status(&old, &node);
    assert_eq!(refused["status"]["conditions"][0]["reason"], "Invalid");
    assert_eq!([hear(&mut restarted, &[]), hear(&mut restarted, &[&refused])], [[1]; 2]);
    assert!(restarted.all().values().all(|it| !it.shows_another_status()));
}

#[test]
fn nodes_that_hear_rival_changes_in_different_orders_follow_the_status() {
    let first = [file_policy("a", 1, 1), file_policy("b", 1, 1)];
    let a = file_policy("a", 2, 2);
    let b = file_policy("b", 2, 2);
    let [mut leader, mut other] = [(); 2].map(|()| Policies::default());
    for (node, order, expected) in [(&mut leader, [&b, &a], [1, 2]), (&mut other, [&a, &b], [2, 1])]
    {
        hear(node, &[&first[0], &first[1]]);
        hear(node, &[order[0]]);
        assert_eq!(hear(node, &[order[1]]), expected);
    }
    hear(&mut other, &[&with_status(&a, &leader)]);
    assert_eq!(hear(&mut other, &[&with_status(&b, &leader)]), [1, 2]);
    assert!(other.all().values().all(|it| !it.shows_another_status()));
}

#[test]
fn a_node_says_so_if_its_own_limit_keeps_it_from_following_a_status() {
    let mut leader = Policies::default();
    let large = file_policy("a", 1, 4);
    leader.put(object(&large));
    leader.admit(&Policy::default(), 4);
    let mut node = Policies::default();
    assert!(hear(&mut node, &[&with_status(&large, &leader)]).is_empty());
    assert!(node.all().values().all(|it| it.falls_short_of_its_status()));
}

#[test]
fn a_rule_that_moves_from_a_file_to_a_resource_is_in_force_with_the_reload() {
    let rules = json!([{"filter": "/s/", "behavior": "block_access", "number": 17}]);
    let bytes =
        json!({"version": 1, "groups": [{"name": "containers", "rules": rules}]}).to_string();
    let source = Source { name: String::new(), bytes: bytes.into() };
    let files = parse(&[source], Origin::File).unwrap().policy;
    let mut resource = file_policy("a", 1, 1);
    resource["spec"]["rules"] = rules;
    let mut node = Policies::default();
    node.put(object(&resource));
    let groups = node.admit(&files, 3);
    let owners = [files, Policy::default()].map(|files| {
        Vec::from_iter(files.with_resources(&groups).groups.iter().map(|it| it.name.clone()))
    });
    assert_eq!(owners, [["containers"], ["k8s:shop:a"]]);

    let mut mirror = Mirror::default();
    mirror.policies = node;
    mirror.known.extend(Feed::VARIANTS);
    mirror.changed.insert(Part::Policies);
    let mut rules = FromCluster { groups, ..FromCluster::default() };
    assert_eq!(mirror.update(&mut rules, &Policy::default(), 3), [Part::Policies], "it is saved");
}

#[test]
fn no_saved_policy_keeps_the_others_from_being_restored() {
    let mut wide = file_policy("a", 1, 1);
    wide["spec"]["comment"] = json!("\u{202a}".repeat(15_000));
    let mut node = Policies::default();
    assert_eq!(hear(&mut node, &[&wide, &file_policy("b", 1, 2)]), [1, 2]);
    let restored = |json: &str| hear(&mut Policies::from_json(json).unwrap(), &[]);
    assert_eq!(restored(&node.to_json().unwrap()), [1, 2]);
    assert_eq!(restored(&node.to_json().unwrap().replacen("protect", "no mode", 1)), [2]);
}

#[test]
fn a_namespace_cannot_learn_without_end() {
    let mut profiles = Profiles::default();
    let filter = format!("/{}", "x".repeat(4000));
    let mut learn = |service: String| profiles.learn(&entry(&service, &filter, "/a"));
    let learned = (0..1000).filter(|at| learn(format!("nv.s{at}.shop"))).count();
    assert!((200..300).contains(&learned), "{learned}");
    assert!(learn("nv.web.bank".to_owned()));
}

#[test]
fn no_policy_is_enforced_before_what_was_learned_is_known() {
    let mut mirror = Mirror::default();
    let mut list = |feed| {
        mirror.take(feed, News::Listed(&HashMap::new()));
        mirror.take(feed, News::Current);
        mirror.freshness()
    };
    use Feed::*;
    use Freshness::*;
    let found = [Policies, ClusterPolicies, Namespaces, Profiles, Pods].map(&mut list);
    assert_eq!(found, [NoPolicyYet, NoPolicyYet, NoPolicyYet, Stale, Current]);
}

fn entry(service: &str, filter: &str, application: &str) -> LearnedEntry {
    let topic = Topic {
        service_group: service.to_owned(),
        rule_group: "g".to_owned(),
        filter: filter.to_owned(),
        recursive: false,
    };
    LearnedEntry { topic, caller: Caller::from_stored(application).unwrap(), teaching: None }
}

fn profile(namespace: &str, spec: &Value) -> Object {
    object(
        &json!({"metadata": {"name": "web", "namespace": namespace, "uid": namespace}, "spec": spec}),
    )
}

#[test]
fn a_profile_counts_only_for_its_namespace_and_ends_the_wait_of_what_it_has() {
    let spec = json!({"service": "nv.web.shop", "rules": [{"group": "g", "filter": "/s/", "applications": ["/a", "not/valid"]}]});
    let [a, b] = ["/a", "/b"].map(|application| entry("nv.web.shop", "/s/*", application));
    let mut profiles = Profiles::default();
    profiles.put(profile("bank", &spec));
    assert!(!profiles.learned().contains(&a));
    assert!(profiles.learn(&a) && profiles.learn(&b) && !profiles.learn(&b));
    profiles.put(profile("shop", &spec));
    assert_eq!(profiles.waiting()["nv.web.shop"].rules[0].applications, ["/b"]);
    assert!(profiles.learned().contains(&a) && profiles.learned().contains(&b));
}

proptest! {
    #![proptest_config(testbed::seeded())]

    #[test]
    fn merging_loses_nothing_and_grows_only_by_what_is_new(
        nodes in prop::collection::vec(prop::collection::vec(("/[ab]", "/[a-d]"), 1..5), 1..5),
    ) {
        let mut shared = ProfileSpec { service: "nv.web.shop".to_owned(), rules: Vec::new() };
        let mut known = std::collections::BTreeSet::new();
        for entries in nodes {
            let mut node = Profiles::default();
            let before = known.len();
            for (filter, application) in entries {
                node.learn(&entry("nv.web.shop", &filter, &application));
                known.insert((filter, application));
            }
            let unmerged = shared.clone();
            prop_assert_eq!(profiles::merge(&mut shared, &node.waiting()["nv.web.shop"]), []);
            prop_assert_eq!(shared != unmerged, known.len() > before);
        }
        let pairs = shared.rules.iter().flat_map(|rule| rule.applications.iter().map(|it| (rule.filter.clone(), it.clone())));
        let mut pairs: Vec<_> = pairs.collect();
        pairs.sort();
        prop_assert_eq!(pairs, Vec::from_iter(known));
    }
}

/// Nodes have these documents on their disks, so every later release has to read them.
#[test]
fn the_first_format_of_the_saved_copy_is_read_and_written() {
    let policies = r#"[{"namespace":"shop","name":"a","uid":"u","created":"2026-12-21T00:00:00Z","generation":3,"spec":{"mode":"protect","selector":{}}}]"#;
    let profiles = r#"{"shared":{"u":{"service":"nv.web.shop","rules":[{"group":"g","filter":"/s/*","recursive":false,"applications":["/a"]}]}},"waiting":{}}"#;
    let labels = r#"{"namespaces":{"shop":{"team":"a"}},"pods":{"u":{}}}"#;
    let known = r#"["clusterfilepolicies","filepolicies","learnedprofiles","namespaces","pods"]"#;
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("kubernetes.db");
    let (database, _) = sensor_store::Database::open(&path).unwrap();
    for (name, json) in
        [("policies", policies), ("profiles", profiles), ("labels", labels), ("known", known)]
    {
        database.put_document("kubernetes", name, json).unwrap();
    }
    let (_, mut mirror) = super::saving::Copy::open(&path).unwrap();
    assert_eq!(mirror.freshness(), Freshness::Stale);
    assert_eq!(mirror.policies.admit(&Policy::default(), 1)[0].name, "k8s:shop:a");
    assert_eq!(mirror.policies.to_json().unwrap().trim(), policies);
    assert_eq!(serde_json::to_string(&mirror.profiles).unwrap(), profiles);
    assert_eq!(serde_json::to_string(&mirror.labels).unwrap(), labels);
}
