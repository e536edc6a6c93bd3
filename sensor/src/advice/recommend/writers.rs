//! Finds the programs that are at work in a data directory just now.

use std::{fs, path::Path};

use sensor_kernel::procfs::Proc;
use sensor_policy::{Caller, ProcessOrigin};
use sensor_text::paths::is_within;

use crate::enforcement::{guard::Guard, inbox::Inside, programs::Executable};

/// The entrypoint's programs that have a file there open for writing. A server whose working directory
/// is there counts too, as Redis writes only now and then.
pub fn working_in(guard: &Guard, inside: &Inside, directory: &Path) -> Vec<Caller> {
    let rules = guard.rules.load_full();
    let Some(executables) = &rules.executables else { return Vec::new() };
    let mut found = Vec::new();
    for record in &inside.processes {
        let process = Proc(record.header.pid);
        let writes = process.written_files().any(|path| is_within(&path, directory));
        let is_there = fs::read_link(process.path("cwd")).is_ok_and(|it| is_within(&it, directory));
        if (writes || is_there)
            && guard.workload.start.origin_of(&record.program) == Some(ProcessOrigin::Entrypoint)
        {
            let application =
                Executable::read(executables, &record.program, process.0).application(&inside.root);
            let caller =
                |it| executables.callers.caller_for(&inside.root, it, &record.program).ok();
            found.extend(application.filter(|it| writes || !it.is_interpreter()).and_then(caller));
        }
    }
    found
}
