//! Asks the eBPF programs about a thread that waits in an open.

use std::os::fd::{AsRawFd as _, BorrowedFd};

use aya::programs::{RawTracePoint, RawTracePointRunOptions, TestRun as _};
use sensor_common::{UNKNOWN, call, intent};

use crate::{intent::Intent, procfs::Proc};

/// In the parts that `read_intent` takes. No kernel stack is larger.
const STACK_PARTS: u64 = 64;
/// x86-64 saves a thread's registers at the top of its stack, less some padding. BTF has neither size.
const STACK_SIZES: [u64; 2] = [16 << 10, 32 << 10];
const PADDINGS: [u64; 2] = [0, 16];
const REGISTERS_SIZE: u64 = 168;

pub struct Threads {
    read_intent: RawTracePoint,
    read_call: RawTracePoint,
    read_user: RawTracePoint,
    /// The place of the saved registers on a thread's stack. `None` if the programs find no thread.
    registers: Option<u64>,
}

fn run(program: &RawTracePoint, arguments: &[u64]) -> Option<u32> {
    let mut options = RawTracePointRunOptions::new();
    for (slot, argument) in options.args.get_mut(..arguments.len())?.iter_mut().zip(arguments) {
        *slot = *argument;
    }
    Some(program.test_run(options).ok()?.return_value)
}

impl Threads {
    /// It finds the registers by trying each place on the calling thread, whose call it knows.
    pub(super) fn new([read_intent, read_call, read_user]: [RawTracePoint; 3]) -> Self {
        let own = rustix::thread::gettid().as_raw_pid() as u64;
        let shows_own_call = |place: &u64| {
            let found = run(&read_call, &[own, *place]);
            found.is_some_and(|it| libc::c_long::from(it & call::NUMBER) == libc::SYS_bpf)
        };
        let tops = STACK_SIZES.into_iter().flat_map(|size| PADDINGS.map(|padding| size - padding));
        let mut places = tops.map(|top| top - REGISTERS_SIZE);
        let registers =
            if cfg!(target_arch = "x86_64") { places.find(shows_own_call) } else { None };
        if registers.is_none() {
            tracing::info!("eBPF cannot read a thread's call on this kernel, so /proc is asked");
        }
        Self { read_intent, read_call, read_user, registers }
    }

    /// Its effective user. `None` if /proc has to tell.
    pub fn user(&self, thread: Proc) -> Option<u32> {
        self.registers?;
        run(&self.read_user, &[thread.0.into()]).filter(|user| *user != UNKNOWN)
    }

    /// What its system call shows. Unlike /proc, this need not wait until the thread sleeps.
    pub fn intent(&self, thread: Proc) -> Intent {
        let found = self.registers.and_then(|at| run(&self.read_call, &[thread.0.into(), at]));
        found.map_or(Intent::Hidden, Intent::of_registers)
    }

    /// Whether a thread that sleeps in its open of this file is known only to read. `shown` is what /proc
    /// says of that.
    pub fn opens_only_to_read(&self, thread: Proc, file: BorrowedFd<'_>, shown: Intent) -> bool {
        let Ok(directory) = thread.follow("") else { return false };
        let [directory, file] = [directory.as_raw_fd(), file.as_raw_fd()].map(|fd| fd as u64);
        let mut found = 0;
        for part in 0..STACK_PARTS {
            let arguments = [directory, file, part, (shown == Intent::Read).into()];
            found |= run(&self.read_intent, &arguments).unwrap_or(intent::WRITES);
            if found & (intent::WRITES | intent::DONE) != 0 {
                break;
            }
        }
        found == intent::READS | intent::DONE
    }
}
