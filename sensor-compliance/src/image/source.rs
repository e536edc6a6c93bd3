//! Where an image's parts come from: a directory, a tar file or a registry.

use std::{
    io::{self, ErrorKind, Read},
    os::fd::AsFd as _,
    time::Duration,
};

use anyhow::{Context as _, Result, bail, ensure};
use sensor_kernel::{file, root::Root};
use serde_json::Value;
use sha2::{Digest as _, Sha256};

use super::{archive::Archive, layers::absolute, registry::Registry};
use crate::json::parse;

pub enum Source<'a> {
    Directory(Root),
    Archive(Archive),
    Repository(&'a Registry, &'a str),
}

/// A stream that fails at its end if its bytes do not have the digest.
struct Verified(Box<dyn Read>, Sha256, String);

impl Read for Verified {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = self.0.read(buffer)?;
        self.1.update(buffer.get(..len).ok_or(io::ErrorKind::InvalidData)?);
        if len == 0 && !buffer.is_empty() && hex::encode(self.1.clone().finalize()) != self.2 {
            return Err(io::Error::other(format!(
                "its bytes do not have the digest sha256:{}",
                self.2
            )));
        }
        Ok(len)
    }
}

impl Source<'_> {
    /// `None` if there is no such file.
    pub fn file(&self, name: &str) -> Result<Option<Box<dyn Read>>> {
        let path = absolute(name.as_ref());
        match self {
            Self::Directory(root) => match root.resolve(&path) {
                Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
                found => {
                    let opened = found.and_then(|it| file::read_regular(it.as_fd()));
                    Ok(Some(Box::new(opened.with_context(|| format!("cannot read {name}"))?)))
                }
            },
            Self::Archive(archive) => archive.member(&path),
            Self::Repository(..) => bail!("`{}` is not a digest", name.escape_debug()),
        }
    }

    /// How long it has waited for a registry in all.
    pub fn waited(&self) -> Duration {
        match self {
            Self::Repository(registry, _) => registry.waited(),
            _ => Duration::ZERO,
        }
    }

    /// False if a blob is certainly not there.
    pub fn may_have(&self, digest: &str) -> bool {
        let names = [digest.replacen("sha256:", "blobs/sha256/", 1), digest.to_owned()];
        names.iter().map(|name| absolute(name.as_ref())).any(|path| match self {
            Self::Directory(root) => {
                !root.resolve(&path).is_err_and(|it| it.kind() == ErrorKind::NotFound)
            }
            Self::Archive(archive) => archive.has(&path),
            Self::Repository(..) => true,
        })
    }

    /// `name` is a digest, or a path such as `docker save` writes.
    pub fn blob(&self, name: &str) -> Result<Box<dyn Read>> {
        self.part("blobs", name)
    }

    pub fn manifest(&self, digest: &str) -> Result<Value> {
        parse(self.part("manifests", digest)?)
            .with_context(|| format!("cannot read the manifest {digest}"))
    }

    fn part(&self, kind: &str, name: &str) -> Result<Box<dyn Read>> {
        let missing = || format!("the blob {} is missing", name.escape_debug());
        let Some(digest) = name.strip_prefix("sha256:") else {
            return self.file(name)?.with_context(missing);
        };
        ensure!(
            digest.len() == 64 && hex::decode(digest).is_ok(),
            "`{}` is not a digest",
            name.escape_debug()
        );
        let stream = match self {
            Self::Repository(registry, repository) => registry.part(repository, kind, name)?,
            // kaniko and go-containerregistry name a member after the whole digest.
            _ => match self.file(&format!("blobs/sha256/{digest}"))? {
                Some(stream) => stream,
                None => self.file(name)?.with_context(missing)?,
            },
        };
        Ok(Box::new(Verified(stream, Sha256::new(), digest.to_owned())))
    }
}
