//! Whether a process was started with the arguments that a caller has.
//!
//! An argument that names a file stands for that file as it was when the container started. The gate
//! looks the file up again for each open, by paths that had no symlinks and were on local file systems.
//! Only a container that may mount can put a volume that hangs on such a path.

use std::{
    ffi::{OsStr, OsString},
    os::{fd::AsFd as _, unix::ffi::OsStrExt as _},
    path::{Path, PathBuf},
};

use rustix::fs::FileType;
use sensor_common::Program;
use sensor_kernel::{
    file::{self, FileSystem},
    root::{self, Root},
};
use sensor_policy::Caller;

use crate::{
    enforcement::provenance::Image,
    workload::{ExecutableId, ProgramExt as _},
};

const MAX_LINKS: usize = 40;

#[derive(Clone, Debug)]
pub struct Named {
    /// As it is written, made absolute.
    path: PathBuf,
    real: PathBuf,
    pub is_directory: bool,
    /// The symlinks on the way, and the file, each by its real path.
    steps: Vec<(PathBuf, ExecutableId)>,
}

#[derive(Clone, Debug)]
pub enum Argument {
    Word(String),
    /// A word that an interpreter may look up in its working directory, as in `python -m app`.
    Module(String),
    Path(Named),
    /// It names a file that is missing, has changed since the start, or is on a remote file system. Or it
    /// names a directory in the place of a script.
    Unusable(String),
}

/// What lies at a path, with its symlinks followed.
pub enum Traced {
    Unchanged(Named),
    Changed,
    Nothing,
}

/// What tells whether a container's file is as it was when the container started.
#[derive(Clone, Copy)]
pub struct Beginning<'a> {
    pub root: &'a Root,
    /// In nanoseconds since the epoch.
    pub started: i64,
    pub image: Option<&'a Image>,
}

/// A file with a new change time is compared with the image's.
pub fn trace(&Beginning { root, started, image }: &Beginning<'_>, path: &Path) -> Traced {
    let parts = |path: &Path| Vec::from_iter(path.iter().rev().map(OsString::from));
    let mut named =
        Named { path: path.to_owned(), real: "/".into(), is_directory: true, steps: Vec::new() };
    let mut ahead = parts(path);
    while let Some(part) = ahead.pop() {
        if part == ".." {
            named.real.pop();
            continue;
        }
        named.real = named.real.join(part).components().collect();
        let Ok(entry) = root.open(&named.real) else { return Traced::Nothing };
        let is_local =
            FileSystem::of(entry.as_fd()).is_ok_and(|it| !it.is_remote() && !it.is_virtual());
        let Some(file) = file::attributes(entry.as_fd()).ok().filter(|_| is_local) else {
            return Traced::Changed;
        };
        named.is_directory = file.kind == FileType::Directory;
        if named.is_directory {
            continue;
        }
        let is_as_it_was = file.changed < started
            || image.is_some_and(|it| it.has(&named.real, &file, entry.as_fd()));
        if !is_as_it_was || named.steps.len() > MAX_LINKS {
            return Traced::Changed;
        }
        named.steps.push((named.real.clone(), ExecutableId::from(&file)));
        match file.kind {
            FileType::RegularFile => {}
            FileType::Symlink => {
                let Ok(target) = root::link_target(entry.as_fd()) else { return Traced::Nothing };
                named.real.pop();
                ahead.extend(parts(&target));
            }
            _ => return Traced::Changed,
        }
    }
    Traced::Unchanged(named)
}

/// Whether an argument is taken for a file even if there is none.
pub fn must_be_a_file(text: &str, is_script: bool) -> bool {
    let is_path = ["/", "./", "../"].iter().any(|start| text.starts_with(start));
    (is_path && !text.contains(char::is_whitespace)) || (is_script && !text.starts_with('-'))
}

