//! Whether a process was started with the arguments that a caller has.
//!
//! An argument that names a file stands for that file as it was when the container started. The gate
//! looks the file up again for each open, by paths that had no symlinks and were on local file systems.
//! Only a container that may mount can put a volume that hangs on such a path.

use std::{
    ffi::OsStr,
    os::unix::ffi::OsStrExt as _,
    path::{Path, PathBuf},
};

use sensor_common::Program;
use sensor_kernel::root::Root;
use sensor_policy::Caller;

use crate::{
    enforcement::provenance::{CameFrom, Provenance, Reading, Stop, Trail},
    workload::ProgramExt as _,
};

#[derive(Clone, Debug)]
pub enum Argument {
    Word(String),
    /// A word that an interpreter may look up in its working directory, as in `python -m app`.
    Module(String),
    Path(Trail),
    /// It names a file that is missing, has changed since the start, or is on a remote file system. Or it
    /// names a directory in the place of a script.
    Unusable(String),
}

/// Why an entry of a rule does not apply to a process.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Mismatch {
    Because(&'static str),
    /// A file in its arguments has a new change time. Only a comparison with the image can tell more.
    NotCompared,
}

const CHANGED: &str = "a file in its arguments has changed since the container started";

impl Mismatch {
    pub fn reason(self) -> &'static str {
        match self {
            Self::Because(reason) => reason,
            Self::NotCompared => CHANGED,
        }
    }
}

/// Whether an argument is taken for a file even if there is none.
pub fn must_be_a_file(text: &str, is_script: bool) -> bool {
    let is_path = ["/", "./", "../"].iter().any(|start| text.starts_with(start));
    (is_path && !text.contains(char::is_whitespace)) || (is_script && !text.starts_with('-'))
}

/// A relative one is looked up in `directory`, the container's working directory.
pub fn resolve(
    provenance: &Provenance,
    root: &Root,
    caller: &Caller,
    directory: Option<&Path>,
) -> Vec<Argument> {
    let argument = |(at, text): (usize, &String)| {
        let is_absolute = text.starts_with('/');
        let base = if is_absolute { Some(Path::new("/")) } else { directory };
        let path = if text.starts_with('-') || text.is_empty() { None } else { base };
        let path = path.map(|base| base.join(text).components().collect::<PathBuf>());
        let is_a_file = must_be_a_file(text, at == 0 && caller.application.takes_script_first());
        match path.map_or(Err(Stop::Missing), |path| Trail::follow(provenance, root, &path)) {
            // `run` is far more likely to be a command than to mean /run.
            Ok(trail) if trail.is_directory && !is_a_file => Argument::Word(text.clone()),
            Ok(trail) => Argument::Path(trail),
            Err(Stop::Missing) if !is_a_file => Argument::Word(text.clone()),
            Err(_) => Argument::Unusable(text.clone()),
        }
    };
    let mut arguments: Vec<_> = caller.args.iter().enumerate().map(argument).collect();
    if !caller.application.is_interpreter() {
        return arguments;
    }
    // What follows the script is the script's own business.
    for argument in &mut arguments {
        match argument {
            Argument::Word(word) if word.starts_with('-') => {}
            Argument::Word(word) => *argument = Argument::Module(std::mem::take(word)),
            // It would run what the directory contains, and a script can be replaced by one.
            Argument::Path(trail) if trail.is_directory => {
                *argument = Argument::Unusable(trail.path.display().to_string())
            }
            _ => break,
        }
    }
    arguments
}

/// The container, as a process's arguments have to see it.
pub struct Place<'a> {
    pub provenance: &'a Provenance,
    pub root: &'a Root,
    pub root_mount: u64,
    pub directory: Option<&'a Path>,
}

/// Why these arguments of a process are not the wanted ones. `found` are those after its name.
pub fn mismatch<'a>(
    wanted: &[Argument],
    mut found: impl Iterator<Item = &'a [u8]>,
    program: &Program,
    place: &Place<'_>,
    reading: Reading,
) -> Option<Mismatch> {
    const OTHER: Mismatch = Mismatch::Because("its arguments are others");
    if u64::from(program.root_mount) != place.root_mount {
        return Some(Mismatch::Because(
            "it was started under another root, where its arguments mean other files",
        ));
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
                    return Some(Mismatch::Because(
                        "it was started outside the container's working directory",
                    ));
                }
            }
            Argument::Word(_) => {}
            Argument::Path(trail) => {
                let is_it = |path: &Path| path == trail.path || path == trail.real;
                // Only a relative path takes an allocation.
                if !is_it(Path::new(OsStr::from_bytes(found)))
                    && !program.absolute(found).is_some_and(|it| is_it(&it))
                {
                    return Some(OTHER);
                }
                match trail.came_from(place.provenance, place.root, reading) {
                    CameFrom::Start | CameFrom::Image(_) => {}
                    CameFrom::Later => return Some(Mismatch::Because(CHANGED)),
                    CameFrom::Unknown => return Some(Mismatch::NotCompared),
                }
            }
            Argument::Unusable(_) => {
                return Some(Mismatch::Because(
                    "a file in the entry's arguments is missing, remote, changed or a directory",
                ));
            }
        }
    }
    None
}
