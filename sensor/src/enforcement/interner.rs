//! Lets equal values share their memory.

use std::{
    collections::HashMap,
    hash::{BuildHasher as _, Hash},
    sync::{Arc, Weak},
};

use parking_lot::Mutex;

/// It keeps no value alive. An owner that changes its value through [`Arc::make_mut`] gets one of its own.
pub struct Interner<T>(Mutex<HashMap<u64, Weak<T>>>);

impl<T> Default for Interner<T> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<T: PartialEq> Interner<T> {
    /// Swaps `value` for the last one with this key, if that is equal. True if it has.
    pub fn share(&self, key: impl Hash, value: &mut Arc<T>) -> bool {
        let mut known = self.0.lock();
        if known.len() == known.capacity() {
            known.retain(|_, it| it.strong_count() > 0);
            let in_use = known.len();
            known.reserve(in_use);
        }
        let key = known.hasher().hash_one(key);
        let earlier = known.entry(key).or_default();
        match earlier.upgrade() {
            Some(same) if Arc::ptr_eq(&same, value) => return false,
            Some(equal) if equal == *value => {
                *value = equal;
                return true;
            }
            _ => *earlier = Arc::downgrade(value),
        }
        false
    }

    /// Frees what is left of the values that nobody has any more.
    pub fn sweep(&self) {
        let mut known = self.0.lock();
        known.retain(|_, it| it.strong_count() > 0);
        let in_use = known.len();
        known.shrink_to(4 * in_use);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_equal_values_are_shared_and_a_change_stays_with_its_owner() {
        let interner = Interner::default();
        let [mut first, mut equal, mut other] = [1, 1, 2].map(Arc::new);
        let swapped = [&mut first, &mut equal, &mut other].map(|it| interner.share("key", it));
        assert_eq!(swapped, [false, true, false]);
        assert!(Arc::ptr_eq(&first, &equal));
        *Arc::make_mut(&mut equal) = 3;
        *Arc::make_mut(&mut other) = 1;
        assert!(!interner.share("key", &mut Arc::new(1)));
        assert_eq!([*first, *equal, *other], [1, 3, 1]);
    }

    #[test]
    fn values_that_come_and_go_leave_nothing_behind() {
        let interner = Interner::default();
        for key in 0..1000 {
            interner.share(key, &mut Arc::new(key));
        }
        assert!(interner.0.lock().len() < 10);
        interner.sweep();
        assert!(interner.0.lock().is_empty());
    }
}
