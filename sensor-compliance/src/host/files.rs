//! Probes of the host's files, which are all opened inside its root.

use std::{
    cell::{OnceCell, RefCell},
    collections::{HashMap, HashSet},
    fs::{self, File},
    io::{self, ErrorKind},
    net::{Ipv4Addr, Ipv6Addr},
    os::{
        fd::{AsFd as _, OwnedFd},
        unix::fs::MetadataExt as _,
    },
    path::{Path, PathBuf},
};

use rustix::fs::FileType;
use sensor_kernel::{
    audit, file,
    root::{self, Root},
};
use serde_json::Value;

use super::{Daemon, daemons};
use crate::check::{NoReading, Probed, Reading};

const MAX_TREE: usize = 10_000;
/// The state of a listening socket in /proc/net/tcp.
const TCP_LISTEN: &str = "0A";

fn is_missing(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory)
}

/// The paths that an audit rule watches.
fn watched_by(rules: &str) -> impl Iterator<Item = PathBuf> {
    rules
        .lines()
        .filter(|line| !line.trim_start().starts_with('#') && !line.contains("never"))
        .flat_map(|line| {
            let words: Vec<_> = line.split_whitespace().collect();
            let path = |pair: &[&str]| match *pair {
                ["-w", path] => Some(path.into()),
                ["-F", field] => field
                    .strip_prefix("path=")
                    .or_else(|| field.strip_prefix("dir="))
                    .map(PathBuf::from),
                _ => None,
            };
            words.windows(2).filter_map(path).collect::<Vec<_>>()
        })
}

/// Where else to look for a path that is missing under the host's root.
pub enum Fallback {
    /// Our own file system, for a path from our own flags.
    OwnRoot,
    /// The file system of the daemon that named the path.
    Daemon(Daemon),
}

impl Fallback {
    fn open(&self, path: &str) -> io::Result<OwnedFd> {
        match self {
            Self::OwnRoot => Root::new("/".as_ref())?.resolve(&std::path::absolute(path)?),
            Self::Daemon(daemon) => daemon.open(path),
        }
    }
}

pub struct HostFiles {
    root_path: PathBuf,
    root: Root,
    fallbacks: RefCell<HashMap<String, Fallback>>,
    /// The paths that audit rules watch.
    audited: OnceCell<Vec<PathBuf>>,
}

impl HostFiles {
    pub fn new(root_path: &Path) -> io::Result<Self> {
        Ok(Self {
            root_path: root_path.to_owned(),
            root: Root::new(root_path)?,
            fallbacks: RefCell::default(),
            audited: OnceCell::new(),
        })
    }

    pub fn root_path(&self) -> &Path {
        &self.root_path
    }

    /// A file that a daemon itself names may be outside the root that we were given. The first
    /// fallback that is added for a path is the one that is used, for what lies under it too.
    pub fn add_fallback(&self, path: &str, fallback: Fallback) {
        self.fallbacks.borrow_mut().entry(path.to_owned()).or_insert(fallback);
    }

    fn open(&self, path: &str) -> io::Result<OwnedFd> {
        self.root.resolve(path.as_ref()).or_else(|error| {
            let fallbacks = self.fallbacks.borrow();
            match Path::new(path).ancestors().find_map(|it| fallbacks.get(it.to_str()?)) {
                Some(fallback) if is_missing(&error) => fallback.open(path).or(Err(error)),
                _ => Err(error),
            }
        })
    }

    /// What cannot be opened for another reason may well exist.
    pub fn has(&self, path: &str) -> bool {
        !self.open(path).is_err_and(|error| is_missing(&error))
    }

    pub fn has_any(&self, paths: &Reading) -> bool {
        paths.values.iter().any(|(_, path)| self.has(path))
    }

    /// The paths, unless they are set and none of them exists.
    pub fn required(&self, paths: Reading) -> Probed {
        match paths.first() {
            Some(path) if !self.has_any(&paths) => {
                Err(NoReading::Error(format!("{} is {path}, which cannot be found", paths.what)))
            }
            _ => Ok(paths),
        }
    }

    /// A program in each of the directories that has it, once for each file.
    pub fn program(&self, name: &str, directories: &[String]) -> Reading {
        let mut seen = HashSet::new();
        let is_new = |path: &String| {
            let file = self.open(path).and_then(|fd| file::attributes(fd.as_fd()));
            file.is_ok_and(|file| seen.insert(file.inode))
        };
        let paths = directories.iter().map(|directory| format!("{directory}/{name}"));
        let mut found: Vec<_> = paths.filter(is_new).collect();
        if found.is_empty() {
            found.push(format!("/usr/bin/{name}"));
        }
        Reading::of(format!("the usual place of {name}"), found)
    }

    /// `None` if there is no such file.
    pub fn bytes(&self, path: &str) -> Result<Option<Vec<u8>>, NoReading> {
        match self.open(path) {
            Err(error) if is_missing(&error) => Ok(None),
            opened => {
                opened.and_then(read_all).map(Some).map_err(|error| NoReading::error(path, error))
            }
        }
    }

