//! The rule's number in the kernel's audit trail.

use testbed::Auditd;

use crate::node::*;

#[test]
fn denials_and_audited_opens_carry_their_rules_numbers() {
    let auditd = Auditd::start(&Scratch::new());
    // The log has other tests' records too, so these numbers are this test's alone.
    let unaudited =
        "{filter: /etc/group, behavior: block_access, applications: [/bin/cat], number: 4001}";
    let audited = "{filter: /data/, recursive: true, behavior: block_access, applications: [/bin/cat], audit: true, number: 4002}";
    let node = Node::new(
        "protect",
        &["{filter: /secrets/k*, behavior: block_access}", unaudited, audited],
    );
    assert_eq!(node.sensor.get("/v1/status")["features"]["audit"], "rule_number");
    let app = node.container();
    app.exec("cat /etc/group /data/config").ok();
    app.exec("head /secrets/key").denied();

    let number = node.sensor.incident(&json!({"action": "deny"}))["rule_number"].as_u64().unwrap();
    let denial = eventually_some("the denial's record", || {
        auditd.events_of(number).into_iter().find(|event| event.contains("SYSCALL"))
    });
    assert!(
        denial.contains("resp=2 fan_type=1") && denial.contains(r#"exe="/usr/bin/head""#),
        "{denial}"
    );
    assert_eq!(node.sensor.get(&format!("/v1/rule/0x{number:X}"))["rule"]["filter"], "/secrets/k*");
    let allowed = auditd.events_of(4002).concat();
    assert_eq!(allowed.matches("resp=1 fan_type=1 fan_info=FA2 ").count(), 1, "{allowed}");
    assert_eq!(auditd.events_of(4001), [""; 0]);
}

#[test]
fn without_the_right_to_audit_it_still_denies_and_says_what_is_missing() {
    let wrapper = ["setpriv", "--bounding-set=-audit_write"];
    let node = Node::with(&Image::debian(), |launch| {
        launch.policy(&policy("protect", &[ONLY_CAT])).under(&wrapper)
    });
    assert_eq!(node.sensor.get("/v1/status")["features"]["audit"], "none");
    assert!(node.sensor.degraded("audit").contains("CAP_AUDIT_WRITE"));
    node.container().exec("head /secrets/key").denied();
}