/// A relative one is looked up in `directory`, the container's working directory.
pub fn resolve(
    beginning: &Beginning<'_>,
    caller: &Caller,
    directory: Option<&Path>,
) -> Vec<Argument> {
    let argument = |(at, text): (usize, &String)| {
        let is_absolute = text.starts_with('/');
        let base = if is_absolute { Some(Path::new("/")) } else { directory };
        let path = base.filter(|_| !text.starts_with('-') && !text.is_empty());
        let path = path.map(|base| base.join(text).components().collect::<PathBuf>());
        let is_a_file = must_be_a_file(text, at == 0 && caller.application.takes_script_first());
        match path.map_or(Traced::Nothing, |path| trace(beginning, &path)) {
            // `run` is far more likely to be a command than to mean /run.
            Traced::Unchanged(named) if named.is_directory && !is_a_file => {
                Argument::Word(text.clone())
            }
            Traced::Unchanged(named) => Argument::Path(named),
            Traced::Nothing if !is_a_file => Argument::Word(text.clone()),
            Traced::Nothing | Traced::Changed => Argument::Unusable(text.clone()),
        }
    };
    let mut arguments: Vec<_> = caller.args.iter().enumerate().map(argument).collect();
    // What follows the script is the script's own business.
    for argument in arguments.iter_mut().filter(|_| caller.application.is_interpreter()) {
        match argument {
            Argument::Word(word) if word.starts_with('-') => {}
            Argument::Word(word) => *argument = Argument::Module(std::mem::take(word)),
            // It would run what the directory holds, and a script can be replaced by one.
            Argument::Path(named) if named.is_directory => {
                *argument = Argument::Unusable(named.path.display().to_string())
            }
            _ => break,
        }
    }
    arguments
}

impl Named {
    /// Each step, with whether it is as it was. `None` if only a comparison with the image can tell.
    fn states<'a>(
        &'a self,
        Beginning { root, image, .. }: Beginning<'a>,
    ) -> impl Iterator<Item = (&'a Path, Option<bool>)> {
        self.steps.iter().map(move |(path, before)| {
            let is_unchanged = match (root.look_at(path), image) {
                (Ok(now), _) if ExecutableId::from(&now) == *before => Some(true),
                (Ok(now), Some(image)) => image.remembered(path, &now),
                _ => Some(false),
            };
            (&**path, is_unchanged)
        })
    }

    pub fn uncompared<'a>(&'a self, beginning: Beginning<'a>) -> impl Iterator<Item = &'a Path> {
        self.states(beginning).filter(|(_, state)| state.is_none()).map(|(path, _)| path)
    }
}

/// The container, as a process's arguments have to see it.
pub struct Place<'a> {
    pub beginning: Beginning<'a>,
    pub root_mount: u64,
    pub directory: Option<&'a Path>,
}

/// Why these arguments of a process are not the wanted ones. `found` are those after its name.
pub fn mismatch<'a>(
    wanted: &[Argument],
    mut found: impl Iterator<Item = &'a [u8]>,
    program: &Program,
    place: &Place<'_>,
) -> Option<&'static str> {
    const OTHER: &str = "its arguments are others";
    if u64::from(program.root_mount) != place.root_mount {
        return Some("it was started under another root, where its arguments mean other files");
    }
    for wanted in wanted {
        // One that was cut could go on with anything.
        let Some(found) = found.next().and_then(|it| it.strip_suffix(&[0])) else {
            return Some(OTHER);
        };
        match wanted {
            Argument::Word(word) | Argument::Module(word) if word.as_bytes() != found => {
                return Some(OTHER);
            }
            Argument::Module(_) => {
                if program.directory().is_none_or(|own| Some(&*own) != place.directory) {
                    return Some("it was started outside the container's working directory");
                }
            }
            Argument::Word(_) => {}
            Argument::Path(named) => {
                let is_it = |path: &Path| path == named.path || path == named.real;
                // Only a relative path takes an allocation.
                if !is_it(Path::new(OsStr::from_bytes(found)))
                    && !program.absolute(found).is_some_and(|it| is_it(&it))
                {
                    return Some(OTHER);
                } else if !named.states(place.beginning).all(|(_, state)| state == Some(true)) {
                    return Some("a file in its arguments has changed since the container started");
                }
            }
            Argument::Unusable(_) => {
                return Some(
                    "a file in the entry's arguments is missing, remote, changed or a directory",
                );
            }
        }
    }
    None
}
