//! Searches a container's own files and variables. It follows no link and enters no mount.

use std::{
    fs::File,
    io::{self, ErrorKind, Read as _},
    os::{fd::AsFd as _, unix::fs::MetadataExt as _},
    path::{Path, PathBuf},
};

use rustix::fs::FileType;
use sensor_engines::Inspection;
use sensor_kernel::{
    file,
    procfs::Proc,
    root::{self, Root},
};
use sensor_secrets::Finder;

use crate::{
    Item,
    files::{self, Incomplete, Scan},
    json,
    running::Running,
};

/// The most that the names of the directories that are still to be visited may take, in bytes.
const MAX_PENDING_BYTES: usize = 4 << 20;

/// What the container was started with. Servers such as nginx overwrite their copy.
pub fn variables(inspection: &Inspection) -> Vec<String> {
    let list = match inspection {
        Inspection::Docker(inspected) => json::at(inspected, "Config.Env"),
        Inspection::Oci { spec, .. } => json::at(spec, "process.env"),
    };
    json::list(list).filter_map(|pair| Some(pair.as_str()?.to_owned())).collect()
}

pub fn scan(container: &Running, variables: &[String], finder: &Finder) -> Vec<Item> {
    let mut scan = Scan::new(finder);
    if let Err(error) = walk(container, variables, &mut scan) {
        scan.incomplete = Some(Incomplete::UnreadableContainer(error));
    }
    scan.into_items(files::items("D", "docker", "container"))
}

fn walk(container: &Running, variables: &[String], scan: &mut Scan<'_>) -> io::Result<()> {
    let process = Proc(container.oldest);
    let alive = || container.is_alive().then_some(()).ok_or(io::Error::from(ErrorKind::NotFound));
    let mut environment = File::open(process.path("environ"))?;
    let root = Root::new(&process.path("root"))?;
    alive()?;
    let mut own = Vec::new();
    environment.read_to_end(&mut own)?;
    scan.search_variables(
        variables.iter().map(String::as_bytes).chain(own.split(|byte| *byte == 0)),
    );
    search_files(&root, scan)?;
    // The files of a container that has ended prove nothing about it.
    alive()
}

pub fn search_files(root: &Root, scan: &mut Scan<'_>) -> io::Result<()> {
    let mount = file::attributes(root.fd())?.mount;
    let mut directories = vec![PathBuf::from("/")];
    let mut pending_bytes = 1;
    while let Some(directory) = directories.pop() {
        pending_bytes -= directory.as_os_str().len();
        let Ok(entries) = root.open(&directory).and_then(|fd| root::entries(fd.as_fd())) else {
            continue;
        };
        for entry in entries.filter(|entry| entry.kind != FileType::Symlink) {
            if !scan.count_entry() {
                return Ok(());
            }
            let path = directory.join(entry.name);
            match visit(root, mount, &path, scan) {
                Ok(true) if pending_bytes > MAX_PENDING_BYTES => {
                    scan.incomplete
                        .get_or_insert_with(|| Incomplete::TooManyDirectories(directory.clone()));
                }
                Ok(true) => {
                    pending_bytes += path.as_os_str().len();
                    directories.push(path);
                }
                Err(error) if error.kind() != ErrorKind::NotFound => {
                    scan.incomplete.get_or_insert(Incomplete::UnreadableFile { path, error });
                }
                _ => {}
            }
        }
    }
    Ok(())
}

/// True for a directory that is to be entered.
fn visit(root: &Root, mount: u64, path: &Path, scan: &mut Scan<'_>) -> io::Result<bool> {
    let entry = File::from(root.open(path)?);
    let attributes = file::attributes(entry.as_fd())?;
    if attributes.mount != mount {
        return Ok(false);
    }
    scan.note_mode(path, entry.metadata()?.mode());
    if attributes.kind == FileType::RegularFile && Scan::wants(path, attributes.size) {
        scan.search_file(path, file::read_regular(entry.as_fd())?, "")?;
    }
    Ok(attributes.kind == FileType::Directory)
}
