//! An entry of a rule's allow list.

use std::{
    fmt,
    path::{Path, PathBuf},
};

use sensor_text::{multi_call::is_multi_call, paths::clean};
use serde::{Serialize, Serializer};

/// Where bare names, applets and multi-call binaries are looked for.
pub const PROGRAM_DIRECTORIES: [&str; 7] =
    ["/usr/local/sbin", "/usr/local/bin", "/usr/sbin", "/usr/bin", "/sbin", "/bin", "/busybox"];

/// Shells and interpreters, without the versions that their names may end in.
const INTERPRETERS: [&str; 22] = [
    "sh", "ash", "bash", "dash", "hush", "ksh", "zsh", "python", "pypy", "perl", "ruby", "php",
    "node", "nodejs", "deno", "bun", "java", "dotnet", "lua", "luajit", "tclsh", "pwsh",
];

/// Where a program of this path or name may be.
pub fn candidates(application: &str) -> impl Iterator<Item = PathBuf> {
    let directories = if application.contains('/') { &["/"][..] } else { &PROGRAM_DIRECTORIES };
    directories.iter().map(move |directory| Path::new(directory).join(application))
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Application {
    /// `*`: everybody.
    Any,
    /// The executable at this path in the container.
    Path(String),
    /// Any executable of this name.
    Name(String),
}

impl Application {
    pub fn parse(written: &str) -> Result<Self, String> {
        let text = written.trim();
        let refuse = |why| Err(format!("the application `{}` {why}", text.escape_debug()));
        if text == "*" {
            Ok(Self::Any)
        } else if text.is_empty() {
            Err("an application is empty".to_owned())
        } else if text.contains('\0') {
            refuse("holds a NUL, which no path can")
        } else if text.contains('*') {
            refuse("has a wildcard: list each executable, or `*` alone for everybody")
        } else if !text.contains('/') {
            Ok(Self::Name(text.to_owned()))
        } else if !text.starts_with('/') {
            refuse("is a relative path: begin it with `/`")
        } else if text.ends_with('/') || clean(text).is_empty() {
            refuse("is a directory: name an executable")
        } else if clean(text).ends_with(char::is_whitespace) {
            refuse("ends in a space, which could not be told from a stray one")
        } else {
            Ok(Self::Path(clean(text)))
        }
    }

    pub fn as_str(&self) -> &str {
        match self {
            Self::Any => "*",
            Self::Path(text) | Self::Name(text) => text,
        }
    }

    pub fn file_name(&self) -> &[u8] {
        Path::new(self.as_str()).file_name().unwrap_or_default().as_encoded_bytes()
    }

    /// Whether it does whatever its script tells it to.
    pub fn is_interpreter(&self) -> bool {
        let name = str::from_utf8(self.file_name()).unwrap_or_default();
        INTERPRETERS.contains(&name.trim_end_matches(|c: char| c.is_ascii_digit() || c == '.'))
    }

    /// Whether a first argument that is no option can only be its script. `deno` takes a command there,
    /// and `java` a class.
    pub fn takes_script_first(&self) -> bool {
        self.is_interpreter() && !matches!(self.file_name(), b"deno" | b"bun" | b"java" | b"dotnet")
    }

    /// How this entry allows more than it may seem to.
    pub fn weakness(&self) -> Option<String> {
        if is_multi_call(self.file_name()) {
            Some(format!("`{self}` allows every one of its applets; list those that you need"))
        } else if matches!(self, Self::Name(_)) {
            Some(format!(
                "the bare name `{self}` allows any executable of that name, which is weaker than a path"
            ))
        } else {
            None
        }
    }
}

impl fmt::Display for Application {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(self.as_str())
    }
}

impl Serialize for Application {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        out.serialize_str(self.as_str())
    }
}
