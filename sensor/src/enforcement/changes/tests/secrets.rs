//! Which findings may show a file's size and its plain hash.

use super::{Bench, model};
use crate::reporting::incident::Finding;

const TREE: [&str; 6] = ["/s/", "/s/key", "/c/", "/c/a", "/w/", "/tmp/"];
const RULES: [&str; 3] = ["/s/ block_access", "/c/ monitor_change", "/w/ block_write"];

/// Its two files differ in size.
fn bench(rules: &[&str]) -> Bench {
    Bench::on(model::Model::new(&TREE).with_size("/s/key", 6), model::plan("protect", rules))
}

fn secrecy(finding: &Finding) -> String {
    let is_plain = finding.before.iter().chain(&finding.after).any(|it| !it.is_secret);
    if is_plain { "plain" } else { "secret" }.to_owned()
}

fn show(finding: &Finding) -> String {
    format!("{} {}", finding.path.display(), secrecy(finding))
}

#[test]
fn a_file_is_secret_under_every_name_and_after_every_rename() {
    for (script, expected) in [
        ("write /c/a; write /s/key; chmod 600 /s/key", "plain secret secret"),
        ("rm /s/key; touch /s/new", "secret secret"),
        ("mv /s/key /c/b; rm /c/b", "secret secret"),
        ("mv /s/key /w/b; write /w/b", "secret secret"),
        ("mv /s/key /tmp/b; mv /tmp/b /c/a", "secret secret"),
        ("ln /s/key /c/b; rm /c/b", "secret secret secret"),
        ("mv /c/a /s/key", "secret"),
        ("write /c/a && read && mv /c/a /s/b", "secret secret"),
    ] {
        let mut bench = bench(&RULES);
        bench.run_slowly(script);
        assert_eq!(bench.shown(secrecy).replace(';', ""), expected, "{script}");
    }
}

#[test]
fn a_rule_that_does_not_decide_makes_a_file_secret_too() {
    for rules in [
        ["/s/ block_access", "/s/key block_write"],
        ["/s/ block_access tenant", "/s/ monitor_change"],
    ] {
        let mut bench = bench(&rules);
        bench.run_slowly("write /s/key");
        assert_eq!(bench.shown(show), "/s/key secret", "{rules:?}");
    }
}

#[test]
fn a_file_is_secret_for_as_long_as_its_rule_exists() {
    let mut bench = Bench::new(&["/a/", "/a/a"], super::chosen_plan(0b10));
    bench.run_slowly("write /a/a; reload 3; write /a/a; reload 2; write /a/a");
    assert_eq!(bench.shown(show), "/a/a plain; /a/a secret; /a/a plain");
}

#[test]
fn the_next_sensor_knows_what_was_secret() {
    for (before, meanwhile, afterwards, expected) in [
        ("", "write /c/a; write /s/key", "", "/c/a plain; /s/key secret"),
        ("", "mv /s/key /c/b", "rm /c/b", "/s/key secret; /c/b secret; /c/b secret"),
        ("", "mv /c/a /s/b", "", "/c/a secret; /s/b secret"),
        ("mv /s/key /c/b", "write /c/b", "rm /c/b", "/c/b secret; /c/b secret"),
    ] {
        let mut earlier = bench(&RULES);
        earlier.run_slowly(before);
        let mut next = earlier.restarted(meanwhile, model::plan("protect", &RULES));
        next.run_slowly(afterwards);
        assert_eq!(next.shown(show), expected, "{before}, {meanwhile}");
    }
}
