//! Finds the offsets of kernel fields in BTF, as Rust eBPF has no relocations to do it.

use std::{collections::HashMap, fs};

use anyhow::{Context as _, Result, bail};
use btfparse::{ErrorKind, Offset, Readable, TypeInformation, TypeVariant};
use sensor_common::Offsets;

const BTF: &str = "/sys/kernel/btf/vmlinux";

struct Bytes(Vec<u8>);

impl Readable for Bytes {
    fn read(&self, offset: u64, buffer: &mut [u8]) -> btfparse::Result<()> {
        let bytes = self.0.get(offset as usize..).and_then(|rest| rest.get(..buffer.len()));
        let bytes = bytes.ok_or_else(|| btfparse::Error::new(ErrorKind::EOF, "BTF ends early"))?;
        buffer.copy_from_slice(bytes);
        Ok(())
    }
}

pub fn read() -> Result<Offsets> {
    let bytes =
        fs::read(BTF).with_context(|| format!("cannot read {BTF} (CONFIG_DEBUG_INFO_BTF)"))?;
    let types =
        TypeInformation::new(&Bytes(bytes)).map_err(|error| anyhow::anyhow!("{BTF}: {error:?}"))?;
    // Functions and variables share names with structures, and the first structure is the core's.
    let mut structures = HashMap::new();
    for (id, kind) in types.get() {
        if let (TypeVariant::Struct(_), Some(name)) = (kind, types.name_of(*id)) {
            structures.entry(name).or_insert(*id);
        }
    }
    // Takes the names that a field has had in different kernels.
    let any = |structure: &str, fields: &[&str]| {
        for field in fields {
            let found = structures.get(structure).map(|id| types.offset_of(*id, field));
            if let Some(Ok((_, Offset::ByteOffset(offset)))) = found {
                return Ok(offset);
            }
        }
        bail!("this kernel's `struct {structure}` has no field `{}`", fields[0])
    };
    let at = |structure, field| any(structure, &[field]);
    Ok(Offsets {
        task_pid: at("task_struct", "pid")?,
        task_tgid: at("task_struct", "tgid")?,
        task_real_parent: at("task_struct", "real_parent")?,
        task_start_boottime: at("task_struct", "start_boottime")?,
        task_cred: at("task_struct", "cred")?,
        task_mm: at("task_struct", "mm")?,
        task_signal: at("task_struct", "signal")?,
        task_nsproxy: at("task_struct", "nsproxy")?,
        task_files: at("task_struct", "files")?,
        cred_uid: at("cred", "uid")?,
        cred_euid: at("cred", "euid")?,
        signal_live: at("signal_struct", "live")?,
        signal_pids: at("signal_struct", "pids")?,
        nsproxy_mnt_ns: at("nsproxy", "mnt_ns")?,
        mnt_ns_inum: at("mnt_namespace", "ns.inum")?,
        mm_exe_file: at("mm_struct", "exe_file")?,
        mm_arg_start: at("mm_struct", "arg_start")?,
        mm_arg_end: at("mm_struct", "arg_end")?,
        file_inode: at("file", "f_inode")?,
        file_mnt: at("file", "f_path.mnt")?,
        file_dentry: at("file", "f_path.dentry")?,
        file_private_data: at("file", "private_data")?,
        inode_ino: at("inode", "i_ino")?,
        inode_ctime_sec: any("inode", &["i_ctime_sec", "__i_ctime.tv_sec", "i_ctime.tv_sec"])?,
        inode_ctime_nsec: any("inode", &["i_ctime_nsec", "__i_ctime.tv_nsec", "i_ctime.tv_nsec"])?,
        dentry_parent: at("dentry", "d_parent")?,
        dentry_name: at("dentry", "d_name.name")?,
        mount_mnt: at("mount", "mnt")?,
        mount_root: at("mount", "mnt.mnt_root")?,
        mount_parent: at("mount", "mnt_parent")?,
        mount_mountpoint: at("mount", "mnt_mountpoint")?,
        cgroup_kn: at("cgroup", "kn")?,
        cgroup_root: at("cgroup", "root")?,
        cgroup_root_hierarchy_id: at("cgroup_root", "hierarchy_id")?,
        kernfs_id: at("kernfs_node", "id")?,
        files_fdt: at("files_struct", "fdt")?,
        fdtable_fd: at("fdtable", "fd")?,
        fsnotify_group_q_len: at("fsnotify_group", "q_len")?,
        fsnotify_group_newest: at("fsnotify_group", "notification_list.prev")?,
        fanotify_event_list: at("fanotify_event", "fse.list")?,
        fanotify_event_pid: at("fanotify_event", "pid")?,
    })
}
