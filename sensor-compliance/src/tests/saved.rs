//! The configuration of dockerd and the kubelet, as people save it.

use super::*;

const DOCKERD: &str = "{\n\"icc\": false,\n\"log-level\": \"debug\"\n}\n";
const KUBELET: &str = "readOnlyPort: 7\nauthentication:\n  anonymous:\n    enabled: true\nauthorization:\n  mode: AlwaysAllow\n";
/// The checks that those settings decide.
const IDS: [&str; 5] = ["D.2.2", "D.2.3", "K.4.2.1", "K.4.2.2", "K.4.2.4"];

fn check(dockerd: impl AsRef<[u8]>, kubelet: impl AsRef<[u8]>) -> Items {
    let mut host = FakeHost::new();
    host.run("dockerd");
    host.run("kubelet --config=/kubelet.yaml");
    host.file("/etc/docker/daemon.json", dockerd, 0o600);
    host.file("/kubelet.yaml", kubelet, 0o600);
    Items([host.docker(json!({})).0, host.kubernetes().0].concat())
}

#[test]
fn it_gives_the_results_of_the_clean_file() {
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
        assert_eq!(levels(check(save(DOCKERD), save(KUBELET))), expected, "way {at}");
    }
    let json = r#"{"readOnlyPort": 7, "authentication": {"anonymous": {"enabled": "True"}}, "authorization": {"mode": " alwaysallow"}}"#;
    assert_eq!(
        levels(check(DOCKERD.replace("debug", "DEBUG ").replace("false", "\"False \""), json)),
        expected
    );
    check(DOCKERD.replace("debug", "Info"), "").expect(&[("D.2.3", "PASS", "")]);
}
