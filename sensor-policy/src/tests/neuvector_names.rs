//! Imported groups select by NeuVector's names for containers and services, and ours do not.

use serde_json::{Value, json};

use super::*;

const LABEL: &str = "io.neuvector.service.name";

fn named(mut subject: Subject, pod: Option<&str>) -> Subject {
    subject.service = service_name(&subject, pod);
    subject.in_neuvector = crate::neuvector_names(&subject, pod, 2);
    subject
}

fn labels(pairs: &[(&str, &str)]) -> Labels {
    pairs.iter().map(|(key, value)| (key.to_string(), value.to_string())).collect()
}

fn container(image: &str, pairs: &[(&str, &str)]) -> Subject {
    let image = image.to_owned();
    named(Subject { image, labels: labels(pairs), namespace: String::new(), ..web() }, None)
}

fn in_pod(name: &str, pod: &str, pairs: &[(&str, &str)]) -> Subject {
    let subject =
        Subject { name: name.into(), pod_uid: "u1".into(), labels: labels(pairs), ..web() };
    named(subject, Some(pod))
}

fn resource(group: &Value) -> String {
    let file = [json!({"filter": "/k", "behavior": "block_access"})];
    json!({"kind": "NvClusterSecurityRule", "spec": {"target": {"selector": group}, "file": file}})
        .to_string()
}

fn own(group: &Value) -> Value {
    let mut group = group.clone();
    group["rules"] = json!([{"filter": "/k", "behavior": "block_access"}]);
    json!({"version": 1, "groups": [group]})
}

/// Whether the group binds the subject if it is imported, and if it is written in our format.
/// Converting an imported group, to our format or to our resources, must not change that.
fn binds(group: &Value, subject: &Subject) -> [bool; 2] {
    let binds = |policy: &Policy| {
        let plan = policy.plan(subject, &Learned::default());
        assert_eq!(plan.own_group, subject.service_group());
        plan.rulings().iter().any(|ruling| !ruling.rule().is_predefined())
    };
    let imported = policy(&resource(group));
    for converted in [json!(imported), json!(Manifest::of(&imported.groups[0]))] {
        assert_eq!(binds(&policy(&converted.to_string())), binds(&imported), "{converted}");
    }
    [binds(&imported), binds(&policy(&own(group).to_string()))]
}

fn with_criterion(key: &str, op: &str, value: &str) -> Value {
    json!({"name": "g", "criteria": [{"key": key, "op": op, "value": value}]})
}

#[test]
fn an_imported_service_group_has_the_containers_that_it_had_in_neuvector() {
    for (subject, ours, theirs) in [
        (container("docker.io/library/nginx:1.27", &[]), "nginx", "library:nginx"),
        (container("localhost/app:latest", &[]), "app", "localhost:app"),
        (container("registry:5000/app@sha256:00", &[]), "app", "app@sha256"),
        (container("x", &[(LABEL, "MyApp")]), "myapp", "MyApp"),
        (container("x", &[(LABEL, "café")]), "café", "caf"),
        (in_pod("a", "web-0", &[(LABEL, "My_App.v2")]), "my_app.v2.shop", "my-app.v2.shop"),
        (in_pod("a", "debug-7-node-a-x-y", &[]), "debug-7-node-a-x.shop", "debug.shop"),
    ] {
        let group = |service| json!({"name": format!("nv.{service}")});
        assert_eq!(subject.service, ours);
        assert_eq!(binds(&group(theirs), &subject), [true, false], "{theirs}");
        assert_eq!(binds(&group(ours), &subject), [true, true], "{ours}");
        assert_eq!(binds(&group("other"), &subject), [false, false], "{ours}");
    }
    assert_eq!(binds(&json!({"name": "nv.library:nginx"}), &container("nginx", &[])), [false; 2]);
}

#[test]
fn imported_criteria_match_either_name_and_negative_ones_neither() {
    let pod = in_pod("nginx", "web-7c5ddbdf54-x2x9p", &[]);
    let under_docker = in_pod("k8s_nginx_web-0_shop_u1_0", "web-0", &[]);
    let hub = container("docker.io/library/nginx", &[]);
    for (subject, key, op, value, expected) in [
        (&pod, "container", "=", "k8s_nginx_web-7c5ddbdf54-x2x9p_shop_u1_2", [true, false]),
        (&pod, "container", "prefix", "k8s_nginx_", [true, false]),
        (&pod, "container", "prefix", "k8s_redis_", [false, false]),
        (&pod, "container", "contains", "_shop_", [true, false]),
        (&pod, "container", "=", "nginx", [true, true]),
        (&pod, "container", "!=", "k8s_nginx_*", [false, true]),
        (&pod, "container", "!regex", "^k8s_redis_", [true, true]),
        (&pod, "container", "!=", "nginx", [false, false]),
        (&pod, "service", "=", "web.shop", [true, true]),
        (&under_docker, "container", "prefix", "k8s_nginx_", [true, true]),
        (&under_docker, "container", "prefix", "k8s_k8s_", [false, false]),
        (&hub, "container", "prefix", "k8s_", [false, false]),
        (&hub, "service", "=", "library/nginx", [true, false]),
        (&hub, "service", "!=", "library/*", [false, true]),
    ] {
        assert_eq!(binds(&with_criterion(key, op, value), subject), expected, "{key} {op} {value}");
    }
}

#[test]
fn a_criterion_for_a_name_that_no_container_has_gets_a_warning() {
    let warnings = |text: String| Problems(try_parse(text).unwrap().warnings).to_string();
    let group = |op, value| with_criterion("container", op, value);
    assert!(warnings(resource(&group("prefix", "k8s_POD_web"))).contains("selects nothing"));
    assert_eq!(warnings(resource(&group("!=", "k8s_POD_*"))), "");
    assert_eq!(warnings(resource(&group("prefix", "k8s_web"))), "");
    let mut written = own(&group("prefix", "k8s_web"));
    assert!(warnings(written.to_string()).contains("unless the group has `neuvector_names: true`"));
    written["groups"][0]["neuvector_names"] = json!(true);
    assert_eq!(warnings(written.to_string()), "");
}
