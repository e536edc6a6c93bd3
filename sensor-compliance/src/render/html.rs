//! The report for an auditor: one file, with no script and nothing fetched. `report.html` is its
//! template.

use std::{collections::BTreeSet, fmt};

use askama::{Template, filters::Escaper};
use sensor_text::text::visible;

use super::sections::sections;
use crate::{Item, Level, Report};

const STYLE: &str = include_str!("report.css");
const VERSION: &str = env!("CARGO_PKG_VERSION");

/// Escapes markup, and spells out control characters and bidi overrides. `askama.toml` applies it
/// to every value in the template.
#[derive(Clone, Copy)]
struct VisibleHtml;

impl Escaper for VisibleHtml {
    fn write_escaped_str<W: fmt::Write>(&self, mut out: W, text: &str) -> fmt::Result {
        visible(text).chars().try_for_each(|character| match character {
            '&' => out.write_str("&amp;"),
            '<' => out.write_str("&lt;"),
            '>' => out.write_str("&gt;"),
            '"' => out.write_str("&quot;"),
            '\'' => out.write_str("&#39;"),
            other => out.write_char(other),
        })
    }
}

#[derive(Template)]
#[template(path = "report.html", config = "src/render/askama.toml")]
struct Page<'a> {
    title: &'a str,
    report: &'a Report,
    totals: [Group<'a>; 5],
    subjects: Vec<Row<'a>>,
    regulations: Vec<Row<'a>>,
    sections: Vec<Section<'a>>,
}

/// The items of one level.
struct Group<'a> {
    level: Level,
    items: Vec<&'a Item>,
}

impl Group<'_> {
    fn meaning(&self) -> &'static str {
        match self.level {
            Level::Warn => "failed",
            Level::Error => "could not be checked",
            Level::Manual => "for a person to judge",
            Level::Pass => "passed",
            Level::Info => "do not apply, or waived",
        }
    }
}

fn by_level<'a>(items: impl Iterator<Item = &'a Item> + Clone) -> [Group<'a>; 5] {
    Level::ALL.map(|level| Group {
        level,
        items: items.clone().filter(|item| item.level == level).collect(),
    })
}

/// A row in a table of counts.
struct Row<'a> {
    label: &'a str,
    /// The number of the section that it links to.
    section: Option<usize>,
    levels: [Group<'a>; 5],
}

struct Section<'a> {
    subject: &'a str,
    /// The image, if the subject is a container.
    image: Option<&'a str>,
    is_any_judged: bool,
    /// The findings and the waived items, which are always shown.
    open: Vec<&'a Item>,
    folded: [Group<'a>; 5],
}

impl<'a> Section<'a> {
    fn new(subject: &'a str, items: &'a [Item]) -> Self {
        let is_open = |item: &Item| item.level.is_finding() || item.waived.is_some();
        Self {
            subject,
            image: items
                .first()
                .filter(|item| item.workload_id.is_some())
                .and_then(|item| item.workload_image.as_deref()),
            is_any_judged: items.iter().any(|item| item.level == Level::Pass),
            open: items.iter().filter(|item| is_open(item)).collect(),
            folded: by_level(items.iter().filter(|item| !is_open(item))),
        }
    }
}

fn shows_remediation(item: &Item) -> bool {
    matches!(item.level, Level::Warn | Level::Manual) && !item.remediation.is_empty()
}

/// An item's tags, without those that name a part of a regulation.
fn regulations_of(item: &Item) -> String {
    let tags = item.tags.iter().filter(|tag| !tag.contains('.'));
    tags.map(String::as_str).collect::<Vec<_>>().join(", ")
}

pub fn page(report: &Report, title: &str) -> askama::Result<String> {
    let subjects = sections(report).enumerate().map(|(number, (subject, items))| Row {
        label: subject,
        section: Some(number),
        levels: by_level(items.iter()),
    });
    let tags: BTreeSet<_> = report.items.iter().flat_map(|item| &item.tags).collect();
    let regulations = tags.into_iter().map(|tag| Row {
        label: tag,
        section: None,
        levels: by_level(report.items.iter().filter(|item| item.tags.contains(tag))),
    });
    let page = Page {
        title,
        report,
        totals: by_level(report.items.iter()),
        subjects: subjects.collect(),
        regulations: regulations.collect(),
        sections: sections(report).map(|(subject, items)| Section::new(subject, items)).collect(),
    };
    page.render()
}
