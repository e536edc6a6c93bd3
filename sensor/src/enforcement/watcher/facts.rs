//! Says where an entry of `callers` cannot apply for lack of facts.

use sensor_policy::{Learn, Plan, Ruling};

use crate::{
    enforcement::{
        features::KernelFeatures,
        guard::Guard,
        programs::{Executable, Executables},
    },
    reporting::health::{self, Feature},
    workload::{ProgramExt as _, Tracker},
};

fn missing(
    guard: &Guard,
    features: KernelFeatures,
    tracker: &Tracker,
    plan: &Plan,
    executables: &Executables,
) -> Option<String> {
    let allowed = || plan.all_rulings().flat_map(Ruling::callers);
    let asking = || allowed().filter(|caller| caller.needs_ebpf());
    if !features.has_ebpf() {
        let mut rules = plan.rulings().iter().flat_map(|ruling| ruling.rules());
        let learns = rules.any(|rule| rule.behavior.blocks() && rule.learns() == Learn::Callers);
        return (learns || asking().next().is_some()).then(|| {
            "without eBPF, no entry with `origin` or `args` holds, and only a rule with `learn: applications` learns".to_owned()
        });
    }
    asking().next()?;
    for record in tracker.processes_in(guard.cgroup.as_ref()?) {
        let program = &record.program;
        let executable = Executable::known(executables, program);
        let mut for_it = asking().filter(|caller| executable.is(&caller.application));
        if for_it.any(|caller| executables.callers.lacks_facts(caller, program)) {
            return Some(format!(
                "the sensor has not seen how process {} ({}) was started, so its entries with `origin` or `args` do not hold; restart the container",
                record.header.pid,
                sensor_text::text::visible(&sensor_text::text::lossless(program.name())),
            ));
        }
    }
    let argument = executables.callers.unusable_argument()?.escape_debug();
    Some(format!(
        "an entry cannot hold: its argument `{argument}` is missing, is on a remote file system, has changed since the start, or is a directory in the place of a script"
    ))
}

pub fn show_missing(
    guard: &Guard,
    features: KernelFeatures,
    tracker: &Tracker,
    plan: &Plan,
    executables: &Executables,
) {
    let reason = missing(guard, features, tracker, plan, executables);
    health::set(Feature::Callers, guard.workload.label(), reason.as_deref());
}
