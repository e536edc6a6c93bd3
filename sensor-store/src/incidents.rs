//! The database of incidents.

use std::{
    ops::ControlFlow,
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::Result;
use rusqlite::{Connection, OptionalExtension as _, Transaction, TransactionBehavior, params};

use crate::{Progress, schema};

/// Released steps never change.
const MIGRATIONS: &[&str] = &["
    CREATE TABLE incidents (
        seq INTEGER PRIMARY KEY AUTOINCREMENT,
        at INTEGER NOT NULL, -- seconds since the epoch
        workload TEXT NOT NULL,
        size INTEGER NOT NULL, -- of the body
        body TEXT NOT NULL -- JSON, as on standard output
    ) STRICT;
    CREATE INDEX incidents_by_workload ON incidents (workload, seq, size);
    CREATE INDEX incidents_by_age ON incidents (at);
    CREATE TABLE sinks (id TEXT PRIMARY KEY, delivered INTEGER NOT NULL) STRICT;
"];
/// No workload is cut back to less than one of this many shares. If that leaves too much, as after
/// many short-lived ones, the oldest are deleted, whatever their workload.
const SHARES: u64 = 256;

#[derive(Clone, Copy)]
pub struct Retention {
    pub bytes: u64,
    pub age: Duration,
}

#[derive(Clone)]
pub struct Row {
    pub seq: u64,
    pub at: i64,
    pub workload: String,
    pub body: String,
}

/// Where the database is. Each thread makes a connection of its own.
#[derive(Clone)]
pub struct Archive(PathBuf);

pub struct Incidents(Connection);

/// Blocks other writers, so that `last` stays the last.
pub struct Appending<'a> {
    transaction: Transaction<'a>,
    pub last: u64,
}

fn last(connection: &Connection) -> Result<u64> {
    let query = "SELECT coalesce(max(seq), 0) FROM sqlite_sequence WHERE name = 'incidents'";
    Ok(connection.prepare_cached(query)?.query_row([], |row| row.get(0))?)
}

impl Archive {
    pub fn open(path: &Path) -> Result<Self> {
        let (connection, _) = schema::open(path, MIGRATIONS, last)?;
        connection.pragma_update(None, "journal_mode", "WAL")?;
        Ok(Self(path.to_owned()))
    }

    /// A commit outlasts the process. A power cut may take the last ones.
    pub fn connect(&self) -> Result<Incidents> {
        let connection = schema::connect(&self.0)?;
        connection.execute_batch(
            "PRAGMA synchronous = NORMAL; PRAGMA wal_autocheckpoint = 128; PRAGMA journal_size_limit = 524288",
        )?;
        Ok(Incidents(connection))
    }

    /// How far the sink with this id has got. A new one begins after the incidents so far.
    pub fn progress(&self, sink: &str) -> Result<Progress> {
        let incidents = self.connect()?;
        let last = incidents.last()?;
        Progress::open(incidents.0, sink, last)
    }
}

impl Appending<'_> {
    pub fn commit<'r>(self, rows: impl IntoIterator<Item = &'r Row>) -> Result<()> {
        for Row { seq, at, workload, body } in rows {
            self.transaction
                .prepare_cached("INSERT OR IGNORE INTO incidents VALUES (?, ?, ?, ?, ?)")?
                .execute(params![seq, at, workload, body.len(), body])?;
        }
        Ok(self.transaction.commit()?)
    }
}

impl Incidents {
    pub fn last(&self) -> Result<u64> {
        last(&self.0)
    }

