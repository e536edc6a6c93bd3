//! Whether one process runs a listed application.

use std::cell::Cell;

use sensor_common::Program;
use sensor_kernel::{procfs::Proc, root::Root};
use sensor_policy::{Application, Caller, Plan, is_package_manager};
use sensor_text::multi_call::is_multi_call;

use super::{
    arguments::Mismatch,
    executables::{Executables, Original},
    requester::Requester,
};
use crate::{
    enforcement::provenance::{CameFrom, Reading},
    workload::ProgramExt as _,
};

/// A process's program, with where its file came from.
pub struct Executable<'a> {
    listed: &'a Executables,
    program: &'a Program,
    reading: Reading,
    came_from: CameFrom,
    /// Set if it came from the image, and the plan has a name for it.
    original: Option<&'a Original>,
    needs_reading: Cell<bool>,
}

impl<'a> Executable<'a> {
    fn new(listed: &'a Executables, program: &'a Program, process: Proc, reading: Reading) -> Self {
        let mut came_from = listed.provenance.of_program(program, process, reading);
        let mut original = None;
        if let CameFrom::Image(file) = came_from {
            match listed.originals(reading) {
                Some(originals) => original = originals.get(&file),
                None => came_from = CameFrom::Unknown,
            }
        }
        let needs_reading = Cell::new(came_from == CameFrom::Unknown);
        Self { listed, program, reading, came_from, original, needs_reading }
    }

    /// For an untouched program, this neither asks the kernel nor allocates.
    pub fn of(listed: &'a Executables, requester: Requester<'a>) -> Self {
        Self::new(listed, requester.program, requester.process, requester.reading)
    }

    /// Compares the files that have a new change time with the image's, which reads the disk.
    pub fn read(listed: &'a Executables, program: &'a Program, pid: u32) -> Self {
        Self::new(listed, program, Proc(pid), Reading::Allowed)
    }

    /// Goes by the comparisons that have been made. A file that was never compared counts as changed.
    pub fn known(listed: &'a Executables, program: &'a Program) -> Self {
        Self::new(listed, program, Proc(0), Reading::Forbidden)
    }

    pub fn came_from(&self) -> CameFrom {
        self.came_from
    }

    pub fn is_original(&self) -> bool {
        self.came_from.is_original()
    }

    /// Whether one of its answers so far might have been another, had it been allowed to read.
    pub fn needs_reading(&self) -> bool {
        self.needs_reading.get()
    }

    fn is_multi_call(&self) -> bool {
        self.listed.multi_call.is_run_by(self.program)
            || self.original.is_some_and(|it| it.is_multi_call)
    }

    pub fn is(&self, application: &Application) -> bool {
        let program = self.program;
        let name = application.file_name();
        let is_same_file = || match self.came_from {
            CameFrom::Image(_) => {
                self.original.is_some_and(|it| it.applications.contains(application))
            }
            _ => (self.listed.identities.get(application))
                .is_some_and(|it| it.contains(&program.executable_id())),
        };
        let is_bare = matches!(application, Application::Name(_));
        match application {
            Application::Any => true,
            _ if !self.is_original() => false,
            _ if self.is_multi_call() && !is_multi_call(name) => {
                program.applet() == Some(name) && (is_bare || is_same_file())
            }
            _ => (is_bare && program.file_name() == name) || is_same_file(),
        }
    }

    fn matches(&self, mismatch: Option<Mismatch>) -> bool {
        if mismatch == Some(Mismatch::NotCompared) {
            self.needs_reading.set(true);
        }
        mismatch.is_none()
    }

    /// Whether an entry of a rule applies to its process.
    pub fn is_allowed_by(&self, caller: &Caller, requester: Requester<'_>) -> bool {
        self.is(&caller.application)
            && (caller.is_bare() || self.matches(self.listed.callers.mismatch(caller, requester)))
    }

    /// Whether it is an entry's application, and was seen to start with the entry's arguments.
    pub fn was_started_as(&self, caller: &Caller) -> bool {
        let callers = &self.listed.callers;
        self.is(&caller.application)
            && !callers.lacks_facts(caller, self.program)
            && self.matches(callers.arguments_mismatch(caller, self.program, self.reading))
    }

    /// How many of its arguments, with its name, some entry of the plan has too.
    pub fn matched_arguments(&self, plan: &Plan) -> usize {
        let matching = plan.callers().filter(|it| !it.args.is_empty() && self.was_started_as(it));
        let length = |caller: &Caller| {
            self.listed.multi_call.name_length(self.program, &caller.application)
                + caller.args.len()
        };
        matching.map(length).max().unwrap_or(0)
    }

    /// The entry that would allow this program and no other, if there can be one.
    pub fn application(&self, root: &Root) -> Option<Application> {
        let identity = self.program.executable_id();
        let path = self.program.path();
        let path = if self.is_multi_call() {
            let applet = str::from_utf8(self.program.applet()?)
                .ok()
                .filter(|applet| !is_multi_call(applet.as_bytes()))?;
            let beside = Some(path.with_file_name(applet))
                .filter(|beside| self.listed.at(root, beside) == Some(identity));
            let usual = || {
                let mut named = self.listed.named(root, applet);
                named.find(|(_, found)| *found == identity).map(|(path, _)| path)
            };
            beside.or_else(usual).unwrap_or_else(|| applet.into())
        } else {
            let is_from_image = matches!(self.came_from, CameFrom::Image(_));
            Some(path)
                .filter(|path| is_from_image || self.listed.at(root, path) == Some(identity))?
        };
        let written = path.to_str()?;
        Application::parse(written).ok().filter(|application| {
            self.is_original()
                && *application != Application::Any
                && application.as_str() == written
        })
    }

    /// yum and dnf are scripts, which only their process's name tells from other Python.
    pub fn is_package_manager(&self) -> bool {
        let program = self.program;
        let python = program.file_name().windows(6).any(|part| part == b"python");
        let name = match program.applet() {
            Some(applet) if self.listed.multi_call.is_run_by(program) => applet,
            _ if python => program.name(),
            _ => program.file_name(),
        };
        // The manager may be among the packages that it upgrades, so its identity is not asked.
        is_package_manager(name)
            && (python || self.is_original() || program.path().starts_with("/usr"))
    }
}
