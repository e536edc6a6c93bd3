//! Reads a benchmark's file only if nobody except root can have written it.

use std::{fs, os::unix::fs::MetadataExt as _, path::Path};

use anyhow::{Context as _, Result, ensure};

/// These files contain commands that we run as root, so only root may be able to change them, or the
/// way to them.
pub fn read_trusted(path: &Path) -> Result<Vec<u8>> {
    let real = path.canonicalize().with_context(|| format!("cannot read {}", path.display()))?;
    for part in std::path::absolute(path)?.ancestors().chain(real.ancestors()) {
        let link = fs::symlink_metadata(part)?;
        let file = fs::metadata(part)?;
        let sticky = file.is_dir() && file.mode() & 0o1000 != 0;
        let safe = link.uid() == 0 && file.uid() == 0 && (file.mode() & 0o022 == 0 || sticky);
        ensure!(
            safe,
            "{} must belong to root and be writable by nobody else, as a benchmark holds shell commands",
            part.display()
        );
    }
    Ok(fs::read(real)?)
}
