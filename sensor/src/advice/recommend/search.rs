//! Searches a container's files for private keys and credentials.

use std::{
    collections::VecDeque,
    io::Read as _,
    os::fd::AsFd as _,
    path::{Path, PathBuf},
    time::{Duration, Instant},
};

use rustix::fs::FileType;
use sensor_kernel::{file, mounts::Kind, root};
use sensor_secrets::Finder;
use sensor_text::paths::{is_version, is_within};

use super::{
    places::has_extension_of_configuration,
    purpose::{Find, Purpose},
};
use crate::enforcement::inbox::Inside;

const TIME_LIMIT: Duration = Duration::from_secs(5);
const MAX_FINDS: usize = 40;
const MAX_WAITING: usize = 20_000;
/// Larger files are neither keys nor settings.
const MAX_READ: u64 = 16 << 10;
/// Programs, libraries and their examples.
const SKIPPED: [&str; 17] = [
    "/bin",
    "/sbin",
    "/lib",
    "/lib64",
    "/usr/bin",
    "/usr/sbin",
    "/usr/lib",
    "/usr/lib64",
    "/usr/libexec",
    "/usr/include",
    "/usr/share",
    "/usr/local/lib",
    "/usr/local/share",
    "/usr/local/go",
    "/var/lib/dpkg",
    "/var/cache",
    "/dev",
];
const SKIPPED_NAMES: [&str; 4] = ["node_modules", "site-packages", "vendor", ".git"];
/// The files in which tools keep credentials, by the ends of their paths.
const CREDENTIALS: [&str; 12] = [
    ".aws/credentials",
    ".docker/config.json",
    ".env",
    ".git-credentials",
    ".htpasswd",
    ".kube/config",
    ".my.cnf",
    ".netrc",
    ".npmrc",
    ".pgpass",
    ".pypirc",
    ".vault-token",
];
const KEY_STORES: [&str; 3] = ["p12", "pfx", "jks"];

fn purpose_of(inside: &Inside, finder: &Finder, path: &Path) -> Option<Purpose> {
    if CREDENTIALS.iter().any(|end| path.ends_with(end)) {
        return Some(Purpose::Credentials);
    } else if path.extension().is_some_and(|found| KEY_STORES.iter().any(|it| found == *it)) {
        return Some(Purpose::PrivateKey);
    }
    let entry = inside.root.open(path).ok()?;
    let attributes = file::attributes(entry.as_fd()).ok().filter(|it| it.size <= MAX_READ)?;
    let mut text = Vec::new();
    file::read_regular(entry.as_fd()).ok()?.take(MAX_READ).read_to_end(&mut text).ok()?;
    let secrets = finder.find(path, &text);
    let is_settings = has_extension_of_configuration(path)
        || (path.extension().is_none() && attributes.mode & 0o111 == 0);
    if secrets.iter().any(|secret| secret.rule == "Private.Key") {
        Some(Purpose::PrivateKey)
    } else {
        (is_settings && !secrets.is_empty()).then_some(Purpose::Credentials)
    }
}

/// Gives the finds, and notes on what was not searched. `known` secrets have their rules already.
pub fn secrets(inside: &Inside, known: &[Find]) -> (Vec<Find>, Vec<String>) {
    let deadline = Instant::now() + TIME_LIMIT;
    let finder = Finder::default();
    let remote = inside.mounts.iter().filter(|mount| mount.kind == Kind::Remote);
    let mut notes = Vec::from_iter(remote.map(|it| {
        format!("The remote volume {} was not searched.", sensor_text::text::path(&it.path))
    }));
    let is_skipped = |path: &Path| {
        SKIPPED.iter().any(|it| path == *it)
            || SKIPPED_NAMES.iter().any(|it| path.ends_with(it))
            || inside.mounts.iter().any(|mount| mount.kind != Kind::Local && mount.path == path)
            || known.iter().any(|find| find.purpose.is_secret() && is_within(path, &find.path))
    };
    let mut finds = Vec::new();
    let mut directories = VecDeque::from([PathBuf::from("/")]);
    while let Some(directory) = directories.pop_front() {
        let entries = inside.root.open(&directory).and_then(|it| root::entries(it.as_fd()));
        for entry in entries.into_iter().flatten() {
            let path = directory.join(entry.name);
            if Instant::now() > deadline
                || finds.len() >= MAX_FINDS
                || directories.len() >= MAX_WAITING
            {
                notes.push(format!("The search for keys and credentials has met its limit in {}, so there may be more.", sensor_text::text::path(&directory)));
                return (finds, notes);
            } else if is_skipped(&path) {
                continue;
            }
            let kind = Some(entry.kind).filter(|it| *it != FileType::Unknown);
            match kind.or_else(|| Some(inside.root.look_at(&path).ok()?.kind)) {
                Some(FileType::Directory) => directories.push_back(path),
                Some(FileType::RegularFile) => {
                    let name = path.iter().filter(|part| !is_version(part)).collect();
                    let find = |purpose| Find { path: name, is_directory: false, purpose };
                    let is_known = |find: &Find| {
                        known.iter().any(|it| {
                            it.purpose == Purpose::Token
                                && it
                                    .path
                                    .ends_with(find.path.strip_prefix("/").unwrap_or(&find.path))
                        })
                    };
                    finds.extend(
                        purpose_of(inside, &finder, &path).map(find).filter(|it| !is_known(it)),
                    );
                }
                _ => {}
            }
        }
    }
    (finds, notes)
}
