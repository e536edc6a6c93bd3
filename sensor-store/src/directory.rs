//! The files of the state directory, by which the command line finds the running sensor.

use std::{
    fs::{self, DirBuilder, File, Permissions},
    io::{self, ErrorKind, Write as _},
    net::SocketAddr,
    os::{
        fd::AsFd as _,
        unix::{
            fs::{DirBuilderExt as _, OpenOptionsExt as _, PermissionsExt as _},
            net::{UnixListener, UnixStream},
        },
    },
    path::{Path, PathBuf},
};

use anyhow::{Context as _, Result, ensure};
use sensor_kernel::file;
use sensor_text::text;

const LAST_POLICY: &str = "last-policy.json";
const PROGRAMS: &str = "programs.json";
const UNLEARNED: &str = "unlearned.json";
const PROTECTED: &str = "protected.json";
const SOCKET: &str = "api.sock";

pub fn new_token() -> Result<String> {
    let mut random = [0; 32];
    rustix::rand::getrandom(&mut random, rustix::rand::GetRandomFlags::empty())?;
    Ok(hex::encode(random))
}

pub fn read_token(path: &Path) -> Result<String> {
    let read = || {
        let token = text::decode(&fs::read(path)?)?.trim().to_owned();
        ensure!(!token.is_empty(), "it is empty");
        ensure!(token.chars().all(|c| c.is_ascii_graphic()), "a token is one word of ASCII");
        Ok(token)
    };
    read().with_context(|| format!("cannot read the token in {}", path.display()))
}

#[derive(Clone)]
pub struct StateDir(pub PathBuf);

impl StateDir {
    pub fn create(&self) -> Result<()> {
        let made = DirBuilder::new().recursive(true).mode(0o700).create(&self.0);
        made.with_context(|| {
            format!(
                "cannot make the state directory {}; choose another with --state-dir",
                self.0.display()
            )
        })
    }

    pub fn database(&self) -> PathBuf {
        self.0.join("state.db")
    }

    pub fn baselines(&self) -> PathBuf {
        self.0.join("baselines.db")
    }

    pub fn fleet_copy(&self) -> PathBuf {
        self.0.join("fleet.db")
    }

    pub fn cluster_copy(&self) -> PathBuf {
        self.0.join("kubernetes.db")
    }

    pub fn hooked(&self) -> PathBuf {
        self.0.join("hooked")
    }

    pub fn incidents(&self) -> PathBuf {
        self.0.join("incidents.db")
    }

    pub fn last_policy(&self) -> PathBuf {
        self.0.join(LAST_POLICY)
    }

    pub fn set_last_policy(&self, json: &str) -> Result<()> {
        self.write(LAST_POLICY, json)
    }

    pub fn programs(&self) -> PathBuf {
        self.0.join(PROGRAMS)
    }

    pub fn set_programs(&self, json: &str) -> Result<()> {
        self.write(PROGRAMS, json)
    }

    pub fn unlearned(&self) -> PathBuf {
        self.0.join(UNLEARNED)
    }

    pub fn set_unlearned(&self, json: &str) -> Result<()> {
        self.write(UNLEARNED, json)
    }

    pub fn protected(&self) -> PathBuf {
        self.0.join(PROTECTED)
    }

    pub fn set_protected(&self, json: &str) -> Result<()> {
        self.write(PROTECTED, json)
    }

    pub fn token(&self) -> Result<String> {
        read_token(&self.0.join("token"))
    }

    /// The token and the read-only token, each made if there is none.
    pub fn ensure_tokens(&self) -> Result<[String; 2]> {
        Ok([self.ensure_random("token")?, self.ensure_random("token-read-only")?])
    }

    /// The key of the digests of secret files, made if there is none. It never leaves the node.
    pub fn ensure_digest_key(&self) -> Result<String> {
        self.ensure_random("digest-key")
    }

    fn ensure_random(&self, name: &str) -> Result<String> {
        let path = self.0.join(name);
        if fs::symlink_metadata(&path).is_err_and(|error| error.kind() == ErrorKind::NotFound) {
            self.write(name, &new_token()?)?;
        }
        read_token(&path).context("delete it, and the sensor makes a new one")
    }

    /// Gives `act` a path to this directory that is short enough for a socket's address.
    fn by_short_path<T>(&self, act: impl FnOnce(&Path) -> io::Result<T>) -> io::Result<T> {
        act(file::by_descriptor(File::open(&self.0)?.as_fd()).as_ref())
    }

    /// Takes the socket's name over from any earlier sensor, with no moment at which it is missing.
    pub fn listen(&self) -> Result<UnixListener> {
        let listener = self.by_short_path(|directory| {
            let draft = directory.join(format!("{SOCKET}.new"));
            let _ = fs::remove_file(&draft);
            let listener = UnixListener::bind(&draft)?;
            fs::set_permissions(&draft, Permissions::from_mode(0o600))?;
            fs::rename(draft, directory.join(SOCKET))?;
            listener.set_nonblocking(true).map(|()| listener)
        });
        listener
            .with_context(|| format!("cannot make the socket {}", self.0.join(SOCKET).display()))
    }

    pub fn connect(&self) -> io::Result<UnixStream> {
        let stream = self.by_short_path(|directory| UnixStream::connect(directory.join(SOCKET)))?;
        stream.set_nonblocking(true).map(|()| stream)
    }

    pub fn set_address(&self, address: SocketAddr) -> Result<()> {
        self.write("address", &address.to_string())
    }

    /// Whole or not at all, and for its owner alone.
    fn write(&self, name: &str, line: &str) -> Result<()> {
        let path = self.0.join(name);
        let draft = self.0.join(format!("{name}.new"));
        let write = || {
            let _ = fs::remove_file(&draft);
            let mut file = File::options().write(true).create_new(true).mode(0o600).open(&draft)?;
            writeln!(file, "{line}")?;
            file.sync_all()?;
            fs::rename(&draft, &path)
        };
        write().with_context(|| format!("cannot write {}", path.display()))
    }
}
