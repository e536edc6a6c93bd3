//! The reports of `--image` and `--registry`.

use std::{
    collections::{BTreeMap, HashSet},
    fs::File,
    io::{self, IsTerminal as _},
    os::fd::AsFd as _,
    path::Path,
};

use anyhow::{Result, bail, ensure};
use sensor_kernel::root::Root;
use sensor_secrets::Finder;

use super::{
    archive::Archive,
    check::{check, unchecked},
    choice::{Choice, Platform},
    listing::{self, Image, Listing},
    registry::{Filter, HUB, Logins, Reference, Registry},
    scan::{Entry, Outcome, Results, scan},
    source::Source,
};
use crate::{Item, KUBERNETES_CIS, Report};

fn labelled(items: Vec<Item>, label: &str) -> impl Iterator<Item = Item> {
    items.into_iter().map(|item| Item { workload_image: Some(label.to_owned()), ..item })
}

/// What tells an image from the others of its source.
fn label(image: &Image, reference: &str, taken: &mut HashSet<String>) -> String {
    let name = image.names.first().map_or(reference, String::as_str);
    let label = match &image.platform {
        Some(platform) => format!("{name} ({platform})"),
        None => name.to_owned(),
    };
    let label =
        if taken.contains(&label) { format!("{label} #{}", taken.len() + 1) } else { label };
    taken.insert(label.clone());
    label
}

/// If there are several images, one that cannot be read does not stop the others.
fn check_all(source: &Source<'_>, listing: Listing, reference: &str) -> Result<Report> {
    let Listing { images, left_out, artifacts } = listing;
    match left_out.join(", ") {
        _ if !images.is_empty() => {}
        others if !others.is_empty() => bail!("it has no such image; it has {others}"),
        _ if artifacts > 0 => {
            bail!("it is an artifact, such as a chart or a signature, and no image")
        }
        _ => bail!("it holds no image"),
    }
    let is_alone = images.len() == 1;
    let finder = Finder::default();
    let mut taken = HashSet::new();
    let mut items = Vec::new();
    let mut recognised = Vec::new();
    for (image, manifest) in images {
        let label = label(&image, reference, &mut taken);
        let results = match manifest.and_then(|manifest| check(source, &manifest, &finder)) {
            Err(error) if !is_alone => unchecked(&format!("{error:#}")),
            results => results?,
        };
        items.extend(labelled(results, if is_alone { reference } else { &label }));
        recognised.push(format!("the image {label}"));
    }
    if !left_out.is_empty() {
        recognised.push(format!("not checked: {}", left_out.join(", ")));
    }
    if artifacts > 0 {
        recognised.push(format!("not checked, as they are no images: {artifacts} artifacts"));
    }
    Ok(Report::new(items, KUBERNETES_CIS).recognising(recognised))
}

/// `reference` is a tar file, `-` for one on standard input, an OCI layout, or a name in a registry.
pub fn check_image(reference: &str, choice: &Choice) -> Result<Report> {
    let path = Path::new(reference);
    let source = if reference == "-" {
        ensure!(
            !io::stdin().is_terminal(),
            "standard input is a terminal; pipe `docker save` into it"
        );
        Source::Archive(Archive::open(io::stdin().as_fd().try_clone_to_owned()?.into())?)
    } else if path.is_dir() {
        Source::Directory(Root::new(path)?)
    } else if path.exists() {
        Source::Archive(Archive::open(File::open(path)?)?)
    } else {
        ensure!(
            choice.name.is_none(),
            "there is no such file, and only a file holds images by name"
        );
        let Reference { host, repository, version } = Reference::parse(reference)?;
        let registry = Registry::connect(host.as_deref().unwrap_or(HUB), Logins::Own)?;
        let source = Source::Repository(&registry, &repository);
        let manifest = registry.manifest(&repository, &version).map_err(|error| match host {
            Some(_) => error,
            None => error.context("there is no such file, and Docker Hub does not give this image"),
        })?;
        let listing = listing::of_manifest(&source, &manifest, &choice.platform)?;
        return check_all(&source, listing, reference);
    };
    check_all(&source, listing::of_files(&source, choice)?, reference)
}

/// A scan's results, in memory.
#[derive(Default)]
struct Collected {
    entries: Vec<Entry>,
    by_digest: BTreeMap<String, Vec<Item>>,
}

impl Results for Collected {
    fn has(&self, digest: &str) -> bool {
        self.by_digest.contains_key(digest)
    }

    fn put(&mut self, digest: &str, items: Vec<Item>) -> Result<()> {
        self.by_digest.insert(digest.to_owned(), items);
        Ok(())
    }

    fn note(&mut self, entry: Entry) {
        self.entries.push(entry);
    }
}

/// Each image is reported under the first of its tags.
pub fn check_registry(address: &str, filters: &[Filter], platform: &Platform) -> Result<Report> {
    let registry = Registry::connect(address, Logins::Own)?;
    let mut collected = Collected::default();
    scan(&registry, filters, platform, &mut collected)?;
    let Collected { entries, mut by_digest } = collected;
    let images = by_digest.len();
    let mut first_names = BTreeMap::new();
    let mut items = Vec::new();
    let mut remarks = Vec::new();
    for entry in &entries {
        let name = entry.name(&registry.host);
        match &entry.outcome {
            Outcome::Failed(cause) => items.extend(labelled(unchecked(cause), &name)),
            Outcome::Skipped(why) => remarks.push(format!("not checked: {name}, as {why}")),
            Outcome::Checked => {
                if let Some(results) = by_digest.remove(&entry.digest) {
                    items.extend(labelled(results, &name));
                    first_names.insert(&entry.digest, name);
                } else if let Some(first) = first_names.get(&entry.digest) {
                    remarks.push(format!("{name} is the image {first}"));
                }
            }
        }
    }
    ensure!(!items.is_empty(), "none of its tags is of an image to check: {}", remarks.join("; "));
    let tags = HashSet::<_>::from_iter(entries.iter().map(|it| (&it.repository, &it.tag))).len();
    remarks.insert(0, format!("the registry {}: {tags} tags, {images} images read", registry.host));
    Ok(Report::new(items, KUBERNETES_CIS).recognising(remarks))
}
