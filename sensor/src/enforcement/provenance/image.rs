//! Whether a file still has the contents that the container's image gave it.
//!
//! `chown`, `chmod` and a new link all give a file a new change time. So the file is compared with the
//! one at its path in the overlay's lower layers, which no container can write.

use std::{
    collections::HashMap,
    ffi::OsString,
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

use parking_lot::Mutex;
use rustix::fs::FileType;
use sensor_kernel::{
    file::{self, Attributes, Inode},
    root::{self, Root},
    system,
};

const MAX_REMEMBERED: usize = 1024;
/// Change times are coarse, so a file that has changed within this many nanoseconds may change again
/// and keep its time.
const SETTLED: i64 = 20_000_000;
const CHUNK: usize = 64 << 10;

const MAX_LINKS: usize = 40;

#[derive(Debug)]
pub struct Image {
    /// The root of the runtime, which sees the layers under these paths.
    node: Root,
    layers: Vec<PathBuf>,
    /// Whether each file that was compared is the same, by its change time and its path.
    compared: Mutex<HashMap<(Inode, i64, PathBuf), bool>>,
}

fn are_equal(files: [&File; 2], size: u64) -> io::Result<bool> {
    let mut chunks = [vec![0; CHUNK], vec![0; CHUNK]];
    for at in (0..size).step_by(CHUNK) {
        for (file, chunk) in files.iter().zip(&mut chunks) {
            chunk.truncate((size - at).min(CHUNK as u64) as usize);
            file.read_exact_at(chunk, at)?;
        }
        if chunks[0] != chunks[1] {
            return Ok(false);
        }
    }
    Ok(true)
}

impl Image {
    pub fn new(node: Root, layers: Vec<PathBuf>) -> Self {
        Self { node, layers, compared: Mutex::default() }
    }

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

    /// The file that a path leads to in the image, with the image's own symlinks followed.
    pub fn file_at(&self, path: &Path) -> Option<Inode> {
        let parts = |path: &Path| Vec::from_iter(path.iter().rev().map(OsString::from));
        let mut ahead = parts(path);
        let mut real = PathBuf::from("/");
        let mut links = 0;
        while let Some(part) = ahead.pop() {
            if part == ".." {
                real.pop();
                continue;
            }
            real.push(part);
            let (entry, attributes) = self.entry(&real).ok()??;
            if attributes.kind == FileType::Symlink && links < MAX_LINKS {
                links += 1;
                real.pop();
                ahead.extend(parts(&root::link_target(entry.as_fd()).ok()?));
            } else if ahead.is_empty() {
                return Some(attributes.inode);
            }
        }
        None
    }

    /// What [`has`](Self::has) has found before. It reads no disk.
    pub fn remembered(&self, path: &Path, now: &Attributes) -> Option<bool> {
        self.compared.lock().get(&(now.inode, now.changed, path.to_owned())).copied()
    }

    fn compare(&self, path: &Path, now: &Attributes, file: BorrowedFd<'_>) -> io::Result<bool> {
        let original =
            self.entry(path)?.filter(|(_, it)| (it.kind, it.size) == (now.kind, now.size));
        let Some((original, _)) = original else { return Ok(false) };
        if now.kind == FileType::Symlink {
            return Ok(root::link_target(original.as_fd())? == root::link_target(file)?);
        }
        // From then on, a write during the comparison shows in the change time.
        let wait = (now.changed + SETTLED - system::wall_now()).clamp(0, SETTLED);
        thread::sleep(Duration::from_nanos(wait as u64));
        let files = [&file::read_regular(original.as_fd())?, &file::read_regular(file)?];
        Ok(are_equal(files, now.size)? && file::attributes(file)?.changed == now.changed)
    }

    /// Whether a file or symlink at a real path is as the image has it. That may read both.
    pub fn has(&self, path: &Path, now: &Attributes, file: BorrowedFd<'_>) -> bool {
        if let Some(is_same) = self.remembered(path, now) {
            return is_same;
        }
        let Ok(is_same) = self.compare(path, now, file) else { return false };
        let mut compared = self.compared.lock();
        if compared.len() >= MAX_REMEMBERED {
            compared.clear();
        }
        compared.insert((now.inode, now.changed, path.to_owned()), is_same);
        is_same
    }
}
