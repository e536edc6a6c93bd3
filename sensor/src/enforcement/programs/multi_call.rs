//! The executables that are many programs in one, such as busybox.

use sensor_common::Program;
use sensor_policy::Application;
use sensor_text::multi_call::is_multi_call;

use crate::workload::{ExecutableId, ProgramExt as _};

/// A workload's. Their applets may be hard links, so their names alone do not tell.
#[derive(Clone, Debug, Default)]
pub struct MultiCall(pub Vec<ExecutableId>);

impl MultiCall {
    pub fn is_run_by(&self, program: &Program) -> bool {
        is_multi_call(program.file_name()) || self.0.contains(&program.executable_id())
    }

    /// How many arguments name the program: two for `busybox sh`. Any program can call itself busybox.
    pub fn name_length(&self, program: &Program, application: &Application) -> usize {
        let called = program.arguments().next().unwrap_or_default();
        let called = called.rsplit(|byte| *byte == b'/').next().unwrap_or_default();
        let names_applet = is_multi_call(called) && !is_multi_call(application.file_name());
        if names_applet && self.is_run_by(program) { 2 } else { 1 }
    }
}
