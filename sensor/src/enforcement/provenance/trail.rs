//! The provenance of a path: that of each symlink on the way, and of the file at its end.

use std::{
    os::fd::AsFd as _,
    path::{Path, PathBuf},
};

use rustix::fs::FileType;
use sensor_kernel::{
    file::{self, FileSystem},
    root::Root,
};

use super::{
    answer::{CameFrom, Reading},
    question::Provenance,
    walk::{Stop, walk},
};
use crate::workload::ExecutableId;

/// The way to a file or directory, on which everything was original when it was followed.
#[derive(Clone, Debug)]
pub struct Trail {
    /// As it was asked for.
    pub path: PathBuf,
    pub real: PathBuf,
    pub is_directory: bool,
    /// The symlinks on the way, and the file, each by its real path.
    steps: Vec<(PathBuf, ExecutableId)>,
}

impl Trail {
    /// This may read files. It stays on local file systems, so that the gate can look at each step again.
    pub fn follow(provenance: &Provenance, root: &Root, path: &Path) -> Result<Self, Stop> {
        let mut steps = Vec::new();
        let mut is_directory = true;
        let real = walk(path, |real| {
            let entry = root.open(real).map_err(|_| Stop::Missing)?;
            let fd = entry.as_fd();
            let is_local = FileSystem::of(fd).is_ok_and(|it| !it.is_remote() && !it.is_virtual());
            let file = match file::attributes(fd) {
                Ok(file) if is_local => file,
                _ => return Err(Stop::Untrusted),
            };
            is_directory = file.kind == FileType::Directory;
            if !is_directory {
                if !matches!(file.kind, FileType::RegularFile | FileType::Symlink)
                    || !provenance.of_file(Some(real), &file, fd, Reading::Allowed).is_original()
                {
                    return Err(Stop::Untrusted);
                }
                steps.push((real.to_owned(), ExecutableId::from(&file)));
            }
            Ok((entry, file.kind))
        })?;
        Ok(Self { path: path.to_owned(), real, is_directory, steps })
    }

    /// The answer for the first step that is not original any more, or else `Start`.
    pub fn came_from(&self, provenance: &Provenance, root: &Root, reading: Reading) -> CameFrom {
        let of_step = |(path, before): &(PathBuf, ExecutableId)| {
            provenance.of_successor(root, path, *before, reading)
        };
        self.steps.iter().map(of_step).find(|it| !it.is_original()).unwrap_or(CameFrom::Start)
    }
}
