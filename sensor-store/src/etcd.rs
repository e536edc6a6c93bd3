//! A fleet's etcd as the policy store. `docs/reference/fleet.md` lists the keys.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering::Relaxed},
};

use anyhow::{Context as _, Result, anyhow, bail, ensure};
use futures_util::{FutureExt as _, future::BoxFuture};
use sensor_etcd::{Client, KeyValue, Operation};
use sensor_policy::group_from_json;

use crate::{Edit, PolicyStore, Stored, entry_key};

/// The version of the keys and their values, which is the value of [`REVISION`].
const FORMAT: &str = "1";
/// Every commit writes this key, and the policy's revision is etcd's of that write.
const REVISION: &str = "revision";
/// Every commit that does more than learn writes this one too.
const EDITED: &str = "edited";

pub struct Etcd {
    client: Arc<Client>,
    /// It ends in a slash.
    prefix: String,
    /// A key could not be used. It may have been written by hand, and so with no new revision.
    is_suspect: AtomicBool,
}

impl Etcd {
    pub fn new(client: Arc<Client>, prefix: &str) -> Self {
        Self { client, prefix: format!("{prefix}/policy/"), is_suspect: false.into() }
    }

    fn key(&self, name: &str) -> String {
        format!("{}{name}", self.prefix)
    }

    fn operations(&self, edit: &Edit) -> Result<Vec<Operation>> {
        let put = |name: String, value: String| vec![Operation::put(&self.key(&name), value, 0)];
        Ok(match edit {
            Edit::Put(group) => {
                put(format!("groups/{}", group.name), serde_json::to_string(group)?)
            }
            Edit::Delete(name) => vec![Operation::delete(&self.key(&format!("groups/{name}")))],
            Edit::Learn(entry) => {
                // A sensor of 0.1.0 reads only `learned/`, and so cannot let an entry count too soon.
                let kind = if entry.teaching.is_some() { "taught" } else { "learned" };
                put(format!("{kind}/{}", entry_key::write(entry)?), String::new())
            }
            Edit::Forget(entry) => vec![
                Operation::delete(&self.key(&format!("learned/{}", entry_key::prefix(entry)))),
                Operation::delete_under(&self.key(&format!("taught/{}", entry_key::prefix(entry)))),
            ],
            Edit::Set(name, json) => put(format!("settings/{name}"), json.clone()),
        })
    }

    fn apply(&self, stored: &mut Stored, entry: &KeyValue, deleted: bool) -> Result<()> {
        let mut apply = || {
            let key = entry.key.strip_prefix(self.prefix.as_bytes());
            let key = str::from_utf8(key.context("it is outside the prefix that was asked for")?)?;
            let value = str::from_utf8(&entry.value)?;
            match key.split_once('/').unwrap_or((key, "")) {
                (REVISION, "") if deleted => bail!("it was deleted"),
                (REVISION, "") => {
                    ensure!(
                        value == FORMAT,
                        "its format is version {value}, from a later fanward; this one reads {FORMAT}"
                    );
                    stored.revision = entry.modified;
                }
                ("groups", name) if deleted => drop(stored.groups.remove(name)),
                ("groups", name) => {
                    let group = group_from_json(value).map_err(|cause| anyhow!(cause))?;
                    ensure!(group.name == name, "it holds the group {}", group.name);
                    stored.apply(&Edit::Put(group));
                }
                ("learned" | "taught", name) if deleted => {
                    stored.learned.remove(&entry_key::read(name)?)
                }
                ("learned" | "taught", name) => stored.learned.add(entry_key::read(name)?),
                ("settings", name) if deleted => drop(stored.settings.remove(name)),
                ("settings", name) => stored.apply(&Edit::Set(name.to_owned(), value.to_owned())),
                _ => {}
            }
            Ok(())
        };
        let applied = apply();
        if applied.is_err() {
            self.is_suspect.store(true, Relaxed);
        }
        applied.with_context(|| {
            format!("cannot use etcd's key {}", sensor_text::text::lossless(&entry.key))
        })
    }

