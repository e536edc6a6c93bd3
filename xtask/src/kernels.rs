//! Boots Debian's kernels under QEMU, and runs the end-to-end tests of `kernels` and `deny_changes` in each.
//!
//! Such a guest has no network. Its root is this machine's, read-only under an overlay in its memory, so
//! it runs the very binaries that were built here. The test of `systemd` boots a guest of its own.

use std::{
    fs,
    os::unix::fs::PermissionsExt as _,
    path::{Path, PathBuf},
    process::{Command, Stdio},
    thread,
};

use anyhow::{Context as _, Result, ensure};
use serde_json::Value;
use testbed::Kernel;

use crate::{
    engines, nextest, setup,
    shell::{as_root, cargo, fresh, output, run, target, workspace},
};

/// The packages that depend on the current images of Debian 12's 6.1 and 6.12.
const KERNELS: [&str; 2] = ["linux-image-amd64", "linux-image-6.12-amd64"];
const MODULES: &str =
    "virtio_pci virtio_blk 9pnet_virtio 9p overlay loop crc32c_generic ext4 xfs btrfs";
pub const USUAL_CPUS: u32 = 2;
const PASSED: &str = "every test has passed in the guest";
/// The module of the test that runs on this machine, and boots its own guest.
const SYSTEMD: &str = "systemd";

/// The end-to-end tests' executable. The sensor is built with it.
fn build_tests() -> Result<String> {
    nextest::build()?;
    let list = ["test", "--no-run", "--message-format=json"];
    let messages = output(cargo().args(list).args(nextest::END_TO_END)).unwrap_or_default();
    let messages = messages.lines().filter_map(|line| line.parse::<Value>().ok());
    let mut built = messages.filter(|message| message["target"]["name"] == "e2e");
    built.find_map(|it| Some(it["executable"].as_str()?.to_owned())).context("cargo names no tests")
}

fn home(release: &str) -> PathBuf {
    target("kernels").join(release)
}

/// The release of the kernel that a package stands for now.
fn release_of(package: &str) -> Result<String> {
    let current = || {
        let needs = output(Command::new("apt-cache").args(["depends", package]))?;
        Some(needs.split_once("Depends: linux-image-")?.1.lines().next()?.to_owned())
    };
    if !current().is_some_and(|release| home(&release).exists()) {
        run(as_root("apt-get").args(["update", "-qq"]))?;
    }
    current().with_context(|| format!("apt has no {package}; this needs Debian 12 on x86-64"))
}

/// Unpacks a kernel without installing it, and gives its directory.
fn unpack(release: &str) -> Result<PathBuf> {
    if !home(release).exists() {
        let work = fresh(&target("kernels").join(format!("download-{release}")))?;
        run(Command::new("apt-get")
            .args(["download", "-qq", &format!("linux-image-{release}")])
            .current_dir(&work))?;
        let deb = fs::read_dir(&work)?.next().context("apt-get has downloaded nothing")??.path();
        let files = work.join("files");
        run(Command::new("dpkg-deb").arg("-x").arg(deb).arg(&files))?;
        run(Command::new("/sbin/depmod").arg("-b").arg(&files).arg(release))?;
        fs::rename(files, home(release))?;
        fs::remove_dir_all(work)?;
    }
    Ok(home(release))
}

/// busybox, the modules in the order of their loading, and the guest's first program.
fn initramfs(kernel: &Path, release: &str) -> Result<PathBuf> {
    let root = fresh(&kernel.join("initramfs"))?;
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

fn prepare(release: String) -> Result<(Kernel, String)> {
    let home = unpack(&release)?;
    let image = home.join(format!("boot/vmlinuz-{release}"));
    Ok((Kernel { image, initramfs: initramfs(&home, &release)? }, release))
}

/// Boots a kernel with `tests` as its first process, and shows its console.
fn test_kernel(kernel: &Kernel, tests: &str, cpus: u32) -> Result<()> {
    let log = kernel.initramfs.with_file_name("console.log");
    let root = "local,path=/,mount_tag=root,security_model=none,readonly=on,multidevs=remap";
    let mut qemu = kernel.qemu(&format!("-- {tests}"), &log);
    if cpus > USUAL_CPUS {
        // One core emulates them all, so each would be too slow for the guest's own time limits.
        qemu.args(Kernel::COUNTING_CLOCK);
    }
    let ended = run(qemu.args(["-smp", &cpus.to_string(), "-virtfs", root]).stdin(Stdio::null()));
    let console = String::from_utf8_lossy(&fs::read(log)?).into_owned();
    print!("{console}");
    ended?;
    ensure!(console.contains(PASSED) && !console.contains(" 0 passed"), "see its console above");
    Ok(())
}

fn test_systemd(kernel: &Kernel, executable: &str) -> Result<()> {
    engines::build_debian_13()?;
    let mut test = as_root(executable);
    test.args(["--ignored", "--nocapture", &format!("{SYSTEMD}::")]);
    test.envs(Kernel::VARIABLES.into_iter().zip([&kernel.image, &kernel.initramfs]));
    let ended = test.stderr(Stdio::inherit()).output()?;
    let printed = String::from_utf8_lossy(&ended.stdout);
    print!("{printed}");
    ensure!(ended.status.success() && !printed.contains(" 0 passed"), "see its output above");
    Ok(())
}

/// Each guest uses one core, so they run side by side.
pub fn test(filter: Option<&str>, cpus: u32) -> Result<()> {
    setup::install(&[setup::BUILD, setup::DEMO, setup::KERNELS, setup::PACKAGE].concat())?;
    let only_systemd = filter.is_some_and(|it| it.starts_with(SYSTEMD));
    let chosen = filter.map_or("--ignored kernels:: deny_changes::".to_owned(), |it| {
        format!("--include-ignored {it} --skip {SYSTEMD}::")
    });
    let executable = build_tests()?;
    let tests = format!("\"{executable}\" --test-threads=1 --nocapture --color=never {chosen}");
    let releases = [release_of(KERNELS[0])?, release_of(KERNELS[1])?];
    let [older, newer] = thread::scope(|scope| {
        let preparing = releases.map(|release| scope.spawn(|| prepare(release)));
        preparing.map(|thread| thread.join().expect("no panic"))
    });
    let kernels = [older?, newer?];
    thread::scope(|scope| {
        let mut guests = Vec::new();
        if !only_systemd {
            // With many CPUs and the counting clock, Linux 6.1 hangs early in its boot.
            for (kernel, release) in kernels.iter().skip(usize::from(cpus > USUAL_CPUS)) {
                guests.push((release.as_str(), scope.spawn(|| test_kernel(kernel, &tests, cpus))));
            }
        }
        if only_systemd || filter.is_none() {
            // That is Debian 13's own kernel too.
            let [_, (newer, _)] = &kernels;
            guests.push((SYSTEMD, scope.spawn(|| test_systemd(newer, &executable))));
        }
        let mut failed = Vec::new();
        for (name, guest) in guests {
            if let Err(error) = guest.join().expect("no panic") {
                failed.push(format!("{name} ({error:#})"));
            }
        }
        ensure!(failed.is_empty(), "the tests have not passed on {}", failed.join(" and "));
        Ok(())
    })
}
