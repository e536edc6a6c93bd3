//! The SQLite database of a stored policy, and of the node's own documents. A write is on disk
//! before it returns.

use std::path::Path;

use anyhow::{Result, anyhow};
use rusqlite::{Connection, OptionalExtension as _, Transaction, TransactionBehavior, params};
use sensor_policy::{Caller, LearnedEntry, Topic, group_from_json};

use crate::{Edit, Stored, entry_key, schema};

/// Released steps never change.
const MIGRATIONS: &[&str] = &["
    CREATE TABLE groups (
        name TEXT PRIMARY KEY,
        definition TEXT NOT NULL -- JSON, as a group is written in version 1 of the policy format
    ) STRICT;
    CREATE TABLE learned (
        service_group TEXT NOT NULL,
        rule_group TEXT NOT NULL,
        filter TEXT NOT NULL,
        recursive INTEGER NOT NULL,
        application TEXT NOT NULL,
        PRIMARY KEY (service_group, rule_group, filter, recursive, application)
    ) STRICT, WITHOUT ROWID;
    CREATE TABLE settings (name TEXT PRIMARY KEY, body TEXT NOT NULL) STRICT;
    -- Of the last commit, and of the last that did more than learn.
    CREATE TABLE revisions (latest INTEGER NOT NULL, edited INTEGER NOT NULL) STRICT;
    INSERT INTO revisions VALUES (0, 0);
    CREATE TABLE documents (
        kind TEXT NOT NULL,
        name TEXT NOT NULL,
        body TEXT NOT NULL, -- JSON
        PRIMARY KEY (kind, name)
    ) STRICT;
"];

/// The kind of the documents that are learned entries with a teaching, each in its name. The table `learned`
/// has the undated ones.
const TAUGHT: &str = "taught";

/// The `application_id` of a file in which nothing is left of deleted rows. It is no new format, as
/// earlier releases go on reading the file during an upgrade.
const ERASED: i32 = 1;

pub struct Database(Connection);

/// Has deleted rows overwritten, as a document may have a password. The journal is deleted at each commit.
fn erase_deleted_rows(connection: &Connection) -> Result<()> {
    connection.pragma_update(None, "secure_delete", true)?;
    let id: i32 = connection.pragma_query_value(None, "application_id", |row| row.get(0))?;
    if id != ERASED {
        // A full disk must not keep the sensor from starting. The next start tries again.
        let _ = connection.execute_batch(&format!("VACUUM; PRAGMA application_id = {ERASED}"));
    }
    Ok(())
}

impl Database {
    /// Opens or makes the database, and reads all of it. One that cannot be read is left as it is.
    pub fn open(path: &Path) -> Result<(Self, Stored)> {
        let (connection, stored) = schema::open(path, MIGRATIONS, Self::read)?;
        connection.pragma_update(None, "synchronous", "EXTRA")?;
        erase_deleted_rows(&connection)?;
        Ok((Self(connection), stored))
    }

    fn read(connection: &Connection) -> Result<Stored> {
        let revision =
            connection.query_row("SELECT latest FROM revisions", [], |row| row.get(0))?;
        let mut settings = connection.prepare("SELECT name, body FROM settings")?;
        let settings = settings
            .query_map([], |row| Ok((row.get(0)?, row.get(1)?)))?
            .collect::<Result<_, _>>()?;
        let mut stored = Stored { revision, settings, ..Stored::default() };
        let mut groups = connection.prepare("SELECT definition FROM groups ORDER BY name")?;
        for definition in groups.query_map([], |row| row.get::<_, String>(0))? {
            let group = group_from_json(&definition?);
            stored.apply(&Edit::Put(
                group.map_err(|cause| anyhow!("a stored group is invalid: {cause}"))?,
            ));
        }
        let mut learned = connection.prepare(
            "SELECT service_group, rule_group, filter, recursive, application FROM learned",
        )?;
        let mut rows = learned.query([])?;
        while let Some(row) = rows.next()? {
            let topic = Topic {
                service_group: row.get(0)?,
                rule_group: row.get(1)?,
                filter: row.get(2)?,
                recursive: row.get(3)?,
            };
            let caller =
                Caller::from_stored(&row.get::<_, String>(4)?).map_err(|cause| anyhow!(cause))?;
            stored.learned.add(LearnedEntry { topic, caller, teaching: None });
        }
        let mut taught = connection.prepare("SELECT name FROM documents WHERE kind = ?")?;
        for name in taught.query_map([TAUGHT], |row| row.get::<_, String>(0))? {
            stored.learned.add(entry_key::read(&name?)?);
        }
        Ok(stored)
    }

    pub fn document(&self, kind: &str, name: &str) -> Result<Option<String>> {
        Ok(self
            .0
            .query_row(
                "SELECT body FROM documents WHERE (kind, name) = (?, ?)",
                [kind, name],
                |row| row.get(0),
            )
            .optional()?)
    }

    pub fn document_names(&self, kind: &str) -> Result<Vec<String>> {
        let mut names =
            self.0.prepare("SELECT name FROM documents WHERE kind = ? ORDER BY name")?;
        Ok(names.query_map([kind], |row| row.get(0))?.collect::<Result<_, _>>()?)
    }

    pub fn put_document(&self, kind: &str, name: &str, body: &str) -> Result<()> {
        Ok(self
            .0
            .execute("INSERT OR REPLACE INTO documents VALUES (?, ?, ?)", [kind, name, body])
            .map(drop)?)
    }

    pub fn delete_document(&self, kind: &str, name: &str) -> Result<()> {
        Ok(self
            .0
            .execute("DELETE FROM documents WHERE (kind, name) = (?, ?)", [kind, name])
            .map(drop)?)
    }

    pub fn revision(&self) -> Result<u64> {
        Ok(self
            .0
            .prepare_cached("SELECT latest FROM revisions")?
            .query_row([], |row| row.get(0))?)
    }

    pub fn contents(&mut self) -> Result<Stored> {
        Self::read(&*self.0.transaction()?)
    }

    /// As [`PolicyStore::commit`](super::PolicyStore::commit).
    pub fn commit(&mut self, base: u64, edits: &[Edit]) -> Result<Option<u64>> {
        let transaction = self.0.transaction_with_behavior(TransactionBehavior::Immediate)?;
        let update = "UPDATE revisions SET latest = latest + 1, edited = iif(?1, edited, latest + 1) WHERE ?1 OR edited <= ?2 RETURNING latest";
        let values = params![edits.iter().all(Edit::only_learns), base];
        let revision = transaction.query_row(update, values, |row| row.get(0)).optional()?;
        if revision.is_some() {
            write(transaction, edits)?;
        }
        Ok(revision)
    }

    /// Follows another store from one of its revisions to another. False if this is not at the first.
    pub fn copy(&mut self, from: u64, to: u64, edits: &[Edit]) -> Result<bool> {
        let transaction = self.0.transaction_with_behavior(TransactionBehavior::Immediate)?;
        match transaction.execute("UPDATE revisions SET latest = ? WHERE latest = ?", [to, from])? {
            0 => Ok(false),
            _ => write(transaction, edits).map(|()| true),
        }
    }
}

fn key_of(LearnedEntry { topic, caller, .. }: &LearnedEntry) -> (&str, &str, &str, bool, String) {
    (&topic.service_group, &topic.rule_group, &topic.filter, topic.recursive, caller.to_stored())
}

fn write(transaction: Transaction<'_>, edits: &[Edit]) -> Result<()> {
    for edit in edits {
        match edit {
            Edit::Put(group) => transaction.execute(
                "INSERT OR REPLACE INTO groups VALUES (?, ?)",
                params![group.name, serde_json::to_string(group)?],
            ),
            Edit::Delete(name) => transaction.execute("DELETE FROM groups WHERE name = ?", [name]),
            Edit::Learn(entry @ LearnedEntry { teaching: None, .. }) => transaction
                .execute("INSERT OR IGNORE INTO learned VALUES (?, ?, ?, ?, ?)", key_of(entry)),
            Edit::Learn(entry) => transaction.execute(
                "INSERT OR IGNORE INTO documents VALUES (?, ?, '{}')",
                [TAUGHT, &entry_key::write(entry)?],
            ),
            Edit::Forget(entry) => {
                transaction.execute("DELETE FROM learned WHERE (service_group, rule_group, filter, recursive, application) = (?, ?, ?, ?, ?)", key_of(entry))?;
                // A teaching begins with `{`, which comes before `~`.
                transaction.execute(
                    "DELETE FROM documents WHERE kind = ?1 AND name BETWEEN ?2 AND ?2 || '~'",
                    [TAUGHT, &entry_key::prefix(entry)],
                )
            }
            Edit::Set(name, json) => {
                transaction.execute("INSERT OR REPLACE INTO settings VALUES (?, ?)", [name, json])
            }
        }?;
    }
    Ok(transaction.commit()?)
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    fn refusal(prepare: impl FnOnce(&Path)) -> String {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("state.db");
        drop(Database::open(&path).unwrap());
        prepare(&path);
        let before = fs::read(&path).unwrap();
        let error = Database::open(&path).err().expect("a refusal");
        assert_eq!(fs::read(&path).unwrap(), before, "the file was changed");
        format!("{error:#}")
    }

    #[test]
    fn no_file_keeps_a_password_that_this_release_or_an_earlier_one_has_deleted() {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("state.db");
        let is_kept = |password: &str| {
            let mut files = fs::read_dir(directory.path()).unwrap();
            files.any(|it| {
                String::from_utf8_lossy(&fs::read(it.unwrap().path()).unwrap()).contains(password)
            })
        };
        let earlier = Database(schema::open(&path, MIGRATIONS, |_| Ok(())).unwrap().0);
        earlier.put_document("registry", "stays", "kept-password").unwrap();
        earlier.put_document("registry", "old", &"old-password ".repeat(900)).unwrap();
        earlier.delete_document("registry", "old").unwrap();
        assert!(is_kept("old-password"));

        let (database, _) = Database::open(&path).unwrap();
        assert!(!is_kept("old-password"));
        database.put_document("registry", "a", &"first-password ".repeat(900)).unwrap();
        database.put_document("registry", "a", "second-password").unwrap();
        assert_eq!(["first-password", "second-password"].map(is_kept), [false, true]);
        database.delete_document("registry", "a").unwrap();
        assert_eq!(["second-password", "kept-password"].map(is_kept), [false, true]);
    }

    #[test]
    fn a_newer_or_damaged_database_is_refused_and_left_alone() {
        let sql = |sql: &'static str| {
            move |path: &Path| Connection::open(path).unwrap().execute_batch(sql).unwrap()
        };
        assert!(
            refusal(sql("PRAGMA user_version = 99")).contains("version 99, from a later fanward")
        );
        assert!(
            refusal(sql("INSERT INTO groups VALUES ('g', '{}')"))
                .contains("a stored group is invalid")
        );
        assert!(refusal(|path| fs::write(path, [b'x'; 4096]).unwrap()).contains("not a database"));
        assert!(refusal(|path| fs::write(path, "").unwrap()).contains("it is empty"));
        let halve = |path: &Path| fs::write(path, &fs::read(path).unwrap()[..6000]).unwrap();
        assert!(refusal(halve).contains("malformed"));
    }
}
