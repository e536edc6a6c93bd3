//! Finds what is known by its place: mounts, and the directories of the programs that run.

use std::{
    os::fd::AsFd as _,
    path::{Path, PathBuf},
};

use rustix::fs::FileType;
use sensor_common::Program;
use sensor_kernel::{
    file,
    mounts::{Kind, Mount},
    root,
};
use sensor_policy::{Application, ProcessOrigin};
use sensor_text::paths::is_within;

use super::purpose::{Find, Purpose};
use crate::{
    enforcement::inbox::Inside,
    workload::{ProgramExt as _, Workload},
};

const SECRETS: &str = "/run/secrets";
/// What is mounted at or under these is the engine's, or is not worth a rule.
const PASSED_OVER: [&str; 13] = [
    "/dev",
    "/proc",
    "/sys",
    "/etc/hosts",
    "/etc/hostname",
    "/etc/resolv.conf",
    "/run",
    "/var/run",
    "/tmp",
    "/var/tmp",
    "/var/log",
    "/var/cache",
    "/sbin/docker-init",
];
const CONFIGURATION: [&str; 9] =
    ["conf", "cnf", "cfg", "ini", "yaml", "yml", "toml", "json", "properties"];
/// A read-only volume with more entries than this is no configuration.
const MAX_CONFIGURATION: usize = 200;

pub fn is_remote(inside: &Inside, path: &Path) -> bool {
    inside.mounts.iter().any(|mount| mount.kind == Kind::Remote && is_within(path, &mount.path))
}

pub fn has_extension_of_configuration(path: &Path) -> bool {
    path.extension().is_some_and(|found| CONFIGURATION.iter().any(|it| found == *it))
}

fn kind_at(inside: &Inside, path: &Path) -> Option<FileType> {
    Some(file::attributes(inside.root.resolve(path).ok()?.as_fd()).ok()?.kind)
}

fn entries(inside: &Inside, directory: &Path) -> impl Iterator<Item = PathBuf> {
    let listing = inside.root.resolve(directory).and_then(|it| root::entries(it.as_fd()));
    listing.into_iter().flatten().map(move |entry| directory.join(entry.name))
}

fn of_mount(inside: &Inside, mount: &Mount) -> Option<Find> {
    let path = &mount.path;
    let is_local = mount.kind == Kind::Local;
    let has = |name: &str| is_local && kind_at(inside, &path.join(name)).is_some();
    let is_named_secret = path.to_string_lossy().to_lowercase().contains("secret");
    let is_passed_over = path == "/" || PASSED_OVER.iter().any(|it| is_within(path, it.as_ref()));
    if mount.kind == Kind::Virtual || (is_passed_over && !is_named_secret && !has("..data")) {
        return None;
    } else if path.ends_with("serviceaccount") && has("token") {
        // The rule packs spell it so, and rules with one filter decide together.
        let usual = Path::new("/var").join(path.strip_prefix("/").ok()?).join("token");
        let path = if kind_at(inside, &usual).is_some() { usual } else { path.join("token") };
        return Some(Find { path, is_directory: false, purpose: Purpose::Token });
    }
    // A remote one is not asked, as it may hang.
    let kind = if is_local { kind_at(inside, path)? } else { FileType::Directory };
    let is_directory = kind == FileType::Directory;
    let is_small = || is_local && entries(inside, path).nth(MAX_CONFIGURATION).is_none();
    let purpose = match kind {
        FileType::Directory | FileType::RegularFile if is_named_secret => Purpose::MountedSecret,
        // The kubelet keeps a Secret in memory, and a ConfigMap on disk.
        FileType::Directory if has("..data") && mount.is_tmpfs => Purpose::MountedSecret,
        FileType::Directory
            if has("..data")
                || ((mount.is_read_only || is_within(path, "/etc".as_ref())) && is_small()) =>
        {
            Purpose::Configuration
        }
        FileType::Directory if !mount.is_read_only => Purpose::Data,
        FileType::RegularFile if mount.is_read_only || has_extension_of_configuration(path) => {
            Purpose::Configuration
        }
        _ => return None,
    };
    Some(Find { path: path.clone(), is_directory, purpose })
}

