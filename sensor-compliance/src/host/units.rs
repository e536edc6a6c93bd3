//! Reads systemd's units under the host's root.

use std::collections::BTreeMap;

use regex::{Captures, Regex};

use super::{Daemon, files::HostFiles};
use crate::check::{NoReading, Reading};

/// In the order in which systemd searches them.
const DIRECTORIES: [&str; 5] = [
    "/etc/systemd/system",
    "/run/systemd/system",
    "/usr/local/lib/systemd/system",
    "/usr/lib/systemd/system",
    "/lib/systemd/system",
];

/// Matches `$NAME` and `${NAME}`, and captures the name.
#[expect(clippy::expect_used, reason = "the pattern is constant, and a unit test compiles it")]
pub fn variable_reference() -> Regex {
    Regex::new(r"\$\{?(\w+)\}?").expect("a valid expression")
}

/// The unit that systemd would load, and its drop-ins.
pub fn files(host: &HostFiles, name: &str) -> Reading {
    let places = DIRECTORIES.map(|directory| format!("{directory}/{name}"));
    let unit = places.iter().find(|place| host.has(place)).unwrap_or(&places[0]);
    let directories = Reading::of("", places.iter().rev().map(|place| format!("{place}.d")));
    let drop_ins = host.tree(&directories, Some(".conf")).unwrap_or_default().values;
    // Of the drop-ins with one name, that of the earliest directory counts.
    let by_name: BTreeMap<_, _> =
        drop_ins.iter().map(|(_, path)| (path.rsplit('/').next(), path)).collect();
    Reading::of(name, [unit].into_iter().chain(by_name.into_values()))
}

/// The files of the service that a daemon runs in, if the host has them.
pub fn of_daemon(host: &HostFiles, daemon: &Daemon) -> Option<Reading> {
    Some(files(host, &daemon.unit()?)).filter(|files| host.has_any(files))
}

/// The values that a key is given. An empty assignment ends those before it.
fn assigned(text: &str, key: &str) -> Vec<String> {
    let lines = text.lines().filter(|line| !line.trim_start().starts_with(['#', ';']));
    let joined = lines.collect::<Vec<_>>().join("\n").replace("\\\n", " ");
    let mut values = Vec::new();
    for (name, value) in joined.lines().filter_map(|line| line.split_once('=')) {
        match value.trim() {
            _ if name.trim() != key => {}
            "" => values.clear(),
            value => values.push(value.to_owned()),
        }
    }
    values
}

fn text_of(host: &HostFiles, unit: &Reading) -> Result<String, NoReading> {
    unit.values.iter().map(|(_, path)| Ok(host.text(path)? + "\n\n")).collect()
}

/// Whether a socket unit listens on a port.
pub fn activates_on_tcp(host: &HostFiles, name: &str) -> Result<bool, NoReading> {
    let streams = assigned(&text_of(host, &files(host, name))?, "ListenStream");
    Ok(streams.iter().any(|address| !address.starts_with(['/', '@', '%'])))
}

/// What a service runs.
pub struct Start {
    pub command: Vec<String>,
    pub variables: BTreeMap<String, String>,
}

pub fn start(host: &HostFiles, unit: &Reading) -> Result<Start, NoReading> {
    let text = text_of(host, unit)?;
    let unreadable =
        || NoReading::error(unit.first().unwrap_or_default(), "its ExecStart cannot be read");
    let mut pairs = Vec::new();
    for line in assigned(&text, "Environment") {
        pairs.extend(shlex::split(&line).ok_or_else(unreadable)?);
    }
    for file in assigned(&text, "EnvironmentFile") {
        pairs.extend(host.text(file.trim_start_matches('-'))?.lines().map(str::to_owned));
    }
    let variables: BTreeMap<_, _> = pairs
        .iter()
        .filter_map(|pair| pair.split_once('='))
        .map(|(name, value)| {
            (name.trim().to_owned(), value.trim().trim_matches(['"', '\'']).to_owned())
        })
        .collect();
    let line = assigned(&text, "ExecStart").pop().ok_or_else(unreadable)?;
    let line = variable_reference().replace_all(&line, |found: &Captures<'_>| {
        variables.get(&found[1]).cloned().unwrap_or_default()
    });
    Ok(Start { command: shlex::split(&line).ok_or_else(unreadable)?, variables })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_variable_is_named_with_or_without_braces() {
        assert_eq!(variable_reference().replace_all("$A/${B_2}c $", "<$1>"), "<A>/<B_2>c $");
    }
}
