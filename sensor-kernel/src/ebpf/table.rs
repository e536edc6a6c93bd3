//! An eBPF hash map that the sensor writes.

use anyhow::{Context as _, Result};
use aya::{
    Ebpf,
    maps::{HashMap, MapData, MapError},
};
use bytemuck::Pod;
use parking_lot::Mutex;

const ONLY_IF_ABSENT: u64 = 1;
const ONLY_IF_PRESENT: u64 = 2;

#[repr(transparent)]
#[derive(Clone, Copy)]
pub(super) struct Plain<T>(pub T);

// SAFETY: it has the layout of a `Pod`, which has no padding and takes any bytes.
unsafe impl<T: Pod> aya::Pod for Plain<T> {}

pub struct Table<K: Pod, V: Pod>(Mutex<HashMap<MapData, Plain<K>, Plain<V>>>);

impl<K: Pod, V: Pod> Table<K, V> {
    pub(super) fn take(ebpf: &mut Ebpf, name: &'static str) -> Result<Self> {
        Ok(Self(Mutex::new(ebpf.take_map(name).context(name)?.try_into()?)))
    }

    pub fn put(&self, key: K, value: V) -> Result<(), MapError> {
        self.0.lock().insert(Plain(key), Plain(value), 0)
    }

    /// Does nothing if the key has no value.
    pub fn replace(&self, key: K, value: V) {
        let _ = self.0.lock().insert(Plain(key), Plain(value), ONLY_IF_PRESENT);
    }

    pub fn remove(&self, key: K) {
        let _ = self.0.lock().remove(&Plain(key));
    }

    /// True if it has removed the value.
    pub fn remove_if(&self, key: K, matches: impl FnOnce(V) -> bool) -> bool {
        let mut map = self.0.lock();
        map.get(&Plain(key), 0).is_ok_and(|value| matches(value.0))
            && map.remove(&Plain(key)).is_ok()
    }

    /// Records something that is older than the programs, unless they know better already.
    /// `exists` is asked afterwards, as the programs cannot remove what ended before it was added.
    pub(super) fn add(&self, key: K, value: V, exists: impl FnOnce() -> bool) -> bool {
        let added = self.0.lock().insert(Plain(key), Plain(value), ONLY_IF_ABSENT).is_ok();
        let kept = added && exists();
        if added && !kept {
            self.remove(key);
        }
        kept
    }

    pub(super) fn count(&self) -> usize {
        self.0.lock().keys().count()
    }
}
