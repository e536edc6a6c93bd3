//! Several nodes: what one learns holds on all, and one of them writes statuses.

use rustix::process::Signal;

use super::*;

const PROFILE: &str = "/apis/fanward.io/v1alpha1/namespaces/shop/learnedprofiles/web";

/// How many writes to this resource the API server has carried out for sensors.
fn writes(cluster: &Cluster, resource: &str) -> usize {
    let requests = cluster.requests().into_iter().filter(|it| it.user.ends_with(":fanward"));
    let writes = requests.filter(|it| ["create", "update", "patch"].contains(&&*it.verb));
    writes.filter(|it| it.resource == resource && it.code < 300).count()
}

fn leader(cluster: &Cluster) -> String {
    let lease = cluster.get("/apis/coordination.k8s.io/v1/namespaces/fanward/leases/fanward");
    lease["spec"]["holderIdentity"].as_str().unwrap_or_default().to_owned()
}

#[test]
fn what_one_node_learns_holds_on_a_new_one_and_one_node_writes_each_status() {
    let cluster = cluster();
    let nodes = ["a", "b", "c"].map(|name| ClusterNode::new(&cluster, FANWARD, name));
    let mut sensors = vec![nodes[0].launch().start(), nodes[1].launch().start()];
    // Both layers cover the file, and one open has to teach both.
    accept(&cluster, "all", json!({"selector": {}, "rules": [block("/secrets/", &[])]}));
    accept(&cluster, "shop/web", json!({"selector": {}, "rules": [block("/secrets/key", &[])]}));
    let apps =
        [0, 1].map(|at| App::start(nodes[at].pod(&cluster, "shop", &format!("web-{at}"), &[])));
    apps.iter().zip(&sensors).for_each(|(app, it)| app.wait_for_group(it, "k8s:shop:web", true));

    apps[0].exec("cat /secrets/key").ok();
    apps[1].exec("head /secrets/key").ok();
    let learned = || {
        let profile = cluster.request("GET", PROFILE, "", "").1;
        let rules = profile["spec"]["rules"].as_array().cloned().unwrap_or_default();
        let programs = |rule: Value| {
            let mut all = column(&column(&rule["entries"], "caller"), "application");
            all.as_array_mut().unwrap().sort_by_key(Value::to_string);
            all
        };
        Vec::from_iter(rules.into_iter().map(programs))
    };
    eventually("both are merged", || learned() == vec![json!(["/bin/cat", "/bin/head"]); 2]);
    assert_has(&cluster.kubectl(&["-n", "shop", "get", "learnedprofiles"]), "nv.web.shop");
    let written = cluster.get(PROFILE)["metadata"]["generation"].as_u64().unwrap() as usize;
    eventually("the log has each write", || writes(&cluster, "learnedprofiles") == written);
    for app in &apps {
        app.exec("cat /secrets/key").ok();
        app.exec("head /secrets/key").ok();
    }

    accept(&cluster, "shop/web", json!({"mode": "protect"}));
    let listed = cluster.kubectl(&["-n", "shop", "get", "filepolicies"]);
    assert_has(&listed, "any exec session of nv.web.shop may use /bin/head for /secrets/key");
    sensors.push(nodes[2].launch().start());
    let pod = nodes[2].pod(&cluster, "shop", "web-2", &[]);
    let moved = App { id: pod.container("app", "sleep 600"), pod };
    moved.exec("cat /secrets/key").ok();
    moved.exec("head /secrets/key").ok();
    moved.exec("tac /secrets/key").denied();
    App::start(nodes[2].pod(&cluster, "shop", "db-0", &[])).exec("cat /secrets/key").denied();

    let forget = json!({"delete_filters": [{"filter": "/secrets/"}]});
    let refused = sensors[0].configure("PATCH", "/v1/file_monitor/nv.web.shop", forget);
    assert_has(&refused.text, "change its LearnedProfile with kubectl");
    let mut spec = cluster.get(PROFILE)["spec"].take();
    let entries = spec["rules"][0]["entries"].as_array_mut().unwrap();
    entries.retain(|entry| entry["caller"]["application"] == "/bin/cat");
    cluster.merge_patch(PROFILE, &json!({"spec": spec}));
    eventually("a person has taken head away", || moved.is_denied("head /secrets/key"));
    assert_eq!(writes(&cluster, "learnedprofiles"), written, "it has not grown");

    eventually("its status warns of one entry less", || writes(&cluster, "filepolicies") == 3);

    // One change is one write, whoever leads, and however the leader before it went.
    for (turn, signal) in [Signal::TERM, Signal::STOP].into_iter().enumerate() {
        let name = leader(&cluster);
        let leading = &mut sensors[nodes.iter().position(|node| node.name == name).unwrap()];
        if signal == Signal::TERM {
            leading.stop();
        } else {
            leading.signal(signal);
        }
        accept(&cluster, "shop/web", json!({"comment": turn.to_string()}));
        assert_ne!(leader(&cluster), name);
        leading.signal(Signal::CONT);
    }
    eventually("the log has each write", || writes(&cluster, "filepolicies") == 5);
    assert_eq!(cluster.get(&path_of("shop/web"))["metadata"]["generation"], 4);
}

