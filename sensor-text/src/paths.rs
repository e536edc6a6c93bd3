//! Operations on clean absolute paths, by their bytes.
//!
//! Arming a container asks thousands of such questions, and `std::path` parses components for each.

use std::{
    borrow::Borrow, collections::BTreeMap, ffi::OsStr, ops::Bound, os::unix::ffi::OsStrExt as _,
    path::Path, sync::Arc,
};

/// Resolves repeated slashes, `.` and `..` in an absolute path. The root becomes empty.
pub fn clean(path: &str) -> String {
    let mut parts = Vec::new();
    for part in path.split('/') {
        match part {
            "" | "." => {}
            ".." => drop(parts.pop()),
            _ => parts.push(part),
        }
    }
    parts.iter().flat_map(|part| ["/", part]).collect()
}

/// With the root as empty, so that every path is its parent's bytes, a slash and a name.
pub fn bytes(path: &Path) -> &[u8] {
    match path.as_os_str().as_bytes() {
        b"/" => b"",
        bytes => bytes,
    }
}

/// The parent and the name. `None` for the root.
pub fn split(path: &Path) -> Option<(&Path, &[u8])> {
    let bytes = bytes(path);
    let at = bytes.iter().rposition(|byte| *byte == b'/')?;
    Some((Path::new(OsStr::from_bytes(bytes.get(..at.max(1))?)), bytes.get(at + 1..)?))
}

/// The path itself, and each directory above it.
pub fn ancestors(path: &Path) -> impl Iterator<Item = &Path> {
    std::iter::successors(Some(path), |path| Some(split(path)?.0))
}

/// Whether `path` is `top` or lies under it.
pub fn is_within(path: &Path, top: &Path) -> bool {
    matches!(bytes(path).strip_prefix(bytes(top)), Some([] | [b'/', ..]))
}

/// `path`, which is within `from`, as it would be if `from` were `to`.
pub fn rebase(path: &Path, from: &Path, to: &Path) -> std::path::PathBuf {
    match [bytes(to), bytes(path).get(bytes(from).len()..).unwrap_or_default()].concat() {
        root if root.is_empty() => "/".into(),
        bytes => OsStr::from_bytes(&bytes).into(),
    }
}

/// Whether it is the kubelet's name for a version of a volume, such as `..2026_01_02_03_04_05.6`, or for
/// a link to one.
pub fn is_version(name: &OsStr) -> bool {
    matches!(name.as_bytes(), [b'.', b'.', _, ..])
}

#[derive(Clone, Debug)]
struct Key(Arc<Path>);

impl Borrow<[u8]> for Key {
    fn borrow(&self) -> &[u8] {
        bytes(&self.0)
    }
}

impl Ord for Key {
    fn cmp(&self, other: &Self) -> std::cmp::Ordering {
        bytes(&self.0).cmp(bytes(&other.0))
    }
}

impl PartialOrd for Key {
    fn partial_cmp(&self, other: &Self) -> Option<std::cmp::Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Key {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Key {}

/// A map that can list what lies under a path.
#[derive(Clone, Debug, PartialEq)]
pub struct PathMap<V>(BTreeMap<Key, V>);

impl<V> Default for PathMap<V> {
    fn default() -> Self {
        Self(BTreeMap::new())
    }
}

impl<V> PathMap<V> {
    pub fn get(&self, path: &Path) -> Option<&V> {
        self.0.get(bytes(path))
    }

    pub fn get_mut(&mut self, path: &Path) -> Option<&mut V> {
        self.0.get_mut(bytes(path))
    }

    pub fn insert(&mut self, path: Arc<Path>, value: V) {
        self.0.insert(Key(path), value);
    }

    pub fn get_or_default(&mut self, path: &Path) -> &mut V
    where
        V: Default,
    {
        self.0.entry(Key(path.into())).or_default()
    }

    pub fn remove(&mut self, path: &Path) {
        self.0.remove(bytes(path));
    }

    pub fn remove_within(&mut self, top: &Path) {
        let paths: Vec<_> = self.within(top).map(|(path, _)| Arc::clone(path)).collect();
        paths.iter().for_each(|path| self.remove(path));
    }

    /// Frees the room that insertions have left in it, which is nearly half.
    pub fn compact(&mut self) {
        self.0 = std::mem::take(&mut self.0).into_iter().collect();
    }

    pub fn count(&self) -> usize {
        self.0.len()
    }

    pub fn retain(&mut self, mut keep: impl FnMut(&mut V) -> bool) {
        self.0.retain(|_, value| keep(value));
    }

    /// What lies under `top`, each directory before its entries.
    pub fn under<'a>(
        &'a self,
        top: &Path,
    ) -> impl Iterator<Item = (&'a Arc<Path>, &'a V)> + use<'a, V> {
        // `0` is the byte after `/`.
        let [first, end] = [b"/", b"0"].map(|next| [bytes(top), next].concat());
        let range = (Bound::Included(&first[..]), Bound::Excluded(&end[..]));
        self.0.range::<[u8], _>(range).map(|(key, value)| (&key.0, value))
    }

    /// `top` itself, and what lies under it.
    pub fn within<'a>(
        &'a self,
        top: &Path,
    ) -> impl Iterator<Item = (&'a Arc<Path>, &'a V)> + use<'a, V> {
        self.0
            .get_key_value(bytes(top))
            .map(|(key, value)| (&key.0, value))
            .into_iter()
            .chain(self.under(top))
    }
}

#[cfg(test)]
mod tests {
    use std::{collections::BTreeSet, path::PathBuf};

    use proptest::prelude::*;

    use super::*;

    const PATH: &str = "/|(/[a0!]{1,2}){1,3}";

    proptest! {
        #![proptest_config(testbed::seeded())]

        #[test]
        fn each_agrees_with_the_standard_library(paths in prop::collection::btree_set(PATH, 1..40), top in PATH) {
            let paths: BTreeSet<PathBuf> = paths.iter().map(PathBuf::from).collect();
            let top = Path::new(&top);
            let mut map = PathMap::default();
            for path in &paths {
                prop_assert!(ancestors(path).eq(path.ancestors()));
                prop_assert_eq!(is_within(path, top), path.starts_with(top));
                prop_assert_eq!(rebase(path, "/".as_ref(), top), top.join(path.strip_prefix("/").unwrap()));
                map.insert(path.as_path().into(), ());
            }
            let within: BTreeSet<_> = map.within(top).map(|(path, ())| path.to_path_buf()).collect();
            prop_assert_eq!(within, paths.into_iter().filter(|path| path.starts_with(top)).collect());
        }
    }
}