    /// Empty if there is no such file.
    pub fn text(&self, path: &str) -> Result<String, NoReading> {
        Ok(String::from_utf8_lossy(&self.bytes(path)?.unwrap_or_default()).into_owned())
    }

    /// A daemon's configuration, in YAML or JSON. It has to exist.
    pub fn document(&self, path: &str) -> Result<Value, NoReading> {
        parse_document(
            path,
            &self.bytes(path)?.ok_or_else(|| NoReading::error(path, "no such file"))?,
        )
    }

    /// As [`document`](Self::document), but from the daemon's own root if the host has no such file.
    pub fn document_of(&self, daemon: &Daemon, path: &str) -> Result<Value, NoReading> {
        let own =
            || daemon.open(path).and_then(read_all).map_err(|error| NoReading::error(path, error));
        parse_document(path, &self.bytes(path)?.map_or_else(own, Ok)?)
    }

    /// A value for each of the paths that exists. With none, the check does not apply.
    fn of_each(
        &self,
        paths: &Reading,
        value: impl Fn(&str, OwnedFd) -> io::Result<(String, String)>,
    ) -> Probed {
        let mut values = Vec::new();
        for (_, path) in &paths.values {
            match self.open(path).and_then(|fd| value(path, fd)) {
                Ok(found) => values.push(found),
                Err(error) if is_missing(&error) => {}
                Err(error) => return Err(NoReading::error(path, error)),
            }
        }
        match paths.first() {
            _ if !values.is_empty() => Ok(Reading { what: paths.what.clone(), values }),
            Some(path) => Err(NoReading::NotApplicable(format!("{path} does not exist"))),
            None => Err(NoReading::NotApplicable(format!("{} is not set", paths.what))),
        }
    }

    pub fn mode(&self, paths: &Reading) -> Probed {
        self.of_each(paths, |path, fd| {
            Ok((
                format!("the mode of {path}"),
                format!("{:03o}", File::from(fd).metadata()?.mode() & 0o7777),
            ))
        })
    }

    pub fn owner(&self, paths: &Reading) -> Probed {
        let users = self.text("/etc/passwd")?;
        let groups = self.text("/etc/group")?;
        let name = |table: &str, id: u32| {
            let named = table
                .lines()
                .find(|line| line.split(':').nth(2) == Some(&id.to_string()))
                .and_then(|line| line.split(':').next());
            if id == 0 {
                "root".to_owned()
            } else {
                named.map_or_else(|| id.to_string(), str::to_owned)
            }
        };
        self.of_each(paths, |path, fd| {
            let file = File::from(fd).metadata()?;
            Ok((
                format!("the owner of {path}"),
                format!("{}:{}", name(&users, file.uid()), name(&groups, file.gid())),
            ))
        })
    }

    /// The rules in /etc/audit, and on the node itself those that the kernel has loaded.
    pub fn audited(&self, paths: &Reading) -> Probed {
        let watched = self.audited.get_or_init(|| {
            let files = self
                .tree(&Reading::of("", ["/etc/audit"]), Some(".rules"))
                .unwrap_or_default()
                .values;
            let rules: String = files
                .iter()
                .filter_map(|(_, path)| self.text(path).ok())
                .map(|text| text + "\n")
                .collect();
            let loaded = (self.root_path == Path::new("/"))
                .then(|| audit::watched_paths().unwrap_or_default());
            watched_by(&rules).chain(loaded.into_iter().flatten()).collect()
        });
        let inode = |fd: &OwnedFd| file::attributes(fd.as_fd()).map(|file| file.inode).ok();
        // By inode, as /lib may be /usr/lib. A rule for a directory covers all under it.
        let inodes: Vec<_> =
            watched.iter().filter_map(|path| inode(&self.open(path.to_str()?).ok()?)).collect();
        self.of_each(paths, |path, _| {
            let is_watched = |above: &Path| {
                self.open(&above.to_string_lossy())
                    .ok()
                    .and_then(|fd| inode(&fd))
                    .is_some_and(|found| inodes.contains(&found))
            };
            Ok((
                format!("auditing of {path}"),
                Path::new(path).ancestors().any(is_watched).to_string(),
            ))
        })
    }

    pub fn mountpoint(&self, paths: &Reading) -> Probed {
        self.of_each(paths, |path, fd| {
            let above = rustix::fs::openat(
                &fd,
                c"..",
                rustix::fs::OFlags::PATH | rustix::fs::OFlags::CLOEXEC,
                rustix::fs::Mode::empty(),
            )?;
            let own = file::attributes(fd.as_fd())?.inode.device
                != file::attributes(above.as_fd())?.inode.device;
            Ok((format!("a file system of its own at {path}"), own.to_string()))
        })
    }

