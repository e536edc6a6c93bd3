//! Writes down what a workload's files are like, and finds what has changed since an earlier sensor did.

use std::{
    collections::{BTreeMap, HashSet},
    ffi::OsStr,
    os::unix::ffi::OsStrExt as _,
    path::{Path, PathBuf},
    sync::Arc,
};

use rustix::fs::FileType;
use sensor_common::ProcessRecord;
use sensor_kernel::{
    file::FileId,
    permissions::{Extended, Permissions},
};
use sensor_policy::{Name, Ruling};
use sensor_store::{Baseline, BaselineEntry};
use sensor_text::paths::is_version;

use super::{findings::WatchedFiles, settling};
use crate::{
    enforcement::{
        coverage::{Coverage, Tree},
        guard::MAX_FILES,
    },
    reporting::incident::{Detected, FileState, Finding, Kind},
};

/// A name, and the kind of what has it. A symlink and its target can share a name.
type Key = (Arc<Path>, u32);

/// What is known now of one entry.
struct Known {
    state: FileState,
    /// Only a regular file has these: its id, and its times of modification and of change.
    file: Option<(FileId, i64, i64)>,
}

/// The directories in a marked one whose names a custom rule covers, but not their files. They have no
/// marks, so they are read now. One that only a covered symlink leads to is not among them.
fn unmarked_directories(
    coverage: &Coverage<impl Tree>,
    real: &Path,
) -> Vec<(Arc<Path>, FileState)> {
    let Coverage { tree, needs, index, .. } = coverage;
    let opened = if needs.reach(real).custom_here { tree.peek(real) } else { None };
    let entries = opened.and_then(|(directory, _)| tree.entries(&directory).ok());
    let directories = entries.into_iter().flatten().filter(|it| it.kind == FileType::Directory);
    let paths = directories.take(MAX_FILES).map(|entry| real.join(entry.name));
    let with_state = |path: PathBuf| {
        let (directory, now) = tree.peek(&path)?;
        let permissions = Some(tree.permissions(&directory, &now));
        Some((path.into(), FileState { permissions, ..FileState::default() }))
    };
    let own_names = needs.aliases.directory_names(&needs.plan, real);
    let is_covered_here = |path: &Path| {
        let names = needs.aliases.bindings(&needs.plan, path);
        names.iter().any(|name| own_names.iter().any(|own| name.path.parent() == Some(own)))
    };
    paths
        .filter(|it| index.id_at(it).is_none() && is_covered_here(it))
        .filter_map(with_state)
        .collect()
}

fn known(coverage: &Coverage<impl Tree>) -> BTreeMap<Key, Known> {
    let mut all = BTreeMap::new();
    let mut add = |real: &Arc<Path>, kind, state: FileState, file| {
        let is_means_of_kubelet = kind != libc::S_IFREG && real.iter().any(is_version);
        if is_means_of_kubelet {
            return;
        }
        for binding in coverage.needs.bindings_at(real) {
            all.insert((binding.name.path, kind), Known { state: state.clone(), file });
        }
    };
    for node in coverage.index.nodes() {
        let content = &node.content;
        let file =
            (!node.is_directory()).then_some((node.target.id, content.modified, content.changed));
        let kind = if node.is_directory() { libc::S_IFDIR } else { libc::S_IFREG };
        node.paths.iter().for_each(|real| add(real, kind, node.state(), file));
        if !node.is_directory() {
            continue;
        }
        for real in &node.paths {
            for (below, state) in unmarked_directories(coverage, real) {
                add(&below, libc::S_IFDIR, state, None);
            }
        }
    }
    for (real, link) in coverage.links.under("/".as_ref()) {
        add(real, libc::S_IFLNK, link.state(), None);
    }
    all
}

fn filter_of(ruling: &Ruling) -> String {
    ruling.rule().filter.canonical().to_owned() + if ruling.rule().recursive { "**" } else { "" }
}

fn root_of(coverage: &Coverage<impl Tree>) -> u64 {
    coverage.tree.peek("/".as_ref()).map_or(0, |(_, root)| root.inode.number)
}

fn entry(((name, kind), Known { state, file }): (Key, Known)) -> Option<BaselineEntry> {
    let permissions = state.permissions?;
    let Extended { capabilities, capabilities_digest, acl_digest } = permissions.extended();
    Some(BaselineEntry {
        name: name.as_os_str().as_bytes().into(),
        mode: kind | u32::from(permissions.mode),
        uid: permissions.uid,
        gid: permissions.gid,
        capabilities,
        capabilities_digest,
        acl_digest,
        size: state.size.unwrap_or(0),
        modified: file.map_or(0, |(_, modified, _)| modified),
        sha256: state.sha256.map(Vec::from).unwrap_or_default(),
        link_target: state
            .link_target
            .map(|it| it.as_os_str().as_bytes().into())
            .unwrap_or_default(),
        text: state.text.map(|text| text.to_string()),
    })
}

