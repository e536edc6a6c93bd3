//! Decides the execs that wait under `block_drift`.

use std::{
    os::fd::{AsFd as _, BorrowedFd},
    sync::Arc,
    time::SystemTime,
};

use sensor_common::ProcessRecord;
use sensor_kernel::{
    cgroupfs::CgroupId,
    fanotify::{Answer, Group, mask},
    file,
    procfs::Proc,
    system,
};
use sensor_policy::Verdict;

use super::{
    comparing::Comparing,
    open::{Handles, Open},
};
use crate::{
    enforcement::{
        guard::{Guard, Opener, Openers},
        observer::Denial,
        programs::Requester,
        provenance::{CameFrom, Reading},
        verdicts::{Attempt, Decided, Seen},
    },
    workload::Start,
};

struct Caller {
    record: ProcessRecord,
    guard: Arc<Guard>,
    is_runtime: bool,
}

/// The runtime executes the program of `docker exec`. No rule binds its opens, but it has joined the
/// container's cgroup by then.
fn caller(openers: &Openers, tid: u32) -> Option<Caller> {
    if let Opener::Bound(mut record, guard) = openers.of_thread(tid) {
        openers.tracker.complete(&mut record);
        return Some(Caller { record, guard, is_runtime: false });
    }
    let cgroups = openers.tracker.cgroups.cgroups_of(Proc(tid));
    let guard = cgroups.iter().find_map(|cgroup| openers.guards.get(cgroup.id))?;
    Some(Caller { record: openers.tracker.of_thread(tid)?, guard, is_runtime: true })
}

/// Lets one of the image's programs run unasked, until it is written or is closed after an open for
/// writing. `is_unchanged` is asked afterwards, as a write may have come just before.
fn stop_asking(group: &Group, program: BorrowedFd<'_>, is_unchanged: impl FnOnce() -> bool) {
    // Without evictable marks, as before Linux 5.19, its execs only cost more.
    if group.mark_while_cached(mask::CLOSE_WRITE, program).is_ok()
        && group.ignore_file(mask::OPEN_EXEC_PERM, program).is_ok()
        && !is_unchanged()
    {
        ask_again(group, program);
    }
}

pub fn ask_again(group: &Group, program: BorrowedFd<'_>) {
    group.unignore_file(mask::OPEN_EXEC_PERM, program);
}

/// An exec in this container cannot be decided without comparing files.
pub struct HasToCompare(pub CgroupId);

pub fn decide(
    handles: &Handles,
    group: &Group,
    open: &Open,
    comparing: Comparing,
) -> Result<(), HasToCompare> {
    let allow = || {
        open.answer(group, Answer::ALLOW);
        Ok(())
    };
    let fd = open.file.as_fd();
    let (Some(Caller { record, guard, is_runtime }), Ok(attributes)) =
        (caller(&handles.openers, open.tid), file::attributes(fd))
    else {
        return allow();
    };
    let rules = guard.rules.load_full();
    if guard.provenance.of_time(attributes.changed).is_untouched() {
        // On a volume, the same file may be new to a container that has started earlier.
        if rules.drift.own_overlay == Some(attributes.mount) {
            stop_asking(group, fd, || {
                file::attributes(fd).is_ok_and(|now| now.changed == attributes.changed)
            });
        }
        return allow();
    }
    let path = file::opened_path(fd, &attributes);
    let program = if is_runtime { Start::entering(&record) } else { record.program };
    let user = || open.user(&handles.openers.tracker);
    let requester = Requester {
        program: &program,
        process: Proc(open.tid),
        user: &user,
        now: &system::boot_now,
        // The runtime's program is not the container's, so the image cannot have it.
        reading: if is_runtime { Reading::Forbidden } else { comparing.reading() },
    };
    let decided = rules.decide_exec(rules.plan.mode, path.as_deref(), requester);
    let is_provisional = !is_runtime && matches!(decided, Decided::Provisional(_));
    // Any other verdict is that of a mode which is just coming or going, and the watcher reports it.
    let Some(attempt) = decided
        .accept()
        .filter(|it| matches!(it.judgement.verdict, Verdict::Allow | Verdict::Deny))
    else {
        return allow();
    };
    let came_from = guard.provenance.of_file(path.as_deref(), &attributes, fd, comparing.reading());
    if came_from.is_original() {
        return allow();
    } else if comparing == Comparing::Later && (came_from == CameFrom::Unknown || is_provisional) {
        return Err(HasToCompare(guard.workload.cgroup));
    }
    let rule = attempt.judgement.rule;
    let allow = attempt.judgement.verdict == Verdict::Allow;
    let _unreported = if allow { None } else { Some(handles.observer.expect_denial()) };
    open.answer(
        group,
        Answer { allow, audit: (!allow || rule.audit).then_some(rule.number.get()) },
    );
    let attempt = Attempt { is_program_new: attempt.is_program_new && !is_runtime, ..attempt };
    if let Some(finding) =
        handles.rule_counts.record(&guard.workload, attempt, Seen::Waiting, SystemTime::now)
    {
        handles.observer.report(Denial { finding, opener: record, is_runtime });
    }
    Ok(())
}
