//! Changes to the directories that a filter matches or names.

use sensor_policy::Policy;

use super::{Bench, model, show};

const TREE: [&str; 4] = ["/a/", "/a/data/", "/a/data/sub/", "/a/data/sub/deep/"];
const EMPTY_IT: &str = "rm /a/data/sub/deep; rm /a/data/sub; rm /a/data; rm /a";

#[test]
fn a_directory_that_a_filter_matches_or_names_is_watched_itself() {
    for (filter, script, expected) in [
        ("/a/data/*", "chmod 777 /a/data/sub", "Attribute /a/data/sub"),
        ("/a/data/*", "chmod 777 /a/data; chmod 777 /a", "Attribute /a/data; Attribute /a"),
        ("/a/data/*", "chmod 777 /a/data/sub/deep; touch /a/data/sub/f", ""),
        ("/a/data/*.conf", "chmod 777 /a/data/sub", ""),
        (
            "/a/data/*",
            "mkdir /a/data/n; chmod 777 /a/data/n",
            "Created /a/data/n; Attribute /a/data/n",
        ),
        (
            "/a/data/*",
            "mv /a/data/sub /a/data/n; chmod 777 /a/data/n",
            "MovedTo /a/data/n from /a/data/sub; Attribute /a/data/n",
        ),
        ("/a/data/*", "mv /a/data/sub /a/n; chmod 777 /a/n", "MovedFrom /a/data/sub to /a/n"),
        ("/a/data/*", "mv /a/data /a/n", "MovedFrom /a/data to /a/n"),
        ("/a/data/*", EMPTY_IT, "Deleted /a/data/sub; Deleted /a/data"),
        ("/a/data/*.conf", EMPTY_IT, "Deleted /a/data"),
    ] {
        let plan = model::plan("monitor", &[&format!("{filter} monitor_change")]);
        let mut bench = Bench::new(&TREE, plan);
        bench.run_slowly(script);
        assert_eq!(bench.shown(show), expected, "{filter}: {script}");
    }
}

#[test]
fn the_next_sensor_finds_the_same() {
    let plan = || model::plan("monitor", &["/a/data/* monitor_change"]);
    for (script, expected) in [
        ("chmod 777 /a/data; chmod 777 /a/data/sub", "Attribute /a/data; Attribute /a/data/sub"),
        (EMPTY_IT, "Deleted /a/data; Deleted /a/data/sub"),
    ] {
        assert_eq!(Bench::new(&TREE, plan()).restarted(script, plan()).shown(show), expected);
    }
}

#[test]
fn the_predefined_rules_report_only_real_changes_to_their_own_directories() {
    let tree = ["/etc/", "/home/", "/home/me/", "/home/me/.ssh/", "/usr/", "/usr/bin/"];
    let mut bench = Bench::new(&tree, Policy::default().host_plan());
    // The model's directories have this mode already.
    bench.run_slowly("chmod 644 /usr/bin; chmod 644 /usr/bin; chmod 700 /etc; chmod 700 /home/me");
    bench.run_slowly("chmod 777 /usr/bin; rm /home/me/.ssh; rm /home/me; rm /etc");
    assert_eq!(bench.shown(show), "Attribute /usr/bin; Deleted /home/me/.ssh");
}
