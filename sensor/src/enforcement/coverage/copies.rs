//! The copies of text files that diffs are made from, and the room that they may take.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::Relaxed},
};

/// No copy is kept of a larger file.
pub const MAX_COPIED: u64 = 64 << 10;
const PER_WORKLOAD: usize = 2 << 20;
const PER_NODE: usize = 32 << 20;

static ON_NODE: AtomicUsize = AtomicUsize::new(0);

/// The bytes that one workload's copies take.
#[derive(Clone, Debug, Default)]
pub struct Room(Arc<AtomicUsize>);

/// It gives its room back when it is dropped.
#[derive(Debug)]
pub struct KeptCopy {
    pub text: Arc<str>,
    room: Room,
}

impl Room {
    /// `None` if it is no text, or there is no room for it.
    pub fn keep(&self, bytes: &[u8]) -> Option<Arc<KeptCopy>> {
        let text = str::from_utf8(bytes).ok().filter(|text| !text.contains('\0'))?;
        let copy = KeptCopy { text: text.into(), room: self.clone() };
        let [own, all] =
            [&*self.0, &ON_NODE].map(|used| used.fetch_add(text.len(), Relaxed) + text.len());
        (own <= PER_WORKLOAD && all <= PER_NODE).then(|| Arc::new(copy))
    }
}

/// Each takes its own workload's room, so no two are the same.
impl PartialEq for KeptCopy {
    fn eq(&self, other: &Self) -> bool {
        std::ptr::eq(self, other)
    }
}

impl Drop for KeptCopy {
    fn drop(&mut self) {
        self.room.0.fetch_sub(self.text.len(), Relaxed);
        ON_NODE.fetch_sub(self.text.len(), Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_text_is_kept_and_only_while_there_is_room() {
        let room = Room::default();
        assert!(room.keep(b"a\0").is_none() && room.keep(b"\xff").is_none());
        let text = vec![b'a'; MAX_COPIED as usize];
        let mut kept =
            Vec::from_iter(std::iter::repeat_with(|| room.keep(&text)).map_while(|it| it));
        assert_eq!(kept.len() * text.len(), PER_WORKLOAD);
        kept.pop();
        assert!(room.keep(&text).is_some());
    }
}
