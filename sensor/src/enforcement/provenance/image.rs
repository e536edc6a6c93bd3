//! A container's image: the lower layers of its overlay, which no container can write.

use std::{
    fs::File,
    io,
    os::{
        fd::{AsFd as _, BorrowedFd, OwnedFd},
        unix::fs::FileExt as _,
    },
    path::{Path, PathBuf},
    thread,
    time::Duration,
};

use rustix::fs::FileType;
use sensor_kernel::{
    file::{self, Attributes, Inode},
    root::{self, Root},
    system,
};

use super::{
    answer::CameFrom,
    walk::{Stop, walk},
};

/// Change times are coarse, so a file that has changed within this many nanoseconds may change again
/// and keep its time.
const SETTLED: i64 = 20_000_000;
const CHUNK: usize = 64 << 10;

#[derive(Debug)]
pub struct Image {
    /// The root of the runtime, which sees the layers under these paths.
    pub node: Root,
    /// The top one first.
    pub layers: Vec<PathBuf>,
    /// The root of the container that runs on it.
    pub container: Root,
}

fn are_equal(one: &File, other: &File, size: u64) -> io::Result<bool> {
    let mut ones = vec![0; CHUNK];
    let mut others = vec![0; CHUNK];
    for at in (0..size).step_by(CHUNK) {
        for (file, chunk) in [(one, &mut ones), (other, &mut others)] {
            chunk.truncate((size - at).min(CHUNK as u64) as usize);
            file.read_exact_at(chunk, at)?;
        }
        if ones != others {
            return Ok(false);
        }
    }
    Ok(true)
}

impl Image {
    /// What the top layer that has a real path has there. An error means that this cannot be said.
    fn entry(&self, path: &Path) -> io::Result<Option<(OwnedFd, Attributes)>> {
        for layer in &self.layers {
            match Root::from(self.node.resolve(layer)?).open(path) {
                Ok(entry) => return file::attributes(entry.as_fd()).map(|it| Some((entry, it))),
                Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                Err(error) if matches!(error.raw_os_error(), Some(libc::ENOTDIR | libc::ELOOP)) => {
                    break;
                }
                Err(error) => return Err(error),
            }
        }
        Ok(None)
    }

    /// The file that a path leads to in the image, with the image's own symlinks followed. An error means that
    /// the sensor is short of descriptors or memory, so a later try may find the file.
    pub(super) fn file_at(&self, path: &Path) -> io::Result<Option<Inode>> {
        let mut shortage = None;
        let mut entry = |real: &Path| match self.entry(real) {
            Err(error)
                if matches!(
                    error.raw_os_error(),
                    Some(libc::EMFILE | libc::ENFILE | libc::ENOMEM)
                ) =>
            {
                shortage = Some(error);
                Err(Stop::Missing)
            }
            found => found.ok().flatten().ok_or(Stop::Missing),
        };
        let real = walk(path, |real| entry(real).map(|(fd, it)| (fd, it.kind)));
        let file = real.and_then(|real| entry(&real)).ok().map(|(_, it)| it.inode);
        shortage.map_or(Ok(file), Err)
    }

    /// Compares a file or symlink with the image's at the same real path. That reads both.
    pub(super) fn compare(
        &self,
        path: &Path,
        now: &Attributes,
        file: BorrowedFd<'_>,
    ) -> io::Result<CameFrom> {
        let original =
            self.entry(path)?.filter(|(_, it)| (it.kind, it.size) == (now.kind, now.size));
        let Some((original, Attributes { inode, .. })) = original else {
            return Ok(CameFrom::Later);
        };
        let is_same = if now.kind == FileType::Symlink {
            root::link_target(original.as_fd())? == root::link_target(file)?
        } else {
            // From then on, a write during the comparison shows in the change time.
            let wait = (now.changed + SETTLED - system::wall_now()).clamp(0, SETTLED);
            thread::sleep(Duration::from_nanos(wait as u64));
            let original = file::read_regular(original.as_fd())?;
            are_equal(&original, &file::read_regular(file)?, now.size)?
                && file::attributes(file)?.changed == now.changed
        };
        Ok(if is_same { CameFrom::Image(inode) } else { CameFrom::Later })
    }
}
