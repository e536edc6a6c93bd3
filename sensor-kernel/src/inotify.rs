//! inotify, for the file systems on which fanotify cannot report changes by handle.

use std::{
    ffi::OsString,
    io,
    mem::MaybeUninit,
    os::{
        fd::{AsFd, BorrowedFd, OwnedFd},
        unix::ffi::OsStringExt as _,
    },
    time::Duration,
};

use rustix::fs::inotify::{self, CreateFlags, ReadFlags, WatchFlags};

use crate::{file::by_descriptor, system::readable};

/// The first half of a rename may wake us on the renamer's own CPU, before it has queued the second.
const OTHER_HALF: Duration = Duration::from_millis(2);
/// A rename out of sight has no second half, and a run of those must not keep the reader here.
const MAX_BATCH: usize = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Watch(pub i32);

pub struct Event {
    pub watch: Watch,
    pub flags: ReadFlags,
    /// Equal in the two halves of a rename.
    pub cookie: u32,
    /// The entry of a watched directory; `None` for the watched thing itself.
    pub name: Option<OsString>,
}

pub struct Inotify(OwnedFd);

impl Inotify {
    pub fn new() -> io::Result<Self> {
        Ok(Self(inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK)?))
    }

    /// Adds to what is watched of this file.
    pub fn add(&self, file: BorrowedFd<'_>, flags: WatchFlags) -> io::Result<Watch> {
        Ok(Watch(inotify::add_watch(&self.0, by_descriptor(file), flags | WatchFlags::MASK_ADD)?))
    }

    pub fn remove(&self, watch: Watch) {
        // It fails only if the file has gone, and its watch with it.
        let _ = inotify::remove_watch(&self.0, watch.0);
    }

    /// One batch of the waiting events.
    pub fn read(&self) -> Vec<Event> {
        let mut buffer = [MaybeUninit::uninit(); 16 << 10];
        let mut reader = inotify::Reader::new(&self.0, &mut buffer);
        let mut events = Vec::new();
        while let Ok(event) = reader.next() {
            let watch = Watch(event.wd());
            let flags = event.events();
            let cookie = event.cookie();
            let name = event.file_name().map(|name| OsString::from_vec(name.to_bytes().to_vec()));
            events.push(Event { watch, flags, cookie, name });
            // Read on rather than part the halves of a rename.
            let has_other_half = || {
                flags.contains(ReadFlags::MOVED_FROM)
                    && readable([self.as_fd()], Some(OTHER_HALF)).is_ok_and(|[waits]| waits)
            };
            if reader.is_buffer_empty() && (events.len() > MAX_BATCH || !has_other_half()) {
                break;
            }
        }
        events
    }
}

impl AsFd for Inotify {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
