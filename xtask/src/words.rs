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
const ABOUT_THE_HOLD: &[&str] = &[
    "sensor/src/cli/run.rs",
    "sensor/src/daemon/supervisor/",
];

/// The lines that have one of these words. A string does not count, as it may be a public or a stored name.
fn lines_with(words: &str, file: &str, text: &str) -> Vec<String> {
    let strings = Regex::new(r#""([^"\\]|\\.)*"|`--[\w -]+`"#).unwrap();
    let hump = Regex::new("([a-z])([A-Z])").unwrap();
    let word = Regex::new(&format!(r"(?i)(^|[^a-z])({words})($|[^a-z])")).unwrap();
    let text = hump.replace_all(text, "$1 $2");
    let lines = text.lines().enumerate().filter(|(_, line)| word.is_match(line));
    let lines = lines.filter(|(_, line)| word.is_match(&strings.replace_all(line, "")));
    lines.map(|(at, _)| format!("{file}:{}", at + 1)).collect()
}

fn code() -> impl Iterator<Item = (String, String)> {
    sources::read("", "rs").into_iter().filter(|(file, _)| file != "xtask/src/words.rs")
}

#[test]
fn no_retired_word_has_come_back() {
    let all = Vec::from_iter(RETIRED.iter().map(|(words, _)| *words)).join("|");
    let files = code().chain(sources::read("", "md"));
    let found = Vec::from_iter(files.flat_map(|(file, text)| lines_with(&all, &file, &text)));
    assert_none(&found, &format!("These lines have a retired word. Write instead: {RETIRED:?}"));
}

#[test]
fn hold_has_one_meaning_in_the_sensors_code() {
    // The eBPF object would have to be built again for a change to a comment.
    let is_checked = |file: &str| {
        let left_out = ["sensor-common/", "sensor-ebpf/"].iter().chain(ABOUT_THE_HOLD);
        file.starts_with("sensor") && !left_out.into_iter().any(|it| file.starts_with(it))
    };
    let files = code().filter(|(file, _)| is_checked(file));
    let found = files.flat_map(|(file, text)| lines_with("holds?|held|holding", &file, &text));
    assert_none(&Vec::from_iter(found), "Write waits, is delayed, contains, applies or keeps:");
}

#[test]
fn a_word_is_found_in_names_and_comments_but_not_in_strings_or_longer_words() {
    let text = "struct NewLesson;\nconst MAX_LESSONS: u8;\n// A lesson.\nf(\"lessons\");\nlessonless";
    assert_eq!(lines_with("lessons?", "f", text), ["f:1", "f:2", "f:3"]);
}
