//! `fanward incidents`.

use std::{
    fmt::Display,
    io::{self, Write as _},
    process::ExitCode,
    thread,
    time::Duration,
};

use anyhow::{Context as _, Result, anyhow, bail};
use clap::{Args, builder::BoolishValueParser};
use sensor_text::text;
use serde_json::Value;

use super::{
    client::{Client, Refused, encoded},
    output::{self, Json},
};
use crate::reporting::{
    field_filter::{self, Filter},
    incident::Incident,
};

const TITLES: [&str; 9] =
    ["SEQ", "TIME", "ACTION", "OPERATION", "COUNT", "RULE", "WORKLOAD", "PROGRAM", "FILE"];
/// For lines that are printed one by one.
const WIDTHS: [usize; 9] = [6, 20, 7, 9, 5, 10, 20, 15, 0];
/// How many are printed when neither a time nor a count is given.
const LATEST: usize = 50;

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
    // The API turns this one into a filter on the time, and checks it.
    if field != "since" {
        let filter = Filter::parse(field, value).map_err(|cause| anyhow!(cause))?;
        field_filter::check::<Incident>(&[filter], []).map_err(|cause| anyhow!(cause))?;
    }
    Ok(format!("f_{}={}", encoded(field), encoded(value)))
}

fn count(text: &str) -> Result<usize> {
    if text.eq_ignore_ascii_case("all") {
        return Ok(usize::MAX);
    }
    text.parse().ok().context("write a number, or `all`")
}

fn of_workload(name: &str) -> String {
    format!("f_workload_name=eq,{}", encoded(name))
}

impl Choice {
    /// In Unix seconds.
    fn start(&self) -> Option<i64> {
        self.since.map(|since| jiff::Timestamp::now().as_second().saturating_sub_unsigned(since))
    }

    /// Refuses a `--workload` that the sensor has never heard of. No incident could have that name, and
    /// the empty answer would look like good news.
    pub fn check_workload(&self, sensor: &Client) -> Result<()> {
        let Some(name) = &self.workload else { return Ok(()) };
        let running: Vec<Value> = sensor.list("/v1/workload?brief", "workloads")?;
        let mut is_known = running.iter().any(|it| it["name"] == **name);
        if !is_known {
            sensor.incidents(&of_workload(name), 1, |_| is_known = true)?;
        }
        if is_known {
            return Ok(());
        }
        let is_meant = |it: &&Value| {
            output::cell(&it["id"]).starts_with(name)
                || ["service", "service_group", "pod_name"].iter().any(|key| it[key] == **name)
        };
        let hint = match running.iter().find(is_meant) {
            Some(meant) => format!("did you mean {}?", output::cell(&meant["name"])),
            None => "`fanward workloads` shows the names".to_owned(),
        };
        bail!(text::visible(&format!(
            "no running container and no stored incident has the name {name}; {hint}"
        )))
    }

    pub fn query(&self) -> String {
        let workload = self.workload.as_deref().map(of_workload);
        let start = self.start().map(|seconds| format!("f_reported_timestamp=gte,{seconds}"));
        self.filter.iter().cloned().chain(workload).chain(start).collect::<Vec<_>>().join("&")
    }
}

#[derive(Args)]
pub struct Incidents {
    /// Keep printing new ones as they come, also across restarts of the sensor
    #[arg(short, long, env = "FANWARD_FOLLOW", value_parser = BoolishValueParser::new())]
    follow: bool,
    /// How many of the latest to print, or `all` [default: all with --since, and else 50]
    #[arg(short = 'n', long, env = "FANWARD_LIMIT", value_name = "COUNT", value_parser = count)]
    limit: Option<usize>,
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
        // A container may be followed before it exists.
        if !self.follow {
            self.choice.check_workload(&self.sensor)?;
        }
        let limit =
            self.limit.unwrap_or(if self.choice.since.is_some() { usize::MAX } else { LATEST });
        let mut latest = Vec::new();
        let mut seen = 0;
        self.sensor.incidents("", 1, |newest| seen = newest.seq)?;
        let stored = format!("f_seq=lte,{seen}&{query}");
        self.sensor.incidents(&stored, limit.saturating_add(1), |it| latest.push(it))?;
        let is_cut = latest.len() > limit;
        latest.truncate(limit);
        latest.reverse();
        output::print(&match (self.output.json, self.follow) {
            (true, _) => latest.iter().map(text::json_line).collect(),
            (false, true) => [line(TITLES.map(str::to_owned))]
                .into_iter()
                .chain(latest.iter().map(lines))
                .collect(),
            (false, false) => table(&latest),
        })?;
        let note = if is_cut {
            (limit > 0)
                .then(|| format!("there are more than these {limit}; `-n all` prints them all"))
        } else {
            let note = "the store has dropped incidents that may be of this time";
            self.has_gap(seen)?.then(|| note.to_owned())
        };
        if let Some(note) = note {
            if self.output.json || self.follow {
                eprintln!("note: {note}");
            } else {
                output::print(&format!("note: {note}\n"))?;
            }
        }
        if self.follow { self.stream(&query, seen) } else { Ok(ExitCode::SUCCESS) }
    }

    /// Whether the store has dropped incidents that may be newer than `--since`. The incidents are
    /// numbered in turn, so without a gap an incident's place in the list follows from its `seq`.
    fn has_gap(&self, newest: u64) -> Result<bool> {
        let Some(start) = self.choice.start() else { return Ok(false) };
        let seq_at = |query: String| {
            let path = format!("/v1/log/incident?limit=1&f_seq=lte,{newest}&{query}");
            anyhow::Ok(self.sensor.list::<Incident>(&path, "incidents")?.first().map(|it| it.seq))
        };
        let Some(first) = seq_at(format!("f_since={start}&start=-1"))? else { return Ok(false) };
        let before = first.saturating_sub(1).max(1);
        let place = newest.saturating_sub(before).min(i32::MAX as u64);
        Ok(seq_at(format!("start={place}"))? != Some(before))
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
