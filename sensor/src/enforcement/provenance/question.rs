//! Asks where a file came from, by as much of it as the asker has: its time, the open file, or its process.

use std::{
    collections::HashMap,
    io,
    os::fd::{AsFd as _, BorrowedFd, OwnedFd},
    path::{Path, PathBuf},
    sync::Arc,
};

use arc_swap::ArcSwapOption;
use parking_lot::Mutex;
use sensor_common::Program;
use sensor_kernel::{
    file::{self, Attributes, Inode},
    procfs::Proc,
    root::Root,
};

use super::{
    answer::{CameFrom, Reading},
    image::Image,
};
use crate::workload::{ExecutableId, ProgramExt as _};

const MAX_REMEMBERED: usize = 2048;

#[derive(Clone, Copy, Debug)]
struct Comparison {
    /// The file's. eBPF does not tell that of a program, so it is not in the key.
    device: u64,
    came_from: CameFrom,
}

/// What one workload started with.
#[derive(Debug)]
pub struct Provenance {
    /// In nanoseconds since the epoch.
    started: i64,
    /// Without one, every file that has a new change time counts as changed.
    image: ArcSwapOption<Image>,
    /// By the state of the file, and its real path.
    compared: Mutex<HashMap<(ExecutableId, PathBuf), Comparison>>,
}

impl Provenance {
    pub fn new(started: i64) -> Self {
        Self { started, image: ArcSwapOption::empty(), compared: Mutex::default() }
    }

    /// The change time from which on the LSM programs take a file for a new one.
    pub fn first_new_time(&self) -> i64 {
        self.started
    }

    pub fn has_image(&self) -> bool {
        self.image.load().is_some()
    }

    /// An image keeps the container's root open, so the watcher takes it away when it ends.
    pub fn set_image(&self, image: Option<Image>) {
        self.image.store(image.map(Arc::new));
    }

    /// The file that a path leads to in the image. This reads the disk.
    pub fn file_in_image(&self, path: &Path) -> io::Result<Option<Inode>> {
        self.image.load_full().map_or(Ok(None), |image| image.file_at(path))
    }

    /// Of a file with this change time, or this time of birth.
    pub fn of_time(&self, time: i64) -> CameFrom {
        if time < self.started { CameFrom::Start } else { CameFrom::Unknown }
    }

    /// Of an open file or symlink. `path` is its real path, if it has one.
    pub fn of_file(
        &self,
        path: Option<&Path>,
        now: &Attributes,
        file: BorrowedFd<'_>,
        reading: Reading,
    ) -> CameFrom {
        match (self.of_time(now.changed), path) {
            (CameFrom::Unknown, Some(path)) => {
                self.by_contents(path, now, reading, |image| self.compare(image, path, now, file))
            }
            (CameFrom::Unknown, None) => CameFrom::Later,
            (came_from, _) => came_from,
        }
    }

    /// Of what lies now at a real path, where the file `before` was found to be original. An older change
    /// time proves nothing here: renaming a directory puts old files at new paths.
    pub(super) fn of_successor(
        &self,
        root: &Root,
        path: &Path,
        before: ExecutableId,
        reading: Reading,
    ) -> CameFrom {
        match root.look_at(path) {
            Ok(now) if ExecutableId::from(&now) == before => CameFrom::Start,
            Ok(now) => self.by_contents(path, &now, reading, |image| {
                let file = root.open(path).ok()?;
                self.compare(image, path, &file::attributes(file.as_fd()).ok()?, file.as_fd())
            }),
            Err(_) => CameFrom::Later,
        }
    }

    /// Of the executable that a process runs or ran. For an untouched one, this allocates nothing.
    pub fn of_program(&self, program: &Program, process: Proc, reading: Reading) -> CameFrom {
        let id = program.executable_id();
        if self.of_time(id.changed).is_untouched() {
            return CameFrom::Start;
        }
        let Some(image) = self.image.load_full() else { return CameFrom::Later };
        let path = program.path();
        match (self.remembered(id, &path), reading) {
            (Some(known), _) => known.came_from,
            (None, Reading::Forbidden) => CameFrom::Unknown,
            (None, Reading::Allowed) => {
                let Some((file, now)) = file_of(program, process, &image.container) else {
                    return CameFrom::Later;
                };
                let came_from = self.by_contents(&path, &now, reading, |image| {
                    self.compare(image, &path, &now, file.as_fd())
                });
                // A `chmod` since the exec has given the file another time than the program has.
                if came_from.is_original() {
                    self.remember(id, &path, Comparison { device: now.inode.device, came_from });
                }
                came_from
            }
        }
    }

    /// A comparison that fails says `Later`, and is tried again the next time.
    fn by_contents(
        &self,
        path: &Path,
        now: &Attributes,
        reading: Reading,
        compare: impl FnOnce(&Image) -> Option<CameFrom>,
    ) -> CameFrom {
        let Some(image) = self.image.load_full() else { return CameFrom::Later };
        let known = self.remembered(now.into(), path).filter(|it| it.device == now.inode.device);
        match (known, reading) {
            (Some(known), _) => known.came_from,
            (None, Reading::Forbidden) => CameFrom::Unknown,
            (None, Reading::Allowed) => compare(&image).unwrap_or(CameFrom::Later),
        }
    }

    fn compare(
        &self,
        image: &Image,
        path: &Path,
        now: &Attributes,
        file: BorrowedFd<'_>,
    ) -> Option<CameFrom> {
        let came_from = image.compare(path, now, file).ok()?;
        self.remember(now.into(), path, Comparison { device: now.inode.device, came_from });
        Some(came_from)
    }

    fn remembered(&self, id: ExecutableId, path: &Path) -> Option<Comparison> {
        self.compared.lock().get(&(id, path.to_owned())).copied()
    }

