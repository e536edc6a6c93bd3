//! How a cgroup becomes a candidate: by a walk of the tree, by a process that enters it, or by the hook.

use std::time::Instant;

use sensor_engines::Claim;
use sensor_kernel::{cgroupfs::CgroupId, procfs::Proc};

use super::{
    candidate::{Candidate, Site},
    driver::Driver,
    signal::Announcement,
};
use crate::workload::{FirstProcess, Presence, Tracker, unclaimed_members};

pub fn read_tree(tracker: &Tracker, driver: &mut Driver) {
    tracker.cgroups.search(&mut |cgroup| {
        if let Some(claim) = Claim::of(&cgroup.path) {
            driver.notice(Site::Cgroup(cgroup.clone()), claim);
        }
        true
    });
}

/// Finds the running containers that have a cgroup of version 1 and no other.
pub fn read_version_1_tree(tracker: &Tracker, driver: &mut Driver) {
    let Some(cgroups) = &tracker.version_1 else { return };
    cgroups.search(&mut |cgroup| {
        let Some(claim) = Claim::of(&cgroup.path).filter(Claim::has_id) else { return true };
        if !driver.candidates.knows(&claim.id) {
            let (presence, _) = FirstProcess::among(&unclaimed_members(cgroups, cgroup));
            if matches!(presence, Presence::Started | Presence::OutOfReach(_)) {
                driver.notice(Site::Version1(cgroup.clone()), claim);
            }
        }
        false
    });
}

/// The candidate of a process that is in no container's cgroup of version 2.
pub fn by_version_1(tracker: &Tracker, driver: &mut Driver, process: Proc) -> Option<CgroupId> {
    let hierarchy = tracker.version_1.as_ref()?;
    let cgroups = hierarchy.cgroups_of(process).into_iter();
    let (claim, cgroup) = (cgroups.filter(|cgroup| hierarchy.is_searched(cgroup)))
        .find_map(|cgroup| Some((Claim::of(&cgroup.path).filter(Claim::has_id)?, cgroup)))?;
    let is_of_earlier_run = |it: &Candidate| matches!(&it.site, Site::Version1(own) if own.path == cgroup.path && own.id != cgroup.id);
    for key in driver.candidates.keys_where(is_of_earlier_run) {
        driver.forget(key);
    }
    let known = driver.candidates.keys_where(|candidate| candidate.claim.id == claim.id).pop();
    known.or_else(|| driver.notice(Site::Version1(cgroup), claim))
}

pub fn announced(
    tracker: &Tracker,
    driver: &mut Driver,
    container: Announcement,
) -> Option<CgroupId> {
    let cgroup = tracker.cgroups.cgroups_of(Proc(container.pid)).pop()?;
    let key = cgroup.id;
    let own = || Claim { id: container.description.id.clone(), ..Claim::default() };
    let claim = Claim::of(&cgroup.path).unwrap_or_else(own);
    driver.notice(Site::Cgroup(cgroup), claim);
    let candidate = driver.candidates.get_mut(key)?;
    candidate.run.announced = Some(container);
    candidate.inquiry.ask_again(Instant::now());
    driver.examine(key);
    Some(key)
}
