//! The SQLite database of baselines: what each workload's files were like when a sensor last knew.

use std::path::Path;

use anyhow::Result;
use prost::Message;
use rusqlite::{Connection, OptionalExtension as _, params};

use crate::schema;

/// Released steps never change.
const MIGRATIONS: &[&str] = &["
    CREATE TABLE baselines (
        workload TEXT PRIMARY KEY,
        saved INTEGER NOT NULL, -- nanoseconds since the epoch
        body BLOB NOT NULL -- a `Baseline` in Protocol Buffers, compressed with zstd
    ) STRICT;
"];

/// The most bytes of one baseline, and of all.
const MAX_ONE: usize = 8 << 20;
const MAX_ALL: usize = 64 << 20;
const MAX_UNPACKED: usize = 64 << 20;

/// Released tags never change.
#[derive(Clone, PartialEq, Message)]
pub struct Baseline {
    /// The inode number of the workload's root. A baseline of another root says nothing.
    #[prost(uint64, tag = 1)]
    pub root: u64,
    /// The filters that were watched in full, each with `**` at its end if it is recursive.
    #[prost(string, repeated, tag = 2)]
    pub filters: Vec<String>,
    #[prost(message, repeated, tag = 3)]
    pub entries: Vec<BaselineEntry>,
}

#[derive(Clone, PartialEq, Message)]
pub struct BaselineEntry {
    /// The name that a rule knows it by.
    #[prost(bytes, tag = 1)]
    pub name: Vec<u8>,
    /// With the bits of its kind, as in `st_mode`.
    #[prost(uint32, tag = 2)]
    pub mode: u32,
    #[prost(uint32, tag = 3)]
    pub uid: u32,
    #[prost(uint32, tag = 4)]
    pub gid: u32,
    #[prost(uint64, tag = 5)]
    pub capabilities: u64,
    #[prost(uint64, tag = 6)]
    pub capabilities_digest: u64,
    #[prost(uint64, tag = 7)]
    pub acl_digest: u64,
    #[prost(uint64, tag = 8)]
    pub size: u64,
    /// Nanoseconds since the epoch.
    #[prost(int64, tag = 9)]
    pub modified: i64,
    /// Empty if it was not hashed.
    #[prost(bytes, tag = 10)]
    pub sha256: Vec<u8>,
    #[prost(bytes, tag = 11)]
    pub link_target: Vec<u8>,
    /// Its contents, under a rule with `diff`.
    #[prost(string, optional, tag = 12)]
    pub text: Option<String>,
    /// The number of the `block_access` rule that it is or was under, or else zero.
    #[prost(uint32, tag = 13)]
    pub secret_under: u32,
}

pub struct BaselineDatabase(Connection);

impl BaselineDatabase {
    pub fn open(path: &Path) -> Result<Self> {
        let (connection, ()) = schema::open(path, MIGRATIONS, |_| Ok(()))?;
        connection.pragma_update(None, "journal_mode", "WAL")?;
        connection.execute_batch(
            "PRAGMA synchronous = NORMAL; PRAGMA wal_autocheckpoint = 256; PRAGMA journal_size_limit = 1048576;
             PRAGMA secure_delete = FAST",
        )?;
        Ok(Self(connection))
    }

    /// With the time at which it was saved.
    pub fn get(&self, workload: &str) -> Result<Option<(Baseline, i64)>> {
        let query = "SELECT body, saved FROM baselines WHERE workload = ?";
        let row =
            self.0.query_row(query, [workload], |row| Ok((row.get::<_, Vec<u8>>(0)?, row.get(1)?)));
        let Some((body, saved)) = row.optional()? else { return Ok(None) };
        let mut bytes = Vec::new();
        std::io::Read::read_to_end(
            &mut std::io::Read::take(zstd::Decoder::new(&body[..])?, MAX_UNPACKED as u64),
            &mut bytes,
        )?;
        Ok(Some((Baseline::decode(&bytes[..])?, saved)))
    }

    /// One that finds no room takes the older one with it, which would tell of changes a second time.
    pub fn put(&self, workload: &str, baseline: &Baseline, saved: i64) -> Result<()> {
        let bytes = baseline.encode_to_vec();
        let body = zstd::bulk::compress(&bytes, 1)?;
        let query = "SELECT coalesce(sum(length(body)), 0) FROM baselines WHERE workload != ?";
        let others: usize = self.0.query_row(query, [workload], |row| row.get(0))?;
        if bytes.len() > MAX_UNPACKED || body.len() > MAX_ONE || others + body.len() > MAX_ALL {
            self.delete(workload)?;
            anyhow::bail!(
                "a baseline may take {} MiB, and all together {} MiB",
                MAX_ONE >> 20,
                MAX_ALL >> 20
            );
        }
        self.0.execute(
            "INSERT OR REPLACE INTO baselines VALUES (?, ?, ?)",
            params![workload, saved, body],
        )?;
        Ok(())
    }

    pub fn delete(&self, workload: &str) -> Result<()> {
        Ok(self.0.execute("DELETE FROM baselines WHERE workload = ?", [workload]).map(drop)?)
    }

    pub fn workloads(&self) -> Result<Vec<String>> {
        let mut names = self.0.prepare("SELECT workload FROM baselines")?;
        Ok(names.query_map([], |row| row.get(0))?.collect::<Result<_, _>>()?)
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::PermissionsExt as _;

    use sha2::{Digest as _, Sha256};

    use super::*;

    #[test]
    fn a_baseline_of_format_1_opens_whole() {
        let stored = b"\x08\x02\x12\x03/c/\x1a\x20\x0a\x02/a\x10\xa4\x83\x02\x18\x03\x20\x04\x28\x05\x30\x06\
            \x38\x07\x40\x08\x48\x09\x52\x01h\x5a\x01l\x62\x02t\n";
        let directory = tempfile::tempdir().unwrap();
        let database = BaselineDatabase::open(&directory.path().join("baselines.db")).unwrap();
        let body = zstd::bulk::compress(stored, 1).unwrap();
        database.0.execute("INSERT INTO baselines VALUES ('a', 7, ?)", [body]).unwrap();
        let entry = BaselineEntry {
            name: b"/a".into(),
            mode: 0o100_644,
            uid: 3,
            gid: 4,
            capabilities: 5,
            capabilities_digest: 6,
            acl_digest: 7,
            size: 8,
            modified: 9,
            sha256: b"h".into(),
            link_target: b"l".into(),
            text: Some("t\n".to_owned()),
            secret_under: 0,
        };
        let expected = Baseline { root: 2, filters: vec!["/c/".to_owned()], entries: vec![entry] };
        assert_eq!(database.get("a").unwrap(), Some((expected, 7)));
    }

    #[test]
    fn the_database_is_for_root_alone_and_takes_no_baseline_beyond_its_limit() {
        let directory = tempfile::tempdir().unwrap();
        let database = BaselineDatabase::open(&directory.path().join("baselines.db")).unwrap();
        let with = |name| Baseline {
            entries: vec![BaselineEntry { name, ..BaselineEntry::default() }],
            ..Baseline::default()
        };
        database.put("a", &with(b"/a".into()), 7).unwrap();
        assert_eq!(database.get("a").unwrap(), Some((with(b"/a".into()), 7)));
        for file in std::fs::read_dir(directory.path()).unwrap() {
            assert_eq!(file.unwrap().metadata().unwrap().permissions().mode() & 0o777, 0o600);
        }
        let noise = Vec::from_iter(
            (0..=MAX_ONE / 32).map(|at| <[u8; 32]>::from(Sha256::digest(at.to_le_bytes()))),
        );
        assert!(database.put("a", &with(noise.into_flattened()), 8).is_err());
        assert_eq!(database.get("a").unwrap(), None);
    }
}
