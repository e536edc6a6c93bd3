//! Finds the images that a source contains, through its indexes, and keeps those that are wanted.

use anyhow::{Context as _, Result, bail, ensure};
use serde_json::Value;
use sha2::{Digest as _, Sha256};

use super::{
    choice::{Choice, Platform, platform_of},
    manifest::{Manifest, is_artifact},
    source::Source,
};
use crate::json::{self, list, parse};

/// An index may name another.
const MAX_DEPTH: usize = 3;
/// Of all indexes together.
const MAX_ENTRIES: usize = 1000;
const MAX_NAMES: usize = 100;
const NAMES: [&str; 2] = ["io.containerd.image.name", "org.opencontainers.image.ref.name"];

/// What an index, or a saved image's list, says of an image.
#[derive(Default)]
pub struct Image {
    pub names: Vec<String>,
    pub platform: Option<String>,
    /// That of its manifest. A saved image has none.
    pub digest: String,
}

#[derive(Default)]
pub struct Listing {
    pub images: Vec<(Image, Result<Manifest>)>,
    /// The images and platforms that were not wanted.
    pub left_out: Vec<String>,
    /// Manifests of charts, signatures and the like.
    pub artifacts: usize,
}

/// No real name or digest is longer than what this keeps.
fn name(value: &Value) -> Option<String> {
    Some(value.as_str()?.chars().take(400).collect())
}

struct Walk<'a> {
    source: &'a Source<'a>,
    choice: &'a Choice,
    listing: Listing,
    entries_seen: usize,
}

impl<'a> Walk<'a> {
    fn new(source: &'a Source<'a>, choice: &'a Choice) -> Self {
        Self { source, choice, listing: Listing::default(), entries_seen: 0 }
    }

    fn count(&mut self, entries: &Value) -> Result<()> {
        self.entries_seen += entries.as_array().map_or(0, Vec::len);
        ensure!(self.entries_seen <= MAX_ENTRIES, "it lists more than {MAX_ENTRIES} images");
        Ok(())
    }

    fn leave_out(&mut self, image: &Image, remark: &str) {
        let parts: Vec<_> =
            image.names.first().into_iter().chain(&image.platform).cloned().collect();
        let text =
            if parts.is_empty() { "an image with no name".to_owned() } else { parts.join(" for ") };
        let text = text + remark;
        if !self.listing.left_out.contains(&text) {
            self.listing.left_out.push(text);
        }
    }

    /// An image whose index does not tell its platform has it in its configuration.
    fn add(&mut self, mut image: Image, manifest: Result<Manifest>) {
        if let (Platform::Named(_), None, Ok(manifest)) =
            (&self.choice.platform, &image.platform, &manifest)
        {
            let config = self.source.blob(&manifest.config).and_then(parse);
            image.platform = config.ok().as_ref().and_then(platform_of);
            if image.platform.as_ref().is_some_and(|it| !self.choice.platform.takes(it, &[])) {
                return self.leave_out(&image, "");
            }
        }
        let is_known = |known: &Manifest| manifest.as_ref().is_ok_and(|it| it.is_like(known));
        if !self.listing.images.iter().any(|(_, known)| known.as_ref().is_ok_and(is_known)) {
            self.listing.images.push((image, manifest));
        }
    }

    /// The list of `docker save`.
    fn saved(&mut self, entries: &Value) -> Result<()> {
        self.count(entries)?;
        for entry in list(entries) {
            let names = list(&entry["RepoTags"]).take(MAX_NAMES).filter_map(name).collect();
            let image = Image { names, ..Image::default() };
            if self.choice.takes_any(&image.names) {
                self.add(image, Manifest::of_saved(entry));
            } else {
                self.leave_out(&image, "");
            }
        }
        Ok(())
    }

    fn document(&mut self, document: &Value, image: Image, depth: usize) -> Result<()> {
        if document.get("manifests").is_some() {
            return self.index(document, &image.names, depth + 1);
        } else if is_artifact(document) {
            self.listing.artifacts += 1;
        } else {
            self.add(image, Manifest::of(document));
        }
        Ok(())
    }

