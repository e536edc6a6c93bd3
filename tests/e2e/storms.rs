//! Many events at once.

use std::thread;

use crate::node::*;

#[test]
fn the_first_denial_leaves_alone_and_repeats_fold_with_true_counts() {
    let node = Node::new("protect", &[ONLY_CAT]);
    assert_eq!(node.container().exec("probe try-open /secrets/key 20000").ok(), "0");
    node.sensor.flush();
    let incidents = node.sensor.incidents(&json!({}));
    assert_eq!((&incidents[0]["count"], node.sensor.count(&json!({}))), (&json!(1), 20_000));
    assert!(
        incidents.len() < 200 && incidents[1]["aggregation_from"].is_i64(),
        "{} incidents",
        incidents.len()
    );
}

#[test]
fn eight_hundred_thousand_new_files_fit_in_memory_and_crowd_nobody_out_under_load() {
    let node = Node::new("protect", &[ONLY_CAT, WATCH_DATA]);
    let noisy = node.docker.container("app", &[&node.volume("storm", "/data")]);
    let bystander = node.container();
    thread::scope(|scope| {
        scope.spawn(|| noisy.exec("probe create-files /data 800000").ok());
        node.sensor.incident(&json!({"workload_id": noisy.id}));
        bystander.sh("rm /data/config; head /secrets/key").denied();
    });
    let created = json!({"workload_id": noisy.id, "operation": "create"});
    testbed::eventually_moving("every file is counted", || node.sensor.count(&created), 800_000);
    assert_eq!(node.sensor.metric("fanward_events_lost_total"), 0);

    eventually("the limit is noted", || {
        node.sensor.degraded("coverage").contains("more than 50000 files")
    });
    node.sensor.reload(&policy("protect", &[&ONLY_CAT.replace("/secrets/", "/data/")]));
    ["0", "400000", "799999"]
        .iter()
        .for_each(|file| noisy.exec(&format!("head /data/{file}")).denied());

    node.sensor.flush();
    let stored = node.sensor.get(&format!("/v1/log/incident?f_workload_id={}", bystander.id));
    assert_eq!(column(&stored["incidents"], "workload_id"), json!([bystander.id, bystander.id]));
    let peak = peak_memory(&node.sensor);
    assert!(peak < 150_000_000, "the peak was {peak}");
}
