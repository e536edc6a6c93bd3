//! The kernel's interfaces, each as a small type that owns its descriptor. All of the sensor's
//! `unsafe` is here.
#![allow(unsafe_code, reason = "system calls that no crate wraps")]

pub mod activation;
pub mod audit;
pub mod audit_log;
mod cgroup_view;
pub mod cgroupfs;
pub mod channel;
pub mod clock;
pub mod descriptors;
pub mod ebpf;
pub mod enter;
pub mod fanotify;
pub mod file;
pub mod inotify;
pub mod intent;
pub mod mounts;
pub mod node_files;
pub mod permissions;
pub mod procfs;
pub mod root;
pub mod system;
