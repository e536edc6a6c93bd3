//! Whether a process is what an entry of `callers` asks for, apart from its application.

#![forbid(clippy::disallowed_methods)]

use std::{collections::HashMap, sync::Arc, time::Duration};

use sensor_common::{Program, flag};
use sensor_kernel::{file, root::Root};
use sensor_policy::{Application, Caller, Plan};

use super::{
    arguments::{self, Argument, Mismatch, Place},
    multi_call::MultiCall,
    requester::Requester,
};
use crate::{
    enforcement::provenance::{Provenance, Reading, Stop, Trail},
    workload::{ProgramExt as _, Start},
};

/// The most options before a script that is learned, and the longest of them. A longer one may contain
/// a secret.
const MAX_OPTIONS: usize = 4;
const MAX_OPTION: usize = 16;

#[derive(Clone, Debug)]
pub struct Callers {
    start: Start,
    provenance: Arc<Provenance>,
    /// When it was let go, in nanoseconds since boot. `started_within` counts from then.
    pub began: u64,
    /// With the id of its mount. It is kept only while some caller has arguments.
    root: Option<Arc<(Root, u64)>>,
    arguments: HashMap<Caller, Vec<Argument>>,
    multi_call: MultiCall,
}

impl Callers {
    pub fn new(start: Start, provenance: Arc<Provenance>, multi_call: MultiCall) -> Self {
        Self {
            began: start.born,
            start,
            provenance,
            root: None,
            arguments: HashMap::new(),
            multi_call,
        }
    }

    /// Arguments that were resolved before keep their files. A directory may have been swapped since.
    pub fn resolve(&mut self, root: &Root, plan: &Plan) {
        let directory = self.start.directory.as_deref();
        let is_usable =
            |it: &&Vec<Argument>| !it.iter().any(|it| matches!(it, Argument::Unusable(_)));
        let resolved = |caller: &Caller| {
            let known = self.arguments.get(caller).filter(is_usable).cloned();
            let now = || arguments::resolve(&self.provenance, root, caller, directory);
            (caller.clone(), known.unwrap_or_else(now))
        };
        self.arguments = plan.callers().filter(|it| !it.args.is_empty()).map(resolved).collect();
        let keep =
            || Some(Arc::new((root.try_clone().ok()?, file::attributes(root.fd()).ok()?.mount)));
        self.root = if self.arguments.is_empty() { None } else { self.root.take().or_else(keep) };
    }

    /// An argument for which its entry can never apply in this container.
    pub fn unusable_argument(&self) -> Option<&str> {
        let unusable = self.arguments.values().flatten().filter_map(|argument| match argument {
            Argument::Unusable(text) => Some(text.as_str()),
            _ => None,
        });
        unusable.min()
    }

    /// Whether the sensor lacks a fact about this program that the caller asks for.
    pub fn lacks_facts(&self, caller: &Caller, program: &Program) -> bool {
        (caller.origin.is_some() && self.start.origin_of(program).is_none())
            || (!caller.args.is_empty() && program.flags & flag::ARGS_AT_EXEC == 0)
    }

    pub fn arguments_mismatch(
        &self,
        caller: &Caller,
        program: &Program,
        reading: Reading,
    ) -> Option<Mismatch> {
        if caller.args.is_empty() {
            return None;
        }
        let (Some(wanted), Some((root, root_mount))) =
            (self.arguments.get(caller), self.root.as_deref())
        else {
            return Some(Mismatch::Because("the container's files cannot be looked at"));
        };
        let place = Place {
            provenance: &self.provenance,
            root,
            root_mount: *root_mount,
            directory: self.start.directory.as_deref(),
        };
        let found =
            program.arguments().skip(self.multi_call.name_length(program, &caller.application));
        arguments::mismatch(wanted, found, program, &place, reading)
    }

    /// Why the entry does not apply to a process that runs its application. The cheap tests come first.
    pub fn mismatch(&self, caller: &Caller, requester: Requester<'_>) -> Option<Mismatch> {
        let program = requester.program;
        let age = || Duration::from_nanos((requester.now)().saturating_sub(self.began));
        let user = || self.start.users.inside(requester.user.effective_user()?);
        let reason = if self.lacks_facts(caller, program) {
            "the sensor has not seen how it was started"
        } else if caller.origin.is_some_and(|it| self.start.origin_of(program) != Some(it)) {
            "it has another origin"
        } else if caller.started_within.is_some_and(|time| age() > time) {
            "the container has run for too long"
        } else if caller.uid.is_some_and(|uid| user() != Some(uid)) {
            "it runs as another user"
        } else {
            return self.arguments_mismatch(caller, program, requester.reading);
        };
        Some(Mismatch::Because(reason))
    }

