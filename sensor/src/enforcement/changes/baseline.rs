//! Writes down what a workload's files are like, and finds what has changed since an earlier sensor did.

use std::{
    collections::{BTreeMap, HashMap, HashSet},
    ffi::OsStr,
    os::unix::ffi::OsStrExt as _,
    path::Path,
    sync::Arc,
};

use sensor_common::ProcessRecord;
use sensor_kernel::{
    file::FileId,
    permissions::{Extended, Permissions},
};
use sensor_policy::{Name, RuleNumber, Ruling};
use sensor_store::{Baseline, BaselineEntry};
use sensor_text::paths::is_version;

use super::{findings::WatchedFiles, settling};
use crate::{
    enforcement::coverage::{Coverage, Tree, secrecy},
    reporting::incident::{Detected, FileState, Finding, Kind},
};

/// A name, and the kind of what has it. A symlink and its target can share a name.
type Key = (Arc<Path>, u32);

/// What is known now of one entry.
#[derive(Clone)]
struct Known {
    state: FileState,
    /// Only a regular file has these: its id, and its times of modification and of change.
    file: Option<(FileId, i64, i64)>,
    secret_under: Option<RuleNumber>,
}

fn known(files: &WatchedFiles<impl Tree>) -> BTreeMap<Key, Known> {
    let coverage = &files.coverage;
    let mut all = BTreeMap::new();
    let mut add = |real: &Arc<Path>, kind, known: Known| {
        let is_means_of_kubelet = kind != libc::S_IFREG && real.iter().any(is_version);
        if is_means_of_kubelet {
            return;
        }
        let bindings = coverage.needs.bindings_at(real);
        // A directory that a filter names, and does not match, goes by its real path.
        if bindings.is_empty()
            && kind == libc::S_IFDIR
            && files.about_directory(Kind::Attribute, real, None).is_some()
        {
            all.insert((Arc::clone(real), kind), known.clone());
        }
        // One change must not be found under two names.
        for binding in bindings.into_iter().filter(|it| !it.name.is_second) {
            all.insert((binding.name.path, kind), known.clone());
        }
    };
    for node in coverage.index.nodes() {
        let content = &node.content;
        let file =
            (!node.is_directory()).then_some((node.target.id, content.modified, content.changed));
        let kind = if node.is_directory() { libc::S_IFDIR } else { libc::S_IFREG };
        for real in &node.paths {
            add(real, kind, Known { state: node.state(), file, secret_under: node.secret_under });
        }
    }
    for (real, link) in coverage.links.under("/".as_ref()) {
        add(real, libc::S_IFLNK, Known { state: link.state(), file: None, secret_under: None });
    }
    all
}

fn name_of(entry: &BaselineEntry) -> &Path {
    Path::new(OsStr::from_bytes(&entry.name))
}

/// Makes secret the files that were so for the earlier sensor, also those that were renamed since. A rename
/// keeps a file's size and its time of modification. Gives those two of each secret, earlier or present.
fn carry_over_secrets(
    files: &mut WatchedFiles<impl Tree>,
    baseline: &Baseline,
) -> HashMap<(u64, i64), RuleNumber> {
    let rules = HashMap::<_, _>::from_iter(secrecy::rules(files.plan()).map(|it| (it.get(), it)));
    if rules.is_empty() {
        return HashMap::new();
    }
    let now = known(files);
    let Coverage { needs, index, .. } = &mut files.coverage;
    let mut by_name = HashMap::new();
    let mut by_looks = HashMap::new();
    for old in baseline.entries.iter().filter(|it| it.mode & libc::S_IFMT == libc::S_IFREG) {
        // The stored rule may be gone, and the first release stored none.
        let rule = rules.get(&old.secret_under).copied();
        if let Some(rule) = rule.or_else(|| secrecy::rule_at(needs, name_of(old))) {
            by_name.insert(name_of(old), rule);
            by_looks.insert((old.size, old.modified), rule);
        }
    }
    let stored: HashSet<_> =
        baseline.entries.iter().map(|it| (name_of(it), it.size, it.modified)).collect();
    for ((name, _), known) in &now {
        let Some(((id, modified, _), size)) = known.file.zip(known.state.size) else { continue };
        let Some(node) = index.get_mut(id) else { continue };
        secrecy::make_secret(node, by_name.get(&**name).copied());
        if !stored.contains(&(&**name, size, modified)) {
            secrecy::make_secret(node, by_looks.get(&(size, modified)).copied());
            by_looks.extend(node.secret_under.map(|rule| ((size, modified), rule)));
        }
    }
    by_looks
}

fn filter_of(ruling: &Ruling) -> String {
    ruling.rule().filter.canonical().to_owned() + if ruling.rule().recursive { "**" } else { "" }
}

fn root_of(coverage: &Coverage<impl Tree>) -> u64 {
    coverage.tree.peek("/".as_ref()).map_or(0, |(_, root)| root.inode.number)
}

fn entry(
    ((name, kind), Known { state, file, secret_under }): (Key, Known),
) -> Option<BaselineEntry> {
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
        secret_under: secret_under.map_or(0, RuleNumber::get),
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
        is_secret: false,
    }
}

/// From what the watcher knows, so that it contains no change which has not been reported.
pub fn take(files: &mut WatchedFiles<impl Tree>) -> Baseline {
    files.coverage.refresh_stale();
    let coverage = &files.coverage;
    let rulings = if coverage.gap.is_none() { coverage.needs.plan.rulings() } else { &[] };
    Baseline {
        root: root_of(coverage),
        filters: rulings.iter().map(filter_of).collect(),
        entries: known(files).into_iter().filter_map(entry).collect(),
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
    let secrets = carry_over_secrets(files, baseline);
    let earlier_state = |old: &BaselineEntry| FileState {
        is_secret: secrets.contains_key(&(old.size, old.modified)),
        ..state_of(old)
    };
    let mut now = known(files);
    let mut differences = Vec::new();
    for old in &baseline.entries {
        let key: Key = (name_of(old).into(), old.mode & libc::S_IFMT);
        match now.remove(&key) {
            Some(mut known) => {
                let kind = difference(files, old, &mut known, saved);
                differences.extend(
                    kind.map(|kind| (kind, key, Some(earlier_state(old)), Some(known.state))),
                );
            }
            None if files.coverage.tree.lacks(&key.0, key.1) => {
                differences.push((Kind::Deleted, key, Some(earlier_state(old)), None))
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
        let is_only_named = entry == libc::S_IFDIR && plan.deciding(&names).next().is_none();
        // What a new rule covers is not new itself.
        let was_watched =
            || plan.deciding(&names).any(|(ruling, _)| watched.contains(&filter_of(ruling)));
        if (before.is_none() && !was_watched())
            || (!is_only_named && files.has_ignored_writer(&names, || running))
        {
            return None;
        }
        let finding = match is_only_named {
            true => files.about_directory(kind, &path, None)?,
            false => files.about_names(kind, &names, None)?,
        };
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
            ..finding
        })
    };
    settling::report(files, differences.into_iter().filter_map(finding).collect());
}
