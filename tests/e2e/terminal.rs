//! The command line, as a person sees it.

use std::{fs, process::Command, sync::mpsc};

use testbed::{HttpServer, http_reply};

use crate::node::*;

fn words(line: &str) -> Vec<&str> {
    line.split_whitespace().collect()
}

#[test]
fn tables_are_aligned_and_no_name_forges_a_line_or_steers_the_terminal() {
    let name = "/secrets/a\n9  forged\x1b[2J\u{9b}\u{202e}";
    let node = Node::with(&Image::debian().file(name, ""), |launch| {
        launch.policy(&policy("protect", &[ONLY_CAT]))
    });
    let app = node.docker.container("app", &["--name=web"]);
    app.command().args(["head", name]).run().denied();
    let incident = node.sensor.incident(&json!({"file_path": name}));

    let table = node.sensor.cli(&["incidents", "--workload=web", "--since=7d"]).ok();
    let [titles, row] = table.lines().collect::<Vec<_>>()[..] else { panic!("{table}") };
    assert_eq!(words(row)[2..8], ["deny", "open", "1", "17", "web", "head"]);
    assert_eq!(
        &row[titles.find("FILE").unwrap()..],
        r"/secrets/a\n9  forged\u{1b}[2J\u{9b}\u{202e}"
    );
    assert_eq!(node.sensor.cli(&["incidents", "--json"]).ok().parse::<Value>().unwrap(), incident);
    assert_eq!(node.sensor.cli(&["incidents", "--json", "--filter=action=violate"]).ok(), "");
    for command in [
        &["incidents", "--json"][..],
        &["suggest"],
        &["explain", "web", name, "cat"],
        &["explain", "web", name, "cat", "--json"],
    ] {
        let shown = node.sensor.cli(command).ok();
        assert!(
            shown.contains("forged")
                && !shown.contains(['\x1b', '\u{9b}', '\u{202e}'])
                && !shown.contains("\n9"),
            "{shown}"
        );
    }

    let last_row = |command| node.sensor.cli(&[command]).ok().lines().last().unwrap().to_owned();
    assert_eq!(
        words(&last_row("workloads")),
        [&app.id[..12], "web", "-", "app", "protect", "armed", "containers,nv.app"]
    );
    assert_eq!(
        words(&last_row("groups")),
        ["nv.app", "learned", "Protect", "1", "service", "=", "app"]
    );
    assert!(last_row("status").ends_with(": docker"));
}

#[test]
fn no_list_is_cut_or_left_empty_in_silence() {
    let image = (0..60).fold(Image::debian(), |image, at| image.file(&format!("/data/f{at}"), ""));
    let node = Node::with(&image, |launch| {
        let rule = |at| format!("{{filter: /data/f{at}, behavior: monitor_change}}");
        let rules = Vec::from_iter((0..60).map(rule)).join(", ");
        launch.policy(&protecting("image", "=", "app", &rules))
    });
    let app = node.docker.container("app", &["--name=web"]);
    app.sh("rm /data/f*").ok();
    let cli = |line: &str| node.sensor.cli(&words(line));
    let note = "note: there are more than these 50; `-n all` prints them all";
    let latest = cli("incidents").ok();
    assert!(latest.matches("/data/f").count() == 50 && latest.ends_with(note), "{latest}");
    assert_eq!(cli("incidents --json").stderr.trim(), note);
    for line in ["incidents --since 7d", "incidents -n all", "incidents -n 60 --workload web"] {
        let all = cli(line).ok();
        assert!(all.matches("/data/f").count() == 60 && !all.contains("note:"), "{line}: {all}");
    }
    for (line, code, cause) in [
        ("incidents --workload app", 1, "has the name app; did you mean web?"),
        ("incidents --filter action=denied", 2, "did you mean `deny`?"),
        ("suggest --filter action=denied", 2, "did you mean `deny`?"),
        ("incidents --filter action=deny --filter action=violate", 1, "write `in,A|B`"),
    ] {
        let output = cli(line);
        assert!(output.code == Some(code) && output.stderr.contains(cause), "{output:?}");
    }
    // No policy defines this group.
    let groups = cli("groups").ok();
    let row = groups.lines().find(|line| line.starts_with("containers")).unwrap();
    assert_eq!(words(row)[3], "1");
}

