use super::*;

fn plan(rules: &[&str]) -> Plan {
    policy_of(rules).plan(&web(), &Learned::default())
}

fn verdict(plan: &Plan, mode: Mode, opener: &str, access: Access) -> Verdict {
    let ruling = first_ruling(plan, "/f");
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
    let number = |rules: &[&str]| first_ruling(&plan(rules), "/key/a").rule().number.get();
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
    // 0.1.0 has read all of these as the same rule.
    assert_eq!(number(&["{filter: /key/, recursive: false, behavior: block_access}"]), expected);
    assert_eq!(number(&["{filter: /key/**, behavior: block_access}"]), expected);
}

#[test]
fn a_blocking_rule_on_a_directory_covers_its_subdirectories_unless_it_says_otherwise() {
    for (rule, expected) in [
        ("filter: /s/, behavior: block_access", true),
        ("filter: /s, behavior: block_write", true),
        ("filter: /s/*, behavior: block_drift", true),
        ("filter: '/{s,t}/', behavior: block_access", true),
        ("filter: /s/, recursive: false, behavior: block_access", false),
        ("filter: /s/*.pem, behavior: block_access", false),
        ("filter: /s/, behavior: monitor_change", false),
        ("filter: /s/**, behavior: monitor_change", true),
    ] {
        let written = policy_of(&[&format!("{{{rule}}}")]);
        // It is the same rule in a file, after an export, and as a resource.
        let resource = json!(Manifest::of(&written.groups[0])).to_string();
        for policy in [policy(&json!(written).to_string()), policy(&resource)] {
            let [rule, first] = [&policy, &written].map(|it| &it.groups[0].rules[0]);
            assert_eq!(
                rule.filter.matches("/s/a/b.pem".as_ref(), rule.recursive),
                expected,
                "{rule}"
            );
            assert_eq!(rule.number, first.number);
        }
    }
}
