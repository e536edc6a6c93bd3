//! What each rule reaches, and what it has decided.

use crate::node::*;

fn figures(sensor: &Sensor, number: u32) -> Value {
    let rule = sensor.get(&format!("/v1/rule/{number}"))["rule"].take();
    ["workloads", "files", "allowed", "denied", "violations"]
        .iter()
        .map(|key| rule[key].clone())
        .collect()
}

#[test]
fn a_typo_shows_as_a_zero_and_opens_are_counted_by_rule() {
    let text = "
version: 1
default_mode: protect
groups:
  - name: containers
    rules:
      - {filter: /secrets/, recursive: true, behavior: block_access, applications: [/bin/cat], number: 17}
      - {filter: /secerts/, behavior: block_access, number: 18}
      - {filter: /proc/kcore, behavior: block_access, number: 19}
  - name: nobody
    criteria: [{key: image, op: '=', value: ap}]
    rules: [{filter: /data/, behavior: monitor_change, number: 20}]
";
    let image = Image::debian().file("/secrets/deep/other", "");
    let node = Node::with(&image, |launch| launch.policy(text));
    let [app, other] = [(); 2].map(|()| node.container());
    app.sh("cat /secrets/key; cat /secrets/key; cat /secrets/deep/other").ok();
    other.exec("head /secrets/key").denied();
    node.sensor.flush();
    assert_eq!(figures(&node.sensor, 17), json!([2, 4, 3, 1, 0]));
    assert_eq!(figures(&node.sensor, 18), json!([2, 0, 0, 0, 0]));
    assert_eq!(figures(&node.sensor, 20), json!([0, 0, 0, 0, 0]));

    let table = node.sensor.cli(&["rules"]).ok();
    let rows: Vec<_> =
        table.lines().map(|line| Vec::from_iter(line.split_whitespace()).join(" ")).collect();
    assert_eq!(rows[0], "NUMBER GROUP FILTER BEHAVIOR WORKLOADS FILES ALLOWED DENIED VIOLATIONS");
    assert_eq!(rows[1], "17 containers /secrets/ (recursive) block_access 2 4 3 1 0");
    assert!(
        rows.iter().any(|row| row.ends_with("(predefined) /etc/passwd monitor_change 2 2 0 0 0")),
        "{table}"
    );
    assert!(
        rows.last().unwrap().starts_with("rule 19: the filter `/proc/kcore` can never be guarded")
    );

    other.docker("rm --force");
    eventually("it has gone", || names(&node.sensor).as_array().unwrap().len() == 1);
    app.exec("rm /secrets/deep/other").ok();
    node.sensor.reload(&text.replace("protect", "monitor"));
    app.sh("head /secrets/key").ok();
    node.sensor.flush();
    assert_eq!(figures(&node.sensor, 17), json!([1, 1, 4, 1, 1]));
}
