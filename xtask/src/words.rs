//! Tests that the words which were given up stay out of the code and the docs.

use regex::Regex;

use crate::sources::{self, assert_none};

/// The words that had to be learned before the code could be read, each with what to write instead.
const RETIRED: &[(&str, &str)] = &[
    ("couriers?", "forwarder"),
    ("doubted", "provisional, or observed"),
    ("entrust(s|ed)?", "send"),
    ("hurr(y|ying|ied)", "overloaded"),
    ("keepers?", "what the thing does, such as watcher"),
    ("keepsakes?", "kept descriptor"),
    ("lanes?", "thread"),
    ("ledgers?", "table, or counts"),
    ("lessons?", "learned entry"),
    ("patience", "time-out, or wait"),
    ("pulse|vitals?", "heartbeat, or liveness"),
    ("recall(s|ed)?", "reannounce"),
    ("sightings?", "how it was seen"),
    ("standings?", "state, or status"),
    ("tally|tallies", "counts"),
];

/// In the code, "hold" is only what `--on-crash hold` does. These files are about that.
const ABOUT_THE_HOLD: &[&str] = &["sensor/src/cli/run.rs", "sensor/src/daemon/supervisor/"];

/// The lines that have one of these words. A string does not count, as it may be a public or a stored name.
fn lines_with(words: &str, files: impl Iterator<Item = (String, String)>) -> Vec<String> {
    let strings = Regex::new(r#""([^"\\]|\\.)*"|`--[a-z -]+`"#).unwrap();
    let hump = Regex::new("([a-z])([A-Z])").unwrap();
    let anywhere = Regex::new(words).unwrap();
    let whole = Regex::new(&format!("(^|[^a-z])({words})($|[^a-z])")).unwrap();
    let has_word = |line: &str| {
        let outside_strings = strings.replace_all(line, "");
        whole.is_match(&hump.replace_all(&outside_strings, "$1 $2").to_ascii_lowercase())
    };
    let mut found = Vec::new();
    for (file, text) in files.filter(|(_, text)| anywhere.is_match(&text.to_ascii_lowercase())) {
        let lines = text.lines().zip(1..).filter(|(line, _)| has_word(line));
        found.extend(lines.map(|(_, number)| format!("{file}:{number}")));
    }
    found
}

fn code() -> impl Iterator<Item = (String, String)> {
    sources::read("", "rs").into_iter().filter(|(file, _)| file != "xtask/src/words.rs")
}

#[test]
fn no_retired_word_has_come_back() {
    let all = Vec::from_iter(RETIRED.iter().map(|(words, _)| *words)).join("|");
    let found = lines_with(&all, code().chain(sources::read("", "md")));
    assert_none(&found, &format!("These lines have a retired word. Write instead: {RETIRED:?}"));
}

#[test]
fn hold_has_one_meaning_in_the_sensors_code() {
    // The eBPF object would have to be built again for a change to a comment.
    let is_checked = |file: &str| {
        let left_out = ["sensor-common/", "sensor-ebpf/"].iter().chain(ABOUT_THE_HOLD);
        file.starts_with("sensor") && !left_out.into_iter().any(|it| file.starts_with(it))
    };
    let found = lines_with("holds?|held|holding", code().filter(|(file, _)| is_checked(file)));
    assert_none(&found, "Write waits, is delayed, contains, applies or keeps:");
}

#[test]
fn a_word_is_found_in_names_and_comments_but_not_in_strings_or_longer_words() {
    let text =
        "struct NewLesson;\nconst MAX_LESSONS: u8;\n// A lesson.\nf(\"lessons\");\nlessonless";
    assert_eq!(
        lines_with("lessons?", [("f".to_owned(), text.to_owned())].into_iter()),
        ["f:1", "f:2", "f:3"]
    );
}
