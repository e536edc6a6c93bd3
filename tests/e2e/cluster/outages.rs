//! A node that cannot follow the API server keeps its policy, says so, and catches up.

use std::time::Duration;

use testbed::Link;

use super::*;

#[track_caller]
fn wait_until_stale(sensor: &Sensor, reason: &str) {
    eventually(&format!("it is stale, as {reason}"), || {
        sensor.degraded("kubernetes").contains(reason)
            && sensor.get("/v1/status")["policy"]["stale"] == true
    });
    assert_eq!(sensor.metric("fanward_policy_stale"), 1);
}

#[track_caller]
fn wait_until_current(sensor: &Sensor) {
    eventually("it has caught up", || {
        sensor.get("/v1/status")["policy"]["stale"] == false
            && sensor.degraded("kubernetes").is_empty()
    });
}

/// Lets only this program open the secret.
fn allow_only(cluster: &Cluster, program: &str) {
    let rules = [block("/secrets/", &[&format!("/bin/{program}")])];
    write(cluster, "shop/web", json!({"selector": {}, "mode": "protect", "rules": rules}));
}

#[track_caller]
fn wait_until_allowed(app: &App<'_>, program: &str) {
    eventually(&format!("{program} is allowed"), || {
        !app.is_denied(&format!("{program} /secrets/key"))
    });
}

#[test]
fn a_node_keeps_its_policy_and_what_it_has_learned_without_the_api_server_and_across_a_restart() {
    let mut cluster = cluster();
    let node = ClusterNode::new(&cluster, FANWARD, "a");
    allow_only(&cluster, "cat");
    let criteria = json!([{"key": "ns:team", "op": "=", "value": "a"}]);
    write(&cluster, "team-a", json!({"criteria": criteria, "rules": [block("/data/", &[])]}));
    write(&cluster, "bank/web", json!({"selector": {}, "rules": [block("/secrets/", &[])]}));
    cluster.back_up();

    node.access.set_link(Link::Refused);
    let mut sensor = node.launch().spawn(Daemon::start);
    wait_until_stale(&sensor, "cannot reach the API server");
    assert!(!sensor.is_ready(), "it has never had a policy");
    node.access.set_link(Link::Open);
    wait_until_current(&sensor);
    assert!(sensor.is_ready());

    node.access.set_link(Link::Refused);
    let learner = App::start(node.pod(&cluster, "bank", "web-0", &[]));
    learner.exec("tac /secrets/key").ok();
    wait_until_stale(&sensor, "what was learned holds only on this node");
    sensor.daemon.signal(rustix::process::Signal::KILL);
    sensor.daemon.wait();

    // No request is answered, so whatever waited for one would hang.
    node.access.set_link(Link::Silent);
    let sensor = node.launch().start();
    assert_eq!(sensor.get("/v1/status")["policy"]["stale"], true);
    let pod = node.pod(&cluster, "shop", "web-0", &[]);
    let web = App { id: pod.container("app", "head /secrets/key; sleep 600"), pod };
    eventually("its first program is denied", || web.pod.log("app").contains("not permitted"));
    web.exec("cat /secrets/key").ok();
    web.exec("cat /data/config").denied();
    node.access.set_link(Link::Open);
    node.access.cut_connections();
    wait_until_current(&sensor);
    let profile = cluster.get(&format!("{API}/namespaces/bank/learnedprofiles/web"));
    assert_eq!(profile["spec"]["rules"][0]["entries"][0]["caller"]["application"], "/bin/tac");
    eventually("its Event is written", || {
        cluster.kubectl(&["-n", "shop", "get", "events"]).contains("was denied")
    });

    // What is changed and deleted meanwhile is in no watch any more.
    node.access.set_link(Link::Refused);
    allow_only(&cluster, "head");
    cluster.delete(&path_of("team-a"));
    cluster.restart_server();
    node.access.set_link(Link::Open);
    wait_until_allowed(&web, "head");
    web.wait_for_group(&sensor, "k8s:team-a", false);
    wait_until_current(&sensor);
    assert_has(&sensor.daemon.log(), "the API server answers 410");
    assert_has(&condition(&cluster, "shop/web"), "True Valid");

    cluster.restore();
    wait_until_allowed(&web, "cat");
    web.wait_for_group(&sensor, "k8s:team-a", true);
    assert_has(&sensor.daemon.log(), "the API server answers 504");
}

#[test]
fn a_node_outlasts_a_rotated_token_throttling_lost_rights_and_a_silent_link() {
    let cluster = cluster();
    let node = ClusterNode::new(&cluster, FANWARD, "a");
    let sensor = node.launch().start();
    let web = App::start(node.pod(&cluster, "shop", "web-0", &[]));
    allow_only(&cluster, "wc");
    web.wait_for_group(&sensor, "k8s:shop:web", true);

    cluster.rotate_token(&node.access);
    allow_only(&cluster, "cat");
    wait_until_allowed(&web, "cat");
    assert_has(&condition(&cluster, "shop/web"), "True Valid");
    wait_until_current(&sensor);

    node.access.set_link(Link::Throttled);
    allow_only(&cluster, "head");
    wait_until_stale(&sensor, "the API server answers 429");
    web.exec("head /secrets/key").denied();
    for collection in WATCHED {
        let times = eventually_some(&format!("a second try for {collection}"), || {
            Some(node.access.throttled_requests(collection)).filter(|times| times.len() > 1)
        });
        // The server asks for a pause of one second.
        assert!(times[1] - times[0] >= Duration::from_secs(1), "{collection}: {times:?}");
    }
    node.access.set_link(Link::Open);
    wait_until_allowed(&web, "head");
    wait_until_current(&sensor);

    let binding = "/apis/rbac.authorization.k8s.io/v1/clusterrolebindings/fanward";
    let subjects = cluster.get(binding)["subjects"].take();
    cluster.merge_patch(binding, &json!({"subjects": []}));
    eventually("the rights are gone", || {
        node.access.try_kubectl(&["get", "--raw=/api/v1/namespaces"]).code != Some(0)
    });
    node.access.cut_connections();
    wait_until_stale(&sensor, "answers 403: filepolicies.fanward.io is forbidden");
    allow_only(&cluster, "tac");
    web.exec("tac /secrets/key").denied();
    cluster.merge_patch(binding, &json!({"subjects": subjects}));
    wait_until_allowed(&web, "tac");
    wait_until_current(&sensor);

    node.access.set_link(Link::Silent);
    allow_only(&cluster, "wc");
    wait_until_stale(&sensor, "the API server does not answer");
    node.access.set_link(Link::Open);
    wait_until_allowed(&web, "wc");
    wait_until_current(&sensor);
    assert!(sensor.is_ready());
}
