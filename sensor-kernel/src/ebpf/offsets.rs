//! Finds the offsets of kernel fields in BTF, as Rust eBPF has no relocations to do it.

use std::{cell::RefCell, collections::HashMap, fs};

use anyhow::{Context as _, Result};
use sensor_common::Offsets;

use super::btf::Btf;

const BTF: &str = "/sys/kernel/btf/vmlinux";

pub fn read() -> Result<Offsets> {
    let bytes =
        fs::read(BTF).with_context(|| format!("cannot read {BTF} (CONFIG_DEBUG_INFO_BTF)"))?;
    let types = Btf::parse(&bytes).context(BTF)?;
    let structures = RefCell::new(HashMap::new());
    // Takes the names that a field has had in different kernels.
    let any = |structure: &str, fields: &[&str]| {
        let find = || types.structure(structure);
        let found = *structures.borrow_mut().entry(structure.to_owned()).or_insert_with(find);
        let offset = fields.iter().find_map(|field| types.offset(found?, field));
        offset.with_context(|| {
            let field = fields.first().copied().unwrap_or_default();
            format!("this kernel's `struct {structure}` has no field `{field}`")
        })
    };
    let at = |structure, field| any(structure, &[field]);
    // Without one of these, a program finds nothing, and the others still work.
    let optional = |places: &[(&str, &str)]| {
        places
            .iter()
            .find_map(|(structure, field)| any(structure, &[field]).ok())
            .unwrap_or(u32::MAX)
    };
    // Linux 6.9 gave leases a structure of their own.
    let lease = |new, old| optional(&[("file_lease", new), ("file_lock", old)]);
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
        task_fs: at("task_struct", "fs")?,
        fs_users: at("fs_struct", "users")?,
        fs_root_mnt: at("fs_struct", "root.mnt")?,
        fs_root_dentry: at("fs_struct", "root.dentry")?,
        fs_pwd_mnt: at("fs_struct", "pwd.mnt")?,
        fs_pwd_dentry: at("fs_struct", "pwd.dentry")?,
        binprm_filename: at("linux_binprm", "filename")?,
        binprm_interp: at("linux_binprm", "interp")?,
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
        mount_id: at("mount", "mnt_id")?,
        mount_namespace: at("mount", "mnt_ns")?,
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
        binprm_file: at("linux_binprm", "file")?,
        path_dentry: at("path", "dentry")?,
        dentry_inode: at("dentry", "d_inode")?,
        dentry_name_len: at("dentry", "d_name.len")?,
        inode_sb: at("inode", "i_sb")?,
        inode_nlink: at("inode", "i_nlink")?,
        inode_mode: at("inode", "i_mode")?,
        sb_dev: at("super_block", "s_dev")?,
        file_flags: at("file", "f_flags")?,
        file_mode: at("file", "f_mode")?,
        task_stack: at("task_struct", "stack")?,
        task_nameidata: optional(&[("task_struct", "nameidata")]),
        task_io_uring: optional(&[("task_struct", "io_uring")]),
        task_pid_links: at("task_struct", "pid_links")?,
        pid_tasks: at("pid", "tasks")?,
        proc_inode_pid: optional(&[("proc_inode", "pid")]),
        proc_inode_inode: optional(&[("proc_inode", "vfs_inode")]),
        inode_locks: optional(&[("inode", "i_flctx")]),
        locks_leases: optional(&[("file_lock_context", "flc_lease")]),
        lease_list: lease("c.flc_list", "fl_list"),
        lease_type: lease("c.flc_type", "fl_type"),
        lease_pid: lease("c.flc_pid", "fl_pid"),
        lease_file: lease("c.flc_file", "fl_file"),
        task_flags: at("task_struct", "flags")?,
        nsproxy_pid_ns: optional(&[("nsproxy", "pid_ns_for_children")]),
        pid_ns_tree: optional(&[("pid_namespace", "idr.idr_rt.xa_head")]),
        xa_node_shift: optional(&[("xa_node", "shift")]),
        xa_node_slots: optional(&[("xa_node", "slots")]),
    })
}
