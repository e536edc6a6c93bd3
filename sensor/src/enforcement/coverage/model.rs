//! A file system in memory that tells of changes as fanotify does: only where there are marks.

use std::{
    cell::RefCell,
    collections::{BTreeMap, HashMap, VecDeque},
    ffi::OsString,
    io::{self, ErrorKind},
    path::{Path, PathBuf},
    rc::Rc,
};

use rustix::fs::FileType;
use sensor_kernel::{
    fanotify::mask,
    file::{Attributes, FileId, Inode},
    permissions::{Extended, Permissions},
    root::Entry,
};
use sensor_policy::{Learned, Origin, Plan, Source, Subject, parse};
use serde_json::json;
use sha2::{Digest as _, Sha256};

use super::{
    content::Content,
    copies::Room,
    tree::{Found, Tree},
};
use crate::enforcement::{
    inbox::{self, Change},
    marks::{Shape, Target, Wants},
    names::Identity,
};

/// When the model's workload started. What exists by then is older.
pub const STARTED: i64 = 1000;
const ROOT: u64 = 0;
const MOUNT: u64 = 1;

/// A plan without the predefined rules. Each rule is a filter, a behavior, and perhaps the words
/// `recursive`, `tenant` and `ignore=PROGRAM`.
pub fn plan(mode: &str, rules: &[&str]) -> Plan {
    let rule = |rule: &str| {
        let words: Vec<_> = rule.split(' ').collect();
        let ignored = Vec::from_iter(words.iter().filter_map(|it| it.strip_prefix("ignore=")));
        let recursive = words.contains(&"recursive");
        json!({"filter": words[0], "behavior": words[1], "recursive": recursive, "ignore_changes_by": ignored})
    };
    let (tenant, base): (Vec<&str>, Vec<&str>) =
        rules.iter().partition(|it| it.ends_with("tenant"));
    let [tenant, base] = [tenant, base].map(|rules| Vec::from_iter(rules.into_iter().map(rule)));
    let text = json!({"version": 1, "default_mode": mode, "groups": [
        {"name": "containers", "without_predefined": ["*"], "rules": base},
        {"name": "tenant", "tenant": "shop", "selector": {}, "rules": tenant},
    ]});
    let source = Source { name: String::new(), bytes: text.to_string().into() };
    let subject = Subject { namespace: "shop".to_owned(), ..Subject::default() };
    parse(&[source], Origin::File).unwrap().policy.plan(&subject, &Learned::default())
}

#[derive(Default)]
struct Object {
    /// `None` for a file.
    entries: Option<BTreeMap<OsString, u64>>,
    links: u32,
    /// How often it was written.
    size: u64,
    /// How often it was written through a mapping.
    stores: u64,
    mode: u16,
    modified: i64,
    changed: i64,
}

#[derive(Default)]
struct State {
    objects: Vec<Object>,
    marks: HashMap<FileId, Wants>,
    events: VecDeque<Change>,
    now: i64,
    hashes: usize,
    is_overlay: bool,
}

/// An operation that the kernel would refuse does nothing.
#[derive(Clone)]
pub struct Model {
    state: Rc<RefCell<State>>,
    /// It runs before each look-up of a path, as a program does beside the watcher.
    meanwhile: Option<Rc<dyn Fn()>>,
}

fn inode(number: u64) -> Inode {
    Inode { device: 1, number }
}

fn id(number: u64) -> FileId {
    FileId::of_inode(inode(number))
}

impl State {
    fn object(&mut self, number: u64) -> &mut Object {
        &mut self.objects[number as usize]
    }

    fn resolve(&self, path: &Path) -> Option<u64> {
        let step = |at: u64, name| self.objects[at as usize].entries.as_ref()?.get(name).copied();
        path.iter().skip(1).try_fold(ROOT, step)
    }

    fn is_directory(&self, number: u64) -> bool {
        self.objects[number as usize].entries.is_some()
    }

    fn parent(&self, path: &Path) -> Option<u64> {
        self.resolve(path.parent()?).filter(|number| self.is_directory(*number))
    }

    fn set_entry(&mut self, path: &Path, number: Option<u64>) {
        let parent = self.parent(path).unwrap();
        let entries = self.object(parent).entries.as_mut().unwrap();
        let name = path.file_name().unwrap().to_owned();
        match number {
            Some(number) => entries.insert(name, number),
            None => entries.remove(&name),
        };
    }

