//! What a file, a directory or a symlink was like, before or after a change.

use std::{path::Path, sync::Arc};

use sensor_kernel::permissions::Permissions;

pub type Sha256 = [u8; 32];

/// What is not known is `None`.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct FileState {
    pub permissions: Option<Permissions>,
    /// Only a regular file has these two.
    pub size: Option<u64>,
    pub sha256: Option<Sha256>,
    pub link_target: Option<Arc<Path>>,
    /// Its contents, under a rule with `diff`. They are taken out before the finding is reported.
    pub text: Option<Arc<str>>,
    /// It is or was under a `block_access` rule, so no incident shows its size or its plain hash.
    pub is_secret: bool,
}

/// How a change was found that no event has told of.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, strum::IntoStaticStr, strum::VariantNames)]
#[strum(serialize_all = "snake_case")]
pub enum Detected {
    /// By comparing with the baseline that an earlier sensor has stored.
    AtStart,
    /// By looking at the file again.
    ByRecheck,
}
