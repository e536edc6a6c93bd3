//! `fanward incidents`.

use std::{
    fmt::Display,
    io::{self, Write as _},
    process::ExitCode,
    thread,
    time::Duration,
};

use anyhow::{Context as _, Result};
use clap::{Args, builder::BoolishValueParser};
use sensor_text::text;

use super::{
    client::{Client, Refused, encoded},
    output::{self, Json},
};
use crate::reporting::incident::Incident;

const TITLES: [&str; 9] =
    ["SEQ", "TIME", "ACTION", "OPERATION", "COUNT", "RULE", "WORKLOAD", "PROGRAM", "FILE"];
/// For lines that are printed one by one.
const WIDTHS: [usize; 9] = [6, 20, 7, 9, 5, 10, 20, 15, 0];

/// Which of the stored incidents.
#[derive(Args)]
pub struct Choice {
    /// Only those of the container of this name
    #[arg(long, env = "FANWARD_WORKLOAD", value_name = "NAME")]
    workload: Option<String>,
    /// Only those newer than this, such as 90s, 2h or 7d
    #[arg(long, env = "FANWARD_SINCE", value_name = "DURATION", value_parser = seconds)]
    since: Option<u64>,
    /// Only those with this value, such as action=deny or file_path=prefix,/etc/; may be repeated
    #[arg(long, env = "FANWARD_FILTER", value_name = "FIELD=[OP,]VALUE", value_parser = filter)]
    filter: Vec<String>,
}

fn seconds(text: &str) -> Result<u64> {
    let span = text
        .parse::<jiff::Span>()
        .and_then(|span| span.to_duration(jiff::SpanRelativeTo::days_are_24_hours()));
    Ok(span.ok().context("write a length of time, such as 90s, 2h or 7d")?.as_secs().unsigned_abs())
}

fn filter(text: &str) -> Result<String> {
    let (field, value) = text.split_once('=').context("write FIELD=VALUE, as in action=deny")?;
    Ok(format!("f_{}={}", encoded(field), encoded(value)))
}

impl Choice {
    pub fn query(&self) -> String {
        let workload =
            self.workload.as_ref().map(|name| format!("f_workload_name=eq,{}", encoded(name)));
        let start = self
            .since
            .map(|since| jiff::Timestamp::now().as_second().saturating_sub_unsigned(since));
        let start = start.map(|seconds| format!("f_reported_timestamp=gte,{seconds}"));
        self.filter.iter().cloned().chain(workload).chain(start).collect::<Vec<_>>().join("&")
    }
}

#[derive(Args)]
pub struct Incidents {
    /// Keep printing new ones as they come, also across restarts of the sensor
    #[arg(short, long, env = "FANWARD_FOLLOW", value_parser = BoolishValueParser::new())]
    follow: bool,
    /// How many of the latest to print
    #[arg(short = 'n', long, env = "FANWARD_LIMIT", value_name = "COUNT", default_value = "50")]
    limit: usize,
    #[command(flatten)]
    choice: Choice,
    #[command(flatten)]
    output: Json,
    #[command(flatten)]
    sensor: Client,
}

fn row(incident: &Incident) -> [String; 9] {
    let or_empty = |text: &Option<String>| text.clone().unwrap_or_default();
    let at = jiff::Timestamp::from_second(incident.reported_timestamp).unwrap_or_default();
    let workload = incident.workload_name.as_ref().or(incident.workload_id.as_ref());
    [
        incident.seq.to_string(),
        at.to_string(),
        incident.action.clone(),
        or_empty(&incident.operation),
        incident.count.to_string(),
        incident.rule_id.clone(),
        workload.map_or("host", String::as_str).to_owned(),
        or_empty(&incident.proc_name),
        incident.file_path.clone().unwrap_or_else(|| incident.summary()),
    ]
}

fn line(cells: [String; 9]) -> String {
    let padded = |(cell, width): (&String, usize)| {
        format!("{:width$}", text::visible(if cell.is_empty() { "-" } else { cell }))
    };
    cells.iter().zip(WIDTHS).map(padded).collect::<Vec<_>>().join("  ") + "\n"
}

