//! Where an image's parts come from: a directory, a tar file or a registry.

use std::{
    cell::Cell,
    collections::HashMap,
    fs::File,
    io::{self, Read, Seek as _, SeekFrom},
    os::fd::AsFd as _,
    path::{Path, PathBuf},
};

use anyhow::{Context as _, Result, bail, ensure};
use serde_json::Value;
use sha2::{Digest as _, Sha256};

use super::{
    layers::{LimitedReader, MAX_HEADERS, absolute, decompress},
    registry::Registry,
};
use crate::{
    compliance::json::parse,
    kernel::{file, root::Root},
};

const MAX_MEMBERS: usize = 100_000;

/// A member of a tar file: where its bytes are, or which other member it links to.
pub enum Member {
    Bytes { at: u64, size: u64 },
    Link(PathBuf),
}

pub enum Source {
    Directory(Root),
    Archive { path: PathBuf, compressed: bool, members: HashMap<PathBuf, Member> },
    Registry(Registry),
}

/// The names of an image's parts: digests, or the paths that `docker save` writes.
pub struct Manifest {
    pub config: String,
    pub layers: Vec<String>,
}

/// A stream that fails at its end if its bytes do not have the digest.
struct Verified(Box<dyn Read>, Sha256, String);

impl Read for Verified {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = self.0.read(buffer)?;
        self.1.update(&buffer[..len]);
        if len == 0 && !buffer.is_empty() && hex::encode(self.1.clone().finalize()) != self.2 {
            return Err(io::Error::other(format!(
                "its bytes do not have the digest sha256:{}",
                self.2
            )));
        }
        Ok(len)
    }
}

fn members_of<R: Read>(
    entries: tar::Entries<'_, R>,
    limit: &Cell<u64>,
) -> Result<HashMap<PathBuf, Member>> {
    let member = |entry: io::Result<tar::Entry<'_, R>>| {
        let entry = entry?;
        limit.set(entry.size().saturating_add(MAX_HEADERS));
        let name = absolute(&entry.path()?);
        let member = match entry.link_name()? {
            Some(target) if entry.header().entry_type().is_symlink() => {
                Member::Link(absolute(&name.with_file_name("").join(target)))
            }
            Some(target) => Member::Link(absolute(&target)),
            None => Member::Bytes { at: entry.raw_file_position(), size: entry.size() },
        };
        Ok((name, member))
    };
    entries.take(MAX_MEMBERS).map(member).collect()
}

impl Source {
    pub fn open(reference: &str) -> Result<Self> {
        let path = Path::new(reference);
        if path.is_dir() {
            return Ok(Self::Directory(Root::new(path)?));
        } else if !path.exists() {
            return Registry::new(reference).map(Self::Registry);
        }
        let mut magic = [0; 2];
        let compressed = File::open(path)?.read_exact(&mut magic).is_ok()
            && matches!(magic, [0x1f, 0x8b] | [0x28, 0xb5]);
        let limit = Cell::new(MAX_HEADERS);
        let members = match compressed {
            true => members_of(
                tar::Archive::new(LimitedReader(decompress(File::open(path)?)?, &limit))
                    .entries()?,
                &limit,
            ),
            false => members_of(tar::Archive::new(File::open(path)?).entries_with_seek()?, &limit),
        };
        Ok(Self::Archive {
            path: path.to_owned(),
            compressed,
            members: members.with_context(|| format!("{reference} is not a tar file"))?,
        })
    }

    fn file(&self, name: &str) -> Result<Box<dyn Read>> {
        let mut name = absolute(name.as_ref());
        match self {
            Self::Directory(root) => {
                Ok(Box::new(file::read_regular(root.resolve(&name)?.as_fd())?))
            }
            Self::Archive { path, compressed, members } => {
                if let Some(Member::Link(target)) = members.get(&name) {
                    name = target.clone();
                }
                let Some(&Member::Bytes { at, size }) = members.get(&name) else {
                    bail!("it has no {}", name.display())
                };
                let mut archive = File::open(path)?;
                if !compressed {
                    archive.seek(SeekFrom::Start(at))?;
                    return Ok(Box::new(archive.take(size)));
                }
                let mut stream = decompress(archive)?;
                io::copy(&mut stream.by_ref().take(at), &mut io::sink())?;
                Ok(Box::new(stream.take(size)))
            }
            Self::Registry(_) => bail!("{} is not a digest", name.display()),
        }
    }

    pub fn blob(&self, name: &str) -> Result<Box<dyn Read>> {
        self.part("blobs", name)
    }

    fn part(&self, kind: &str, name: &str) -> Result<Box<dyn Read>> {
        let Some(digest) = name.strip_prefix("sha256:") else { return self.file(name) };
        ensure!(
            digest.len() == 64 && hex::decode(digest).is_ok(),
            "`{}` is not a digest",
            name.escape_debug()
        );
        let stream = match self {
            Self::Registry(registry) => registry.get(kind, name)?,
            _ => self.file(&format!("blobs/sha256/{digest}"))?,
        };
        Ok(Box::new(Verified(stream, Sha256::new(), digest.to_owned())))
    }

    pub fn json(&self, name: &str) -> Result<Value> {
        parse(self.blob(name)?)
    }

    pub fn manifest(&self) -> Result<Manifest> {
        let names = |list: &Value, name: fn(&Value) -> &Value| {
            let list = list.as_array().context("the manifest lists no layers")?;
            list.iter()
                .map(|layer| Some(name(layer).as_str()?.to_owned()))
                .collect::<Option<Vec<_>>>()
                .context("a layer has no name")
        };
        let mut manifest = match self {
            Self::Registry(registry) if registry.version.starts_with("sha256:") => {
                parse(self.part("manifests", &registry.version)?)?
            }
            Self::Registry(registry) => parse(registry.get("manifests", &registry.version)?)?,
            _ if self.file("manifest.json").is_ok() => {
                let saved = self.json("manifest.json")?;
                ensure!(saved.get(1).is_none(), "it holds several images; save one alone");
                let config =
                    saved[0]["Config"].as_str().context("manifest.json names no configuration")?;
                return Ok(Manifest {
                    config: config.to_owned(),
                    layers: names(&saved[0]["Layers"], |layer| layer)?,
                });
            }
            _ => {
                self.json("index.json").context("it is neither a saved image nor an OCI layout")?
            }
        };
        // An index may name another.
        for _ in 0..3 {
            let Some(choices) = manifest["manifests"].as_array() else { break };
            let ours = if cfg!(target_arch = "aarch64") { "arm64" } else { "amd64" };
            let real: Vec<_> =
                choices.iter().filter(|choice| choice["platform"]["os"] != "unknown").collect();
            let is_ours = |choice: &&&Value| {
                choice["platform"]["os"] == "linux" && choice["platform"]["architecture"] == ours
            };
            let chosen = if real.len() == 1 { real.first() } else { real.iter().find(is_ours) };
            let digest = chosen.and_then(|choice| choice["digest"].as_str());
            manifest = parse(self.part(
                "manifests",
                digest.with_context(|| {
                    format!("it holds several images, and none is for linux/{ours}")
                })?,
            )?)?;
        }
        let config =
            manifest["config"]["digest"].as_str().context("the manifest names no configuration")?;
        Ok(Manifest {
            config: config.to_owned(),
            layers: names(&manifest["layers"], |layer| &layer["digest"])?,
        })
    }
}
