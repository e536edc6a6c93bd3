//! Checks every image of a registry that the filters select. No image's failure stops the scan.

use std::collections::BTreeSet;

use anyhow::{Context as _, Result, ensure};
use sensor_secrets::Finder;
use serde::{Deserialize, Serialize};

use super::{
    check::check,
    choice::Platform,
    listing::{self, Listing},
    registry::{Filter, Registry},
    source::Source,
};
use crate::{Item, progress};

const MAX_TAGS: usize = 100_000;

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Outcome {
    #[default]
    Checked,
    Failed(String),
    Skipped(String),
}

/// What became of one tag, or of one of its platforms.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Entry {
    pub repository: String,
    /// Empty if the repository's tags could not be listed.
    pub tag: String,
    pub platform: Option<String>,
    /// That of its manifest.
    pub digest: String,
    /// The digest of its configuration, without `sha256:`.
    pub image_id: String,
    pub outcome: Outcome,
}

impl Entry {
    pub fn name(&self, host: &str) -> String {
        let mut name = format!("{host}/{}", self.repository);
        name.extend((!self.tag.is_empty()).then(|| format!(":{}", self.tag)));
        name.extend(self.platform.as_ref().map(|platform| format!(" ({platform})")));
        name
    }

    fn failed(&self, error: &anyhow::Error) -> Self {
        Self { outcome: Outcome::Failed(format!("{error:#}")), ..self.clone() }
    }
}

/// Where a scan's results go.
pub trait Results {
    /// Whether the image of this manifest need not be read again.
    fn has(&self, digest: &str) -> bool;
    fn put(&mut self, digest: &str, items: Vec<Item>) -> Result<()>;
    fn note(&mut self, entry: Entry);
    /// It is asked before each step, with the number of tags that are left. That is 0 until they are listed.
    fn may_go_on(&mut self, _left: usize) -> bool {
        true
    }
}

/// The tags that the filters select. With no filter, those are all.
fn tags(registry: &Registry, filters: &[Filter], results: &mut impl Results) -> Result<Vec<Entry>> {
    let mut repositories: BTreeSet<_> = filters.iter().filter_map(|it| it.only.clone()).collect();
    if filters.is_empty() || filters.iter().any(|filter| filter.only.is_none()) {
        let hint = "cannot list its repositories; a filter that names a repository needs no list";
        repositories.extend(registry.repositories().context(hint)?);
    }
    let mut entries = Vec::new();
    for repository in repositories {
        let own: Vec<_> =
            filters.iter().filter(|it| it.repositories.is_match(&repository)).collect();
        if own.is_empty() && !filters.is_empty() {
            continue;
        }
        ensure!(results.may_go_on(0), "the scan was stopped");
        let entry = Entry { repository, ..Entry::default() };
        match registry.tags(&entry.repository) {
            Ok(mut tags) => {
                tags.retain(|tag| own.is_empty() || own.iter().any(|it| it.tags.is_match(tag)));
                tags.sort();
                entries.extend(tags.into_iter().map(|tag| Entry { tag, ..entry.clone() }));
            }
            Err(error) => entries.push(entry.failed(&error)),
        }
        ensure!(entries.len() <= MAX_TAGS, "the filters select more than {MAX_TAGS} tags");
    }
    ensure!(!entries.is_empty(), "it has no tag that the filters select");
    Ok(entries)
}

fn scan_tag(
    registry: &Registry,
    tagged: &Entry,
    platform: &Platform,
    finder: &Finder,
    results: &mut impl Results,
) -> Result<()> {
    let source = Source::Repository(registry, &tagged.repository);
    let manifest = registry.manifest(&tagged.repository, &tagged.tag)?;
    let Listing { images, left_out, artifacts } =
        listing::of_manifest(&source, &manifest, platform)?;
    let skipped = |why: &str| Entry { outcome: Outcome::Skipped(why.to_owned()), ..tagged.clone() };
    if !left_out.is_empty() {
        let platform = Some(left_out.join(", "));
        results.note(Entry { platform, ..skipped("another platform is wanted") });
    } else if images.is_empty() {
        ensure!(artifacts > 0, "its index names no image");
        results.note(skipped("it is an artifact, such as a chart or a signature"));
    }
    for (image, manifest) in images {
        let mut entry = Entry { platform: image.platform, digest: image.digest, ..tagged.clone() };
        let checked = manifest.and_then(|manifest| {
            entry.image_id = manifest.config.trim_start_matches("sha256:").to_owned();
            if results.has(&entry.digest) {
                return Ok(());
            }
            results.put(&entry.digest, check(&source, &manifest, finder)?)
        });
        results.note(checked.map_or_else(|error| entry.failed(&error), |()| entry.clone()));
    }
    Ok(())
}

/// It fails only if there is nothing to scan.
pub fn scan(
    registry: &Registry,
    filters: &[Filter],
    platform: &Platform,
    results: &mut impl Results,
) -> Result<()> {
    let tags = tags(registry, filters, results)?;
    let finder = Finder::default();
    progress::TAGS.add(tags.len());
    for (done, tagged) in tags.iter().enumerate() {
        if tagged.outcome != Outcome::Checked {
            results.note(tagged.clone());
        } else if !results.may_go_on(tags.len() - done) {
            results.note(tagged.failed(&anyhow::anyhow!("the scan was stopped")));
        } else if let Err(error) = scan_tag(registry, tagged, platform, &finder, results) {
            results.note(tagged.failed(&error));
        }
        progress::TAGS_DONE.add(1);
    }
    Ok(())
}
