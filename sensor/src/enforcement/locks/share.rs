//! Keeps tenants' rules to half of each map that all containers share, so that the cluster's rules have room.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// The entries of one map that tenants' rules may have, on the whole node.
pub struct Quota {
    used: AtomicUsize,
    most: usize,
}

pub static LOCKS: Quota = Quota::new(1 << 16);
pub static GRANTS: Quota = Quota::new(1 << 13);

impl Quota {
    const fn new(most: usize) -> Self {
        Self { used: AtomicUsize::new(0), most }
    }
}

/// A part of a quota, which is given back when it is dropped.
pub struct Share {
    quota: &'static Quota,
    size: usize,
}

impl Share {
    pub fn of(quota: &'static Quota) -> Self {
        Self { quota, size: 0 }
    }

    pub fn size(&self) -> usize {
        self.size
    }

    /// Has `wanted` entries from now on, or as many as are left. Gives their number.
    pub fn resize(&mut self, wanted: usize) -> usize {
        let before = self.size;
        self.quota.used.update(Relaxed, Relaxed, |used| {
            let of_others = used - before;
            self.size = wanted.min(self.quota.most - of_others);
            of_others + self.size
        });
        self.size
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        self.resize(0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn shares_never_add_up_to_more_than_their_quota() {
        static TEN: Quota = Quota::new(10);
        let [mut first, mut second] = [&TEN; 2].map(Share::of);
        assert_eq!([first.resize(7), second.resize(7), first.resize(8)], [7, 3, 7]);
        assert_eq!([first.resize(5), second.resize(7)], [5, 5]);
        drop(first);
        assert_eq!(second.resize(20), 10);
    }
}
