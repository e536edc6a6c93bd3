//! The configuration of dockerd and the kubelet, as people save it.

use testbed::MockEngine;

use super::*;
use crate::oversized::{bombs, capped};

const DOCKERD: &str = "{\n\"icc\": false,\n\"log-level\": \"debug\"\n}\n";
const KUBELET: &str = "readOnlyPort: 7\nauthentication:\n  anonymous:\n    enabled: true\nauthorization:\n  mode: AlwaysAllow\n";
/// The checks that those settings decide.
const IDS: [&str; 5] = ["D.2.2", "D.2.3", "K.4.2.1", "K.4.2.2", "K.4.2.4"];

struct Daemons {
    _engine: MockEngine,
    host: FakeHost,
}

impl Daemons {
    fn start() -> Self {
        let mut host = FakeHost::new();
        ["dockerd", "kubelet --config=/kubelet.yaml"].iter().for_each(|line| host.run(line));
        let answers = json!({"/info": {}, "/images/json": []});
        Self { _engine: MockEngine::start(&host.scratch.path("sock"), false, answers), host }
    }

    fn check(&self, dockerd: impl AsRef<[u8]>, kubelet: impl AsRef<[u8]>) -> Items {
        self.host.file("/etc/docker/daemon.json", dockerd, 0o600);
        self.host.file("/kubelet.yaml", kubelet, 0o600);
        let root = self.host.root();
        let socket = self.host.scratch.arg("sock");
        let flags =
            ["compliance", "--format=json", "--host-root", &root, "--runtime-socket", &socket];
        Items::of(&capped().args(flags).run().stdout.parse().unwrap())
    }
}

#[test]
fn it_gives_the_results_of_the_clean_file() {
    let daemons = Daemons::start();
    let levels = |items: Items| IDS.map(|id| items.one(id)["level"].clone());
    let expected = ["PASS", "WARN", "WARN", "WARN", "WARN"];
    type Way = fn(&str) -> Vec<u8>;
    let ways: [Way; 9] = [
        |text| text.into(),
        |text| format!("\u{feff}{text}").into(),
        |text| format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect(),
        |text| text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        |text| text.replace('\n', "  \r\n").into(),
        |text| text.replace("true", "yes").replace("false", "No").into(),
        |text| {
            text.replace("true", "\"true\"")
                .replace("false", "\"false\"")
                .replace('7', "'7'")
                .into()
        },
        |text| format!("---\n---\n{text}---\n").into(),
        |text| text.replace("true", "&on true\n  other: *on").replace("{\n", "{\n\t").into(),
    ];
    for (at, save) in ways.iter().enumerate() {
        assert_eq!(levels(daemons.check(save(DOCKERD), save(KUBELET))), expected, "way {at}");
    }
    let json = r#"{"readOnlyPort": 7, "authentication": {"anonymous": {"enabled": "True"}}, "authorization": {"mode": " alwaysallow"}}"#;
    assert_eq!(
        levels(
            daemons.check(DOCKERD.replace("debug", "DEBUG ").replace("false", "\"False \""), json)
        ),
        expected
    );
    daemons.check(DOCKERD.replace("debug", "Info"), "").expect(&[("D.2.3", "PASS", "")]);
}

#[test]
fn what_is_ambiguous_or_past_a_limit_is_an_error_that_names_its_cause() {
    let daemons = Daemons::start();
    let own = [
        ("1\nkey: 2".to_owned(), "line 2: duplicate mapping key"),
        ("1\n---\nkey: 2".to_owned(), "several documents"),
        ("x".repeat(4 << 20), "larger than 4 MiB"),
    ];
    for (value, cause) in bombs().into_iter().chain(own) {
        let text = format!("key: {value}");
        daemons.check(&text, &text).expect(&IDS.map(|id| (id, "ERROR", cause)));
    }
}