    fn hears(&self, number: u64, wants: Wants) -> bool {
        self.marks.get(&id(number)).is_some_and(|marks| marks.contains(wants))
    }

    /// A path's entry, if its directory hears of this.
    fn entry(&self, path: &Path, wants: Wants) -> Option<inbox::Entry> {
        let parent = self.parent(path).filter(|parent| self.hears(*parent, wants))?;
        Some(inbox::Entry { directory: id(parent), name: path.file_name()?.to_owned() })
    }

    fn tell(
        &mut self,
        mask: u64,
        number: u64,
        entry: Option<inbox::Entry>,
        old_entry: Option<inbox::Entry>,
    ) {
        let mask = mask | if self.is_directory(number) { mask::ON_DIRECTORY } else { 0 };
        self.events.push_back(Change {
            mask,
            file: Some(id(number)),
            entry,
            old_entry,
            actor: None,
        });
    }

    fn tell_directory(&mut self, mask: u64, number: u64, path: &Path) {
        if let Some(entry) = self.entry(path, Wants::ENTRIES) {
            self.tell(mask, number, Some(entry), None);
        }
    }

    fn add_links(&mut self, number: u64, more: i32) {
        self.now += 1;
        let now = self.now;
        let object = self.object(number);
        object.links = object.links.saturating_add_signed(more);
        object.changed = now;
        let has_ended = object.links == 0;
        if !self.is_directory(number) && self.hears(number, Wants::WRITES) {
            self.tell(mask::ATTRIB, number, None, None);
            if has_ended {
                self.tell(mask::DELETE_SELF, number, None, None);
            }
        }
    }

    fn can_be_removed(&self, number: u64) -> bool {
        self.objects[number as usize].entries.as_ref().is_none_or(BTreeMap::is_empty)
    }

    fn attributes(&self, number: u64) -> Attributes {
        let Object { entries, links, size, mode, modified, changed, .. } =
            &self.objects[number as usize];
        Attributes {
            inode: inode(number),
            kind: if entries.is_some() { FileType::Directory } else { FileType::RegularFile },
            mode: *mode,
            uid: 0,
            gid: 0,
            links: *links,
            size: *size,
            modified: *modified,
            changed: *changed,
            born: None,
            mount: MOUNT,
        }
    }
}

impl Model {
    /// With these files, and directories where a path ends in a slash.
    pub fn new(paths: &[&str]) -> Self {
        let root =
            Object { entries: Some(BTreeMap::new()), links: 1, mode: 0o644, ..Object::default() };
        let state = Rc::new(RefCell::new(State { objects: vec![root], ..State::default() }));
        let model = Self { state, meanwhile: None };
        paths.iter().for_each(|path| model.create(path.as_ref(), path.ends_with('/')));
        model.state.borrow_mut().now = STARTED;
        model
    }

    /// The same file system, on which `meanwhile` runs before each look-up of a path.
    pub fn beside(&self, meanwhile: impl Fn() + 'static) -> Self {
        Self { state: Rc::clone(&self.state), meanwhile: Some(Rc::new(meanwhile)) }
    }

    /// Carries out a line such as `mv /a /b`. `write` is an `append` and a `close` in one event. `store` writes
    /// through a mapping, and `store-unseen` does so without moving the file's time.
    pub fn run(&self, line: &str) {
        let words: Vec<_> = line.split(' ').collect();
        let path = |at: usize| Path::new(words[at]);
        match words[0] {
            "touch" => self.create(path(1), false),
            "mkdir" => self.create(path(1), true),
            "append" => self.write(path(1), mask::MODIFY),
            "close" => self.write(path(1), mask::CLOSE_WRITE),
            "write" => self.write(path(1), mask::MODIFY | mask::CLOSE_WRITE),
            "store" => self.alter(path(1), |it| {
                it.stores += 1;
                it.modified += 1;
            }),
            "store-unseen" => self.alter(path(1), |it| it.stores += 1),
            "chmod" => self.chmod(path(2), u16::from_str_radix(words[1], 8).unwrap()),
            "ln" => self.link(path(1), path(2)),
            "mv" => self.rename(path(1), path(2)),
            "rm" => self.delete(path(1)),
            other => panic!("no command {other}"),
        }
    }