    fn remember(&self, id: ExecutableId, path: &Path, comparison: Comparison) {
        let mut compared = self.compared.lock();
        if compared.len() >= MAX_REMEMBERED {
            compared.clear();
        }
        compared.insert((id, path.to_owned()), comparison);
    }
}

/// While a process runs the file, nobody can write it. After that, the file must still have its change time.
fn file_of(program: &Program, process: Proc, root: &Root) -> Option<(OwnedFd, Attributes)> {
    let with_attributes = |fd: OwnedFd| file::attributes(fd.as_fd()).ok().map(|now| (fd, now));
    let running = process.follow("exe").ok().and_then(with_attributes);
    running.filter(|(_, now)| now.inode.number == program.inode).or_else(|| {
        let there = root.open(&program.path()).ok().and_then(with_attributes);
        there.filter(|(_, now)| ExecutableId::from(now) == program.executable_id())
    })
}

#[cfg(test)]
mod tests {
    use std::{
        fs::{self, File},
        os::unix::fs::symlink,
    };

    use super::{
        Reading::{Allowed, Forbidden},
        *,
    };
    use crate::{
        enforcement::provenance::{Stop, Trail},
        workload::program_of,
    };

    /// A container whose files are copies of its image's, so that each has a change time of its own.
    struct Container {
        directory: tempfile::TempDir,
        root: Root,
        provenance: Provenance,
    }

    impl Container {
        fn new(started: i64) -> Self {
            let directory = tempfile::tempdir().unwrap();
            for top in ["layer", "root"].map(|name| directory.path().join(name)) {
                fs::create_dir_all(top.join("usr/bin")).unwrap();
                fs::write(top.join("usr/bin/same"), "image").unwrap();
                fs::write(top.join("usr/bin/other"), "image").unwrap();
                symlink("usr/bin", top.join("bin")).unwrap();
                symlink("loop", top.join("loop")).unwrap();
            }
            let root = || Root::new(&directory.path().join("root")).unwrap();
            let provenance = Provenance::new(started);
            provenance.set_image(Some(Image {
                node: Root::new(directory.path()).unwrap(),
                layers: vec!["/layer".into()],
                container: root(),
            }));
            let container = Self { root: root(), provenance, directory };
            container.write("usr/bin/other", "other");
            container.write("usr/bin/new", "image");
            container
        }

        fn write(&self, path: &str, text: &str) {
            fs::write(self.directory.path().join("root").join(path), text).unwrap();
        }

        fn open(&self, path: &str) -> (File, Attributes) {
            let file = File::from(self.root.open(path.as_ref()).unwrap());
            let now = file::attributes(file.as_fd()).unwrap();
            (file, now)
        }

        fn of_file(&self, path: &str, reading: Reading) -> CameFrom {
            let (file, now) = self.open(path);
            self.provenance.of_file(Some(path.as_ref()), &now, file.as_fd(), reading)
        }

        fn of_program(&self, path: &str, reading: Reading) -> CameFrom {
            let program = program_of(&self.open(path).1, path.as_ref());
            self.provenance.of_program(&program, Proc::own(), reading)
        }
    }

    #[test]
    fn a_file_and_its_program_get_one_answer_from_one_comparison() {
        type Ask = fn(&Container, &str, Reading) -> CameFrom;
        let orders: [[Ask; 2]; 2] = [
            [Container::of_file, Container::of_program],
            [Container::of_program, Container::of_file],
        ];
        for [first, second] in orders {
            let container = Container::new(0);
            let in_image =
                container.provenance.file_in_image("/bin/same".as_ref()).unwrap().unwrap();
            for (path, expected) in [
                ("/usr/bin/same", CameFrom::Image(in_image)),
                ("/usr/bin/other", CameFrom::Later),
                ("/usr/bin/new", CameFrom::Later),
            ] {
                assert_eq!(first(&container, path, Forbidden), CameFrom::Unknown, "{path}");
                assert_eq!(first(&container, path, Allowed), expected, "{path}");
                assert_eq!(second(&container, path, Forbidden), expected, "{path}");
            }
        }
    }

    #[test]
    fn a_file_from_before_the_start_is_not_compared_and_none_is_without_an_image() {
        assert_eq!(Container::new(i64::MAX).of_file("/usr/bin/new", Forbidden), CameFrom::Start);
        let container = Container::new(0);
        container.provenance.set_image(None);
        assert_eq!(container.of_file("/usr/bin/same", Forbidden), CameFrom::Later);
        assert_eq!(container.of_program("/usr/bin/same", Allowed), CameFrom::Later);
    }

    #[test]
    fn a_trail_has_only_original_files_and_notices_an_old_file_at_a_new_path() {
        let Container { root, provenance, .. } = &Container::new(0);
        let follow = |path: &str| Trail::follow(provenance, root, path.as_ref()).map(|it| it.real);
        assert_eq!(follow("/bin/../bin/./same"), Ok("/usr/bin/same".into()));
        assert_eq!(follow("/bin/other"), Err(Stop::Untrusted));
        assert_eq!(follow("/loop"), Err(Stop::Untrusted));
        assert_eq!(follow("/bin/none"), Err(Stop::Missing));

        let Container { root, provenance, directory } = &Container::new(i64::MAX);
        let trail = Trail::follow(provenance, root, "/bin/same".as_ref()).unwrap();
        assert_eq!(trail.came_from(provenance, root, Forbidden), CameFrom::Start);
        let bin = directory.path().join("root/usr/bin");
        fs::rename(bin.join("other"), bin.join("same")).unwrap();
        assert_eq!(trail.came_from(provenance, root, Forbidden), CameFrom::Unknown);
        assert_eq!(trail.came_from(provenance, root, Allowed), CameFrom::Later);
    }
}
