//! Tests the commands and filters that the manual has in its running text. The end-to-end tests run
//! those in its blocks.

use clap::{
    Parser as _,
    error::{ContextKind, ContextValue, ErrorKind},
};
use testbed::{Page, shell_words};

use super::Command;

/// A value for each placeholder that must be one of a few words. Any other can stand as it is.
const PLACEHOLDERS: [(&str, &str); 3] =
    [("COMMAND", "run"), ("MODE", "protect"), ("SHELL", "bash")];
/// These filters are not about incidents.
const OTHER_FILTERS: [&str; 4] = ["f_enforcer=", "f_number=", "f_predefined=", "f_workload="];

/// The words from `fanward` on, if the text is a command, a `--filter` or a filter of the API.
fn command_in(text: &str) -> Option<Vec<String>> {
    let is_general = text.contains(['<', '[']) || OTHER_FILTERS.iter().any(|it| text.contains(it));
    let query = text.split(['?', '&', '#']).filter_map(|it| it.strip_prefix("f_"));
    let filters =
        Vec::from_iter(query.filter(|it| it.contains('=')).map(|it| format!("--filter={it}")));
    if !filters.is_empty() && !is_general {
        return Some(
            ["fanward", "incidents"].map(str::to_owned).into_iter().chain(filters).collect(),
        );
    }
    let is_a_filter = text.starts_with("--filter ") && text.contains('=') && !is_general;
    let line = if is_a_filter { format!("fanward incidents {text}") } else { text.to_owned() };
    let words = shell_words(&line)?;
    let start = ["sudo", "--", "|"];
    let at = (0..words.len())
        .find(|at| words[*at] == "fanward" && (*at == 0 || start.contains(&&*words[at - 1])))?;
    let own = words[at..].iter().take_while(|word| !["|", ">", "&&"].contains(&word.as_str()));
    let filled =
        own.map(|word| PLACEHOLDERS.iter().find(|it| it.0 == word).map_or(&**word, |it| it.1));
    Some(filled.map(str::to_owned).collect())
}

/// A sentence may name a command or a flag, and leave out the rest.
fn fault_of(words: &[String]) -> Option<String> {
    let error = Command::try_parse_from(words).err()?;
    let has_no_value =
        error.get(ContextKind::InvalidValue) == Some(&ContextValue::String("".into()));
    match error.kind() {
        ErrorKind::DisplayHelp
        | ErrorKind::DisplayHelpOnMissingArgumentOrSubcommand
        | ErrorKind::MissingRequiredArgument => None,
        ErrorKind::InvalidValue if has_no_value => None,
        _ => Some(error.to_string()),
    }
}

#[test]
fn the_commands_and_filters_in_the_manuals_text_are_valid() {
    let mut checked = 0;
    for page in Page::all() {
        for words in page.inline.iter().filter_map(|text| command_in(text)) {
            assert_eq!(fault_of(&words), None, "{}: {words:?}", page.path);
            checked += 1;
        }
    }
    assert!(checked > 70, "only {checked} were found");
}

#[test]
fn a_wrong_one_would_be_found() {
    for text in [
        "fanward polcy check",
        "sudo fanward verify --everything",
        "kubectl -n fanward exec POD -- fanward mode GROUP block",
        "--filter action=denied",
        "/v1/log/incident?limit=1&f_level=critical",
    ] {
        assert!(fault_of(&command_in(text).unwrap()).is_some(), "{text}");
    }
}