    /// Makes it the workload's own overlay.
    pub fn on_overlay(self) -> Self {
        self.state.borrow_mut().is_overlay = true;
        self
    }

    pub fn with_size(self, path: &str, size: u64) -> Self {
        self.alter(path.as_ref(), |it| it.size = size);
        self
    }

    /// How many files were read since this was last asked.
    pub fn take_hashes(&self) -> usize {
        std::mem::take(&mut self.state.borrow_mut().hashes)
    }

    /// Changes a file, with no event.
    fn alter(&self, path: &Path, change: impl FnOnce(&mut Object)) {
        let state = &mut *self.state.borrow_mut();
        change(state.object(state.resolve(path).unwrap()));
    }

    fn create(&self, path: &Path, is_directory: bool) {
        let state = &mut *self.state.borrow_mut();
        if state.parent(path).is_some() && state.resolve(path).is_none() {
            let number = state.objects.len() as u64;
            let entries = is_directory.then(BTreeMap::new);
            state.objects.push(Object {
                entries,
                links: 1,
                mode: 0o644,
                changed: state.now,
                ..Object::default()
            });
            state.set_entry(path, Some(number));
            state.tell_directory(mask::CREATE, number, path);
        }
    }

    fn chmod(&self, path: &Path, mode: u16) {
        let state = &mut *self.state.borrow_mut();
        let Some(number) = state.resolve(path) else { return };
        state.now += 1;
        state.object(number).changed = state.now;
        state.object(number).mode = mode;
        if state.is_directory(number) {
            // fanotify names the directory itself, and not its entry in the parent.
            if state.hears(number, Wants::ENTRIES) || state.hears(number, Wants::ATTRIBUTES) {
                let own = inbox::Entry { directory: id(number), name: ".".into() };
                state.tell(mask::ATTRIB, number, Some(own), None);
            }
            return;
        }
        let entry = state.entry(path, Wants::WRITES);
        if entry.is_some() || state.hears(number, Wants::WRITES) {
            state.tell(mask::ATTRIB, number, entry, None);
        }
    }

    fn write(&self, path: &Path, events: u64) {
        let state = &mut *self.state.borrow_mut();
        let Some(number) = state.resolve(path).filter(|it| !state.is_directory(*it)) else {
            return;
        };
        if events & mask::MODIFY != 0 {
            state.object(number).size += 1;
            state.object(number).modified += 1;
        }
        let entry = state.entry(path, Wants::WRITES);
        if entry.is_some() || state.hears(number, Wants::WRITES) {
            state.tell(events, number, entry, None);
        }
    }

    fn link(&self, from: &Path, to: &Path) {
        let state = &mut *self.state.borrow_mut();
        let Some(number) = state.resolve(from).filter(|it| !state.is_directory(*it)) else {
            return;
        };
        if state.parent(to).is_some() && state.resolve(to).is_none() {
            state.set_entry(to, Some(number));
            state.add_links(number, 1);
            state.tell_directory(mask::CREATE, number, to);
        }
    }

    fn delete(&self, path: &Path) {
        let state = &mut *self.state.borrow_mut();
        let Some(number) = state.resolve(path).filter(|it| state.can_be_removed(*it)) else {
            return;
        };
        state.set_entry(path, None);
        state.add_links(number, -1);
        state.tell_directory(mask::DELETE, number, path);
    }

    fn rename(&self, from: &Path, to: &Path) {
        let state = &mut *self.state.borrow_mut();
        let Some(number) = state.resolve(from) else { return };
        let replaced = state.resolve(to);
        let can_replace = |old| {
            old != number
                && state.is_directory(old) == state.is_directory(number)
                && state.can_be_removed(old)
        };
        if state.parent(to).is_none() || to.starts_with(from) || !replaced.is_none_or(can_replace) {
            return;
        }
        let [old_entry, entry] = [from, to].map(|path| state.entry(path, Wants::ENTRIES));
        state.set_entry(to, Some(number));
        state.set_entry(from, None);
        if entry.is_some() || old_entry.is_some() {
            state.tell(mask::RENAME, number, entry, old_entry);
        }
        if let Some(old) = replaced {
            state.add_links(old, -1);
        }
    }

    pub fn next_event(&self) -> Option<Change> {
        self.state.borrow_mut().events.pop_front()
    }

