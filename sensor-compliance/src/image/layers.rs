//! Reads one layer, as a stream.

use std::{
    ffi::OsStr,
    io::{self, BufRead as _, BufReader, Read},
    os::unix::ffi::OsStrExt as _,
    path::{Component, Path, PathBuf},
};

use anyhow::{Result, bail};

use crate::files::Scan;

const HIDDEN_REMARK: &str = ", which a later layer hides but the image still holds";
/// The most that one layer may unpack to.
const MAX_LAYER: u64 = 64 << 30;
/// The most bytes of headers between two files. The tar reader keeps long names in memory.
pub const MAX_HEADERS: u64 = 1 << 20;

/// Plain, gzip or zstd, by its first bytes.
pub fn decompress(stream: impl Read + 'static) -> Result<Box<dyn Read>> {
    let mut stream = BufReader::with_capacity(64 << 10, stream);
    Ok(match stream.fill_buf()? {
        [0x1f, 0x8b, ..] => Box::new(flate2::bufread::MultiGzDecoder::new(stream)),
        [0x28, 0xb5, 0x2f, 0xfd, ..] => Box::new(zstd::Decoder::with_buffer(stream)?),
        _ => Box::new(stream),
    })
}

/// A name in an archive as an absolute path, which `..` cannot lead out of.
pub fn absolute(name: &Path) -> PathBuf {
    name.components().fold(PathBuf::from("/"), |mut path, part| {
        match part {
            Component::Normal(name) => path.push(name),
            Component::ParentDir => drop(path.pop()),
            _ => {}
        }
        path
    })
}

/// A stream that fails when more bytes are read than the cell allows. The caller resets the cell
/// for each entry.
pub struct LimitedReader<'a>(pub Box<dyn Read>, pub &'a std::cell::Cell<u64>);

impl Read for LimitedReader<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = self.0.read(buffer)?;
        self.1.set(
            self.1
                .get()
                .checked_sub(len as u64)
                .ok_or_else(|| io::Error::other("a header is too large"))?,
        );
        Ok(len)
    }
}

pub fn scan(blob: Box<dyn Read>, number: usize, scan: &mut Scan<'_>) -> Result<()> {
    let limit = std::cell::Cell::new(MAX_HEADERS);
    let mut archive = tar::Archive::new(LimitedReader(decompress(blob)?, &limit));
    let remark = format!(", in layer {number}");
    let mut unpacked = 0u64;
    // Whiteouts apply to the layers below, wherever they stand in this one.
    let below = scan.secrets.len();
    let mut privileged = Vec::new();
    for entry in archive.entries()? {
        let mut entry = entry?;
        unpacked = unpacked.saturating_add(entry.size());
        if unpacked > MAX_LAYER {
            bail!("it holds more than {} GiB", MAX_LAYER >> 30);
        } else if !scan.count_entry() {
            return Ok(());
        }
        limit.set(entry.size() + MAX_HEADERS);
        let path = absolute(&entry.path()?);
        let kind = entry.header().entry_type();
        let whiteout = path.file_name().and_then(|name| name.as_bytes().strip_prefix(b".wh."));
        let target = match whiteout {
            Some(b".wh..opq") => path.parent().unwrap_or(&path).to_owned(),
            Some(name) => path.with_file_name(OsStr::from_bytes(name)),
            None => path.clone(),
        };
        let hides = |known: &Path| {
            if kind.is_dir() && whiteout.is_none() {
                known == target
            } else {
                known.starts_with(&target)
            }
        };
        scan.privileged.retain(|known, _| !hides(known));
        for (_, _, remark) in scan
            .secrets
            .iter_mut()
            .take(below)
            .filter(|(known, _, remark)| hides(known) && !remark.ends_with(HIDDEN_REMARK))
        {
            remark.push_str(HIDDEN_REMARK);
        }
        let mode = entry.header().mode()? | if kind.is_dir() { libc::S_IFDIR } else { 0 };
        if whiteout.is_none() && !kind.is_symlink() && mode & 0o6000 != 0 && privileged.len() < 1000
        {
            privileged.push((path.clone(), mode));
        }
        if kind.is_file() && Scan::wants(&path, entry.size()) {
            scan.search_file(&path, &mut entry, &remark)?;
        }
        io::copy(&mut entry, &mut io::sink())?;
        limit.set(MAX_HEADERS);
    }
    privileged.iter().for_each(|(path, mode)| scan.note_mode(path, *mode));
    // To its end, where its digest is checked.
    io::copy(&mut archive.into_inner(), &mut io::sink())?;
    Ok(())
}
