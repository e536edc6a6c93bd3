//! Sets up the kernel's features, or says which is missing and how to get it. `run` and
//! `doctor` both go through here, so they cannot disagree.

use anyhow::{Context as _, Result, anyhow, bail, ensure};
use rustix::thread::CapabilitySet;
use sensor_kernel::{
    cgroupfs::Hierarchy,
    ebpf::{self, Ring, Tables},
    fanotify::{Audit, Group},
    procfs,
};

use crate::{
    enforcement::marks::{ChangeEvents, Marks},
    reporting::{
        health::{self, Feature},
        metrics::METRICS,
    },
    workload::{Remembered, Tracker},
};

pub fn privileges() -> Result<()> {
    let effective = rustix::thread::capabilities(None)?.effective;
    let needs = [
        (CapabilitySet::SYS_ADMIN, "CAP_SYS_ADMIN (for fanotify and eBPF)"),
        (CapabilitySet::SYS_PTRACE, "CAP_SYS_PTRACE (to reach containers' roots)"),
        (
            CapabilitySet::DAC_READ_SEARCH | CapabilitySet::DAC_OVERRIDE,
            "CAP_DAC_READ_SEARCH (to find their files)",
        ),
    ];
    let missing: Vec<_> = needs
        .iter()
        .filter(|(any, _)| !effective.intersects(*any))
        .map(|(_, name)| *name)
        .collect();
    ensure!(
        missing.is_empty(),
        "this process lacks {}; run it as root, or grant those capabilities",
        missing.join(", ")
    );
    Ok(())
}

/// The groups, with as much of the audit trail and of changes as this kernel gives.
pub fn marks(generation: u32, wanted: ChangeEvents) -> Result<Marks> {
    privileges()?;
    let changes = if wanted == ChangeEvents::Fanotify {
        let explain = |error: &_| {
            format!(
                "fanotify cannot report changes by handle ({error}), so only writes name their process; use Linux 5.17 or later"
            )
        };
        let group = Group::by_handle();
        if let Err(error) = &group {
            health::degrade(Feature::Changes, "", explain(error));
        }
        group.ok()
    } else {
        None
    };
    let marks = Marks::new(generation, changes).map_err(|error| {
        let cure = match error.raw_os_error() {
            Some(libc::EPERM) => "it needs CAP_SYS_ADMIN in the initial user namespace, and a seccomp profile that allows fanotify_init",
            Some(libc::ENOSYS) => "use a kernel with CONFIG_FANOTIFY",
            Some(libc::EINVAL) => "use Linux 5.8 or later, with CONFIG_FANOTIFY_ACCESS_PERMISSIONS",
            Some(libc::EMFILE) => "raise fs.fanotify.max_user_groups or fs.inotify.max_user_instances",
            _ => "see `fanward doctor`",
        };
        anyhow!("cannot start fanotify: {error}; {cure}")
    })?;
    match marks.gate.audit() {
        Audit::RuleNumber => {}
        Audit::Record => health::degrade(
            Feature::Audit,
            "",
            "audit records carry no rule number; use Linux 6.3 or later",
        ),
        Audit::None => health::degrade(
            Feature::Audit,
            "",
            "decisions leave no audit record; grant CAP_AUDIT_WRITE, on a kernel with CONFIG_AUDITSYSCALL",
        ),
    }
    Ok(marks)
}

/// Attribution by eBPF, or else by /proc.
pub fn tracker(marks: &Marks, cgroup_prefix: &str) -> Result<(Tracker, Option<Ring>)> {
    let cgroups = Hierarchy::find()
        .context("cannot tell containers apart; mount the node's /sys/fs/cgroup")?
        .searched_under(cgroup_prefix);
    let explain = |error: &anyhow::Error| {
        // A verifier's log runs to thousands of lines.
        let cause: String = format!("{error:#}").chars().take(300).collect();
        tracing::debug!("{error:#}");
        format!(
            "eBPF is not in use, so processes are read from /proc, Discover and Monitor miss the opens of short-lived ones, and `block_write` denies reads through openat2 and io_uring, which Monitor cannot show: {cause}"
        )
    };
    let loaded = load_ebpf(marks, &cgroups);
    if let Err(error) = &loaded {
        health::degrade(Feature::Attribution, "", explain(error));
    }
    let (tables, ring) = loaded.ok().unzip();
    let version_1 = cgroups.version_1_beside();
    let tracker = Tracker {
        tables,
        cgroups,
        version_1,
        remembered: Remembered::default(),
        proc_reads: METRICS.proc_reads.clone(),
    };
    Ok((tracker, ring))
}

fn load_ebpf(marks: &Marks, cgroups: &Hierarchy) -> Result<(Tables, Ring)> {
    if !procfs::in_initial_pid_namespace() {
        bail!("the sensor is not in the node's pid namespace; run it with --pid=host or hostPID");
    } else if !cgroups.is_unified() {
        bail!("the node has no cgroup v2 hierarchy; boot it in hybrid or unified mode");
    } else if !cgroups.begins_at_the_root() {
        bail!("/sys/fs/cgroup shows only a part of the kernel's cgroups; mount the node's there");
    }
    ebpf::load(marks.queues())
}