/// The lines under an incident's own that say what has changed.
fn details(incident: &Incident) -> String {
    fn change(
        what: &str,
        before: Option<impl Display>,
        after: Option<impl Display>,
    ) -> Option<String> {
        let before = before?.to_string();
        let after = after?.to_string();
        (before != after).then(|| format!("{what} {before} -> {after}"))
    }
    let named = incident.file_attributes_changed.iter().flatten();
    let changes = [
        change("mode", incident.file_mode_before.as_ref(), incident.file_mode.as_ref()),
        change("uid", incident.file_uid_before, incident.file_uid),
        change("gid", incident.file_gid_before, incident.file_gid),
        change("target", incident.link_target_before.as_ref(), incident.link_target.as_ref()),
        incident.detected.as_ref().map(|how| format!("detected {}", how.replace('_', " "))),
    ];
    let others = named
        .filter(|it| matches!(it.as_str(), "capabilities" | "acl"))
        .map(|it| format!("{it} changed"));
    let summary = Vec::from_iter(changes.into_iter().flatten().chain(others)).join(", ");
    let has_colour = output::has_colour();
    let diff = incident.file_diff.iter().flat_map(|diff| diff.lines());
    let shown = |line: &str| {
        let text = text::visible(&line.replace('\t', "    "));
        let colour = match line.as_bytes().first() {
            Some(b'+') => 32,
            Some(b'-') => 31,
            Some(b'@') => 36,
            _ => 0,
        };
        if has_colour && colour != 0 {
            format!("    \x1b[{colour}m{text}\x1b[0m\n")
        } else {
            format!("    {text}\n")
        }
    };
    summary.lines().chain(diff).map(shown).collect()
}

fn table(incidents: &[Incident]) -> String {
    let table =
        output::table([TITLES.map(str::to_owned)].into_iter().chain(incidents.iter().map(row)));
    let details = [String::new()].into_iter().chain(incidents.iter().map(details));
    table
        .split_inclusive('\n')
        .zip(details)
        .map(|(row, details)| row.to_owned() + &details)
        .collect()
}

fn lines(incident: &Incident) -> String {
    line(row(incident)) + &details(incident)
}

impl Incidents {
    pub fn execute(self) -> Result<ExitCode> {
        let query = self.choice.query();
        self.sensor.flush()?;
        let mut latest = Vec::new();
        let mut seen = 0;
        self.sensor.incidents("", 1, |newest| seen = newest.seq)?;
        self.sensor
            .incidents(&format!("f_seq=lte,{seen}&{query}"), self.limit, |it| latest.push(it))?;
        latest.reverse();
        output::print(&match (self.output.json, self.follow) {
            (true, _) => latest.iter().map(text::json_line).collect(),
            (false, true) => [line(TITLES.map(str::to_owned))]
                .into_iter()
                .chain(latest.iter().map(lines))
                .collect(),
            (false, false) => table(&latest),
        })?;
        if self.follow { self.stream(&query, seen) } else { Ok(ExitCode::SUCCESS) }
    }

    fn stream(&self, query: &str, mut seen: u64) -> Result<ExitCode> {
        let mut was_lost = false;
        loop {
            let mut unwritable = None;
            let ended = self.sensor.lines(
                &format!("/v1/log/incident/stream?after={seen}&{query}"),
                |text| {
                    was_lost = false;
                    let Some(json) = text.strip_prefix("data: ") else { return Ok(()) };
                    let incident: Incident = serde_json::from_str(json)?;
                    let shown =
                        if self.output.json { format!("{json}\n") } else { lines(&incident) };
                    seen = incident.seq;
                    let written = io::stdout().write_all(shown.as_bytes());
                    if let Err(error) = &written {
                        unwritable = Some(error.kind());
                    }
                    Ok(written?)
                },
            );
            match ended {
                _ if unwritable == Some(io::ErrorKind::BrokenPipe) => return Ok(ExitCode::SUCCESS),
                Err(error) if unwritable.is_some() || error.is::<Refused>() => return Err(error),
                _ if !std::mem::replace(&mut was_lost, true) => {
                    eprintln!("warning: the sensor has gone; waiting for it")
                }
                _ => {}
            }
            thread::sleep(Duration::from_millis(500));
        }
    }
}
