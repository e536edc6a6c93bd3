//! The choice of a format, and the formats that need no template.

use std::fmt::Write as _;

use clap::ValueEnum;
use sensor_text::text::visible;
use serde::Deserialize;
use utoipa::ToSchema;

use super::{html, junit, sarif, sections::sections};
use crate::{Level, Report};

/// The file at which SARIF puts an image's results, unless another is named.
pub const DOCKERFILE: &str = "Dockerfile";

#[derive(Clone, Copy, PartialEq, ValueEnum, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum Format {
    Table,
    Json,
    Html,
    Csv,
    Junit,
    Sarif,
}

impl Format {
    pub fn media_type(self) -> &'static str {
        match self {
            Self::Table => "text/plain; charset=utf-8",
            Self::Json => "application/json",
            Self::Html => "text/html; charset=utf-8",
            Self::Csv => "text/csv; charset=utf-8",
            Self::Junit => "application/xml",
            Self::Sarif => "application/sarif+json",
        }
    }

    /// `title` names the node or the image.
    pub fn render(self, report: &Report, title: &str, dockerfile: &str) -> anyhow::Result<String> {
        Ok(match self {
            Self::Table => table(report),
            Self::Json => sensor_text::text::json_pretty(report),
            Self::Html => html::page(report, title)?,
            Self::Csv => csv(report)?,
            Self::Junit => junit::document(report)?,
            Self::Sarif => sarif::document(report, dockerfile),
        })
    }
}

/// The findings, and a count of the rest.
fn table(report: &Report) -> String {
    let mut out = "Recognised\n".to_owned();
    out.extend(report.summary.recognised.iter().map(|line| format!("  {}\n", visible(line))));
    let _ = writeln!(out, "{}.\n", report.summary.count_line());
    for (subject, items) in
        sections(report).filter(|(_, items)| items.iter().any(|item| item.level.is_finding()))
    {
        let _ = writeln!(out, "{}", visible(subject));
        for item in items.iter().filter(|item| item.level.is_finding()) {
            let _ = writeln!(
                out,
                "  {:5}  {:9} {}",
                item.level.word(),
                visible(&item.test_number),
                visible(&item.title)
            );
            out.extend(item.message.iter().map(|line| format!("{:19}{}\n", "", visible(line))));
        }
        out.push('\n');
    }
    out + &Level::ALL.map(|level| format!("{} {}", report.count(level), level.word())).join(", ")
        + "\n"
}

/// A spreadsheet would run a cell that begins like a formula.
fn as_text(cell: String) -> String {
    if cell.trim_start().starts_with(['=', '+', '-', '@']) { format!("'{cell}") } else { cell }
}

fn csv(report: &Report) -> anyhow::Result<String> {
    let mut out = ::csv::Writer::from_writer(Vec::new());
    out.write_record([
        "test_number",
        "level",
        "category",
        "type",
        "profile",
        "workload_name",
        "title",
        "message",
        "location",
        "evidence",
        "tags",
        "remediation",
        "workload_image",
        "summary",
    ])?;
    // It is in the first row alone, so that it adds no row to the results.
    let mut summary = report.summary.lines().collect::<Vec<_>>().join("; ");
    for item in &report.items {
        let summary = std::mem::take(&mut summary);
        let message = item.message.join("; ");
        let tags = item.tags.join(" ");
        let [name, location, evidence] = [&item.workload_name, &item.location, &item.evidence]
            .map(|field| field.as_deref().unwrap_or_default());
        let cells = [
            &item.test_number,
            item.level.word(),
            &item.category,
            &item.kind,
            &item.profile,
            name,
            &item.title,
            &message,
            location,
            evidence,
            &tags,
            &item.remediation,
            item.workload_image.as_deref().unwrap_or_default(),
            &summary,
        ];
        out.write_record(cells.map(visible).map(as_text))?;
    }
    if report.items.is_empty() {
        out.write_record([""; 13].into_iter().chain([&*as_text(visible(&summary))]))?;
    }
    Ok(String::from_utf8(out.into_inner()?)?)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Item;

    #[test]
    fn every_field_has_its_markup_and_bidi_overrides_escaped() {
        let hostile = || "<x>\u{202e}".to_owned();
        let item = Item {
            profile: hostile(),
            tags: vec![hostile()],
            evidence: Some(hostile()),
            workload_id: Some(hostile()),
            workload_name: Some(hostile()),
            workload_image: Some(hostile()),
            ..Item::new(&hostile(), "docker", "container", &hostile(), &hostile())
        };
        let items = Level::ALL.map(|level| item.with(level, vec![hostile()]));
        let report = Report::new(items.into(), &hostile()).recognising(vec![hostile()]);
        for format in [Format::Html, Format::Junit] {
            let text = format.render(&report, &hostile(), DOCKERFILE).unwrap();
            assert!(text.contains(r"&lt;x&gt;\u{202e}"), "{text}");
            assert!(!text.contains("<x>") && !text.contains('\u{202e}'), "{text}");
        }
    }

    #[test]
    fn text_from_outside_stays_text() {
        let hostile = "=cmd|<script>\"&\n\x1b[2J";
        let item = Item::new("D.5.5", "docker", "container", "title", "fix")
            .with(Level::Warn, vec![hostile.to_owned()]);
        let report =
            Report::new(vec![Item { workload_name: Some(hostile.to_owned()), ..item }], "1.12");
        let render = |format: Format| format.render(&report, hostile, DOCKERFILE).unwrap();
        for format in [Format::Html, Format::Junit] {
            assert!(
                render(format).contains(r"=cmd|&lt;script&gt;&quot;&amp;\n\u{1b}[2J")
                    && !render(format).contains("<script")
            );
        }
        let csv = render(Format::Csv);
        assert_eq!(
            (csv.lines().count(), csv.matches(r#","'=cmd|<script>""&\n"#).count()),
            (2, 2),
            "{csv}"
        );
        assert!(render(Format::Table).contains("\n=cmd|<script>\"&\\n\\u{1b}[2J\n"));
    }
}