/// The paths among a program's arguments, also after a `=`.
fn paths_in_arguments(program: &Program) -> impl Iterator<Item = PathBuf> {
    let whole = program.arguments().skip(1).filter_map(|it| it.strip_suffix(&[0]));
    let values = whole.filter_map(|it| it.rsplit(|byte| *byte == b'=').next());
    values
        .filter_map(|value| program.absolute(value))
        .filter(|path| path.iter().all(|it| it != ".."))
}

/// What a program's directories may be called: `redis` for `redis-server`, or a script's name and its
/// directory's.
fn names_of(program: &Program) -> Vec<String> {
    let own = String::from_utf8_lossy(program.file_name()).into_owned();
    let names = if Application::parse(&own).is_ok_and(|it| it.is_interpreter()) {
        let script =
            paths_in_arguments(program).find(|path| !path.ends_with("-c")).unwrap_or_default();
        script.iter().rev().take(2).map(|it| it.to_string_lossy().into_owned()).collect()
    } else {
        vec![own]
    };
    let stem =
        |name: &String| name.split(|c: char| !c.is_ascii_alphabetic()).next().map(str::to_owned);
    names.iter().filter_map(stem).filter(|stem| stem.len() >= 3).collect()
}

/// `postgresql` goes with `postgres`, and `ssh` with `sshd`.
fn goes_with(path: &Path, names: &[String]) -> bool {
    let own = path.file_stem().unwrap_or_default().to_string_lossy();
    let extends =
        |long: &str, short: &str| long.strip_prefix(short).is_some_and(|rest| rest.len() <= 2);
    own.len() >= 3 && names.iter().any(|name| extends(name, &own) || extends(&own, name))
}

pub fn find(workload: &Workload, inside: &Inside) -> Vec<Find> {
    let mut finds: Vec<_> =
        inside.mounts.iter().filter_map(|mount| of_mount(inside, mount)).collect();
    let is_own =
        |path: PathBuf| !["kubernetes.io", "eks.amazonaws.com"].iter().any(|it| path.ends_with(it));
    if !is_remote(inside, SECRETS.as_ref()) && entries(inside, SECRETS.as_ref()).any(is_own) {
        finds.retain(|find| {
            find.purpose == Purpose::Token || !is_within(&find.path, SECRETS.as_ref())
        });
        finds.push(Find {
            path: SECRETS.into(),
            is_directory: true,
            purpose: Purpose::MountedSecret,
        });
    }
    let programs = inside.processes.iter().map(|record| &record.program);
    let programs: Vec<_> =
        programs.filter(|it| workload.start.origin_of(it) != Some(ProcessOrigin::Exec)).collect();
    let names: Vec<_> = programs.iter().flat_map(|it| names_of(it)).collect();
    let tops = [
        ("/etc", Purpose::Configuration),
        ("/usr/local/etc", Purpose::Configuration),
        ("/var/lib", Purpose::Data),
    ];
    let named = tops
        .iter()
        .flat_map(|(top, purpose)| entries(inside, top.as_ref()).map(|path| (path, *purpose)));
    let named = named.filter(|(path, _)| goes_with(path, &names));
    let given = programs
        .iter()
        .flat_map(|it| paths_in_arguments(it))
        .filter(|it| has_extension_of_configuration(it));
    for (path, purpose) in named.chain(given.map(|path| (path, Purpose::Configuration))) {
        let overlaps = |known: &Find| {
            is_within(&path, &known.path)
                || (purpose == known.purpose && is_within(&known.path, &path))
        };
        if is_remote(inside, &path) || finds.iter().any(overlaps) {
            continue;
        }
        match kind_at(inside, &path) {
            Some(FileType::Directory) => finds.push(Find { path, is_directory: true, purpose }),
            Some(FileType::RegularFile) if purpose == Purpose::Configuration => {
                finds.push(Find { path, is_directory: false, purpose })
            }
            _ => {}
        }
    }
    // Several mounts may lie on one path.
    finds.sort_by(|a, b| a.path.cmp(&b.path));
    finds.dedup_by(|a, b| a.path == b.path);
    finds
}