#[test]
fn listed_and_learned_callers_reach_a_new_node_whole() {
    let cluster = cluster();
    let nodes = ["a", "b"].map(|name| ClusterNode::new(&cluster, FANWARD, name));
    let first = nodes[0].launch().start();
    let callers = json!([{"application": "/bin/tac", "origin": "entrypoint"}]);
    let rule = json!({"filter": "/secrets/", "behavior": "block_access", "callers": callers});
    accept(&cluster, "shop/web", json!({"selector": {}, "rules": [rule]}));
    let start = |at: usize, script| {
        let pod = nodes[at].pod(&cluster, "shop", &format!("web-{at}"), &[]);
        App { id: pod.container("app", script), pod }
    };
    // A sensor shows a group once a container that starts would get its rules.
    eventually("the group is in force", || {
        first.call("GET", "/v1/group/k8s:shop:web", &Value::Null).status == 200
    });
    let _teacher = start(0, "/bin/cat /secrets/key; sleep 600");
    eventually("cat is learned with its origin", || {
        cluster.request("GET", PROFILE, "", "").1["spec"]["rules"][0]["entries"][0]["caller"]
            == json!({"application": "/bin/cat", "origin": "entrypoint", "container": "app"})
    });

    accept(&cluster, "shop/web", json!({"mode": "protect"}));
    let _second = nodes[1].launch().start();
    // By its bare name, busybox's shell would run tac without an exec.
    let moved = start(1, "/bin/cat /secrets/key; /bin/tac /secrets/key; sleep 600");
    eventually("both are allowed", || moved.pod.log("app").matches("hunter2").count() == 2);
    moved.exec("cat /secrets/key").denied();
    moved.exec("tac /secrets/key").denied();
    let sidecar = moved.pod.container("sidecar", "/bin/cat /secrets/key 2>&1; sleep 600");
    eventually(&format!("{sidecar} has learned nothing"), || {
        moved.pod.log("sidecar").contains("not permitted")
    });
}

#[test]
fn what_a_pod_in_discover_learns_waits_for_a_person_on_every_node() {
    let cluster = cluster();
    let nodes = ["a", "b"].map(|name| ClusterNode::new(&cluster, FANWARD, name));
    let sensors = nodes.each_ref().map(|node| node.launch().start());
    accept(&cluster, "shop/web", json!({"selector": {}, "rules": [block("/secrets/", &[])]}));
    let on_b = json!([{"key": "node", "op": "=", "value": "b"}]);
    accept(&cluster, "prod", json!({"criteria": on_b, "mode": "protect"}));
    let [dev, prod] =
        [0, 1].map(|at| App::start(nodes[at].pod(&cluster, "shop", &format!("web-{at}"), &[])));
    dev.wait_for_group(&sensors[0], "k8s:shop:web", true);
    prod.wait_for_group(&sensors[1], "k8s:prod", true);

    dev.exec("head /secrets/key").ok();
    let entry =
        || cluster.request("GET", PROFILE, "", "").1["spec"]["rules"][0]["entries"][0].clone();
    eventually("the profile says that it waits", || entry()["state"] == "waiting");
    assert_eq!([&entry()["node"], &entry()["workload"]], ["a", "web-0/app"]);
    prod.exec("head /secrets/key").denied();
    let id = sensors[1].get("/v1/learned")["learned"][0]["id"].as_str().unwrap().to_owned();
    sensors[1].cli(&["learned", "approve", &id]).ok();
    prod.exec("head /secrets/key").ok();
    assert_eq!(entry()["state"], "approved");
    sensors[1].cli(&["learned", "forget", &id]).ok();
    prod.exec("head /secrets/key").denied();

    eventually("it is learned again", || {
        dev.exec("head /secrets/key").code == Some(0) && entry()["state"] == "waiting"
    });
    accept(&cluster, "shop/web", json!({"mode": "protect"}));
    eventually("the promotion of its teacher approves it", || !prod.is_denied("head /secrets/key"));
}
