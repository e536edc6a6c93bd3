//! One absolute path in which `*` is the only wildcard. A filter stands for one or more of these.

use std::path::{Path, PathBuf};

use sensor_text::paths::{ancestors, bytes, is_within, split};

/// The longest name that Linux file systems give a file.
const MAX_NAME: usize = 255;
/// Where the kernel shows itself. Nothing there takes a mark.
const KERNEL_VIEWS: [&str; 4] = ["/proc", "/sys", "/dev/pts", "/dev/mqueue"];
/// The places under `/dev` where containers have regular files.
const FILES_IN_DEV: [&str; 3] = ["/dev/shm", "/dev/hugepages", "/dev/termination-log"];

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Pattern {
    /// The pattern of the directory, with no trailing slash: empty for the root. A path with no
    /// wildcard in its last name and no trailing slash is all directory, as it may name one.
    directory: String,
    /// The pattern of the base name.
    name: String,
    /// Whether `directory` may itself be the file.
    exact: bool,
    /// The part of `directory` before any component with a wildcard.
    anchor: PathBuf,
}

/// Whether `pattern`, in which `*` is any run of bytes, is all of `text`.
fn glob(pattern: &[u8], text: &[u8]) -> bool {
    let mut pieces = pattern.split(|byte| *byte == b'*');
    let Some(mut rest) = pieces.next().and_then(|first| text.strip_prefix(first)) else {
        return false;
    };
    let Some(last) = pieces.next_back() else { return rest.is_empty() };
    for piece in pieces.filter(|piece| !piece.is_empty()) {
        match (0..rest.len()).find_map(|at| rest.get(at..)?.strip_prefix(piece)) {
            Some(after) => rest = after,
            None => return false,
        }
    }
    rest.ends_with(last)
}

/// Whether some name may match both of these patterns of names.
pub fn names_may_overlap(one: &str, other: &str) -> bool {
    (one.contains('*') && other.contains('*'))
        || glob(one.as_bytes(), other.as_bytes())
        || glob(other.as_bytes(), one.as_bytes())
}

impl Pattern {
    /// `text` is a clean path.
    pub(super) fn new(text: &str) -> Self {
        let (directory, name, exact) = match text.rsplit_once('/') {
            Some((directory, name)) if name.contains('*') => (directory, name, false),
            _ => (text, "*", true),
        };
        let literal = directory.split('/').take_while(|part| !part.contains('*'));
        Self {
            anchor: ["/"].into_iter().chain(literal.filter(|part| !part.is_empty())).collect(),
            directory: directory.to_owned(),
            name: name.to_owned(),
            exact,
        }
    }

    /// The deepest path that everything matched lies at or under.
    pub fn anchor(&self) -> &Path {
        &self.anchor
    }

    /// Whether it stands for all the files of a directory, and not for some names in it.
    pub(super) fn is_whole_directory(&self) -> bool {
        self.name == "*"
    }

    /// Why no file that it matches can ever be guarded, if its text shows that.
    pub(super) fn why_never_guarded(&self) -> Option<String> {
        let lies_in = |top: &&str| is_within(&self.anchor, top.as_ref());
        let is_too_long = |name: &str| name.bytes().filter(|byte| *byte != b'*').count() > MAX_NAME;
        let last = if self.exact { &self.directory } else { &self.name };
        if let Some(top) = KERNEL_VIEWS.into_iter().find(lies_in) {
            Some(format!("the kernel tells of no open or change under {top}"))
        } else if self.anchor.parent().is_some_and(|above| is_within(above, "/dev".as_ref()))
            && !FILES_IN_DEV.iter().any(lies_in)
        {
            Some("it names a device, and only regular files are guarded".to_owned())
        } else if last.ends_with(".sock") || last.ends_with(".fifo") {
            Some(
                "it seems to name a socket or a FIFO, and only regular files are guarded"
                    .to_owned(),
            )
        } else if self.directory.split('/').any(|name| !name.contains('*') && is_too_long(name))
            || is_too_long(&self.name)
        {
            Some(format!("no file's name has more than {MAX_NAME} bytes"))
        } else {
            None
        }
    }

    /// The number of literal characters. A plain path counts the slash that it would have as a
    /// directory, and so beats every pattern that matches it.
    pub(super) fn specificity(&self) -> usize {
        let literal = |pattern: &str| pattern.chars().filter(|c| *c != '*').count();
        literal(&self.directory) + 1 + literal(&self.name)
    }

    pub fn matches(&self, path: &Path, recursive: bool) -> bool {
        let Some((directory, name)) = split(path) else {
            return false;
        };
        (self.exact && glob(self.directory.as_bytes(), bytes(path)))
            || (glob(self.name.as_bytes(), name) && self.covers(directory, recursive))
    }

    fn covers(&self, directory: &Path, recursive: bool) -> bool {
        let depth = if recursive { usize::MAX } else { 1 };
        ancestors(directory).take(depth).any(|path| glob(self.directory.as_bytes(), bytes(path)))
    }

    /// Whether a file directly in `directory` could match.
    pub fn may_contain(&self, directory: &Path, recursive: bool) -> bool {
        self.names_in(directory, recursive).next().is_some()
    }

    /// The patterns of the names that it matches directly in `directory`.
    pub fn names_in(&self, directory: &Path, recursive: bool) -> impl Iterator<Item = &str> {
        let own = if self.exact { self.directory.rsplit_once('/') } else { None };
        let own = own.filter(|(parent, _)| glob(parent.as_bytes(), bytes(directory)));
        let inner = self.covers(directory, recursive).then_some(self.name.as_str());
        inner.into_iter().chain(own.map(|(_, name)| name))
    }

    /// Whether a file at any depth under `directory` could match.
    pub fn may_reach(&self, directory: &Path, recursive: bool) -> bool {
        is_within(&self.anchor, directory)
            || match self.directory.split_once('*') {
                // A `*` can span slashes, so no depth is too deep.
                Some((before, _)) => bytes(directory).starts_with(before.as_bytes()),
                None => recursive && is_within(directory, &self.anchor),
            }
    }

    /// Whether a file could match in a directory of any name that is made in `directory`.
    pub fn may_reach_below(&self, directory: &Path, recursive: bool) -> bool {
        (recursive || self.directory.contains('*'))
            && is_within(directory, &self.anchor)
            && self.may_reach(directory, recursive)
    }

    /// The pattern of the component that follows a directory which this pattern spells out.
    pub fn step_from(&self, directory: &Path) -> Option<&str> {
        let depth = bytes(directory).split(|byte| *byte == b'/').count();
        let step = self.directory.split('/').nth(depth)?;
        self.passes_through(directory).then_some(step)
    }

    /// Whether it spells out `directory`, component by component. A symlink there is followed; one
    /// that is merely met in a recursive descent is not.
    pub fn passes_through(&self, directory: &Path) -> bool {
        let mut patterns = self.directory.as_bytes().split(|byte| *byte == b'/');
        (bytes(directory).split(|byte| *byte == b'/'))
            .all(|part| patterns.next().is_some_and(|pattern| glob(pattern, part)))
    }
}