#[test]
fn follow_misses_nothing_across_a_restart() {
    let mut node = Node::new("protect", &[ONLY_CAT]);
    let app = node.container();
    app.exec("head /secrets/key").denied();
    node.sensor.incident(&json!({"seq": 1}));
    let follower = Daemon::start(
        node.sensor.launch.client().args(["incidents", "--follow"]),
        &node.scratch.path("follow.log"),
    );
    eventually("it has begun", || follower.stdout().contains("head"));
    app.exec("tac /secrets/key").denied();
    node.restart_sensor();
    app.exec("sed p /secrets/key").denied();
    eventually("it has caught up", || follower.stdout().contains("sed"));
    let shown = follower.stdout();
    assert_eq!(
        Vec::from_iter(shown.lines().map(|line| words(line)[7])),
        ["PROGRAM", "head", "tac", "sed"]
    );
}

#[test]
fn completions_and_the_manual_page_work_in_their_programs() {
    let script = format!(
        "source <({FANWARD} completions bash); COMP_WORDS=(fanward incidents --fo); COMP_CWORD=2; _fanward fanward --fo incidents; echo ${{COMPREPLY[*]}}"
    );
    assert_eq!(Command::new("bash").args(["-c", &script]).run().ok(), "--follow");
    let scratch = Scratch::new();
    fanward(&["man", &scratch.arg("man")]).run().ok();
    let page =
        Command::new("man").args(["--warnings", "-l", &scratch.arg("man/fanward-run.1")]).run();
    assert!(page.stdout.contains("--metrics-listen") && page.stderr.is_empty(), "{page:?}");
}

/// Runs a scan on a terminal, until that shows `text`.
fn wait_for_progress(scratch: &Scratch, flag: &str, text: &str) {
    let screen = scratch.arg("screen");
    let line = format!("{FANWARD} compliance {flag}");
    let mut script = Daemon::command("script");
    let _terminal =
        Daemon::start(script.args(["-qfec", &line, &screen]), &scratch.path("script.log"));
    eventually(text, || fs::read_to_string(&screen).is_ok_and(|shown| shown.contains(text)));
}

#[test]
fn a_scan_of_a_registry_has_a_bar_that_counts_a_failed_tag_too() {
    let (_never, stall) = mpsc::channel::<()>();
    let registry = HttpServer::start(move |request| match request.target() {
        it if it.contains("_catalog") => http_reply(200, "", br#"{"repositories": ["app"]}"#),
        it if it.contains("/tags/list") => http_reply(200, "", br#"{"tags": ["1", "2"]}"#),
        it if it.ends_with("/manifests/1") => http_reply(404, "", b""),
        it if it.ends_with("/manifests/2") => {
            let _ = stall.recv();
            Vec::new()
        }
        _ => http_reply(200, "", b"{}"),
    });
    let flag = format!("--registry {}", registry.address);
    wait_for_progress(&Scratch::new(), &flag, "[##########----------] 1 of 2 tags");
}

/// The registry never answers, so the scan lasts for as long as the test likes.
#[test]
fn a_long_scan_shows_its_progress_on_a_terminal_alone() {
    let scratch = Scratch::new();
    let image = Image::busybox();
    let archive = image.archive("app").display().to_string();
    let registry = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let flag = format!("--image {}/app:1", registry.local_addr().unwrap());
    wait_for_progress(&scratch, &flag, "Checking: 0 files seen");
    let piped = fanward(&["compliance", "--json", "--image", &archive]).run();
    assert!(piped.stderr.is_empty() && piped.stdout.starts_with('{'), "{piped:?}");
}
