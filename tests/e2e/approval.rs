//! What one container learns opens no other that is in Protect, until a person says so.

use testbed::EtcdCluster;

use crate::node::*;

const RULE: &str = "{filter: /secrets/, behavior: block_access, number: 17}";
const HEAD: &str = "head /secrets/key";

fn entries(sensor: &Sensor) -> Value {
    sensor.cli(&["learned", "--json"]).ok().parse::<Value>().unwrap()["learned"].take()
}

#[test]
fn an_exec_in_discover_opens_nothing_in_protect_until_it_is_approved_or_promoted() {
    let prod_group =
        "{name: prod, mode: protect, criteria: [{key: container, op: prefix, value: prod}]}";
    let text = format!("{}  - {prod_group}\n", policy("discover", &[RULE]));
    let mut node = Node::with(&Image::debian(), |launch| launch.policy(&text));
    let named =
        |node: &Node, name: &str| node.docker.container("app", &[&format!("--name={name}")]);
    let dev = named(&node, "dev");
    dev.exec("cat /secrets/key").ok();
    node.sensor.flush();
    let prod = named(&node, "prod");
    prod.exec("cat /secrets/key").ok();

    dev.exec(HEAD).ok();
    let waiting = node.sensor.cli(&["learned", "--waiting"]).ok();
    let row = Vec::from_iter(waiting.lines().nth(1).unwrap().split_whitespace());
    assert!(
        row.contains(&"/usr/bin/head") && row.contains(&"exec") && row.ends_with(&["dev"]),
        "{waiting}"
    );
    assert_eq!(waiting.lines().count(), 2, "{waiting}");
    prod.exec(HEAD).denied();
    let why = node.sensor.cli(&["explain", "prod", "/secrets/key", "/usr/bin/head"]).stdout;
    assert!(why.contains("waits for `fanward learned approve`"), "{why}");
    assert!(!node.sensor.cli(&["policy", "export"]).ok().contains("head"));
    node.restart_sensor();
    prod.docker("restart");
    prod.exec(HEAD).denied();
    named(&node, "prod2").exec(HEAD).denied();

    let unknown = node.sensor.cli(&["learned", "approve", row[0], "0123"]);
    assert!(unknown.code == Some(1) && unknown.stderr.contains("0123"), "{unknown:?}");
    prod.exec(HEAD).denied();
    node.sensor.cli(&["learned", "approve", row[0]]).ok();
    prod.exec(HEAD).ok();
    node.sensor.cli(&["learned", "forget", row[0]]).ok();
    prod.exec(HEAD).denied();
    prod.exec("cat /secrets/key").ok();

    dev.exec(HEAD).ok();
    let hint = node.sensor.cli(&["mode", "dev", "protect"]).stderr;
    assert!(hint.contains("`fanward mode nv.app protect`"), "{hint}");
    let shown = node.sensor.cli(&["mode", "app", "protect"]).stderr;
    assert!(
        shown.contains("any exec session") && shown.contains(&format!("{}: /usr/bin/head", row[0])),
        "{shown}"
    );
    prod.exec(HEAD).ok();
    assert_eq!(column(&entries(&node.sensor), "state"), json!(["learned", "approved"]));
}

#[test]
fn nor_does_it_on_another_node_or_on_one_that_joins_later() {
    let scratch = Scratch::new();
    let etcd = EtcdCluster::start(&scratch, 1, None);
    let member = |name: &str, mode: &str| {
        let flags = ["--node-name", name, "--etcd", &etcd.urls[0]];
        Node::with(&Image::debian(), |launch| launch.flags(&flags).policy(&policy(mode, &[RULE])))
    };
    let [a, b] = [member("a", "discover"), member("b", "protect")];
    let [dev, prod] = [&a, &b].map(Node::container);
    dev.exec(HEAD).ok();
    eventually("the teacher's node hears that it waits", || {
        entries(&a.sensor)[0]["state"] == "waiting"
    });
    prod.exec(HEAD).denied();
    let c = member("c", "protect");
    let late = c.container();
    late.exec(HEAD).denied();

    let entry = entries(&c.sensor)[0].take();
    assert_eq!([&entry["host_name"], &entry["workload_id"]], ["a", &dev.id]);
    let id = entry["id"].as_str().unwrap();
    c.sensor.cli(&["learned", "approve", id]).ok();
    late.exec(HEAD).ok();
    eventually("it counts everywhere", || prod.exec(HEAD).code == Some(0));
    a.sensor.cli(&["learned", "forget", id]).ok();
    eventually("it is gone everywhere", || prod.exec(HEAD).code != Some(0));
}
