use super::*;

fn text(rule: &str) -> String {
    format!("{{version: 1, groups: [{{name: containers, rules: [{{filter: /f, {rule}}}]}}]}}")
}

fn with_caller(caller: &str) -> String {
    text(&format!("behavior: block_access, callers: [{caller}]"))
}

#[test]
fn a_caller_comes_back_the_same_from_a_policy_and_from_a_store() {
    let written =
        "{application: /bin/sh, args: [/a, '-x', 3], origin: Exec, uid: 7, started_within: 120s}";
    let first = policy(&with_caller(written));
    let json = serde_json::to_value(&first).unwrap();
    let expected = serde_json::json!({"application": "/bin/sh", "args": ["/a", "-x", "3"], "origin": "exec", "uid": 7, "started_within": "2m"});
    assert_eq!(json["groups"][0]["rules"][0]["callers"][0], expected);
    assert_eq!(serde_json::to_value(policy(&json.to_string())).unwrap(), json);
    let caller = &first.group("containers").unwrap().rules[0].callers[0];
    assert_eq!(Caller::from_stored(&caller.to_stored()).as_ref(), Ok(caller));
    for application in ["*", "/bin/cat", "cat"] {
        assert_eq!(Caller::from_stored(application).unwrap().to_stored(), application);
    }
}

#[test]
fn an_entry_or_a_rule_that_would_be_wider_than_it_looks_is_refused() {
    for (text, cause) in [
        (with_caller("{origin: exec}"), "application"),
        (with_caller("{application: /a, origin: }"), "has no value"),
        (with_caller("{application: /a, orign: exec}"), "origin"),
        (
            text("behavior: block_write, ignore_changes_by: [{application: /a, orign: exec}]"),
            "origin",
        ),
        (
            text("behavior: block_write, ignore_changes_by: [{application: /a, origin: }]"),
            "has no value",
        ),
        (text("behavior: block_write, ignore_changes_by: [[/a]]"), "a single value"),
        (with_caller("{application: /a, container: ' '}"), "`container` is empty"),
        (with_caller("{application: /a, origin: entry}"), "did you mean `entrypoint`"),
        (with_caller("{application: /a, uid: root}"), "write its number"),
        (with_caller("{application: /a, uid: -1}"), "not a user's id"),
        (with_caller("{application: /a, uid: 4294967295}"), "not a user's id"),
        (with_caller("{application: /a, started_within: 5}"), "such as `5s`"),
        (with_caller("{application: /a, started_within: 0s}"), "above zero"),
        (with_caller(&format!("{{application: /a, args: [{}]}}", "x".repeat(400))), "384 bytes"),
        (
            text("behavior: monitor_change, deny_changes: true"),
            "needs `block_access` or `block_write`",
        ),
        (text("behavior: block_drift, deny_changes: true"), "not `block_drift`"),
    ] {
        let errors = try_parse(&*text).expect_err(&text).to_string();
        assert!(errors.contains(cause), "{text}: {errors}");
    }
}

#[test]
fn a_bare_interpreter_is_warned_of_with_its_narrower_form() {
    let warnings = |text: String| {
        Vec::from_iter(try_parse(text).unwrap().warnings.into_iter().map(|it| it.message))
    };
    let bare = warnings(text("behavior: block_access, applications: [/usr/bin/python3.11]"));
    assert!(bare[0].contains("{application: /usr/bin/python3.11, args: ["), "{bare:?}");
    assert_eq!(warnings(with_caller("{application: /bin/sh}")).len(), 1);
    assert_eq!(warnings(with_caller("{application: /bin/sh, args: [/a]}")).len(), 0);
}

#[test]
fn block_drift_displaces_no_other_rule_and_gains_nothing_that_one_has_learned() {
    let policy =
        policy_of(&["{filter: /f, behavior: block_drift}", "{filter: /f, behavior: block_write}"]);
    let mut learned = Learned::default();
    let topic = Topic::new("nv.web.shop", &policy.group("containers").unwrap().rules[0]);
    learned.add(LearnedEntry {
        topic,
        caller: Caller::from_stored("/app").unwrap(),
        teaching: None,
    });
    let plan = policy.plan(&web(), &learned);
    let of_opens = first_ruling(&plan, "/f");
    assert_eq!((of_opens.rule().behavior, of_opens.callers().len()), (Behavior::BlockWrite, 1));
    let verdicts = [Mode::Discover, Mode::Monitor, Mode::Protect]
        .map(|mode| plan.drift()[0].judge(mode, |_| true, || Access::Exec).verdict);
    assert_eq!(verdicts, [Verdict::Allow, Verdict::Violate, Verdict::Deny]);
}

#[test]
fn ignore_changes_by_takes_callers_and_keeps_to_a_service() {
    let rule = text(
        "behavior: block_write, number: 1, ignore_changes_by: [/a, {application: /b, origin: exec}]",
    );
    let first = policy(&format!(
        "{rule}\n---\n{{version: 1, allow: [{{rule: 1, service: nv.web.shop, ignore_changes_by: [/c]}}]}}"
    ));
    let written = json!(["/a", {"application": "/b", "origin": "exec"}, {"application": "/c", "service": "nv.web.shop"}]);
    assert_eq!(json!(first)["groups"][0]["rules"][0]["ignore_changes_by"], written);
    let exported = policy(&json!(first).to_string());
    for (service, count) in [("web.shop", 3), ("db.shop", 2)] {
        let plan =
            exported.plan(&Subject { service: service.to_owned(), ..web() }, &Learned::default());
        assert_eq!(first_ruling(&plan, "/f").ignore_changes_by().len(), count);
    }
}