    fn index(&mut self, index: &Value, inherited: &[String], depth: usize) -> Result<()> {
        ensure!(depth <= MAX_DEPTH, "its indexes are nested too deeply");
        self.count(&index["manifests"])?;
        let image = |entry: &Value| Image {
            names: match inherited {
                [] => NAMES.iter().filter_map(|key| name(entry["annotations"].get(key)?)).collect(),
                names => names.to_vec(),
            },
            platform: platform_of(&entry["platform"]),
            digest: name(&entry["digest"]).unwrap_or_default(),
        };
        let mut entries: Vec<_> = list(&index["manifests"]).map(image).collect();
        // Attestations are listed under this platform. Only their manifests tell them from images.
        let is_unknown =
            |it: &Image| it.platform.as_ref().is_some_and(|it| it.starts_with("unknown/"));
        let unknown: Vec<_> = entries.extract_if(.., |it| is_unknown(it)).collect();
        // An archive may contain only some of the platforms that its index lists.
        let present = entries.iter().filter(|it| self.source.may_have(&it.digest));
        let builds: Vec<_> =
            present.filter_map(|it| Some((it.names.clone(), it.platform.clone()?))).collect();
        for image in entries {
            let own = builds.iter().filter(|(names, _)| *names == image.names);
            let built_for: Vec<_> = own.map(|(_, platform)| platform.as_str()).collect();
            let is_wanted = |platform: &String| self.choice.platform.takes(platform, &built_for);
            if image.platform.is_some()
                && !built_for.is_empty()
                && !self.source.may_have(&image.digest)
            {
                self.leave_out(&image, " (listed, but not stored)");
            } else if !image.platform.as_ref().is_none_or(is_wanted)
                || !self.choice.takes_any(&image.names)
            {
                self.leave_out(&image, "");
            } else {
                match self.source.manifest(&image.digest) {
                    Ok(document) => self.document(&document, image, depth)?,
                    Err(error) => self.add(image, Err(error)),
                }
            }
        }
        for image in unknown {
            if !self.choice.takes_any(&image.names) || !self.source.may_have(&image.digest) {
                continue;
            }
            match self.source.manifest(&image.digest) {
                Ok(document) if is_artifact(&document) => {}
                Ok(document) => self.document(&document, image, depth)?,
                Err(_) => self.leave_out(&image, " (unreadable)"),
            }
        }
        Ok(())
    }
}

/// The images of a directory or a tar file. Today's Docker writes two lists, and either may have more.
pub fn of_files(source: &Source<'_>, choice: &Choice) -> Result<Listing> {
    let read = |name: &str| {
        source.file(name)?.map(parse).transpose().with_context(|| format!("cannot read {name}"))
    };
    let saved = read("manifest.json")?;
    let index = read("index.json")?;
    if saved.is_none() && index.is_none() {
        bail!(
            "it is neither a saved image nor an OCI layout: it has no manifest.json and no index.json"
        );
    }
    let mut walk = Walk::new(source, choice);
    if let Some(index) = &index {
        walk.index(index, &[], 0)?;
    }
    if let Some(saved) = &saved {
        walk.saved(saved)?;
    }
    Ok(walk.listing)
}

/// The images that a tag or a digest stands for. `manifest` is what the registry has for it.
pub fn of_manifest(source: &Source<'_>, manifest: &[u8], platform: &Platform) -> Result<Listing> {
    let choice = Choice { name: None, platform: platform.clone() };
    let mut walk = Walk::new(source, &choice);
    let digest = format!("sha256:{}", hex::encode(Sha256::digest(manifest)));
    let document = json::parse(manifest).context("cannot read its manifest")?;
    walk.document(&document, Image { digest, ..Image::default() }, 0)?;
    Ok(walk.listing)
}
