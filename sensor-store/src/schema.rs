//! Opens a SQLite file in this release's format, or refuses it and leaves it as it is.

use std::{
    fs::{self, File},
    io::ErrorKind,
    os::unix::fs::OpenOptionsExt as _,
    path::Path,
    time::Duration,
};

use anyhow::{Context as _, Result, bail, ensure};
use rusqlite::{Connection, TransactionBehavior};

/// How long a write waits for another's: two sensors share the files during an upgrade.
const BUSY: Duration = Duration::from_secs(5);

/// A larger file is not read whole at the start, which a node waits for after a crash.
const MAX_CHECKED: u64 = 128 << 20;

pub fn connect(path: &Path) -> Result<Connection> {
    let connection = Connection::open(path)?;
    connection.busy_timeout(BUSY)?;
    connection.pragma_update(None, "cache_size", -128)?;
    // There may be no writable directory but the state's.
    connection.pragma_update(None, "temp_store", "MEMORY")?;
    Ok(connection)
}

/// It appears whole or not at all, so an empty file is one that has lost its contents.
fn create(path: &Path, migrations: &[&str]) -> Result<()> {
    let first = migrations.first().context("its format has no first version")?;
    let draft = path.with_extension(format!("{}.new", std::process::id()));
    File::options().write(true).create(true).truncate(true).mode(0o600).open(&draft)?;
    let made = Connection::open(&draft)?
        .execute_batch(&format!("BEGIN; {first} PRAGMA user_version = 1; COMMIT"));
    let linked = made.map(|()| fs::hard_link(&draft, path));
    fs::remove_file(draft)?;
    match linked? {
        Err(error) if error.kind() != ErrorKind::AlreadyExists => Err(error.into()),
        _ => Ok(()),
    }
}

/// Step `n` of `migrations` takes the format from version `n` to `n + 1`. `read` may still refuse
/// the file, and then no step has been taken.
pub fn open<T>(
    path: &Path,
    migrations: &[&str],
    read: impl FnOnce(&Connection) -> Result<T>,
) -> Result<(Connection, T)> {
    let open = || {
        if !path.exists() {
            create(path, migrations)?;
        }
        let mut connection = connect(path)?;
        if fs::metadata(path)?.len() <= MAX_CHECKED {
            let check: String =
                connection.pragma_query_value(None, "quick_check", |row| row.get(0))?;
            ensure!(check == "ok", "it is damaged ({check})");
        }
        let transaction = connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
        let version: usize =
            transaction.pragma_query_value(None, "user_version", |row| row.get(0))?;
        ensure!(version > 0, "it is empty, or not a database of fanward's");
        let Some(steps) = migrations.get(version..) else {
            bail!(
                "its format is version {version}, from a later fanward; this one reads up to {}",
                migrations.len()
            );
        };
        if !steps.is_empty() {
            steps.iter().try_for_each(|step| transaction.execute_batch(step))?;
            transaction.pragma_update(None, "user_version", migrations.len())?;
        }
        let contents = read(&transaction)?;
        transaction.commit()?;
        Ok((connection, contents))
    };
    open().with_context(|| {
        format!(
            "cannot open {}; it was not changed, and can be restored or moved away",
            path.display()
        )
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_migration_is_made_whole_and_once_or_not_at_all() {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("db");
        let steps = [
            "CREATE TABLE t (n); INSERT INTO t VALUES (1);",
            "UPDATE t SET n = n + 1;",
            "nonsense",
        ];
        let number = |steps| {
            let read = |it: &Connection| Ok(it.query_row("SELECT n FROM t", [], |row| row.get(0))?);
            open::<u32>(&path, steps, read).map(|(_, number)| number).ok()
        };
        assert_eq!(
            [number(&steps[..1]), number(&steps), number(&steps[..1])],
            [Some(1), None, Some(1)]
        );
        assert_eq!(
            [number(&steps[..2]), number(&steps[..2]), number(&steps[..1])],
            [Some(2), Some(2), None]
        );
    }
}
