//! The list of an image's parts.

use anyhow::{Context as _, Result, ensure};
use serde_json::Value;

use crate::json::{at, list};

/// Engines allow about 128.
const MAX_LAYERS: usize = 1000;
const MAX_NAME: usize = 400;

/// Each name is a digest, or a path such as `docker save` writes.
pub struct Manifest {
    pub config: String,
    pub layers: Vec<String>,
}

/// Whether a manifest is that of a chart, a signature or the like.
pub fn is_artifact(document: &Value) -> bool {
    let is_other = |kind: &Value, words: &[&str]| {
        kind.as_str().is_some_and(|kind| !words.iter().any(|word| kind.contains(word)))
    };
    let mut layers = list(&document["layers"]).peekable();
    is_other(at(document, "config.mediaType"), &["image", "octet-stream"])
        || (layers.peek().is_some()
            && layers.all(|it| is_other(&it["mediaType"], &["tar", "layer"])))
}

impl Manifest {
    /// An image with no layers has `null` for them.
    fn new(config: &Value, layers: &Value, name_of: fn(&Value) -> &Value) -> Result<Self> {
        ensure!(layers.is_null() || layers.is_array(), "the manifest's layers are not a list");
        ensure!(list(layers).count() <= MAX_LAYERS, "it has more than {MAX_LAYERS} layers");
        let name =
            |value: &Value| value.as_str().filter(|it| it.len() <= MAX_NAME).map(str::to_owned);
        let layers = list(layers).map(|layer| name(name_of(layer))).collect::<Option<_>>();
        Ok(Self {
            config: name(config).context("the manifest names no configuration")?,
            layers: layers.context("a layer has no name")?,
        })
    }

    pub fn of(document: &Value) -> Result<Self> {
        ensure!(
            document["schemaVersion"] != 1,
            "its manifest has schema 1, which Docker no longer reads either"
        );
        Self::new(at(document, "config.digest"), &document["layers"], |layer| &layer["digest"])
    }

    /// That of an entry of `docker save`'s list.
    pub fn of_saved(entry: &Value) -> Result<Self> {
        Self::new(&entry["Config"], &entry["Layers"], |layer| layer)
    }

    /// Whether it has the same parts, by their digests or by the paths of those.
    pub fn is_like(&self, other: &Self) -> bool {
        let digest = |name: &String| name.replacen("blobs/sha256/", "sha256:", 1);
        digest(&self.config) == digest(&other.config)
            && self.layers.iter().map(digest).eq(other.layers.iter().map(digest))
    }
}
