//! Standard output, for people and for programs.

use std::{
    io::{self, ErrorKind, IsTerminal as _, Write as _},
    sync::mpsc::{self, RecvTimeoutError},
    thread,
    time::Duration,
};

use anyhow::Result;
use clap::{Args, builder::BoolishValueParser};
use comfy_table::{Table, presets};
use sensor_text::text::{json_line, visible};
use serde_json::Value;

#[derive(Args)]
pub struct Json {
    /// Print JSON
    #[arg(long, env = "FANWARD_JSON", value_parser = BoolishValueParser::new())]
    pub json: bool,
}

/// A reader that has had enough, such as `head`, is no error.
pub fn print(text: &str) -> Result<()> {
    match io::stdout().write_all(text.as_bytes()) {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}

/// Whether a person is watching who has not set `NO_COLOR`.
pub fn has_colour() -> bool {
    io::stdout().is_terminal() && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty())
}

pub fn print_json(value: &impl serde::Serialize) -> Result<()> {
    print(&sensor_text::text::json_pretty(value))
}

/// The items of a JSON list. Anything else has none.
pub fn each(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

/// A JSON value as a cell of a table.
pub fn cell(value: &Value) -> String {
    match value {
        Value::Null => String::new(),
        Value::String(text) => text.clone(),
        Value::Array(list) => list.iter().map(cell).collect::<Vec<_>>().join(","),
        other => json_line(other).trim_end().to_owned(),
    }
}

/// Aligned columns. No cell can break a line or steer the terminal.
pub fn table<R: IntoIterator<Item: AsRef<str>>>(rows: impl IntoIterator<Item = R>) -> String {
    let mut table = Table::new();
    let shown = |cell: R::Item| {
        if cell.as_ref().is_empty() { "-".to_owned() } else { visible(cell.as_ref()) }
    };
    table.load_preset(presets::NOTHING);
    table.add_rows(rows.into_iter().map(|row| row.into_iter().map(shown).collect::<Vec<_>>()));
    for column in table.column_iter_mut() {
        column.set_padding((0, 2));
    }
    table.lines().map(|line| line.trim_end().to_owned() + "\n").collect()
}

/// A table of JSON objects. Each column has a title and a key.
pub fn table_of(columns: &[(&str, &str)], items: &[Value]) -> String {
    let titles = columns.iter().map(|(title, _)| title.to_string()).collect::<Vec<_>>();
    let row = |item: &Value| columns.iter().map(|(_, key)| cell(&item[key])).collect();
    table([titles].into_iter().chain(items.iter().map(row)))
}

/// Does `work`. If that takes a while and a person is watching, one line shows `progress`.
pub fn with_progress<T>(progress: fn() -> String, work: impl FnOnce() -> T) -> T {
    if !io::stderr().is_terminal() {
        return work();
    }
    let (working, done) = mpsc::channel::<()>();
    thread::scope(|scope| {
        scope.spawn(move || {
            while done.recv_timeout(Duration::from_millis(200)) == Err(RecvTimeoutError::Timeout) {
                eprint!("\r\x1b[K{}", progress());
            }
            eprint!("\r\x1b[K");
        });
        let result = work();
        drop(working);
        result
    })
}
