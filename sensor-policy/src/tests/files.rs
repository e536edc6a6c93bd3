use super::*;

const CLEAN: &str = "\
version: 1
default_mode: monitor
groups:
  - name: web
    criteria:
      - {key: replicas, op: '=', value: '3'}
    mode: protect
    rules:
      - filter: /run/sécrets/
        recursive: true
        behavior: block_access
        applications: [/usr/sbin/nginx]
        number: 17
";

fn normalised(bytes: impl Into<Vec<u8>>) -> String {
    serde_json::to_string(&try_parse(bytes).unwrap().policy).unwrap()
}

#[test]
fn an_invalid_policy_is_refused_with_file_line_and_cause() {
    let second = |rule: &str| format!("number: 17\n      - {rule}");
    for (from, to, expected) in [
        ("version: 1\n", "", "p.yaml:1: the key `version` is missing"),
        ("version: 1", "version: 2", "p.yaml:1: version `2` is unknown"),
        (
            "default_mode",
            "defaultMode",
            "p.yaml:2: unknown key `defaultMode`; did you mean `default_mode`?",
        ),
        ("name: web", "name: my web", "p.yaml:4: `my web` is not a group name"),
        ("name: web", "name: external", "p.yaml:4: the group name `external` is reserved"),
        ("name: web", "name: nodes", "p.yaml:11: the host never blocks"),
        (
            "op: '='",
            "op: like",
            "p.yaml:6: unknown operator `like`; expected one of: =, !=, contains",
        ),
        (
            "'=', value: '3'",
            "regex, value: '('",
            "p.yaml:6: the regular expression `(` is invalid: unclosed group",
        ),
        ("'=', value: '3'", "prefix", "p.yaml:6: the operator `prefix` needs a value"),
        ("'3'", "'^3*'", "p.yaml:6: the glob `^3*` holds `^` or `$`"),
        (
            "mode: protect",
            "mode: protekt",
            "p.yaml:7: unknown mode `protekt`; did you mean `protect`?",
        ),
        (
            "mode: protect",
            "without_predefined: [/etc/host]",
            "p.yaml:7: unknown predefined filter `/etc/host`; did you mean `/etc/hosts`?",
        ),
        ("/run/sécrets/", "run/", "p.yaml:9: the filter `run/` is not an absolute path"),
        (
            "/run/sécrets/",
            "/a /.",
            "p.yaml:9: the filter `/a /.` names a file that ends in a space",
        ),
        ("/usr/sbin/nginx", "/a /.", "p.yaml:12: the application `/a /.` ends in a space"),
        ("recursive: true", "recursive: maybe", "p.yaml:10: unknown truth value `maybe`"),
        ("behavior:", "behaviour:", "p.yaml:11: unknown key `behaviour`; did you mean `behavior`?"),
        ("applications:", "app:", "p.yaml:12: unknown key `app`; did you mean `applications`?"),
        (
            "/usr/sbin/nginx",
            "/usr/sbin/*",
            "p.yaml:12: the application `/usr/sbin/*` has a wildcard",
        ),
        (
            "/usr/sbin/nginx",
            "sbin/nginx",
            "p.yaml:12: the application `sbin/nginx` is a relative path",
        ),
        ("17", "0", "p.yaml:13: `0` is not a rule number"),
        ("17", "4294967296", "p.yaml:13: `4294967296` is not a rule number"),
        ("number: 17", "number: 17\n        number: 18", "p.yaml:14: duplicate mapping key"),
        ("number: 17", &second("{filter: /x}"), "p.yaml:14: the key `behavior` is missing"),
        (
            "number: 17",
            &second("{filter: /x, behavior: block_access, number: 17}"),
            "p.yaml:14: the rule for `/x` in group `web` has number 17, as does the rule for `/run/sécrets/`",
        ),
        (
            "number: 17",
            &second("{filter: /run/sécrets/*, recursive: on, behavior: block_access}"),
            "p.yaml:14: the rule for `/run/sécrets/*` in group `web` repeats",
        ),
        (
            "number: 17",
            "number: 17\n  - name: web",
            "p.yaml:14: the group `web` is already defined, at p.yaml:4",
        ),
        (
            "number: 17",
            "number: 17\n---\n{version: 1, default_mode: protect}",
            "p.yaml:15: an earlier document sets another `default_mode`",
        ),
        (
            "mode: monitor",
            "mode:\u{a0}monitor",
            "p.yaml:2: simple key expected ':'; the line has a no-break space",
        ),
        (CLEAN, "# nothing\n", "p.yaml: the file is empty"),
    ] {
        let error = try_parse(CLEAN.replace(from, to)).unwrap_err().to_string();
        assert!(error.starts_with(expected), "{to:?} gave: {error}");
    }
}