    /// The paths and all under them, in order; or only the files with a suffix.
    pub fn tree(&self, tops: &Reading, suffix: Option<&str>) -> Probed {
        let mut pending: Vec<_> =
            tops.values.iter().rev().map(|(_, top)| (top.clone(), true)).collect();
        let mut found = Vec::new();
        while let Some((path, directory)) = pending.pop() {
            match self.open(&path).and_then(|fd| {
                if directory { root::entries(fd.as_fd()).map(Some) } else { Ok(None) }
            }) {
                Ok(entries) => {
                    let mut entries: Vec<_> = entries.into_iter().flatten().collect();
                    entries.sort_by(|a, b| b.name.cmp(&a.name));
                    pending.extend(entries.iter().map(|entry| {
                        (
                            format!("{path}/{}", entry.name.display()),
                            entry.kind == FileType::Directory,
                        )
                    }));
                    found.extend(
                        suffix
                            .is_none_or(|suffix| !directory && path.ends_with(suffix))
                            .then_some(path),
                    );
                }
                Err(error) if is_missing(&error) => {}
                Err(error) => return Err(NoReading::error(path, error)),
            }
            if found.len() + pending.len() > MAX_TREE {
                return Err(NoReading::error(
                    tops.first().unwrap_or_default(),
                    format!("it has more than {MAX_TREE} files"),
                ));
            }
        }
        if found.is_empty() {
            return Err(NoReading::NotApplicable(format!(
                "there are no such files in {}",
                tops.first().unwrap_or_default()
            )));
        }
        Ok(Reading::of("the file", found))
    }

    /// The accounts of a group, except root.
    pub fn members(&self, group: &str) -> Probed {
        let users = self.text("/etc/passwd")?;
        let groups = self.text("/etc/group")?;
        let fields = |line| str::split(line, ':').collect::<Vec<_>>();
        let own = groups.lines().find_map(|line| match fields(line)[..] {
            [name, _, gid, listed, ..] if name == group => Some((gid, listed)),
            _ => None,
        });
        let (gid, listed) =
            own.ok_or_else(|| NoReading::NotApplicable(format!("there is no group {group}")))?;
        let primary = users.lines().filter_map(|line| match fields(line)[..] {
            [name, _, _, primary, ..] if primary == gid => Some(name),
            _ => None,
        });
        let members = listed
            .split(',')
            .chain(primary)
            .map(str::trim)
            .filter(|name| !["", "root"].contains(name));
        Ok(Reading::of(format!("a member of {group}"), members))
    }

    /// A variable as every login gets it.
    pub fn environment(&self, name: &str) -> Reading {
        let scripts =
            self.tree(&Reading::of("", ["/etc/profile.d"]), Some(".sh")).unwrap_or_default().values;
        let files = ["/etc/environment", "/etc/profile"]
            .into_iter()
            .chain(scripts.iter().map(|(_, path)| path.as_str()));
        let text: String =
            files.filter_map(|path| self.text(path).ok()).map(|text| text + "\n").collect();
        let assigned = text.lines().filter_map(|line| {
            line.trim().trim_start_matches("export ").strip_prefix(name)?.strip_prefix('=')
        });
        Reading::of(name, assigned.map(|value| value.trim_matches(['"', '\''])).next_back())
    }

    /// The addresses at which a TCP port is open, in the network of the host's first process.
    pub fn listening(&self, port: u16) -> Probed {
        let net = daemons::proc_of(&self.root_path).join("1/net");
        let table = fs::read_to_string(net.join("tcp"))
            .map_err(|error| NoReading::error(net.display(), error))?
            + &fs::read_to_string(net.join("tcp6")).unwrap_or_default();
        let address = |line: &str| {
            let fields: Vec<_> = line.split_whitespace().collect();
            let (address, own_port) = fields.get(1)?.split_once(':')?;
            if fields.get(3) != Some(&TCP_LISTEN) || u16::from_str_radix(own_port, 16) != Ok(port) {
                return None;
            }
            let mut bytes = hex::decode(address).ok()?;
            bytes.chunks_mut(4).for_each(<[u8]>::reverse);
            let four = <[u8; 4]>::try_from(&bytes[..]).map(|four| Ipv4Addr::from(four).to_string());
            four.or_else(|_| {
                <[u8; 16]>::try_from(&bytes[..]).map(|six| Ipv6Addr::from(six).to_string())
            })
            .ok()
        };
        let found =
            Reading::of(format!("an address of port {port}"), table.lines().filter_map(address));
        if found.values.is_empty() {
            Err(NoReading::Error(format!("nothing is seen to listen on port {port}")))
        } else {
            Ok(found)
        }
    }
}

fn read_all(fd: OwnedFd) -> io::Result<Vec<u8>> {
    sensor_text::yaml::read_bounded(file::read_regular(fd.as_fd())?)
}

fn parse_document(path: &str, bytes: &[u8]) -> Result<Value, NoReading> {
    match sensor_text::yaml::document(bytes).map_err(|cause| NoReading::error(path, cause))? {
        document @ (Value::Object(_) | Value::Null) => Ok(document),
        _ => Err(NoReading::error(path, "it is not a mapping")),
    }
}
