//! Which of the rules that cover one file decide about it.

use proptest::prelude::*;
use serde_json::{Value, json};

use super::*;

const PATHS: [&str; 5] = ["/s/key", "/s/kin", "/s/other", "/s/sub/key", "/top"];

fn plan_of(groups: &[&[Value]]) -> Plan {
    let everybody = json!([{"key": "container", "op": "=", "value": "any"}]);
    let group =
        |(at, rules)| json!({"name": format!("g{at}"), "criteria": everybody, "rules": rules});
    let groups = Vec::from_iter(groups.iter().enumerate().map(group));
    let text = json!({"version": 1, "default_mode": "protect", "groups": groups}).to_string();
    policy(&text).plan(&web(), &Learned::default())
}

fn identity(rule: &Value) -> [&Value; 3] {
    [&rule["filter"], &rule["recursive"], &rule["behavior"]]
}

fn is_denied(plan: &Plan, path: &str, opener: &str, access: Access) -> bool {
    decide(plan, path, opener, access).0 == Verdict::Deny
}

proptest! {
    #![proptest_config(testbed::seeded())]

    /// The one way in which it may is to list more applications for the very same rule.
    #[test]
    fn a_rule_of_one_group_never_lifts_a_rule_of_another(own in rules(), mut other in rules()) {
        for rule in &mut other {
            if own.iter().any(|it| identity(it) == identity(rule)) {
                rule["applications"] = json!([]);
            }
        }
        let alone = plan_of(&[&own]);
        for together in [plan_of(&[&own, &other]), plan_of(&[&other, &own])] {
            for (path, opener) in PATHS.into_iter().flat_map(|path| ["/a", "/b", "/c"].map(|it| (path, it))) {
                for access in [Access::Read, Access::Write] {
                    let [was, is] = [&alone, &together].map(|it| is_denied(it, path, opener, access));
                    prop_assert!(is || !was, "{path} {opener} {access:?}");
                }
            }
        }
    }

    #[test]
    fn block_write_never_lifts_block_access(rules in rules()) {
        let secret = Vec::from_iter(rules.iter().filter(|it| it["behavior"] == "block_access").cloned());
        let [alone, together] = [&secret, &rules].map(|it| plan_of(&[it]));
        for (path, opener) in PATHS.into_iter().flat_map(|path| ["/a", "/b", "/c"].map(|it| (path, it))) {
            for access in [Access::Read, Access::Write] {
                let [was, is] = [&alone, &together].map(|it| is_denied(it, path, opener, access));
                prop_assert!(is || !was, "{path} {opener} {access:?}");
            }
        }
    }
}

#[test]
fn a_group_makes_exceptions_to_its_own_rules_alone() {
    let mut rules = [
        "{number: 1, filter: /etc/, behavior: block_access}",
        "{number: 2, filter: /etc/, recursive: false, behavior: block_access}",
        "{number: 3, filter: /etc/*.conf, behavior: block_write}",
        "{number: 4, filter: /etc/a.conf, behavior: block_access}",
        "{number: 5, filter: /etc/a.conf*, behavior: block_access}",
        "{number: 6, filter: /etc/ssl/watched, behavior: monitor_change}",
        "{number: 7, filter: /bin/ls, behavior: block_access}",
        "{number: 8, filter: /usr/, recursive: true, behavior: monitor_change}",
    ];
    for _order in 0..2 {
        let mut policy = policy_of(&rules);
        let pack = "{version: 1, groups: [{name: nv.web.shop, rules: [
            {number: 9, filter: /etc/passwd, behavior: block_access, applications: ['*']},
            {number: 10, filter: /bin/ls, behavior: monitor_change}]}]}";
        policy.groups.extend(super::policy(pack).groups);
        let plan = policy.plan(&web(), &Learned::default());
        for (path, expected) in [
            ("/etc/ssl/watched", &[1][..]),
            ("/etc/motd", &[2]),
            ("/etc/b.conf", &[3, 2]),
            ("/etc/a.conf", &[4]),
            ("/etc/a.conf~", &[5]),
            ("/etc/passwd", &[9, 2]),
            ("/bin/ls", &[7, 10]),
            ("/usr/bin/env", &[8]),
            ("/tmp/x", &[]),
        ] {
            let deciding = plan.rulings_of(&Name::new(Layer::Base, path));
            assert_eq!(
                Vec::from_iter(deciding.map(|it| it.rule().number.get())),
                expected,
                "{path}"
            );
        }
        assert!(first_ruling(&plan, "/bin/cat").rule().is_predefined());
        let names = plan.names_among(Layer::Base, &["/usr/x", "/bin/ls"]);
        assert_eq!(names, [Name::new(Layer::Base, "/bin/ls")].into());
        rules.reverse();
    }
}

#[test]
fn no_group_lets_a_new_program_past_anothers_block_drift() {
    let all = json!({"filter": "/*", "behavior": "block_drift"});
    let build = json!({"filter": "/build/", "behavior": "block_drift", "applications": ["*"]});
    let deciding = |plan: Plan| {
        plan.deciding_drift(|rule| rule.filter.matches("/build/a".as_ref(), rule.recursive)).count()
    };
    assert_eq!(deciding(plan_of(&[&[all.clone(), build.clone()]])), 1);
    assert_eq!(deciding(plan_of(&[&[all], &[build]])), 2);
}

#[test]
fn the_packs_lift_no_secret() {
    let own = "{version: 1, default_mode: protect, groups: [{name: containers, rules: [
        {filter: /etc/sudo*, behavior: block_access}, {filter: /etc/cron.d/, behavior: block_access},
        {filter: /etc/pam.d, behavior: block_write}]}]}";
    let pack = include_str!("../../../packs/persistence.yaml");
    let plan = policy(&format!("{own}\n---\n{pack}")).plan(&web(), &Learned::default());
    for path in ["/etc/sudoers", "/etc/cron.d/job"] {
        assert!(is_denied(&plan, path, "/bin/cat", Access::Read), "{path}");
    }
    assert_eq!(plan.rulings_of(&Name::new(Layer::Base, "/etc/pam.d/su")).count(), 2);
}