#[test]
fn every_bad_value_is_named_at_once() {
    let errors = try_parse(CLEAN.replace("protect", "x").replace("17", "y")).unwrap_err().0;
    assert_eq!(errors.iter().map(|error| error.line).collect::<Vec<_>>(), [Some(7), Some(13)]);
}

#[test]
fn what_is_weaker_than_it_looks_is_warned_of() {
    assert_eq!(try_parse(CLEAN).unwrap().warnings, []);
    for (from, to, expected) in [
        (
            "/usr/sbin/nginx",
            "nginx",
            "p.yaml:12: the bare name `nginx` allows any executable of that name",
        ),
        (
            "/usr/sbin/nginx",
            "/bin/busybox",
            "p.yaml:12: `/bin/busybox` allows every one of its applets",
        ),
        ("block_access", "monitor_change", "p.yaml:11: `applications` do nothing"),
        ("key: replicas", "key: Image", "p.yaml:6: the key `Image` is taken for a label"),
        (
            "      - {key: replicas, op: '=', value: '3'}\n",
            "",
            "p.yaml:4: the group `web` has no criteria",
        ),
    ] {
        let warnings = try_parse(CLEAN.replace(from, to)).unwrap().warnings;
        assert!(warnings[0].to_string().starts_with(expected), "{to:?} gave: {warnings:?}");
    }
}

#[test]
fn a_file_loads_alike_however_it_was_saved() {
    let expected = normalised(CLEAN);
    let utf16 = |text: &str, unit: fn(u16) -> [u8; 2]| {
        text.encode_utf16().flat_map(unit).collect::<Vec<_>>()
    };
    let marked = format!("\u{feff}{CLEAN}");
    for bytes in [
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(CLEAN, u16::to_le_bytes),
    ] {
        assert_eq!(normalised(bytes), expected);
    }
    for text in [
        marked,
        expected.clone(),
        CLEAN.replace('\n', "\r\n"),
        CLEAN.replace("protect", "Protect").replace("block_access", "BLOCK_ACCESS"),
        CLEAN.replace("true", "yes"),
        CLEAN.replace("true", "\"true\""),
        CLEAN.replace("'3'", "3"),
        CLEAN.replace("17", "0x11"),
        CLEAN.replace("/usr/sbin/nginx", "&a ' /usr/sbin//nginx ', *a"),
        format!("---\n---\n{CLEAN}---\n"),
    ] {
        assert_eq!(normalised(text.clone()), expected, "{text}");
    }
}

proptest::proptest! {
    #![proptest_config(testbed::seeded())]

    #[test]
    fn any_text_is_read_back_from_a_store_and_from_an_export(
        comment in r"(?s)(.|[\x00-\xa0\u{2028}\u{2029}\u{feff}\u{fffe}\u{ffff}]|[ #:'\n-]){0,12}",
    ) {
        let group = Group { comment, ..Group::empty("nv.a", Origin::Api) };
        let stored = group_from_json(&serde_json::to_string(&group).unwrap()).unwrap();
        proptest::prop_assert_eq!(&stored.comment, &group.comment);
        let policy = Policy { groups: vec![stored], ..Policy::default() };
        for export in [serde_json::to_string(&policy).unwrap(), serde_saphyr::to_string(&policy).unwrap()] {
            proptest::prop_assert_eq!(&try_parse(export).unwrap().policy.groups[0].comment, &group.comment);
        }
    }

    #[test]
    fn a_services_name_is_a_groups_name_as_it_is(label in r"a(?s:.|\s){0,4}") {
        let labels = [("io.neuvector.service.name".to_owned(), label)].into();
        let name = format!("nv.{}", service_name(&Subject { labels, ..web() }, None));
        let group = group_from_json(&serde_json::json!({"name": name}).to_string()).unwrap();
        proptest::prop_assert_eq!(&group.name, &name);
    }
}

#[test]
fn a_no_break_space_after_a_key_is_named() {
    let error = try_parse("version:\u{a0}1\ngroups: []\n").unwrap_err().to_string();
    assert!(error.contains("the line before has a no-break space"), "{error}");
}
