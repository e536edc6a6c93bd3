//! A virtual machine that boots Debian 13 from a disk, with systemd as process 1 and Docker under it.
//! The test stays outside, so it outlasts a reboot and notices a guest that hangs.

use std::{
    fs,
    io::{BufRead as _, BufReader, Read as _, Write as _},
    os::unix::{fs::symlink, net::UnixStream},
    process::Command,
    thread,
    time::Duration,
};

use crate::{Daemon, Kernel, Output, Run as _, Scratch, system};

/// A limit that only a hang reaches.
const ANSWER_LIMIT: Duration = Duration::from_secs(900);
const KERNEL_LINE: &str = "systemd.unit=multi-user.target systemd.show_status=no \
                           systemd.journald.forward_to_console=1 -- systemd";
/// They have no work in this guest, and would only make its boot slower.
const MASKED_UNITS: [&str; 8] = [
    "etcd.service",
    "getty.target",
    "serial-getty@.service",
    "modprobe@.service",
    "netavark-dhcp-proxy.service",
    "systemd-logind.service",
    "systemd-modules-load.service",
    "timers.target",
];
/// The guest has none of the kernel's modules for networks.
const DOCKER_SETTINGS: &str = r#"{"bridge": "none", "iptables": false, "ip6tables": false}"#;
/// Its arguments are the scratch and Debian's root.
const MAKE_DISK: &str = r#"
mount -t overlay -o "lowerdir=$1/guest:$2" none "$1/merged"
mkfs.ext4 -q -d "$1/merged" "$1/disk" 2G
"#;

pub struct Guest {
    /// The other end of `tests/guest-commands`.
    port: BufReader<UnixStream>,
    qemu: Daemon,
    kernel: Kernel,
    scratch: Scratch,
}

fn start(kernel: &Kernel, scratch: &Scratch) -> (Daemon, BufReader<UnixStream>) {
    let socket = scratch.arg("port");
    let mut command = kernel.qemu(KERNEL_LINE, &scratch.path("console.log"));
    command
        .args(Kernel::COUNTING_CLOCK)
        .args(["-serial", &format!("unix:{socket},server=on,wait=on")]);
    command.args(["-drive", &format!("file={},format=raw,if=virtio", scratch.arg("disk"))]);
    let mut qemu = Daemon::start(&mut command, &scratch.path("qemu.log"));
    let mut port = None;
    qemu.until("QEMU listens", || {
        port = UnixStream::connect(&socket).ok();
        port.is_some()
    });
    let port = port.expect("a connection");
    port.set_read_timeout(Some(ANSWER_LIMIT)).expect("a time limit");
    (qemu, BufReader::new(port))
}

impl Guest {
    /// The files in `guest/` of the scratch are added to its disk. It has booted when this returns.
    pub fn boot(kernel: Kernel, scratch: &Scratch) -> Self {
        let units = scratch.directory("guest/etc/systemd/system");
        for unit in MASKED_UNITS {
            symlink("/dev/null", units.join(unit)).expect("a symlink");
        }
        scratch.write("guest/etc/docker/daemon.json", DOCKER_SETTINGS);
        scratch.write_executable("guest/opt/commands", include_str!("../../guest-commands"));
        fs::write(units.join("commands.service"), "[Service]\nExecStart=/opt/commands\n")
            .expect("a unit");
        let wanted = scratch.directory("guest/etc/systemd/system/multi-user.target.wants");
        symlink("../commands.service", wanted.join("commands.service")).expect("a symlink");
        scratch.directory("merged");
        let mut make_disk = Command::new("unshare");
        make_disk.args(["--mount", "sh", "-ec", MAKE_DISK, "sh", &scratch.arg("")]);
        make_disk.arg(system::root()).run().ok();

        let (qemu, port) = start(&kernel, scratch);
        let mut guest = Self { port, qemu, kernel, scratch: scratch.clone() };
        guest.finish_boot();
        guest
    }

    /// Shuts it down in order, and boots the same disk again.
    pub fn reboot(&mut self) {
        self.send("systemctl poweroff");
        self.port.read_to_end(&mut Vec::new()).expect("the guest powers off");
        self.qemu.wait();
        assert!(self.console().contains("reboot: Power down"), "it has not shut down in order");
        (self.qemu, self.port) = start(&self.kernel, &self.scratch);
        self.finish_boot();
    }

    fn finish_boot(&mut self) {
        assert_eq!(self.line("the boot"), "ready\n");
        self.sh("systemctl is-system-running --wait || { systemctl --failed; false; }").ok();
    }

    /// Runs one line of shell as root. It ends at the first command that fails.
    #[track_caller]
    pub fn sh(&mut self, script: &str) -> Output {
        self.send(script);
        let line = self.line(script);
        let numbers = Vec::from_iter(line.split_whitespace().map_while(|it| it.parse().ok()));
        let [code, stdout, stderr] = numbers[..] else { panic!("not an answer: {line}") };
        let [stdout, stderr] = [stdout, stderr].map(|length: usize| {
            let mut bytes = vec![0; length];
            self.port.read_exact(&mut bytes).expect("its output");
            String::from_utf8_lossy(&bytes).into_owned()
        });
        Output { command: script.to_owned(), code: Some(code as i32), stdout, stderr }
    }

    /// Waits for a command to succeed. The guest does the waiting, as its clock is slow while it is busy.
    #[track_caller]
    pub fn until(&mut self, command: &str) {
        self.sh(&format!("n=0; until {command}; do [ $((n += 1)) -le 120 ]; sleep 1; done")).ok();
    }

    fn send(&mut self, script: &str) {
        assert!(!script.contains('\n'), "a script is one line");
        writeln!(self.port.get_mut(), "{script}").expect("the guest runs");
    }

    #[track_caller]
    fn line(&mut self, what: &str) -> String {
        let mut line = String::new();
        let read = self.port.read_line(&mut line);
        assert!(line.ends_with('\n'), "the guest has hung or ended in {what}: {read:?}");
        line
    }

    /// The kernel's messages and the journal of this boot.
    fn console(&self) -> String {
        let bytes = fs::read(self.scratch.path("console.log")).unwrap_or_default();
        String::from_utf8_lossy(&bytes).into_owned()
    }
}

impl Drop for Guest {
    fn drop(&mut self) {
        if thread::panicking() {
            eprintln!("{}{}", self.console(), self.qemu.log());
        }
    }
}