    pub fn append(&mut self) -> Result<Appending<'_>> {
        let transaction = self.0.transaction_with_behavior(TransactionBehavior::Immediate)?;
        Ok(Appending { last: last(&transaction)?, transaction })
    }

    /// The next few after `seq`, oldest first.
    pub fn after(&self, seq: u64, limit: usize) -> Result<Vec<(u64, String)>> {
        let query = "SELECT seq, body FROM incidents WHERE seq > ? ORDER BY seq LIMIT ?";
        let mut query = self.0.prepare_cached(query)?;
        let seq = seq.min(i64::MAX as u64);
        let rows = query.query_map(params![seq, limit], |row| Ok((row.get(0)?, row.get(1)?)))?;
        Ok(rows.collect::<Result<_, _>>()?)
    }

    pub fn newest_first(&self, mut take: impl FnMut(u64, &str) -> ControlFlow<()>) -> Result<()> {
        let mut query = self.0.prepare("SELECT seq, body FROM incidents ORDER BY seq DESC")?;
        let mut rows = query.query([])?;
        while let Some(row) = rows.next()?
            && take(row.get(0)?, row.get_ref(1)?.as_str()?).is_continue()
        {}
        Ok(())
    }

    pub fn get(&self, seq: u64) -> Result<Option<String>> {
        let mut query = self.0.prepare_cached("SELECT body FROM incidents WHERE seq = ?")?;
        Ok(query.query_row([seq], |row| row.get(0)).optional()?)
    }

    fn pages(&self, which: &str) -> Result<u64> {
        let number = |name| self.0.pragma_query_value(None, name, |row| row.get::<_, u64>(0));
        Ok(number(which)? * number("page_size")?)
    }

    fn delete(&self, condition: &str, values: impl rusqlite::Params) -> Result<Vec<u64>> {
        let mut delete =
            self.0.prepare(&format!("DELETE FROM incidents WHERE {condition} RETURNING seq"))?;
        Ok(delete.query_map(values, |row| row.get(0))?.collect::<Result<_, _>>()?)
    }

    /// Deletes the oldest `bytes` of one workload's incidents, or of all.
    fn cut(&self, workload: Option<&str>, bytes: u64) -> Result<Vec<u64>> {
        let whose = if workload.is_some() { "workload = ?1" } else { "?1 IS NULL" };
        let mut sizes = self
            .0
            .prepare(&format!("SELECT seq, size FROM incidents WHERE {whose} ORDER BY seq"))?;
        let mut rows = sizes.query([workload])?;
        let mut freed = 0;
        let mut end = 0u64;
        while freed < bytes
            && let Some(row) = rows.next()?
        {
            end = row.get(0)?;
            freed += row.get::<_, u64>(1)?;
        }
        drop(rows);
        self.delete(&format!("{whose} AND seq <= ?2"), params![workload, end])
    }

    /// Deletes what is too old, and gives its numbers.
    pub fn expire(&self, retention: Retention, now: i64) -> Result<Vec<u64>> {
        self.delete("at < ?", [now.saturating_sub_unsigned(retention.age.as_secs())])
    }

    /// Makes room if the database is over its size, and gives the numbers of what it deleted. The
    /// noisiest workloads lose their oldest, so that none can push out another's.
    pub fn trim(&self, retention: Retention) -> Result<Vec<u64>> {
        let used = self.pages("page_count")? - self.pages("freelist_count")?;
        if used <= retention.bytes {
            return Ok(Vec::new());
        }
        let mut totals =
            self.0.prepare("SELECT workload, sum(size) FROM incidents GROUP BY 1 ORDER BY 2")?;
        let totals: Vec<(String, u64)> = totals
            .query_map([], |row| Ok((row.get(0)?, row.get(1)?)))?
            .collect::<Result<_, _>>()?;
        let total: u64 = totals.iter().map(|(_, bytes)| bytes).sum();
        let room = (0.9 * total as f64 * retention.bytes as f64 / used as f64) as u64;
        let mut deleted = Vec::new();
        let mut kept = 0;
        for ((workload, bytes), left) in totals.iter().zip((1..=totals.len() as u64).rev()) {
            let share = (room / SHARES).max(room.saturating_sub(kept) / left).min(*bytes);
            kept += share;
            if share < *bytes {
                deleted.extend(self.cut(Some(workload), bytes - share)?);
            }
        }
        deleted.extend(self.cut(None, kept.saturating_sub(room))?);
        // The limit was lowered. Otherwise the freed pages are simply used again.
        if self.pages("page_count")? > 2 * retention.bytes {
            self.0.execute_batch("VACUUM")?;
        }
        Ok(deleted)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const RETENTION: Retention = Retention { bytes: 1 << 20, age: Duration::from_secs(100) };

    fn filled(directory: &Path, workload_of: impl Fn(u64) -> String) -> Incidents {
        let mut incidents = Archive::open(&directory.join("db")).unwrap().connect().unwrap();
        let row =
            |seq| Row { seq, at: seq as i64, workload: workload_of(seq), body: "x".repeat(900) };
        for first in (1..=4000).step_by(100) {
            incidents
                .append()
                .unwrap()
                .commit(&Vec::from_iter((first..first + 100).map(row)))
                .unwrap();
            incidents.trim(RETENTION).unwrap();
        }
        assert!(incidents.pages("page_count").unwrap() < RETENTION.bytes * 5 / 4);
        incidents
    }

    fn kept(incidents: &Incidents) -> Vec<u64> {
        incidents.after(0, 9999).unwrap().into_iter().map(|(seq, _)| seq).collect()
    }

    #[test]
    fn a_noisy_workload_pushes_out_only_its_own() {
        let directory = tempfile::tempdir().unwrap();
        let kept = kept(&filled(directory.path(), |seq| (seq <= 2).to_string()));
        assert_eq!((&kept[..2], kept.last()), (&[1, 2][..], Some(&4000)));
        assert!(kept.len() > 700 && kept[2..].is_sorted_by(|a, b| a + 1 == *b), "{kept:?}");
    }

    #[test]
    fn among_many_quiet_ones_the_oldest_go_and_no_number_comes_twice() {
        let directory = tempfile::tempdir().unwrap();
        let incidents = filled(directory.path(), |seq| seq.to_string());
        assert_eq!(kept(&incidents), Vec::from_iter(kept(&incidents)[0]..=4000));
        incidents.expire(RETENTION, 4099).unwrap();
        assert_eq!(kept(&incidents), [3999, 4000]);
        incidents.expire(RETENTION, 9999).unwrap();
        assert_eq!((kept(&incidents), incidents.last().unwrap()), (vec![], 4000));
    }
}
