//! A FUSE mount that can be made to hang.

use std::path::PathBuf;

use rustix::{mount::UnmountFlags, process::Signal};

use crate::{Daemon, Scratch};

/// Two mounts, one served from the other. With the lower's daemon stopped, the upper's has taken a
/// request that it never answers, and then not even SIGKILL frees the thread that made it.
pub struct Fuse {
    pub path: PathBuf,
    mounts: Vec<(Daemon, PathBuf)>,
}

impl Fuse {
    /// It shows the scratch's directory `name`.
    pub fn start(scratch: &Scratch, name: &str) -> Self {
        let mut path = scratch.directory(name);
        let mut mounts = Vec::new();
        for level in ["lower", "upper"] {
            let at = scratch.directory(&format!("{name}-{level}"));
            let mut bindfs = Daemon::command("bindfs");
            // With names and attributes in the cache, an opener gets as far as the sensor.
            bindfs
                .args(["-f", "--multithreaded", "-o", "entry_timeout=600,attr_timeout=600"])
                .arg(&path)
                .arg(&at);
            let mut daemon =
                Daemon::start(&mut bindfs, &scratch.path(&format!("{name}-{level}.log")));
            let is_mounted = || {
                std::fs::read_to_string("/proc/self/mounts")
                    .is_ok_and(|all| all.contains(&format!(" {} ", at.display())))
            };
            daemon.until("it is mounted", is_mounted);
            mounts.push((daemon, at.clone()));
            path = at;
        }
        Self { path, mounts }
    }

    pub fn set_hung(&self, hung: bool) {
        self.mounts[0].0.signal(if hung { Signal::STOP } else { Signal::CONT });
    }
}

impl Drop for Fuse {
    fn drop(&mut self) {
        for (daemon, at) in &self.mounts {
            daemon.signal(Signal::KILL);
            let _ = rustix::mount::unmount(at, UnmountFlags::DETACH);
        }
    }
}
