//! A tar file that contains images, plain or compressed.

use std::{
    cell::Cell,
    collections::HashMap,
    fs::File,
    io::{self, Read, Seek as _},
    os::unix::fs::FileExt as _,
    path::{Path, PathBuf},
    rc::Rc,
};

use anyhow::{Context as _, Result, ensure};

use super::layers::{LimitedReader, MAX_HEADERS, absolute, decompress};

const MAX_MEMBERS: usize = 100_000;

/// Where its bytes are, or which other member it links to.
enum Member {
    Bytes { at: u64, size: u64 },
    Link(PathBuf),
}

pub struct Archive {
    file: Rc<File>,
    compressed: bool,
    members: HashMap<PathBuf, Member>,
}

/// Reads a file from a position of its own.
struct Reader(Rc<File>, u64);

impl Read for Reader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = self.0.read_at(buffer, self.1)?;
        self.1 += len as u64;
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

/// An archive's manifest may come after its layers, so a pipe is copied to a file that has no name.
fn copy_of(mut pipe: File) -> Result<File> {
    let directory = std::env::var_os("TMPDIR").map_or("/var/tmp".into(), PathBuf::from);
    let mut copy = || {
        let mut file = tempfile::tempfile_in(&directory)?;
        io::copy(&mut pipe, &mut file)?;
        file.rewind().map(|()| file)
    };
    copy().with_context(|| {
        format!("cannot keep a copy in {}; TMPDIR names another directory", directory.display())
    })
}

impl Archive {
    pub fn open(file: File) -> Result<Self> {
        let file = Rc::new(if file.metadata()?.is_file() { file } else { copy_of(file)? });
        ensure!(file.metadata()?.len() > 0, "it is empty");
        let mut magic = [0; 2];
        let compressed = file.read_exact_at(&mut magic, 0).is_ok()
            && matches!(magic, [0x1f, 0x8b] | [0x28, 0xb5]);
        let limit = Cell::new(MAX_HEADERS);
        let members = if compressed {
            let stream = LimitedReader(decompress(Reader(Rc::clone(&file), 0))?, &limit);
            members_of(tar::Archive::new(stream).entries()?, &limit)
        } else {
            members_of(tar::Archive::new(&*file).entries_with_seek()?, &limit)
        };
        Ok(Self { members: members.context("it is not a tar file")?, file, compressed })
    }

    pub fn has(&self, name: &Path) -> bool {
        self.members.contains_key(name)
    }

    /// `None` if it has no such member.
    pub fn member(&self, name: &Path) -> Result<Option<Box<dyn Read>>> {
        let member = match self.members.get(name) {
            Some(Member::Link(target)) => self.members.get(target),
            member => member,
        };
        let Some(&Member::Bytes { at, size }) = member else { return Ok(None) };
        if !self.compressed {
            return Ok(Some(Box::new(Reader(Rc::clone(&self.file), at).take(size))));
        }
        let mut stream = decompress(Reader(Rc::clone(&self.file), 0))?;
        io::copy(&mut stream.by_ref().take(at), &mut io::sink())?;
        Ok(Some(Box::new(stream.take(size))))
    }
}
