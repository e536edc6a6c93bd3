//! Who may do what with a file: its mode, its owners, its capabilities and its ACLs.

use std::os::fd::BorrowedFd;

use rustix::thread::CapabilitySet;
use sha2::{Digest as _, Sha256};

use crate::file::{Attributes, by_descriptor};

const CAPABILITIES: &str = "security.capability";
const ACLS: [&str; 2] = ["system.posix_acl_access", "system.posix_acl_default"];
/// The kernel takes no longer value.
const MAX_VALUE: usize = 64 << 10;

/// What extended attributes add. Each digest is zero if the file has no such attribute.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Extended {
    /// The capabilities that are permitted or inheritable.
    pub capabilities: u64,
    pub capabilities_digest: u64,
    pub acl_digest: u64,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Permissions {
    pub mode: u16,
    pub uid: u32,
    pub gid: u32,
    /// Few files have any.
    extended: Option<Box<Extended>>,
}

/// Baselines store it, so it must stay the same in every release.
fn digest(bytes: &[u8]) -> u64 {
    if bytes.is_empty() {
        return 0;
    }
    let [first, ..]: [u64; 4] = bytemuck::cast(<[u8; 32]>::from(Sha256::digest(bytes)));
    first
}

impl Extended {
    pub fn of(file: BorrowedFd<'_>) -> Self {
        let path = by_descriptor(file);
        if rustix::fs::listxattr_query(&path).unwrap_or(0) == 0 {
            return Self::default();
        }
        let value = |name: &str| {
            let mut value = Vec::with_capacity(MAX_VALUE);
            let _ = rustix::fs::getxattr(&path, name, rustix::buffer::spare_capacity(&mut value));
            value
        };
        let capabilities = value(CAPABILITIES);
        // After a word of flags come the low halves of both sets, and then the high ones.
        let word =
            |at: usize| capabilities.as_chunks().0.get(at).map_or(0, |it| u32::from_le_bytes(*it));
        Self {
            capabilities: u64::from(word(1) | word(2)) | u64::from(word(3) | word(4)) << 32,
            capabilities_digest: digest(&capabilities),
            acl_digest: digest(&ACLS.map(value).concat()),
        }
    }

    /// As `getcap` writes them.
    pub fn capability_names(self) -> Vec<String> {
        let names = CapabilitySet::from_bits_retain(self.capabilities).iter_names();
        names.map(|(name, _)| format!("cap_{}", name.to_ascii_lowercase())).collect()
    }
}

impl Permissions {
    pub fn new(mode: u16, [uid, gid]: [u32; 2], extended: Extended) -> Self {
        Self {
            mode,
            uid,
            gid,
            extended: (extended != Extended::default()).then(|| extended.into()),
        }
    }

    pub fn of(file: &Attributes, extended: Extended) -> Self {
        Self::new(file.mode, [file.uid, file.gid], extended)
    }

    pub fn extended(&self) -> Extended {
        self.extended.as_deref().copied().unwrap_or_default()
    }

    /// The words for what is different in `later`.
    pub fn differences(&self, later: &Self) -> Vec<&'static str> {
        let [before, now] = [self, later].map(Self::extended);
        let all = [
            ("mode", self.mode != later.mode),
            ("uid", self.uid != later.uid),
            ("gid", self.gid != later.gid),
            ("capabilities", before.capabilities_digest != now.capabilities_digest),
            ("acl", before.acl_digest != now.acl_digest),
        ];
        all.into_iter().filter(|(_, differs)| *differs).map(|(word, _)| word).collect()
    }
}
