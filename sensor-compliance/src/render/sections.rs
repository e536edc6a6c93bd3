//! Groups the items of a report by what they are about.

use crate::{Item, Report};

/// What an item is about.
fn subject(item: &Item) -> &str {
    let host = if item.category == "kubernetes" { "Kubernetes" } else { "Host" };
    item.workload_name.as_deref().or(item.workload_image.as_deref()).unwrap_or(host)
}

/// The items of a sorted report, subject by subject.
pub fn sections(report: &Report) -> impl Iterator<Item = (&str, &[Item])> {
    let same = |a: &Item, b: &Item| (subject(a), &a.workload_id) == (subject(b), &b.workload_id);
    report.items.chunk_by(same).filter_map(|items| Some((subject(items.first()?), items)))
}
