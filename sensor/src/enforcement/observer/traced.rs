//! Takes the eBPF events that rules care for: execs, refused changes, and opens that have met a lease.

use std::{sync::Arc, time::SystemTime};

use sensor_common::{LeaseEvent, ProcessRecord, kind, locks::Refusal};
use sensor_kernel::{cgroupfs::CgroupId, file::Inode};
use sensor_policy::{Mode, Name};

use crate::{
    enforcement::{
        guard::{Guard, Guards, Openers},
        inbox::{Exec, Input},
        names::Names,
        programs::Executable,
    },
    reporting::incident::{Actor, Finding, Kind},
    workload::{Process, ProgramExt as _, launched, path_of},
};

fn actor(guard: &Guard, process: Option<&Arc<Process>>) -> Option<Actor> {
    Some(Actor { process: Arc::clone(process?), workload: Some(Arc::clone(&guard.workload)) })
}

/// The watcher hears only of the execs that may be of a new program, or may need a grant.
pub fn pass_on_exec(guard: &Guard, record: &ProcessRecord, caller: Option<&Arc<Process>>) {
    let rules = guard.rules.load();
    let program = &record.program;
    let has_changed = !guard.provenance.of_time(program.executable_id().changed).is_untouched();
    let may_be_new = || has_changed || launched(program).is_some();
    let may_need_grant = || {
        let locking = rules.plan.all_rulings().filter(|it| it.is_judged_in_kernel());
        let mut callers =
            locking.flat_map(|ruling| ruling.callers()).filter(|it| !it.args.is_empty());
        callers.any(|caller| {
            rules
                .executables
                .as_ref()
                .is_some_and(|it| Executable::known(it, program).is(&caller.application))
        })
    };
    if (!rules.plan.drift().is_empty() && may_be_new())
        || (rules.plan.needs_grants && (has_changed || may_need_grant()))
    {
        guard.inbox.post(Input::Exec(Box::new(Exec { record: *record, caller: caller.cloned() })));
    }
}

pub fn pass_on_refusal(guards: &Guards, event: &Refusal, process: Option<&Arc<Process>>) {
    if let Some(guard) = guards.get(CgroupId(event.container)) {
        guard.inbox.post(Input::Refusal(Box::new(*event), actor(&guard, process)));
    }
}

/// In Protect the kernel does not say whose open it has denied, so that is reported for the holder's
/// container, or else for each that guards the file.
pub fn about_lease(
    openers: &Openers,
    event: &LeaseEvent,
    process: Option<&Arc<Process>>,
) -> Vec<Finding> {
    let is_denied = event.header.kind == kind::LEASE_DENIED;
    let mode = if is_denied { Mode::Protect } else { Mode::Monitor };
    let device = rustix::fs::makedev((event.device >> 20) as u32, event.device as u32 & 0xf_ffff);
    let inode = Inode { device, number: event.inode };
    let path = path_of(&event.path, event.path_len);
    let home = if is_denied {
        openers
            .tracker
            .of_process(event.holder)
            .and_then(|it| openers.guards.of_program(&it.program))
    } else {
        process.and_then(|it| openers.guards.of_program(&it.program))
    };
    let home = home.filter(|guard| guard.plan().mode == mode);
    let known = |guard: &Guard| Some(guard.files.get(inode)?.names);
    let guards = match home {
        Some(guard) => vec![guard],
        None if is_denied => openers
            .guards
            .all()
            .into_iter()
            .filter(|it| it.plan().mode == mode && known(it).is_some())
            .collect(),
        None => Vec::new(),
    };
    let finding = |guard: Arc<Guard>| {
        let plan = guard.plan();
        let by_path = || {
            guard.aliases.load().bindings(&plan, &path).into_iter().map(Name::into_shared).collect()
        };
        let names: Names = known(&guard).unwrap_or_else(by_path);
        let blocking = plan.deciding(&names).find(|(ruling, _)| ruling.rule().behavior.blocks());
        let (kind, actor, effect) = match blocking {
            _ if is_denied => (Kind::Denied, None, "the kernel has denied an open"),
            Some(_) => (
                Kind::Accessed,
                actor(&guard, process),
                "in Protect the kernel would deny this open",
            ),
            None => return None,
        };
        Some(Finding {
            rule: blocking.map(|(ruling, _)| Arc::clone(ruling.rule())),
            path: blocking.map_or(&*path, |(_, name)| name).to_owned(),
            actor,
            reason: Some(format!(
                "{effect}, because process {} has a write lease on the file",
                event.holder
            )),
            ..Finding::new(&guard.workload, plan.mode, kind, SystemTime::now())
        })
    };
    guards.into_iter().filter_map(finding).collect()
}
