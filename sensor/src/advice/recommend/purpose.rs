//! What a file or directory is for, as far as rules care.

use std::path::PathBuf;

/// In the order in which they are written.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Purpose {
    MountedSecret,
    Token,
    PrivateKey,
    Credentials,
    Configuration,
    Data,
}

impl Purpose {
    /// Whether reading it is what has to be restricted.
    pub fn is_secret(self) -> bool {
        !matches!(self, Self::Configuration | Self::Data)
    }

    pub fn comment(self) -> &'static str {
        match self {
            Self::MountedSecret => "Mounted secrets. Only their callers may open them.",
            Self::Token => "A service account's token. Only its callers may open it.",
            Self::PrivateKey => "A private key. Only its callers may open it.",
            Self::Credentials => "A file with credentials. Only its callers may open it.",
            Self::Configuration => "Configuration. Only its callers may write it.",
            Self::Data => "Data. Only its callers may write it.",
        }
    }

    /// Its MITRE ATT&CK technique.
    pub fn technique(self) -> Option<&'static str> {
        match self {
            Self::MountedSecret | Self::Credentials => Some("T1552.001"),
            Self::Token => Some("T1528"),
            Self::PrivateKey => Some("T1552.004"),
            Self::Configuration => None,
            Self::Data => Some("T1565.001"),
        }
    }
}

/// Something that is worth a rule.
#[derive(Clone, Debug)]
pub struct Find {
    pub path: PathBuf,
    pub is_directory: bool,
    pub purpose: Purpose,
}
