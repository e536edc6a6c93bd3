//! The mounts that a process sees.

use std::{
    ffi::OsString,
    os::unix::ffi::OsStringExt as _,
    path::{Path, PathBuf},
};

use crate::procfs::Proc;

/// What a file system's name says of it. Asking the file system itself may hang.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    Local,
    /// Opening or closing a file may wait for a server.
    Remote,
    /// A view of the kernel.
    Virtual,
}

impl Kind {
    fn of(name: &str) -> Self {
        match name.split('.').next().unwrap_or(name) {
            "proc" | "sysfs" | "cgroup" | "cgroup2" | "devpts" | "nsfs" | "mqueue" => Self::Virtual,
            "fuse" | "fuseblk" | "virtiofs" | "nfs" | "nfs4" | "cifs" | "smb3" | "ceph" | "9p"
            | "afs" | "coda" | "lustre" | "gfs2" | "ocfs2" | "pvfs2" | "gpfs" | "beegfs" => {
                Self::Remote
            }
            _ => Self::Local,
        }
    }
}

/// A line of `mountinfo`.
#[derive(Debug, PartialEq)]
pub struct Mount {
    pub id: u64,
    /// From the process's root.
    pub path: PathBuf,
    pub allows_exec: bool,
    pub is_read_only: bool,
    pub kind: Kind,
    pub is_tmpfs: bool,
    /// The lower layers of an overlay, the top one first, as whoever mounted it has named them.
    pub lower_layers: Vec<PathBuf>,
}

/// The kernel writes a space as `\040`.
fn unescape(mut field: &[u8]) -> PathBuf {
    let mut bytes = Vec::new();
    while let [first, rest @ ..] = field {
        let escape = if *first == b'\\' { rest.split_at_checked(3) } else { None };
        let escaped = escape.and_then(|(digits, after)| {
            Some((u8::from_str_radix(str::from_utf8(digits).ok()?, 8).ok()?, after))
        });
        let (byte, after) = escaped.unwrap_or((*first, rest));
        bytes.push(byte);
        field = after;
    }
    OsString::from_vec(bytes).into()
}

/// To fit many layers into the options, containerd names them from its directory of snapshots.
fn lower_layers(options: &[u8]) -> Vec<PathBuf> {
    let values = |key: &'static [u8]| {
        options.split(|byte| *byte == b',').filter_map(move |option| option.strip_prefix(key))
    };
    let upper = values(b"upperdir=").next().map(unescape).unwrap_or_default();
    let snapshots = upper.ancestors().nth(2).unwrap_or(Path::new(""));
    let listed = values(b"lowerdir=").flat_map(|list| list.split(|byte| *byte == b':'));
    let layers = listed.chain(values(b"lowerdir+=")).filter(|layer| !layer.is_empty());
    layers.map(|layer| snapshots.join(unescape(layer))).filter(|it| it.is_absolute()).collect()
}

impl Mount {
    fn parse(line: &[u8]) -> Option<Self> {
        let fields: Vec<_> = line.split(|byte| *byte == b' ').collect();
        let text = |at: usize| str::from_utf8(fields.get(at)?).ok();
        let kind_at = 1 + fields.iter().position(|field| *field == b"-")?;
        let is_overlay = text(kind_at)? == "overlay";
        Some(Self {
            id: text(0)?.parse().ok()?,
            path: unescape(fields.get(4)?),
            allows_exec: !text(5)?.split(',').any(|option| option == "noexec"),
            is_read_only: text(5)?.split(',').any(|option| option == "ro"),
            is_tmpfs: text(kind_at)? == "tmpfs",
            kind: Kind::of(text(kind_at)?),
            lower_layers: if is_overlay { lower_layers(fields.last()?) } else { Vec::new() },
        })
    }

    pub fn all_of(process: Proc) -> Vec<Self> {
        let listing = std::fs::read(process.path("mountinfo")).unwrap_or_default();
        listing.split(|byte| *byte == b'\n').filter_map(Self::parse).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_gives_its_path_its_kind_and_its_layers() {
        let volume =
            Mount::parse(br"7 1 8:2 /v /my\040files rw,noexec shared:3 - fuse.bindfs /v rw")
                .unwrap();
        let expected = Mount {
            id: 7,
            path: "/my files".into(),
            allows_exec: false,
            is_read_only: false,
            is_tmpfs: false,
            kind: Kind::Remote,
            lower_layers: Vec::new(),
        };
        assert_eq!(volume, expected);
        for (options, layers) in [
            ("lowerdir=/l/a:/l/b,upperdir=/u/diff", &["/l/a", "/l/b"][..]),
            ("lowerdir+=/l/a,lowerdir+=/l/b,upperdir=/u/diff", &["/l/a", "/l/b"]),
            (
                "lowerdir=2/fs:1/fs,upperdir=/snapshots/3/fs",
                &["/snapshots/2/fs", "/snapshots/1/fs"],
            ),
            ("lowerdir=l/a,upperdir=u/diff", &[]),
        ] {
            let root =
                Mount::parse(format!("1 0 0:5 / / rw - overlay overlay rw,{options}").as_bytes())
                    .unwrap();
            assert_eq!(
                root.lower_layers,
                Vec::from_iter(layers.iter().map(PathBuf::from)),
                "{options}"
            );
        }
    }
}