    /// The contents, and etcd's own revision as they were read.
    pub async fn load(&self) -> Result<(Stored, u64)> {
        let (entries, at) = self.client.get_under(&self.prefix).await?;
        let mut stored = Stored::default();
        // The format first, so that a later format is named before what cannot be read of it.
        let (format, rest): (Vec<_>, Vec<_>) =
            entries.iter().partition(|entry| entry.key == self.key(REVISION).as_bytes());
        format
            .into_iter()
            .chain(rest)
            .try_for_each(|entry| self.apply(&mut stored, entry, false))?;
        self.is_suspect.store(false, Relaxed);
        Ok((stored, at))
    }
}

impl PolicyStore for Etcd {
    fn revision(&self) -> BoxFuture<'_, Result<u64>> {
        async { Ok(self.client.get(&self.key(REVISION)).await?.map_or(0, |entry| entry.modified)) }
            .boxed()
    }

    /// What does not fit in one transaction is committed in several, one after another.
    fn commit<'a>(&'a self, base: u64, edits: &'a [Edit]) -> BoxFuture<'a, Result<Option<u64>>> {
        async move {
            // In several parts, no group must be in force before the applications that it has learned.
            let is_of_learning = |edit: &&Edit| matches!(edit, Edit::Learn(_) | Edit::Forget(_));
            let (mut learning, rest): (Vec<_>, Vec<_>) = edits.iter().partition(is_of_learning);
            // etcd refuses to delete and write a key in one transaction.
            let mut added = Stored::default();
            edits.iter().filter(|edit| edit.only_learns()).for_each(|edit| added.apply(edit));
            learning
                .retain(|edit| !matches!(edit, Edit::Forget(entry) if added.learned.lists(entry)));
            let operations = learning.into_iter().chain(rest).map(|edit| self.operations(edit));
            let operations =
                operations.collect::<Result<Vec<_>>>()?.into_iter().flatten().collect();
            let edited = (!edits.iter().all(Edit::only_learns)).then(|| self.key(EDITED));
            let parts = sensor_etcd::split(operations)?;
            let count = parts.len();
            let mut revision = base;
            for (made, mut part) in parts.into_iter().enumerate() {
                part.extend(edited.iter().map(|key| Operation::put(key, "", 0)));
                part.push(Operation::put(&self.key(REVISION), FORMAT, 0));
                let partly =
                    || format!("it is large, and only {made} of its {count} parts were made");
                match self.client.write(edited.as_deref().map(|key| (key, revision)), part).await {
                    Ok(Some(next)) => revision = next,
                    unmade if made == 0 => return unmade,
                    Ok(None) => bail!("{}: another node has written meanwhile", partly()),
                    Err(error) => return Err(error.context(partly())),
                }
            }
            Ok(Some(revision))
        }
        .boxed()
    }

    /// A watch never begins in the past, so etcd may compact its history at any time.
    fn follow<'a>(
        &'a self,
        known: Option<Arc<Stored>>,
        take: &'a (dyn Fn(Arc<Stored>) + Sync),
    ) -> BoxFuture<'a, Result<()>> {
        async move {
            let (revision_keys, now) = self.client.get_under(&self.key(REVISION)).await?;
            let is_current = |known: &Stored| {
                !self.is_suspect.load(Relaxed)
                    && revision_keys.first().is_some_and(|key| key.modified == known.revision)
            };
            let (mut stored, at) = match known {
                Some(known) if is_current(&known) => (known, now),
                _ => self.load().await.map(|(stored, at)| (Arc::new(stored), at))?,
            };
            let mut watcher = self.client.watch(&self.prefix, at).await?;
            loop {
                take(Arc::clone(&stored));
                for event in watcher.next().await? {
                    self.apply(Arc::make_mut(&mut stored), &event.entry, event.deleted)?;
                }
            }
        }
        .boxed()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_outside_the_prefix_is_an_error() {
        let client = Client::new(Default::default(), 0).unwrap();
        let etcd = Etcd::new(Arc::new(client), "/fanward");
        for key in ["", "/fanward", "/another/policy/settings/a"] {
            let entry = KeyValue { key: key.into(), ..KeyValue::default() };
            let error = etcd.apply(&mut Stored::default(), &entry, false).unwrap_err();
            assert!(format!("{error:#}").contains("outside the prefix"), "{key}: {error:#}");
        }
    }
}
