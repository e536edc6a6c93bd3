//! Runs the manual's commands of kubectl and Helm on a real node. `crate::manual` says how.

use std::{fs, process::Command};

use testbed::{KubeletNode, Page};

use super::{
    real_node::{node, variables, wait_until_denied},
    *,
};
use crate::manual::{Place, Step, Terminal, assert_each_is_taken, examples_for, take_steps};

/// Stands in for the Prometheus operator's definition. `chart` checks the object against the real one.
const POD_MONITORS: &str = "
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata: {name: podmonitors.monitoring.coreos.com}
spec:
  group: monitoring.coreos.com
  scope: Namespaced
  names: {kind: PodMonitor, plural: podmonitors}
  versions:
    - name: v1
      served: true
      storage: true
      schema: {openAPIV3Schema: {type: object, x-kubernetes-preserve-unknown-fields: true}}
";

const STEPS: &[Step<KubeletNode>] = &[
    ("guide/kubernetes.md", "get filepolicies", |node, page| {
        node.cluster.apply(&page.yaml[0]);
        assert_has(&condition(&node.cluster, "shop/web"), "Accepted True");
    }),
    ("guide/kubernetes.md", "describe pod web-0", |node, _| {
        let web = node.pod("shop", "web-0", &[("app", "web")], "sleep 600");
        wait_until_denied(&web, "cat /secrets/key");
        event(&node.cluster, "web-0", "FileAccessDenied", 1);
    }),
    ("deployment.md", "kubectl apply -k", |node, _| uninstall(&node.cluster)),
    ("deployment.md", "podmonitor.yaml", |node, _| {
        node.cluster.apply(POD_MONITORS);
        let definition = "crd/podmonitors.monitoring.coreos.com";
        node.cluster.kubectl(&["wait", "--for=condition=Established", definition]);
    }),
];

fn uninstall(cluster: &Cluster) {
    cluster.helm(&["uninstall", "fanward", "--wait", "--ignore-not-found"]);
}

/// Copies `deploy`, and gives the sensors in it the settings of every test.
fn check_out(scratch: &Scratch) {
    Command::new("cp").arg("-RL").args([source("deploy"), scratch.path("home")]).run().ok();
    let edit = |file: &str, text: &str, new: String| {
        let path = scratch.path("home/deploy").join(file);
        let old = fs::read_to_string(&path).unwrap();
        assert_has(&old, text);
        fs::write(path, old.replacen(text, &new, 1)).unwrap();
    };
    edit("helm/fanward/values.yaml", "\nextraEnv: []", format!("\nextraEnv: {}", variables()));
    let own = variables()
        .as_array()
        .unwrap()
        .iter()
        .map(|it| format!("\n            - {it}"))
        .collect::<String>();
    edit("kubernetes/daemonset.yaml", "\n          env:", format!("\n          env:{own}"));
}

#[test]
fn the_manuals_commands_of_kubectl_and_helm_work() {
    assert_each_is_taken(STEPS, Place::Cluster);
    let mut node = node();
    let scratch = Scratch::new();
    let mut terminal = Terminal::new(&scratch);
    for program in ["helm", "kubectl"] {
        terminal.install(program, &source("target/kubernetes/bin").join(program));
    }
    terminal.replace("REGISTRY", "localhost");
    check_out(&scratch);
    scratch.write("home/webhooks", "http://127.0.0.1:1/hook");
    for page in &Page::all() {
        let examples = examples_for(Place::Cluster, page);
        for example in &examples {
            take_steps(STEPS, &mut node, page, example);
            let mut unshare = node.cluster.client_command("/usr/bin/unshare");
            unshare.env("KUBE_EDITOR", "sed -i s/discover/monitor/");
            terminal.run(unshare, page, example);
        }
        if !examples.is_empty() {
            uninstall(&node.cluster);
        }
    }
    let edited = node.cluster.get("/api/v1/namespaces/fanward/configmaps/fanward-policy");
    assert_has(edited["data"]["base.yaml"].as_str().unwrap(), "default_mode: monitor");
}