    /// Each name of each file, with the file's inode and marks.
    pub fn files(&self) -> Vec<(PathBuf, Inode, Wants)> {
        let state = self.state.borrow();
        let mut files = Vec::new();
        let mut pending = vec![(PathBuf::from("/"), ROOT)];
        while let Some((path, number)) = pending.pop() {
            match &state.objects[number as usize].entries {
                Some(entries) => {
                    pending.extend(entries.iter().map(|(name, it)| (path.join(name), *it)))
                }
                None => files.push((
                    path,
                    inode(number),
                    state.marks.get(&id(number)).copied().unwrap_or_default(),
                )),
            }
        }
        files
    }

    /// The marks that a new file would meet, with any missing directories made for it. `None` if
    /// something is in its way.
    pub fn marks_over_new_file(&self, path: &Path) -> Option<Wants> {
        let state = self.state.borrow();
        let is_file = |path| state.resolve(path).is_some_and(|it| !state.is_directory(it));
        if state.resolve(path).is_some() || path.ancestors().any(is_file) {
            return None;
        }
        let above = state.parent(path).map(id).into_iter().chain([FileId::of_mount(MOUNT)]);
        Some(above.filter_map(|id| state.marks.get(&id).copied()).collect())
    }
}

impl Tree for Model {
    type File = u64;

    fn find(&mut self, path: &Path) -> io::Result<Found<u64>> {
        let (file, attributes) = self.peek(path).ok_or(ErrorKind::NotFound)?;
        let shape =
            if attributes.kind == FileType::Directory { Shape::Directory } else { Shape::File };
        let target = Target::new(Some(id(file)), attributes.inode, shape, None);
        Ok(Found {
            file,
            attributes,
            is_virtual: false,
            identity: Identity::Born(file as i64),
            target,
        })
    }

    fn peek(&self, path: &Path) -> Option<(u64, Attributes)> {
        self.meanwhile.iter().for_each(|it| it());
        let state = self.state.borrow();
        state.resolve(path).map(|number| (number, state.attributes(number)))
    }

    fn leads_to_directory(&self, path: &Path) -> bool {
        self.peek(path).is_some_and(|(_, it)| it.kind == FileType::Directory)
    }

    fn lacks(&self, name: &Path, kind: u32) -> bool {
        self.peek(name).is_none_or(|(_, it)| it.kind.as_raw_mode() != kind)
    }

    fn entries(&self, directory: &u64) -> io::Result<Box<dyn Iterator<Item = Entry>>> {
        let state = self.state.borrow();
        let entries = state.objects[*directory as usize].entries.iter().flatten();
        let entry = |(name, number): (&OsString, &u64)| Entry {
            name: name.clone(),
            kind: state.attributes(*number).kind,
            inode: *number,
        };
        Ok(Box::new(entries.map(entry).collect::<Vec<_>>().into_iter()))
    }

    fn link_target(&self, _: &u64) -> io::Result<PathBuf> {
        Err(io::Error::other("the model has no symlinks"))
    }

    fn content(&self, file: &u64, _: Option<&Room>) -> Option<Content> {
        let state = &mut *self.state.borrow_mut();
        state.hashes += 1;
        let attributes = state.attributes(*file);
        let text = format!("{file} {} {}", attributes.size, state.object(*file).stores);
        let sha256 = Some(Box::new(Sha256::digest(text).into()));
        Some(Content { sha256, ..Content::unread(&attributes) })
    }

    fn permissions(&self, _: &u64, attributes: &Attributes) -> Permissions {
        Permissions::of(attributes, Extended::default())
    }

    fn is_on_own_overlay(&self, _: Inode) -> bool {
        self.state.borrow().is_overlay
    }

    fn mark(&mut self, target: Target, wants: Wants, _: &u64) -> io::Result<()> {
        *self.state.borrow_mut().marks.entry(target.id).or_default() |= wants;
        Ok(())
    }

    /// As in the kernel, a mark stays on what cannot be reached.
    fn unmark(&self, target: Target, kept: Wants, ways: &[&u64]) {
        if !ways.is_empty() {
            self.state.borrow_mut().marks.entry(target.id).and_modify(|marks| *marks &= kept);
        }
    }

    // The model has no ignore marks: they only spare opens a trip to the sensor.
    fn ignore_closes_in(&self, _: &u64) {}

    fn unignore_file(&self, _: &Path) {}

    fn unignore_directories(&self) {}
}
