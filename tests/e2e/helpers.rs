//! A helper that is given a mistyped name fails. If it found nothing instead, a test would pass.

use std::panic::{AssertUnwindSafe, catch_unwind};

use testbed::Systemd;

use crate::node::*;

#[track_caller]
fn assert_fails<T>(cause: &str, helper: impl FnOnce() -> T) {
    let panic = catch_unwind(AssertUnwindSafe(helper)).err().expect("the helper has passed");
    let message = panic.downcast::<String>().unwrap();
    assert!(message.contains(cause), "{message}");
}

#[test]
fn no_incident_is_looked_for_that_could_not_exist() {
    let sensor = lone_sensor(&[]);
    let possible = json!({"name": "Sensor.Crashed", "operation": "open", "proc_pid": null});
    assert_eq!(sensor.count(&possible), 0);
    for (pattern, cause) in [
        (json!({"proc_nme": "cat"}), "no Incident has a field `proc_nme`"),
        (json!({"proc_nme": null}), "no Incident has a field `proc_nme`"),
        (json!({"name": "Sensor.Crash"}), "is never \"Sensor.Crash\""),
        (json!({"operation": "read"}), "is never \"read\""),
        (json!({"action": "denied"}), "is never \"denied\""),
        (json!({"level": "critical"}), "is never \"critical\""),
        (json!({"mode": "Protect"}), "is never \"Protect\""),
        (json!({"detected": "start"}), "is never \"start\""),
        (json!({"proc_origin": "entry"}), "is never \"entry\""),
        (json!({"rule_number": "17"}), "is never \"17\""),
    ] {
        assert_fails(cause, || sensor.count(&pattern));
        assert_fails(cause, || sensor.incidents(&pattern));
        assert_fails(cause, || sensor.incident(&pattern));
    }
}

#[test]
fn a_mistyped_feature_guard_thread_metric_or_column_fails() {
    let sensor = lone_sensor(&[]);
    assert_eq!(sensor.degraded("store"), "");
    assert_fails("is never \"stores\"", || sensor.degraded("stores"));
    assert_fails("is never \"guarded\"", || sensor.workload("any", "guarded"));
    assert_fails("no thread `gates`", || sensor.threads("gates"));
    assert_fails("no series fanward_events_lost ", || sensor.metric("fanward_events_lost"));
    let runtimes = &sensor.get("/v1/status")["runtimes"];
    assert_fails("no item has a field `sockets`", || column(runtimes, "sockets"));
}

#[test]
fn a_mistyped_unit_or_property_fails() {
    let systemd = Systemd::start(&Scratch::new());
    assert_eq!(systemd.show("basic.target", "LoadState"), "loaded");
    assert_fails("no unit `base.target`", || systemd.show("base.target", "LoadState"));
    assert_fails("no property `State`", || systemd.show("basic.target", "State"));
}
