use std::path::Path;

use super::*;

fn plan(rules: &[&str]) -> Plan {
    policy_of(rules).plan(&web(), &Learned::default())
}

fn verdict(plan: &Plan, mode: Mode, opener: &str, access: Access) -> Verdict {
    let (ruling, _) = plan.ruling(Layer::Base, [Path::new("/f")]).unwrap();
    ruling.judge(mode, |caller| caller.application.as_str() == opener, || access).verdict
}

#[test]
fn the_outcome_table() {
    use Access::*;
    use Verdict::*;
    for (behavior, opener, access, expected) in [
        ("monitor_change", "/other", Read, [Learn, Allow, Allow]),
        ("monitor_change", "/other", Write, [Learn, Allow, Allow]),
        ("block_access", "/listed", Read, [Allow, Allow, Allow]),
        ("block_access", "/listed", Write, [Allow, Allow, Allow]),
        ("block_access", "/other", Read, [Learn, Violate, Deny]),
        ("block_access", "/other", Write, [Learn, Violate, Deny]),
        ("block_write", "/listed", Write, [Allow, Allow, Allow]),
        ("block_write", "/other", Read, [Allow, Allow, Allow]),
        ("block_write", "/other", Write, [Learn, Violate, Deny]),
    ] {
        let plan =
            plan(&[&format!("{{filter: /f, behavior: {behavior}, applications: [/listed]}}")]);
        let found = [Mode::Discover, Mode::Monitor, Mode::Protect]
            .map(|mode| verdict(&plan, mode, opener, access));
        assert_eq!(found, expected, "{behavior} {opener} {access:?}");
    }
}

#[test]
fn blocking_beats_monitoring_and_then_the_most_specific_decides() {
    let mut rules = [
        "{number: 1, filter: /etc/, recursive: true, behavior: block_access}",
        "{number: 2, filter: /etc/, behavior: block_access}",
        "{number: 3, filter: /etc/*.conf, behavior: block_write}",
        "{number: 4, filter: /etc/a.conf, behavior: block_access}",
        "{number: 5, filter: /etc/a.conf*, behavior: block_access}",
        "{number: 6, filter: /etc/ssl/watched, behavior: monitor_change}",
        "{number: 7, filter: /bin/ls, behavior: block_access}",
        "{number: 8, filter: /usr/, recursive: true, behavior: monitor_change}",
    ];
    for _order in 0..2 {
        let plan = plan(&rules);
        let deciding = [
            "/etc/ssl/watched",
            "/etc/passwd",
            "/etc/b.conf",
            "/etc/a.conf",
            "/etc/a.conf~",
            "/bin/ls",
            "/usr/bin/env",
        ]
        .map(|path| plan.ruling(Layer::Base, [path]).unwrap().0.rule().number.get());
        assert_eq!(deciding, [1, 2, 3, 4, 5, 7, 8]);
        assert!(plan.ruling(Layer::Base, ["/bin/cat"]).unwrap().0.rule().is_predefined());
        assert!(plan.ruling(Layer::Base, ["/tmp/x"]).is_none());
        assert_eq!(plan.ruling(Layer::Base, ["/usr/x", "/bin/ls"]).unwrap().1, "/bin/ls");
        rules.reverse();
    }
}

#[test]
fn equal_rules_of_two_groups_unite_their_applications() {
    let plan = policy(
        "{version: 1, groups: [
          {name: containers, rules: [{filter: /*, behavior: block_access, applications: [/a]}]},
          {name: nv.web.shop, rules: [{filter: /**, behavior: block_access, applications: [/b]}]}]}",
    )
    .plan(&web(), &Learned::default());
    let found =
        ["/a", "/b", "/c"].map(|opener| verdict(&plan, Mode::Protect, opener, Access::Read));
    assert_eq!(found, [Verdict::Allow, Verdict::Allow, Verdict::Deny]);
}

#[test]
fn what_one_service_taught_applies_to_it_alone_and_outlives_a_stricter_behavior() {
    let taught = policy_of(&["{filter: /f, behavior: monitor_change}"]);
    let mut learned = Learned::default();
    let topic = Topic::new("nv.web.shop", &taught.groups[0].rules[0]);
    learned.add(LearnedEntry { topic, caller: Application::parse("/app").unwrap().into() });

    let policy = policy_of(&["{filter: /f, behavior: block_access}"]);
    let other = Subject { service: "db.shop".to_owned(), ..web() };
    let found = [web(), other].map(|subject| {
        verdict(&policy.plan(&subject, &learned), Mode::Protect, "/app", Access::Read)
    });
    assert_eq!(found, [Verdict::Allow, Verdict::Deny]);
}

#[test]
fn each_predefined_rule_can_be_removed() {
    assert_eq!(predefined_rules().len(), 25);
    let remaining = |filter: &str| {
        let text =
            format!("{{version: 1, groups: [{{name: nodes, without_predefined: ['{filter}']}}]}}");
        let plan = policy(&text).host_plan();
        plan.rulings().iter().map(|ruling| ruling.rule().filter.to_string()).collect::<Vec<_>>()
    };
    for rule in predefined_rules() {
        let left = remaining(rule.filter.as_str());
        assert!(left.len() == 24 && !left.contains(&rule.filter.to_string()), "{rule}");
    }
    assert!(remaining("*").is_empty());
}

#[test]
fn a_rule_keeps_its_number_whatever_else_changes() {
    let number =
        |rules: &[&str]| plan(rules).ruling(Layer::Base, ["/key/a"]).unwrap().0.rule().number.get();
    let rule = "{filter: /key/, behavior: block_access}";
    let other = "{filter: /x, behavior: block_access}";
    // Audit logs contain these numbers, so the value itself is part of the contract.
    let expected = 1_492_206_636;
    assert_eq!(number(&[rule]), expected);
    assert_eq!(number(&[other, rule]), expected);
    assert_eq!(number(&[rule, other]), expected);
    assert_eq!(
        number(&["{filter: /key/*, behavior: block_access, applications: [/a], audit: yes}"]),
        expected
    );
    assert_ne!(number(&["{filter: /key/, behavior: block_write}"]), expected);
}
