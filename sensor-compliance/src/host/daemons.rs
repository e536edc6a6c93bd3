//! Finds a daemon by its name, and reads its flags. No other process's arguments are read.

use std::{
    fs,
    path::{Path, PathBuf},
};

/// The boolean flags that checks read. They take a value only after an `=`.
const SWITCHES: &[&str] = &[
    "anonymous-auth",
    "auto-tls",
    "client-cert-auth",
    "debug",
    "D",
    "enable-bootstrap-token-auth",
    "icc",
    "iptables",
    "make-iptables-util-chains",
    "no-new-privileges",
    "peer-auto-tls",
    "peer-client-cert-auth",
    "profiling",
    "rotate-certificates",
    "rotate-server-certificates",
    "seccomp-default",
    "service-account-extend-token-expiration",
    "service-account-lookup",
    "start-control-plane",
    "tls",
    "tlsverify",
    "use-service-account-credentials",
    "userland-proxy",
];

#[derive(Clone)]
pub struct Daemon {
    /// Its directory in /proc.
    pub directory: PathBuf,
    /// The first word of its command line.
    pub program: String,
    /// The words that follow the program.
    pub arguments: Vec<String>,
    flags: Vec<(String, String)>,
}

/// Go's spellings of a boolean, as `true` or `false`.
pub fn go_bool(value: &str) -> &str {
    match value {
        "1" | "t" | "T" | "TRUE" | "True" => "true",
        "0" | "f" | "F" | "FALSE" | "False" => "false",
        other => other,
    }
}

fn parse_flags(arguments: &[String]) -> Vec<(String, String)> {
    let mut words = arguments.iter().take_while(|word| *word != "--").peekable();
    let mut flags = Vec::new();
    while let Some(word) = words.next() {
        // dockerd's short flag may have its value attached.
        if let Some(address) = word.strip_prefix("-H").filter(|rest| !rest.is_empty()) {
            flags.push(("H".to_owned(), address.trim_start_matches('=').to_owned()));
            continue;
        }
        let Some(flag) = word.strip_prefix("--").or_else(|| word.strip_prefix('-')) else {
            continue;
        };
        let (name, value) =
            flag.split_once('=').map_or((flag, None), |(name, value)| (name, Some(value)));
        let name = name.replace('_', "-");
        let value = match SWITCHES.contains(&&*name) {
            true => go_bool(value.unwrap_or("true")),
            false => {
                // The values of k3s's `--kubelet-arg` and its like are flags themselves.
                let is_value = |next: &&String| name.ends_with("-arg") || !next.starts_with('-');
                value.or_else(|| words.next_if(is_value).map(String::as_str)).unwrap_or("true")
            }
        };
        flags.push((name, value.to_owned()));
    }
    flags
}

fn words_of(file: PathBuf) -> Vec<String> {
    let bytes = fs::read(file).unwrap_or_default();
    String::from_utf8_lossy(&bytes).split_terminator('\0').map(str::to_owned).collect()
}

impl Daemon {
    /// The process of this directory, if it is called `name`.
    pub fn at(directory: PathBuf, name: &str) -> Option<Self> {
        let comm = fs::read_to_string(directory.join("comm")).ok()?;
        if comm.trim_end() != name.get(..15).unwrap_or(name) {
            return None;
        }
        let words = words_of(directory.join("cmdline"));
        let (program, arguments) = words.split_first()?;
        Some(Self {
            directory,
            program: program.clone(),
            arguments: arguments.to_vec(),
            flags: parse_flags(arguments),
        })
    }

    /// The same process, as a program that was given these arguments.
    pub fn with_flags(&self, flags: impl IntoIterator<Item: Into<String>>) -> Self {
        let arguments = Vec::from_iter(flags.into_iter().map(Into::into));
        Self {
            directory: self.directory.clone(),
            program: self.program.clone(),
            flags: parse_flags(&arguments),
            arguments,
        }
    }

    /// Each name with its value.
    pub fn flags(&self) -> &[(String, String)] {
        &self.flags
    }

