//! Reads the policy from a file or a directory, and notices when it changes.

use std::{
    fs::{self, File},
    io::{self, Read as _},
    os::unix::fs::MetadataExt as _,
    path::{Path, PathBuf},
};

use crate::policy::{self, MAX_BYTES, Origin, Parsed, Problems, Source};

const EXTENSIONS: [&str; 3] = ["yaml", "yml", "json"];

/// The file itself, or the directory's policy files by name. Hidden ones are editors' and the
/// kubelet's.
fn list(path: &Path) -> io::Result<Vec<PathBuf>> {
    if !fs::metadata(path)?.is_dir() {
        return Ok(vec![path.to_owned()]);
    }
    let is_policy = |file: &PathBuf| {
        let extension = file.extension().unwrap_or_default();
        EXTENSIONS.iter().any(|known| extension.eq_ignore_ascii_case(known))
            && !file.file_name().unwrap_or_default().as_encoded_bytes().starts_with(b".")
    };
    let mut files =
        fs::read_dir(path)?.map(|entry| Ok(entry?.path())).collect::<io::Result<Vec<_>>>()?;
    files.retain(is_policy);
    files.sort();
    Ok(files)
}

pub fn load(path: &Path) -> Result<Parsed, Problems> {
    let files = list(path).map_err(|error| Problems::in_file(path.display(), error))?;
    if files.is_empty() {
        return Err(Problems::in_file(
            path.display(),
            "the directory holds no .yaml, .yml or .json file",
        ));
    }
    let read = |file: &PathBuf| {
        let mut bytes = Vec::new();
        let read = File::open(file)
            .and_then(|file| file.take(MAX_BYTES as u64 + 1).read_to_end(&mut bytes));
        read.map_err(|error| Problems::in_file(file.display(), error))?;
        Ok(Source { name: file.display().to_string(), bytes })
    };
    policy::parse(&files.iter().map(read).collect::<Result<Vec<_>, _>>()?, Origin::File)
}

/// Changes whenever a policy file does, or a symlink on the way to one.
#[derive(Clone, PartialEq, Eq)]
pub struct Signature(Vec<(PathBuf, Option<[i64; 4]>)>);

impl Signature {
    pub fn of(path: &Path) -> Self {
        let sign = |file: PathBuf| {
            let stat = fs::metadata(&file).ok().filter(|stat| stat.is_file());
            (
                file,
                stat.map(|stat| {
                    [stat.ino() as i64, stat.size() as i64, stat.ctime(), stat.ctime_nsec()]
                }),
            )
        };
        Self(list(path).unwrap_or_default().into_iter().map(sign).collect())
    }
}
