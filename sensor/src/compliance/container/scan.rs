//! Searches a container's own files and variables. It follows no link and enters no mount.

use std::{
    fs::{self, File},
    io::{self, ErrorKind},
    os::{fd::AsFd as _, unix::fs::MetadataExt as _},
    path::{Path, PathBuf},
};

use rustix::fs::FileType;

use crate::{
    compliance::{
        Item,
        files::{self, Scan},
        secrets::Finder,
    },
    kernel::{
        file,
        procfs::Proc,
        root::{self, Root},
    },
};

pub fn scan(pid: u32, finder: &Finder) -> Vec<Item> {
    let mut scan = Scan::new(finder);
    if let Err(error) = walk(Proc(pid), &mut scan) {
        scan.incomplete = Some(format!("the container cannot be read: {error}"));
    }
    scan.into_items(files::items("D", "docker", "container"))
}

fn walk(process: Proc, scan: &mut Scan<'_>) -> io::Result<()> {
    let mut variables = fs::read(process.path("environ"))?;
    variables.iter_mut().filter(|byte| **byte == 0).for_each(|byte| *byte = b'\n');
    scan.search("$EnvVariables".as_ref(), &variables, "");

    let root = Root::new(&process.path("root"))?;
    let mount = file::attributes(root.fd())?.mount;
    let mut directories = vec![PathBuf::from("/")];
    while let Some(directory) = directories.pop() {
        let Ok(entries) = root.open(&directory).and_then(|fd| root::entries(fd.as_fd())) else {
            continue;
        };
        for entry in entries.filter(|entry| entry.kind != FileType::Symlink) {
            if !scan.may_go_on() {
                return Ok(());
            }
            let path = directory.join(entry.name);
            match visit(&root, mount, &path, scan) {
                Ok(true) => directories.push(path),
                Err(error) if error.kind() != ErrorKind::NotFound => {
                    scan.incomplete.get_or_insert_with(|| {
                        format!("{:.200}: {error}", crate::text::path(&path))
                    });
                }
                _ => {}
            }
        }
    }
    // The files of a container that has ended prove nothing about it.
    process.stat().map(drop).ok_or_else(|| ErrorKind::NotFound.into())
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
