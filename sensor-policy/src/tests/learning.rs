//! Which learned entries count for a container.

use serde_json::json;

use super::*;

const CALLER: &str = r#"*{"application":"/app","origin":"entrypoint"}"#;

fn dated(state: Approval) -> Option<Teaching> {
    let other = || "other".to_owned();
    let at = jiff::Timestamp::UNIX_EPOCH;
    Some(Teaching { state, at, node: other(), workload: other(), workload_id: other() })
}

/// What `web` has taught the rule of this group, filter and `recursive`.
fn taught(
    (group, filter, recursive): (&str, &str, bool),
    caller: &str,
    teaching: Option<Teaching>,
) -> Learned {
    let topic = Topic {
        service_group: "nv.web.shop".to_owned(),
        rule_group: group.to_owned(),
        filter: filter.to_owned(),
        recursive,
    };
    let mut learned = Learned::default();
    learned.add(LearnedEntry { topic, caller: Caller::from_stored(caller).unwrap(), teaching });
    learned
}

fn in_protect(groups: &str) -> Policy {
    policy(&format!("{{version: 1, default_mode: protect, groups: [{groups}]}}"))
}

fn lets_in(policy: &Policy, subject: &Subject, learned: &Learned, path: &str) -> bool {
    let plan = policy.plan(subject, learned);
    let is_app = |caller: &Caller| caller.application.as_str() == "/app";
    decide(&plan, path, "/app", Access::Write).0 == Verdict::Allow
        || plan.has_undated_entry(Layer::Base, &[Name::new(Layer::Base, path)], is_app)
}

#[test]
fn an_entry_applies_to_its_service_alone_and_outlives_a_stricter_behavior() {
    let rule =
        |behavior| format!("{{name: containers, rules: [{{filter: /d/, behavior: {behavior}}}]}}");
    let topic = Topic::new("nv.web.shop", &in_protect(&rule("monitor_change")).groups[0].rules[0]);
    let learned =
        taught(("containers", &topic.filter, topic.recursive), CALLER, dated(Approval::Learned));
    let other = Subject { service: "db.shop".to_owned(), ..web() };
    let policy = in_protect(&rule("block_access"));
    assert_eq!([web(), other].map(|it| lets_in(&policy, &it, &learned, "/d/f")), [true, false]);
}

#[test]
fn what_a_rule_for_the_top_files_has_learned_does_not_open_its_twins_subdirectories() {
    let policy = in_protect(
        "{name: containers, rules: [{filter: /d/, behavior: block_access},
        {filter: /d/, recursive: true, behavior: block_access}]}",
    );
    let learned = taught(("containers", "/d/*", false), "/app", None);
    assert_eq!(
        ["/d/f", "/d/sub/f"].map(|it| lets_in(&policy, &web(), &learned, it)),
        [true, false]
    );
}

#[test]
fn one_container_of_a_pod_teaches_no_other_even_through_an_export() {
    let policy = in_protect("{name: containers, rules: [{filter: /f, behavior: block_access}]}");
    let caller = r#"*{"application":"/app","origin":"entrypoint","container":"init"}"#;
    let learned = taught(("containers", "/f", true), caller, dated(Approval::Learned));
    let rulebook = Rulebook { policy, learned, ..Rulebook::default() };
    let exported = super::policy(&json!(rulebook.export()).to_string());
    for (name, expected) in [("init", true), ("web-1", false)] {
        let subject = Subject { name: name.to_owned(), ..web() };
        assert_eq!(lets_in(&rulebook.policy, &subject, &rulebook.learned, "/f"), expected);
        assert_eq!(lets_in(&exported, &subject, &Learned::default(), "/f"), expected);
    }
}

#[test]
fn an_entry_that_waits_is_not_exported() {
    let policy = in_protect("{name: containers, rules: [{filter: /f, behavior: block_access}]}");
    let learned = taught(("containers", "/f", true), CALLER, dated(Approval::Waiting));
    let exported = Rulebook { policy, learned, ..Rulebook::default() }.export();
    assert_eq!(exported.groups[0].rules[0].callers, []);
}

#[test]
fn each_way_to_learn_accepts_its_own_entries_and_an_equal_rule_cannot_undo_that() {
    let entries =
        [("/app", None), ("/app", dated(Approval::Learned)), (CALLER, dated(Approval::Learned))];
    for (learn, alone, beside_equal) in [
        ("", [true, false, true], [true, false, true]),
        (", learn: applications", [true; 3], [true; 3]),
        (", learn: callers", [false, false, true], [false, false, true]),
        (", learn: nothing", [false; 3], [true, false, false]),
    ] {
        let own =
            format!("{{name: containers, rules: [{{filter: /f, behavior: block_access{learn}}}]}}");
        let equal = "{name: nv.web.shop, rules: [{filter: /f, behavior: block_access, learn: applications}]}";
        for (groups, teaches, expected) in [
            (own.clone(), "containers", alone),
            (format!("{own}, {equal}"), "nv.web.shop", beside_equal),
        ] {
            let found = entries.clone().map(|(caller, teaching)| {
                lets_in(
                    &in_protect(&groups),
                    &web(),
                    &taught((teaches, "/f", false), caller, teaching),
                    "/f",
                )
            });
            assert_eq!(found, expected, "{groups}");
        }
    }
}

#[test]
fn an_undated_entry_opens_the_files_that_its_rule_alone_decided_about_and_no_others() {
    let policy = in_protect(
        "{name: containers, rules: [{filter: /etc/, recursive: true, behavior: block_access}]},
        {name: nv.web.shop, rules: [{filter: /etc/cron.d/, behavior: block_write}]}",
    );
    let wide = ("containers", "/etc/*", true);
    let narrow = ("nv.web.shop", "/etc/cron.d/*", false);
    for (rule, teaching, expected) in [
        (narrow, None, [true, false, false]),
        (wide, None, [false, true, true]),
        (narrow, dated(Approval::Approved), [false; 3]),
    ] {
        let learned = taught(rule, CALLER, teaching);
        let paths = ["/etc/cron.d/job", "/etc/cron.d/sub/job", "/etc/motd"];
        assert_eq!(
            paths.map(|path| lets_in(&policy, &web(), &learned, path)),
            expected,
            "{rule:?}"
        );
    }
}
