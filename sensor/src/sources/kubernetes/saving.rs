//! Keeps the mirror in the state directory, so that a restart needs no API server.

use std::{collections::BTreeSet, path::Path, sync::Arc};

use anyhow::{Context as _, Result};
use parking_lot::Mutex;
use sensor_store::Database;
use sensor_text::text::json_line;
use strum::VariantArray as _;
use tokio::task::spawn_blocking;

use super::{
    mirror::{Feed, Mirror, Part},
    policies::Policies,
};

/// The kind of the documents. It and their names are part of the stored format.
const KIND: &str = "kubernetes";

/// The document that names the resources of which the others have a whole list.
const KNOWN: &str = "known";

fn name_of(part: Part) -> &'static str {
    match part {
        Part::Policies => "policies",
        Part::Profiles => "profiles",
        Part::Labels => "labels",
    }
}

pub struct Copy(Arc<Mutex<Database>>);

impl Copy {
    pub fn open(path: &Path) -> Result<(Self, Mirror)> {
        let (database, _) = Database::open(path)?;
        let mut mirror = Mirror::default();
        let mut read = || {
            for part in Part::VARIANTS.iter().copied() {
                let Some(json) = database.document(KIND, name_of(part))? else { continue };
                match part {
                    Part::Policies => mirror.policies = Policies::from_json(&json)?,
                    Part::Profiles => mirror.profiles = serde_json::from_str(&json)?,
                    Part::Labels => mirror.labels = serde_json::from_str(&json)?,
                }
                mirror.changed.insert(part);
            }
            let known = database.document(KIND, KNOWN)?;
            let known: Vec<String> = serde_json::from_str(known.as_deref().unwrap_or("[]"))?;
            let feeds = Feed::VARIANTS.iter();
            mirror.known.extend(feeds.filter(|feed| known.iter().any(|it| it == feed.plural())));
            anyhow::Ok(())
        };
        read().with_context(|| {
            format!("cannot read {}; it was not changed, and can be moved away", path.display())
        })?;
        Ok((Self(Arc::new(database.into())), mirror))
    }

    /// Saves these parts as they are now. Profiles go first, as a policy without them would deny too much.
    pub fn save(
        &self,
        mirror: &Mirror,
        parts: &BTreeSet<Part>,
    ) -> impl Future<Output = Result<()>> + use<> {
        let json = |part| match part {
            Part::Policies => mirror.policies.to_json(),
            Part::Profiles => Ok(json_line(&mirror.profiles)),
            Part::Labels => Ok(json_line(&mirror.labels)),
        };
        let documents: serde_json::Result<Vec<_>> =
            parts.iter().rev().map(|part| Ok((name_of(*part), json(*part)?))).collect();
        // Only the policies in force are saved.
        let known = if mirror.can_enforce() {
            Vec::from_iter(mirror.known.iter().map(|feed| feed.plural()))
        } else {
            Vec::new()
        };
        let database = Arc::clone(&self.0);
        let saving = spawn_blocking(move || {
            let mut documents = documents?;
            documents.push((KNOWN, json_line(&known)));
            documents
                .iter()
                .try_for_each(|(name, json)| database.lock().put_document(KIND, name, json))
        });
        async { saving.await? }
    }
}
