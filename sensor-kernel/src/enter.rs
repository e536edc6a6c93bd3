//! Makes this process one of a container's, with no more than that container has.

use std::{
    fs::{self, File},
    io,
    os::{fd::AsFd as _, unix::fs::MetadataExt as _},
};

use anyhow::{Context as _, Result, ensure};
use rustix::{
    fs::{MemfdFlags, SealFlags},
    process::{DumpableBehavior, Gid, Uid},
    thread::{self, CapabilitySet, CapabilitySets},
};

use crate::procfs::Proc;

/// The exit status, and the start of the message, with which a helper says that it could not enter.
pub const FAILURE: u8 = 125;
pub const FAILED: &str = "cannot enter the container: ";
/// The user namespace comes last, as joining it gives up our rights over the others.
const NAMESPACES: [&str; 7] = ["cgroup", "ipc", "uts", "net", "pid", "mnt", "user"];

/// A copy of our executable that nobody can write. A container can reach the executable of
/// whatever enters it, so the real one must not.
pub fn sealed_copy_of_self() -> io::Result<File> {
    let mut copy = File::from(rustix::fs::memfd_create(
        "fanward",
        MemfdFlags::CLOEXEC | MemfdFlags::ALLOW_SEALING,
    )?);
    io::copy(&mut File::open("/proc/self/exe")?, &mut copy)?;
    rustix::fs::fcntl_add_seals(
        &copy,
        SealFlags::SEAL | SealFlags::SHRINK | SealFlags::GROW | SealFlags::WRITE,
    )?;
    Ok(copy)
}

fn join_cgroups(target: Proc) -> Result<()> {
    for line in fs::read_to_string(target.path("cgroup"))?.lines() {
        let (controllers, path) = line
            .split_once(':')
            .and_then(|(_, rest)| rest.split_once(':'))
            .context("a line of `cgroup`")?;
        let places = if controllers.is_empty() {
            ["unified", ""]
        } else {
            [controllers.trim_start_matches("name="); 2]
        };
        let mounted = places
            .map(|place| format!("/sys/fs/cgroup/{place}"))
            .into_iter()
            .find(|mount| fs::exists(format!("{mount}/cgroup.procs")).unwrap_or(false));
        if let Some(mount) = mounted {
            let state =
                |file| fs::read_to_string(format!("{mount}{path}/{file}")).unwrap_or_default();
            ensure!(
                !state("freezer.state").starts_with('F') && state("cgroup.freeze") != "1\n",
                "it is paused"
            );
            fs::write(format!("{mount}{path}/cgroup.procs"), "0")
                .with_context(|| format!("joining {mount}{path}"))?;
        }
    }
    Ok(())
}

/// Takes the cgroups, namespaces, root, users and capabilities of `target`, and closes all
/// descriptors but the standard ones. Its pid namespace and its AppArmor or SELinux label apply to
/// our children. The process must have one thread.
pub fn become_like(target: Proc, born: u64) -> Result<()> {
    // SAFETY: nothing in this process has opened a descriptor yet, so none that it uses is closed.
    if unsafe { libc::syscall(libc::SYS_close_range, 3, u32::MAX, 0) } != 0 {
        return Err(io::Error::last_os_error()).context("close_range");
    }
    let field = |name, at| target.field(name, at).context("its process has ended");
    let set = |name| {
        Ok::<_, anyhow::Error>(CapabilitySet::from_bits_retain(u64::from_str_radix(
            &field(name, 0)?,
            16,
        )?))
    };
    let bounding = set("CapBnd")?;
    let permitted = set("CapPrm")?;
    let effective = set("CapEff")?;
    let uid = target.own_id("uid_map", field("Uid", 1)?.parse()?).context("its user")?;
    let gid = target.own_id("gid_map", field("Gid", 1)?.parse()?).context("its group")?;
    let root = target.follow("root")?;
    let mut namespaces = Vec::new();
    for name in NAMESPACES {
        let theirs = File::open(target.path(&format!("ns/{name}")))?;
        if theirs.metadata()?.ino() != fs::metadata(format!("/proc/self/ns/{name}"))?.ino() {
            namespaces.push((name, theirs));
        }
    }
    let label = |path| {
        fs::read_to_string(path)
            .map(|label| label.trim_end_matches(['\0', '\n']).to_owned())
            .unwrap_or_default()
    };
    let theirs = label(target.path("attr/current"));
    if theirs != label("/proc/self/attr/current".into()) {
        let request = theirs
            .rsplit_once(" (")
            .map_or_else(|| theirs.clone(), |(profile, _mode)| format!("exec {profile}"));
        fs::write("/proc/self/attr/exec", request).context("taking its security label")?;
    }

    join_cgroups(target)?;
    // All has been read. If the pid is still the same process's, all was that process's.
    ensure!(target.lives_since(born), "its process has ended");
    thread::set_thread_groups(&[])?;
    // Until the exec, our child is ours, in the container's sight.
    rustix::process::set_dumpable_behavior(DumpableBehavior::NotDumpable)?;
    for (name, namespace) in namespaces {
        thread::move_into_link_name_space(namespace.as_fd(), None)
            .with_context(|| format!("joining its {name} namespace"))?;
    }
    rustix::process::fchdir(root)?;
    rustix::process::chroot(".")?;

    for capability in (0..64)
        .map(|bit| CapabilitySet::from_bits_retain(1 << bit))
        .filter(|capability| !bounding.contains(*capability))
    {
        // The kernel refuses the numbers past its last capability.
        if thread::capability_is_in_bounding_set(capability).unwrap_or(false) {
            thread::remove_capability_from_bounding_set(capability)?;
        }
    }
    let uid = Uid::from_raw(uid);
    let gid = Gid::from_raw(gid);
    thread::set_keep_capabilities(true)?;
    thread::set_thread_res_gid(gid, gid, gid)?;
    thread::set_thread_res_uid(uid, uid, uid)?;
    thread::set_capabilities(
        None,
        CapabilitySets { effective, permitted, inheritable: CapabilitySet::empty() },
    )?;
    Ok(thread::set_no_new_privs(true)?)
}
