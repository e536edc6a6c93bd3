//! The configuration of dockerd and the kubelet, past the limits and under a cap on memory.

use testbed::MockEngine;

use super::*;
use crate::oversized::{bombs, capped};

/// Some of the checks that read those files.
const IDS: [&str; 5] = ["D.2.2", "D.2.3", "K.4.2.1", "K.4.2.2", "K.4.2.4"];

#[test]
fn what_is_ambiguous_or_past_a_limit_is_an_error_that_names_its_cause() {
    let mut host = FakeHost::new();
    ["dockerd", "kubelet --config=/kubelet.yaml"].iter().for_each(|line| host.run(line));
    let root = host.root();
    let socket = host.scratch.arg("sock");
    let _engine = MockEngine::start(socket.as_ref(), false, json!({"/info": {}}));
    let flags = ["compliance", "--format=json", "--host-root", &root, "--runtime-socket", &socket];
    let own = [
        ("1\nkey: 2".to_owned(), "line 2: duplicate mapping key"),
        ("1\n---\nkey: 2".to_owned(), "several documents"),
        ("x".repeat(4 << 20), "larger than 4 MiB"),
    ];
    for (value, cause) in bombs().into_iter().chain(own) {
        let text = format!("key: {value}");
        host.file("/etc/docker/daemon.json", &text, 0o600);
        host.file("/kubelet.yaml", &text, 0o600);
        let report = capped().args(flags).run().stdout.parse().unwrap();
        Items::of(&report).expect(&IDS.map(|id| (id, "ERROR", cause)));
    }
}
