//! The report for an auditor: one file, with no script and nothing fetched.

use std::collections::BTreeSet;

use super::sections::{escaped, sections};
use crate::compliance::{Item, Level, Report};

const STYLE: &str = include_str!("report.css");
const MEANINGS: [&str; 5] = [
    "failed",
    "could not be checked",
    "for a person to judge",
    "passed",
    "do not apply, or waived",
];

fn class(level: Level) -> String {
    level.word().to_lowercase()
}

/// A table of how many results of each level each row has. Its labels are markup already.
fn tally<'a>(heading: &str, rows: impl Iterator<Item = (String, Vec<&'a Item>)>) -> String {
    let row = |(label, items): (String, Vec<&Item>)| {
        let cell = |level| match items.iter().filter(|item| item.level == level).count() {
            0 => r#"<td class="n none">0</td>"#.to_owned(),
            count => format!(r#"<td class="n {}">{count}</td>"#, class(level)),
        };
        format!("<tr><td>{label}</td>{}</tr>", Level::ALL.map(cell).concat())
    };
    let levels = Level::ALL.map(|level| format!(r#"<th class="n">{}</th>"#, level.word())).concat();
    format!(
        "<table><tr><th>{heading}</th>{levels}</tr>{}</table>",
        rows.map(row).collect::<String>()
    )
}

fn results(items: &[&Item]) -> String {
    let row = |item: &&Item| {
        let evidence = item.evidence.iter().map(|evidence| format!("evidence: {evidence}"));
        let found: String = item
            .message
            .iter()
            .cloned()
            .chain(evidence)
            .map(|line| format!("<li>{}</li>", escaped(&line)))
            .collect();
        let fix = Some(&item.remediation)
            .filter(|fix| matches!(item.level, Level::Warn | Level::Manual) && !fix.is_empty());
        let tags: Vec<_> =
            item.tags.iter().filter(|tag| !tag.contains('.')).map(String::as_str).collect();
        format!(
            r#"<tr><td><span class="badge {}">{}</span></td><td class="id">{}</td><td><b>{}</b><ul>{found}</ul>{}</td><td class="tags">{}<br>{}</td></tr>"#,
            class(item.level),
            item.level.word(),
            escaped(&item.test_number),
            escaped(&item.title),
            fix.map(|fix| format!(r#"<p class="fix">{}</p>"#, escaped(fix))).unwrap_or_default(),
            escaped(&item.profile),
            escaped(&tags.join(", ")),
        )
    };
    format!(r#"<table class="results">{}</table>"#, items.iter().map(row).collect::<String>())
}

fn section(number: usize, subject: &str, items: &[Item]) -> String {
    let image = items[0]
        .workload_id
        .as_ref()
        .and(items[0].workload_image.as_deref())
        .map(|image| format!(" <small>container of {}</small>", escaped(image)));
    let mut out =
        format!(r#"<h2 id="s{number}">{}{}</h2>"#, escaped(subject), image.unwrap_or_default());
    let (open, folded): (Vec<_>, Vec<_>) =
        items.iter().partition(|item| item.level.is_finding() || item.waived.is_some());
    out += &if open.is_empty() { "<p>No findings.</p>".to_owned() } else { results(&open) };
    for (level, meaning) in Level::ALL.into_iter().zip(MEANINGS) {
        let own: Vec<_> = folded.iter().copied().filter(|item| item.level == level).collect();
        if !own.is_empty() {
            out += &format!(
                "<details><summary>{} {meaning}</summary>{}</details>",
                own.len(),
                results(&own)
            );
        }
    }
    out
}

pub fn page(report: &Report, title: &str) -> String {
    let card = |(level, meaning): (Level, &str)| {
        format!(
            r#"<div class="card {}"><b>{}</b>{meaning}</div>"#,
            class(level),
            report.count(level)
        )
    };
    let subjects = sections(report).enumerate().map(|(number, (subject, items))| {
        (format!(r##"<a href="#s{number}">{}</a>"##, escaped(subject)), items.iter().collect())
    });
    let tags: BTreeSet<_> = report.items.iter().flat_map(|item| &item.tags).collect();
    let tagged = |tag: &&String| {
        (escaped(tag), report.items.iter().filter(|item| item.tags.contains(tag)).collect())
    };
    format!(
        r#"<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>Compliance of {title}</title><style>{STYLE}</style></head><body>
<h1>Compliance of {title}</h1>
<p class="about">Checked at {at} by fanward {version}, against CIS Docker {docker} and CIS Kubernetes {kubernetes}.</p>
<div class="cards">{cards}</div>
<div class="tallies">{subjects}{regulations}</div>
<p class="about">A tag says that a check bears on a regulation, not that passing it satisfies one. The MLPS tags are model-labelled and indicative.</p>
{sections}
</body></html>
"#,
        title = escaped(title),
        at = escaped(&report.run_at),
        version = env!("CARGO_PKG_VERSION"),
        docker = escaped(&report.docker_cis_version),
        kubernetes = escaped(&report.kubernetes_cis_version),
        cards = Level::ALL.into_iter().zip(MEANINGS).map(card).collect::<String>(),
        subjects = tally("Subject", subjects),
        regulations = tally("Regulation", tags.iter().map(tagged)),
        sections = sections(report)
            .enumerate()
            .map(|(number, (subject, items))| section(number, subject, items) + "\n")
            .collect::<String>(),
    )
}
