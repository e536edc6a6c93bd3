//! How far one sink has got in the stored incidents, and which of them it must send again.

use anyhow::Result;
use rusqlite::{Connection, params};

/// This is no step of the format: a release that lacks the table works beside it, and after it.
const REPEATS: &str = "CREATE TABLE IF NOT EXISTS repeats (
    sink TEXT NOT NULL,
    reason TEXT NOT NULL,
    seq INTEGER NOT NULL,
    value INTEGER NOT NULL,
    PRIMARY KEY (sink, reason, seq)
) STRICT, WITHOUT ROWID";

/// Why an incident is to be sent again. Each has a value that goes with it.
#[derive(Clone, Copy, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Repeat {
    /// The value is when it was first refused, in seconds since the epoch.
    Refused,
    /// The value is for how many more seconds its alert fires.
    Firing,
}

pub struct Progress {
    connection: Connection,
    sink: String,
}

impl Progress {
    pub(super) fn open(connection: Connection, sink: &str, last: u64) -> Result<Self> {
        connection.execute_batch(REPEATS)?;
        connection.execute("INSERT OR IGNORE INTO sinks VALUES (?, ?)", params![sink, last])?;
        Ok(Self { connection, sink: sink.to_owned() })
    }

    pub fn delivered(&self) -> Result<u64> {
        let query = "SELECT delivered FROM sinks WHERE id = ?";
        Ok(self.connection.query_row(query, [&self.sink], |row| row.get(0))?)
    }

    pub fn set_delivered(&self, seq: u64) -> Result<()> {
        let query = "UPDATE sinks SET delivered = ? WHERE id = ?";
        Ok(self.connection.execute(query, params![seq, self.sink]).map(drop)?)
    }

    /// Each incident's `seq`, with its value.
    pub fn repeats(&self, reason: Repeat) -> Result<Vec<(u64, u64)>> {
        let query = "SELECT seq, value FROM repeats WHERE sink = ? AND reason = ?";
        let mut query = self.connection.prepare(query)?;
        let rows = query.query_map([&self.sink, <&str>::from(reason)], |row| row.try_into())?;
        Ok(rows.collect::<Result<_, _>>()?)
    }

    /// An incident with no value is repeated no more.
    pub fn set_repeats(
        &mut self,
        reason: Repeat,
        incidents: impl IntoIterator<Item = (u64, Option<u64>)>,
    ) -> Result<()> {
        let reason = <&str>::from(reason);
        let transaction = self.connection.transaction()?;
        for (seq, value) in incidents {
            match value {
                Some(value) => transaction
                    .prepare_cached("INSERT OR REPLACE INTO repeats VALUES (?, ?, ?, ?)")?
                    .execute(params![self.sink, reason, seq, value])?,
                None => transaction
                    .prepare_cached(
                        "DELETE FROM repeats WHERE sink = ? AND reason = ? AND seq = ?",
                    )?
                    .execute(params![self.sink, reason, seq])?,
            };
        }
        Ok(transaction.commit()?)
    }
}