fn state_of(entry: &BaselineEntry) -> FileState {
    let BaselineEntry { capabilities, capabilities_digest, acl_digest, .. } = *entry;
    let extended = Extended { capabilities, capabilities_digest, acl_digest };
    let kind = entry.mode & libc::S_IFMT;
    FileState {
        permissions: Some(Permissions::new(
            entry.mode as u16 & 0o7777,
            [entry.uid, entry.gid],
            extended,
        )),
        size: (kind == libc::S_IFREG).then_some(entry.size),
        sha256: entry.sha256[..].try_into().ok(),
        link_target: (kind == libc::S_IFLNK)
            .then(|| Path::new(OsStr::from_bytes(&entry.link_target)).into()),
        text: entry.text.as_deref().map(Arc::from),
    }
}

/// From what the watcher knows, so that it contains no change which has not been reported.
pub fn take(coverage: &mut Coverage<impl Tree>) -> Baseline {
    coverage.refresh_stale();
    let rulings = if coverage.gap.is_none() { coverage.needs.plan.rulings() } else { &[] };
    Baseline {
        root: root_of(coverage),
        filters: rulings.iter().map(filter_of).collect(),
        entries: known(coverage).into_iter().filter_map(entry).collect(),
    }
}

/// How an entry differs from its earlier self. `saved` is when that was written down.
fn difference(
    files: &mut WatchedFiles<impl Tree>,
    old: &BaselineEntry,
    now: &mut Known,
    saved: i64,
) -> Option<Kind> {
    let before = state_of(old);
    let of_attributes = (before.permissions != now.state.permissions).then_some(Kind::Attribute);
    let Some((id, modified, changed)) = now.file else {
        return (before.link_target != now.state.link_target)
            .then_some(Kind::Symlinked)
            .or(of_attributes);
    };
    let looks_same = (old.size, old.modified) == (now.state.size.unwrap_or(0), modified);
    let is_untouched = looks_same && changed < saved;
    if !is_untouched && now.state.sha256.is_none() {
        // One that has changed since it was marked has an event of its own.
        let known = &files.coverage.index.get(id)?.content;
        let content = files.coverage.read(id).filter(|it| known.is_untouched(it))?;
        let node = files.coverage.index.get_mut(id)?;
        node.content = content;
        now.state = node.state();
    }
    match before.sha256.zip(now.state.sha256) {
        Some((before, now)) => (before != now).then_some(Kind::Modified).or(of_attributes),
        None if !looks_same => Some(Kind::Modified),
        None if is_untouched => {
            let content = &mut files.coverage.index.get_mut(id)?.content;
            content.sha256 = content.sha256.take().or(before.sha256.map(Box::new));
            of_attributes
        }
        None => Some(Kind::Attribute),
    }
}

/// Reports what differs from a baseline that was `saved` then. The files are as arming has found them,
/// and `running` are the processes that it has found.
pub fn report_differences(
    files: &mut WatchedFiles<impl Tree>,
    baseline: &Baseline,
    saved: i64,
    running: &[ProcessRecord],
) {
    if baseline.root != root_of(&files.coverage) {
        return;
    }
    let mut now = known(&files.coverage);
    let mut differences = Vec::new();
    for old in &baseline.entries {
        let key: Key = (Path::new(OsStr::from_bytes(&old.name)).into(), old.mode & libc::S_IFMT);
        match now.remove(&key) {
            Some(mut known) => {
                let kind = difference(files, old, &mut known, saved);
                differences
                    .extend(kind.map(|kind| (kind, key, Some(state_of(old)), Some(known.state))));
            }
            None if files.coverage.tree.lacks(&key.0, key.1) => {
                differences.push((Kind::Deleted, key, Some(state_of(old)), None))
            }
            None => {}
        }
    }
    let created = |kind| if kind == libc::S_IFLNK { Kind::Symlinked } else { Kind::Created };
    differences
        .extend(now.into_iter().map(|(key, known)| (created(key.1), key, None, Some(known.state))));

    let plan = files.plan();
    let watched: HashSet<_> = baseline.filters.iter().collect();
    let finding = |(kind, (path, entry), before, after): (
        Kind,
        Key,
        Option<FileState>,
        Option<FileState>,
    )| {
        let names = Vec::from_iter(plan.layers.iter().map(|layer| Name::new(*layer, &path)));
        // What a new rule covers is not new itself.
        let was_watched =
            || plan.deciding(&names).any(|(ruling, _)| watched.contains(&filter_of(ruling)));
        if (before.is_none() && !was_watched()) || files.has_ignored_writer(&names, || running) {
            return None;
        }
        let is_unexplained =
            kind == Kind::Attribute && before.as_ref()?.permissions == after.as_ref()?.permissions;
        let may_show = |mut state: FileState| {
            if state.text.is_some() && !plan.keeps_copy(&names) {
                state.text = None;
            }
            Box::new(state)
        };
        Some(Finding {
            directory: entry == libc::S_IFDIR,
            before: before.map(may_show),
            after: after.map(may_show),
            detected: Some(Detected::AtStart),
            reason: is_unexplained.then(|| "its change time has moved, and there is no earlier hash to tell whether it was written".to_owned()),
            ..files.about_names(kind, &names, None)?
        })
    };
    settling::report(files, differences.into_iter().filter_map(finding).collect());
}