    /// Every value that a flag was given.
    pub fn flag<'a>(&'a self, name: &'a str) -> impl DoubleEndedIterator<Item = &'a str> {
        self.flags.iter().filter(move |(known, _)| known == name).map(|(_, value)| value.as_str())
    }

    pub fn last(&self, name: &str) -> Option<String> {
        self.flag(name).next_back().map(str::to_owned)
    }

    /// Opens a path as the daemon would.
    pub fn open(&self, path: &str) -> std::io::Result<std::os::fd::OwnedFd> {
        let start = fs::read_link(self.directory.join("cwd")).unwrap_or_default();
        sensor_kernel::root::Root::new(&self.directory.join("root"))?.resolve(&start.join(path))
    }

    pub fn environment(&self) -> Vec<String> {
        words_of(self.directory.join("environ"))
    }

    pub fn variable(&self, name: &str) -> Option<String> {
        let value = |pair: String| Some(pair.strip_prefix(name)?.strip_prefix('=')?.to_owned());
        self.environment().into_iter().find_map(value)
    }

    /// The systemd service that it runs in.
    pub fn unit(&self) -> Option<String> {
        let cgroups = fs::read_to_string(self.directory.join("cgroup")).ok()?;
        let mut names = cgroups.lines().filter_map(|line| line.rsplit('/').next());
        names.find(|name| name.ends_with(".service")).map(str::to_owned)
    }
}

/// The host's /proc: the one under its root, if that is mounted, or else ours.
pub fn proc_of(host_root: &Path) -> PathBuf {
    let own = host_root.join("proc");
    if fs::read_dir(&own).is_ok_and(|mut entries| entries.next().is_some()) {
        own
    } else {
        "/proc".into()
    }
}

pub fn find(host_root: &Path, name: &str) -> Option<Daemon> {
    Processes::list(host_root).find(name, |_, _| true)
}

/// The host's processes, each with its id, its directory and its name.
pub struct Processes(Vec<(u32, PathBuf, String)>);

impl Processes {
    pub fn list(host_root: &Path) -> Self {
        let process = |entry: fs::DirEntry| {
            let pid = entry.file_name().to_str()?.parse().ok()?;
            Some((pid, entry.path(), fs::read_to_string(entry.path().join("comm")).ok()?))
        };
        Self(
            fs::read_dir(proc_of(host_root))
                .into_iter()
                .flatten()
                .flatten()
                .filter_map(process)
                .collect(),
        )
    }

    /// The oldest admitted process of this name, with those outside containers first: anything in a
    /// container may call itself anything.
    pub fn find(&self, name: &str, admit: impl Fn(u32, &Daemon) -> bool) -> Option<Daemon> {
        let named = self.0.iter().filter(|(.., comm)| name.starts_with(comm.trim_end()));
        let admitted = named.filter_map(|(pid, directory, _)| {
            Daemon::at(directory.clone(), name).filter(|daemon| admit(*pid, daemon))
        });
        admitted.min_by_key(|daemon| {
            let text = |name| fs::read_to_string(daemon.directory.join(name)).unwrap_or_default();
            let depth = text("status")
                .lines()
                .find(|line| line.starts_with("NSpid:"))
                .map(|line| line.split_whitespace().count());
            let born =
                sensor_kernel::procfs::Stat::parse(text("stat").as_bytes()).map(|stat| stat.born);
            (depth, born)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn flags_are_read_as_go_reads_them() {
        let line =
            "--a=1 --b 2 -c=3 --d_e=x=y --profiling false --icc=0 --other --a= -Htcp://x -- --z=1";
        let flags = parse_flags(&line.split(' ').map(str::to_owned).collect::<Vec<_>>());
        let flags: Vec<_> = flags.iter().map(|(name, value)| format!("{name}:{value}")).collect();
        assert_eq!(
            flags,
            [
                "a:1",
                "b:2",
                "c:3",
                "d-e:x=y",
                "profiling:true",
                "icc:false",
                "other:true",
                "a:",
                "H:tcp://x"
            ]
        );
    }
}
