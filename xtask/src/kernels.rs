//! Boots Debian's kernels under QEMU, and runs the end-to-end tests of `kernels` in each.
//!
//! The guest has no network. Its root is this machine's, read-only under an overlay in its memory, so
//! it runs the very binaries that were built here.

use std::{
    fs,
    os::unix::fs::PermissionsExt as _,
    path::{Path, PathBuf},
    process::{Command, Stdio},
};

use anyhow::{Context as _, Result, ensure};
use serde_json::Value;

use crate::{
    setup,
    shell::{as_root, cargo, output, run, target, workspace},
};

/// The packages that depend on the current images of Debian 12's 6.1 and 6.12.
const KERNELS: [&str; 2] = ["linux-image-amd64", "linux-image-6.12-amd64"];
const MODULES: &str = "virtio_pci 9pnet_virtio 9p overlay loop crc32c_generic ext4 xfs btrfs";
/// With a thread for each CPU, QEMU 7.2 can go on running a breakpoint that the kernel has patched out
/// of its own code, and the guest locks up.
const ACCELERATOR: &str = "tcg,thread=single";
const TIME_LIMIT: &str = "20m";
const PASSED: &str = "every test has passed in the guest";

/// The end-to-end tests' executable. The sensor is built with it.
fn build_tests() -> Result<String> {
    let build = ["test", "--locked", "--workspace", "--test=e2e", "--no-run"];
    run(cargo().args(build))?;
    let messages = output(cargo().args(build).arg("--message-format=json")).unwrap_or_default();
    let messages = messages.lines().filter_map(|line| line.parse::<Value>().ok());
    let mut built = messages.filter(|message| message["target"]["name"] == "e2e");
    built.find_map(|it| Some(it["executable"].as_str()?.to_owned())).context("cargo names no tests")
}

/// Unpacks a kernel without installing it. Gives its directory and its release.
fn unpack(package: &str) -> Result<(PathBuf, String)> {
    let current = || {
        let needs = output(Command::new("apt-cache").args(["depends", package]))?;
        Some(needs.split_once("Depends: linux-image-")?.1.lines().next()?.to_owned())
    };
    let home = |release: &str| target("kernels").join(release);
    if !current().is_some_and(|release| home(&release).exists()) {
        run(as_root("apt-get").args(["update", "-qq"]))?;
    }
    let release = current()
        .with_context(|| format!("apt has no {package}; this needs Debian 12 on x86-64"))?;
    if !home(&release).exists() {
        let work = fresh(&target("kernels/download"))?;
        run(Command::new("apt-get")
            .args(["download", "-qq", &format!("linux-image-{release}")])
            .current_dir(&work))?;
        let deb = fs::read_dir(&work)?.next().context("apt-get has downloaded nothing")??.path();
        let files = work.join("files");
        run(Command::new("dpkg-deb").arg("-x").arg(deb).arg(&files))?;
        run(Command::new("/sbin/depmod").arg("-b").arg(&files).arg(&release))?;
        fs::rename(files, home(&release))?;
        fs::remove_dir_all(work)?;
    }
    Ok((home(&release), release))
}

fn fresh(directory: &Path) -> Result<PathBuf> {
    let _ = fs::remove_dir_all(directory);
    fs::create_dir_all(directory)?;
    Ok(directory.to_owned())
}

/// busybox, the modules in the order of their loading, and the guest's first program.
fn initramfs(kernel: &Path, release: &str) -> Result<PathBuf> {
    let root = fresh(&target("kernels/initramfs"))?;
    let mut modprobe = Command::new("/sbin/modprobe");
    modprobe
        .arg("-d")
        .arg(kernel)
        .args(["-S", release, "--show-depends", "-a"])
        .args(MODULES.split(' '));
    let listing = output(&mut modprobe).context("modprobe cannot find the modules")?;
    let mut modules = Vec::new();
    for module in listing.lines().filter_map(|line| line.strip_prefix("insmod ")).map(str::trim) {
        if !modules.contains(&module) {
            fs::copy(module, root.join(format!("{:02}.ko", modules.len())))?;
            modules.push(module);
        }
    }
    fs::copy("/bin/busybox", root.join("busybox"))?;
    fs::copy(workspace().join("tests/guest-init"), root.join("init"))?;
    fs::set_permissions(root.join("init"), fs::Permissions::from_mode(0o755))?;
    let pack = "/bin/busybox find . | /bin/busybox cpio -o -H newc > ../initramfs.cpio";
    run(Command::new("sh").args(["-ec", pack]).current_dir(&root))?;
    Ok(root.with_extension("cpio"))
}

pub fn test(filter: Option<&str>) -> Result<()> {
    setup::install(&[setup::BUILD, setup::DEMO, setup::KERNELS].concat())?;
    let tests = build_tests()?;
    let mut failed = Vec::new();
    for package in KERNELS {
        let (kernel, release) = unpack(package)?;
        let log = kernel.join("console.log");
        let filter = filter.unwrap_or("kernels::");
        let boot = format!(
            "console=ttyS0 quiet panic=-1 softlockup_panic=1 watchdog_thresh=60 cgroup_no_v1=all -- \"{tests}\" --include-ignored --test-threads=1 --nocapture --color=never {filter}"
        );
        let mut qemu = Command::new("timeout");
        qemu.args([
            "--foreground",
            TIME_LIMIT,
            "qemu-system-x86_64",
            "-accel",
            ACCELERATOR,
            "-smp",
            "2",
            "-m",
            "2G",
        ])
        .args(["-nodefaults", "-no-reboot", "-display", "none", "-nic", "none"])
        .args(["-chardev", &format!("stdio,id=out,logfile={}", log.display())])
        .args(["-serial", "chardev:out", "-append", &boot])
        .args([
            "-virtfs",
            "local,path=/,mount_tag=root,security_model=none,readonly=on,multidevs=remap",
        ])
        .arg("-kernel")
        .arg(kernel.join(format!("boot/vmlinuz-{release}")))
        .arg("-initrd")
        .arg(initramfs(&kernel, &release)?);
        run(qemu.stdin(Stdio::null()))?;
        let console = String::from_utf8_lossy(&fs::read(log)?).into_owned();
        if !console.contains(PASSED) || console.contains(" 0 passed") {
            failed.push(release);
        }
    }
    ensure!(failed.is_empty(), "the tests have not passed on {}", failed.join(" and "));
    Ok(())
}