    /// The entry that allows this program with its origin and its script, or why there is none.
    pub fn caller_for(
        &self,
        root: &Root,
        application: Application,
        program: &Program,
    ) -> Result<Caller, &'static str> {
        const UNSEEN: &str = "the sensor has not seen how it was started; restart the container or, on a node without eBPF, give the rule `learn: applications`";
        let origin = Some(self.start.origin_of(program).ok_or(UNSEEN)?);
        let args = match application.is_interpreter() {
            true if program.flags & flag::ARGS_AT_EXEC == 0 => return Err(UNSEEN),
            true => self.script(root, &application, program)?,
            false => Vec::new(),
        };
        let caller = Caller { origin, args, ..application.into() };
        Caller::try_from(&caller.into()).map_err(|_| "its script's path is too long")
    }

    /// An interpreter's arguments up to its script or module. There are none if it has neither, as
    /// with `sh -c`.
    fn script(
        &self,
        root: &Root,
        application: &Application,
        program: &Program,
    ) -> Result<Vec<String>, &'static str> {
        let mut args: Vec<String> = Vec::new();
        let found = program.arguments().skip(self.multi_call.name_length(program, application));
        for text in found.map_while(|it| str::from_utf8(it.strip_suffix(&[0])?).ok()) {
            if text.starts_with('-') {
                if args.len() == MAX_OPTIONS || text.len() > MAX_OPTION || text.contains('=') {
                    break;
                }
                args.push(text.to_owned());
                continue;
            }
            let last = args.last().map(String::as_str);
            if last == Some("-m") && program.directory() == self.start.directory {
                return Ok([args, vec![text.to_owned()]].concat());
            } else if matches!(last, Some("-c" | "-m")) {
                break;
            }
            let path =
                program.absolute(text.as_bytes()).ok_or("its working directory is not known")?;
            let is_a_file = arguments::must_be_a_file(
                text,
                args.is_empty() && application.takes_script_first(),
            );
            let is_command = !is_a_file
                && args.is_empty()
                && text.len() <= MAX_OPTION
                && program.directory() == self.start.directory;
            return match (Trail::follow(&self.provenance, root, &path), path.to_str()) {
                (Ok(trail), Some(path)) if !trail.is_directory => {
                    Ok([args, vec![path.to_owned()]].concat())
                }
                // As in `deno run main.ts`.
                (Err(Stop::Missing) | Ok(_), _) if is_command => {
                    args.push(text.to_owned());
                    continue;
                }
                (Ok(trail), _) if trail.is_directory => break,
                (Err(Stop::Missing) | Ok(_), _) if !is_a_file => break,
                _ => Err("its script is not one that the container started with"),
            };
        }
        Ok(Vec::new())
    }
}

#[cfg(test)]
mod tests {
    use bytemuck::Zeroable as _;
    use sensor_kernel::procfs::Proc;

    use super::*;

    #[test]
    fn started_within_counts_from_when_the_container_was_let_go() {
        const SECOND: u64 = 1_000_000_000;
        let start = Start { born: SECOND, ..Start::default() };
        let callers = Callers {
            began: 10 * SECOND,
            ..Callers::new(start, Arc::new(Provenance::new(0)), MultiCall::default())
        };
        let caller = Caller {
            started_within: Some(Duration::from_secs(3)),
            ..Application::parse("/bin/cat").unwrap().into()
        };
        let mismatch = |now| {
            let requester = Requester {
                program: &Program::zeroed(),
                process: Proc(0),
                user: &|| None,
                now: &|| now,
                reading: Reading::Forbidden,
            };
            callers.mismatch(&caller, requester).map(Mismatch::reason)
        };
        assert_eq!(
            [9 * SECOND, 13 * SECOND, 13 * SECOND + 1].map(mismatch),
            [None, None, Some("the container has run for too long")]
        );
    }
}
