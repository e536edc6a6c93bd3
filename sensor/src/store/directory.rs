//! The files of the state directory, by which the command line finds the running sensor.

use std::{
    fs::{self, DirBuilder, File},
    io::{ErrorKind, Write as _},
    net::SocketAddr,
    os::unix::fs::{DirBuilderExt as _, OpenOptionsExt as _},
    path::PathBuf,
};

use anyhow::{Context as _, Result, ensure};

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

    pub fn token(&self) -> Result<String> {
        let path = self.0.join("token");
        let token = fs::read_to_string(&path)
            .with_context(|| format!("cannot read the token in {}", path.display()))?;
        ensure!(
            !token.trim().is_empty(),
            "{} is empty; delete it, and the sensor makes a new token",
            path.display()
        );
        Ok(token.trim().to_owned())
    }

    /// The token, which is made if there is none.
    pub fn ensure_token(&self) -> Result<String> {
        if fs::symlink_metadata(self.0.join("token"))
            .is_err_and(|error| error.kind() == ErrorKind::NotFound)
        {
            let mut random = [0; 32];
            rustix::rand::getrandom(&mut random, rustix::rand::GetRandomFlags::empty())?;
            self.write("token", &hex::encode(random))?;
        }
        self.token()
    }

    /// Where the sensor last listened.
    pub fn address(&self) -> Option<SocketAddr> {
        fs::read_to_string(self.0.join("address")).ok()?.trim().parse().ok()
    }

    pub fn set_address(&self, address: SocketAddr) -> Result<()> {
        self.write("address", &address.to_string())
    }

    /// Whole or not at all, and for its owner alone.
    fn write(&self, name: &str, line: &str) -> Result<()> {
        let (path, draft) = (self.0.join(name), self.0.join(format!("{name}.new")));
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
