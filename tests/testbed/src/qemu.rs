//! Boots one of Debian's kernels under QEMU's emulator, with no network.

use std::{
    path::{Path, PathBuf},
    process::Command,
};

use crate::Daemon;

/// With a thread for each CPU, QEMU 7.2 can go on running a breakpoint that the kernel has patched out
/// of its own code, and the guest locks up.
const ACCELERATOR: &str = "tcg,thread=single";
const KERNEL_OPTIONS: &str =
    "console=ttyS0 quiet panic=-1 softlockup_panic=1 watchdog_thresh=60 cgroup_no_v1=all";
/// Hardening is slow in the emulator, and random addresses defeat its cache of translated code.
const FOR_SPEED: &str = "mitigations=off norandmaps init_on_alloc=0";
const TIME_LIMIT: &str = "40m";

#[derive(Clone)]
pub struct Kernel {
    pub image: PathBuf,
    /// Its first process is `tests/guest-init`.
    pub initramfs: PathBuf,
}

impl Kernel {
    /// The variables that name the two files to a test.
    pub const VARIABLES: [&str; 2] = ["FANWARD_TEST_KERNEL", "FANWARD_TEST_INITRAMFS"];

    /// With these flags, a busy guest's clock counts instructions. Its own time limits, such as systemd's,
    /// then depend neither on the emulator's speed nor on this machine's load.
    pub const COUNTING_CLOCK: [&str; 2] = ["-icount", "shift=0"];

    pub fn from_environment() -> Self {
        let [image, initramfs] = Self::VARIABLES.map(|name| match std::env::var_os(name) {
            Some(path) => PathBuf::from(path),
            None => panic!("{name} is not set; `cargo xtask test --kernels` sets it"),
        });
        Self { image, initramfs }
    }

    /// The command that boots it, and ends when the guest does. `line` is added to the kernel's
    /// command line.
    pub fn qemu(&self, line: &str, console: &Path) -> Command {
        let mut qemu = Daemon::command("timeout");
        qemu.args(["--foreground", TIME_LIMIT, "qemu-system-x86_64", "-accel", ACCELERATOR])
            .args(["-m", "2G", "-nodefaults", "-no-reboot", "-display", "none", "-nic", "none"])
            .args(["-serial", &format!("file:{}", console.display())])
            .args(["-append", &format!("{KERNEL_OPTIONS} {FOR_SPEED} {line}")])
            .arg("-kernel")
            .arg(&self.image)
            .arg("-initrd")
            .arg(&self.initramfs);
        qemu
    }
}
