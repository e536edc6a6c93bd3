//! NeuVector's resources, and amendments by `allow`.

use serde_json::json;

use super::*;

fn resource(kind: &str, spec: &str) -> String {
    format!(
        "---\n{{apiVersion: neuvector.com/v1, kind: {kind}, metadata: {{namespace: shop}}, spec: {spec}}}\n"
    )
}

fn cluster_rule(target: &str, files: &str) -> String {
    resource("NvClusterSecurityRule", &format!("{{target: {target}, file: [{files}]}}"))
}

fn messages(problems: &[Problem]) -> Vec<String> {
    problems.iter().map(Problem::to_string).collect()
}

#[test]
fn an_export_gives_the_policy_that_one_would_write_and_names_the_rest() {
    let parsed = try_parse(include_str!("../../../tests/data/neuvector.yaml")).unwrap();
    let written = policy(
        "{version: 1, groups: [
          {name: nv.web.shop, neuvector_names: true, mode: protect, rules: [{filter: /secrets/*, recursive: false, learn: applications, behavior: block_access, applications: [/bin/cat]}]},
          {name: nv.app, neuvector_names: true, mode: protect, rules: [{filter: /secrets/, recursive: false, learn: applications, behavior: block_access, applications: [/bin/cat]}]},
          {name: front, comment: the front tier, criteria: [{key: tier, op: '=', value: front}],
           rules: [{filter: /data, recursive: true, learn: applications, behavior: monitor_change}]}]}",
    );
    assert_eq!(json!(parsed.policy), json!(written));
    assert_eq!(
        messages(&parsed.warnings),
        [
            "p.yaml:21: ignored in `nv.web.shop`: `ingress`, network rules",
            "p.yaml:32: ignored in `nv.web.shop`: `process`, process rules",
            "p.yaml:38: ignored in `nv.web.shop`: `baseline`, the process baseline",
            "p.yaml:103: ignored: a resource of kind `NvAdmissionControlSecurityRule`",
        ]
    );
}

#[test]
fn resources_for_one_group_are_united_and_the_strictest_mode_wins() {
    let part = |mode, app| {
        let rule = format!("{{filter: /k, behavior: block_access, app: [{app}]}}");
        cluster_rule(&format!("{{policymode: {mode}, selector: {{name: nv.web.shop}}}}"), &rule)
    };
    let united =
        policy(&[part("Monitor", "/b"), part("Protect", "/a"), part("N/A", "/b")].concat());
    let group = json!(united.groups[0]);
    assert_eq!(
        [&group["mode"], &group["rules"][0]["applications"]],
        [&json!("protect"), &json!(["/a", "/b"])]
    );
    assert_eq!(united.groups[0].rules.len(), 1);
}

#[test]
fn a_referral_takes_the_criteria_of_a_definition() {
    let rule = cluster_rule("{selector: {name: front, name_referral: true}}", "");
    let definition = resource(
        "NvGroupDefinition",
        "{selector: {name: front, criteria: [{key: tier, op: '=', value: front}]}}",
    );
    let parsed = try_parse(rule + &definition).unwrap();
    assert_eq!(parsed.policy.plan(&web(), &Learned::default()).groups, ["front", "nv.web.shop"]);
    assert_eq!(parsed.warnings, []);
}

#[test]
fn a_federations_export_keeps_its_groups_and_their_members() {
    let rule = "{filter: /k, behavior: monitor_change}";
    let front = "{name: fed.front, criteria: [{key: tier, op: '=', value: front}]}";
    // The second form is that of an export with referrals.
    for containers in ["[{key: container, op: '=', value: '*'}]", "null"] {
        let all = format!("{{name: fed.containers, criteria: {containers}}}");
        let export = [front, &all, "{name: fed.nodes}"]
            .map(|group| cluster_rule(&format!("{{policymode: N/A, selector: {group}}}"), rule));
        let parsed = try_parse(export.concat()).unwrap();
        assert_eq!(parsed.warnings, []);
        let converted = policy(&json!(parsed.policy).to_string());
        for policy in [parsed.policy, converted] {
            let groups = policy.plan(&web(), &Learned::default()).groups;
            assert_eq!(groups, ["fed.containers", "fed.front", "nv.web.shop"]);
            assert_eq!(policy.host_plan().rulings()[0].rule().filter.as_str(), "/k");
        }
    }
}

#[test]
fn an_exported_group_may_span_namespaces_with_a_warning() {
    for (domains, members) in [
        (&[("=", "blog"), ("=", "shop")][..], [true, true, false]),
        (&[("=", "shop"), ("=", "blog")], [true, true, false]),
        (&[("=", "b*"), ("=", "shop")], [true, true, false]),
        (&[("!=", "shop")], [false, true, true]),
    ] {
        let criteria =
            domains.iter().map(|(op, value)| json!({"key": "domain", "op": op, "value": value}));
        let spec =
            json!({"target": {"selector": {"name": "g", "criteria": Vec::from_iter(criteria)}}});
        let parsed = try_parse(resource("NvSecurityRule", &spec.to_string())).unwrap();
        assert_eq!(
            messages(&parsed.warnings),
            [
                "p.yaml:2: the NvSecurityRule of `g` is in the namespace `shop`, but its criteria select containers in others"
            ]
        );
        let is_member = |namespace: &str| {
            parsed.policy.groups[0].selects(&Subject { namespace: namespace.to_owned(), ..web() })
        };
        assert_eq!(["shop", "blog", "mail"].map(is_member), members, "{domains:?}");
    }
}

#[test]
fn what_matches_nothing_in_neuvector_allows_nobody_here() {
    let files = "{filter: /k, behavior: block_access, app: ['*', '/bin/*']}, {filter: etc/passwd, behavior: block_access}";
    let parsed = try_parse(cluster_rule("{selector: {name: containers}}", files)).unwrap();
    let rules = &parsed.policy.groups[0].rules;
    assert_eq!((rules.len(), rules[0].applications.len(), parsed.warnings.len()), (1, 0, 3));
}

#[test]
fn a_resource_that_would_lose_rules_or_leave_its_namespace_is_refused() {
    let labelled = |value| {
        format!("{{selector: {{name: g, criteria: [{{key: a, op: '=', value: {value}}}]}}}}")
    };
    for (text, cause) in [
        (resource("NvSecurityRule", &format!("{{target: {}}}", labelled("b"))), "`domain = shop`"),
        (
            resource("NvSecurityRule", "{target: {selector: {name: nv.web.other}}}"),
            "keep to its namespace",
        ),
        (
            resource("NvClusterSecurityRule", "{files: [], target: {selector: {name: nv.a}}}"),
            "did you mean `file`?",
        ),
        (resource("NvSecurityRules", "{file: []}"), "did you mean `NvSecurityRule`?"),
        (
            resource(
                "NvSecurityRule",
                "{target: {selector: {name: g, criteria: [{key: domain, op: '=', value: shop}, {key: domain, op: '=', value: '*'}]}}}",
            ),
            "no other domain",
        ),
        (
            resource("NvSecurityRule", "{target: {selector: {name: g, name_referral: true}}}")
                + &resource("NvGroupDefinition", &labelled("b")),
            "keep to its namespace",
        ),
        (
            resource("NvGroupDefinition", &labelled("b").replace("criteria", "critera")),
            "did you mean `criteria`?",
        ),
        (
            ["b", "c"].map(|it| resource("NvGroupDefinition", &labelled(it))).concat(),
            "another definition",
        ),
        (cluster_rule("{}", ""), "`spec.target.selector.name` is missing"),
        (
            cluster_rule(&labelled("b"), "{filter: /k, behavior: block_access, applications: []}"),
            "did you mean `app`?",
        ),
        (
            cluster_rule(&labelled("b"), "") + &cluster_rule(&labelled("c"), ""),
            "has other criteria at p.yaml:2",
        ),
        (
            cluster_rule("{selector: {name: g, name_referral: true}}", ""),
            "NvGroupDefinition that is not",
        ),
        (
            "{version: 1, groups: [{name: g}]}\n".to_owned() + &cluster_rule(&labelled("b"), ""),
            "already defined",
        ),
        ("{version: 1, spec: {file: []}}".to_owned(), "the key `kind` is missing"),
    ] {
        let problems = try_parse(text.clone()).unwrap_err().to_string();
        assert!(problems.contains(cause), "{text}: {problems}");
    }
}

#[test]
fn allow_amends_a_rule_by_its_number() {
    let base = "{version: 1, groups: [{name: containers, rules: [{filter: /k, behavior: block_access, number: 17}]}]}";
    let with = |allow| try_parse(format!("{base}\n---\n{{version: 1, allow: [{allow}]}}"));
    let amended =
        with("{rule: 0x11, applications: [/a]}, {rule: 17, service: nv.web, applications: [/b]}");
    let rule = json!(amended.unwrap().policy.groups[0].rules[0]);
    assert_eq!(
        [&rule["applications"], &rule["applications_by_service"]],
        [&json!(["/a"]), &json!({"nv.web": ["/b"]})]
    );
    let refusal = |allow| with(allow).unwrap_err().to_string();
    assert_eq!(
        messages(&with("{rule: 18, applications: [/a]}").unwrap().warnings),
        ["p.yaml:3: ignored: no rule in these files has number 18"]
    );
    assert!(
        refusal("{rule: 17, service: web, applications: [/a]}").contains("not a service group")
    );
}

#[test]
fn an_import_spells_out_what_it_means_in_neuvector() {
    let criterion = |key, value| json!({"key": key, "op": "=", "value": value});
    let criteria = [criterion("domain", "kube-system"), criterion("a", "1"), criterion("b", "1")];
    let rules = ["/data/**", "/etc/*.{pem,key}"]
        .map(|it| json!({"filter": it, "behavior": "block_access"}));
    let target = json!({"policymode": "Protect", "selector": {"name": "g", "criteria": criteria}});
    let resource =
        json!({"kind": "NvClusterSecurityRule", "spec": {"target": target, "file": rules}});
    let parsed = try_parse(resource.to_string()).unwrap();
    assert_eq!(parsed.warnings.len(), 2, "{:?}", parsed.warnings);
    let group = &json!(parsed.policy)["groups"][0];
    assert_eq!(
        [&group["labels_match"], &group["spares_system_namespaces"]],
        [&json!("any"), &json!(true)]
    );
    for (rule, filter) in
        group["rules"].as_array().unwrap().iter().zip(["/data/*", r"/etc/*.\{pem\,key\}"])
    {
        assert_eq!(
            json!([rule["filter"], rule["recursive"], rule["learn"]]),
            json!([filter, false, "applications"])
        );
    }
}
