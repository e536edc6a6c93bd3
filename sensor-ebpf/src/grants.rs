//! Finds the rules that allow the current process.

use aya_ebpf::{macros::map, maps::HashMap};
use bytemuck::Zeroable as _;
use sensor_common::locks::{ANY_USER, CONDITIONS, Condition, ShortName, Subject, origin};

use crate::{
    NO_PREALLOC,
    kernel::{self, look_up, offset, verified_once},
    locks::{Bound, bound},
};

/// How far a name is looked for.
const NAME_BYTES: usize = 64;

/// The sensor writes it.
#[map]
static GRANTS: HashMap<Subject, [Condition; CONDITIONS]> =
    HashMap::with_max_entries(1 << 14, NO_PREALLOC);

#[inline(always)]
pub fn nanoseconds(seconds: i64, nanoseconds: u32) -> i64 {
    seconds.wrapping_mul(1_000_000_000).wrapping_add(nanoseconds.into())
}

/// What a process is looked up by, and the facts that conditions ask about.
#[repr(C)]
struct Query {
    subject: Subject,
    now: u64,
    uid: u32,
    origin: u32,
}

verified_once! {
    fn granted(; query: &mut Query) -> u64 {
        let holds = |it: &&Condition| {
            query.now <= it.until
                && (it.uid == ANY_USER || it.uid == query.uid)
                && (it.origin == origin::ANY || it.origin == query.origin)
        };
        let Some(conditions) = look_up(&GRANTS, &kernel::on_stack(&query.subject)) else { return 0 };
        conditions.iter().filter(holds).fold(0, |rules, condition| rules | condition.rules)
    }
}

verified_once! {
    /// Takes the next byte of a path. 1 at its end. With `of_arguments`, it goes on to the applet in
    /// `busybox mv`.
    fn take_byte(byte: u32, of_arguments: u32; name: &mut ShortName) -> u32 {
        const BUSYBOX: u64 = ShortName::of(b"busybox").1;
        const TOYBOX: u64 = ShortName::of(b"toybox").1;
        match byte as u8 {
            0 if of_arguments == 0 || !matches!(name.1, BUSYBOX | TOYBOX) => return 1,
            0 | b'/' => *name = ShortName::EMPTY,
            byte => *name = name.then(byte),
        }
        0
    }
}

/// False if the name does not end soon enough.
#[inline(always)]
fn read_name(bytes: &[u8], of_arguments: bool, name: &mut ShortName) -> bool {
    *name = ShortName::EMPTY;
    bytes[..NAME_BYTES].iter().any(|byte| take_byte((*byte).into(), of_arguments.into(), name) != 0)
}

verified_once! {
    /// The rules that allow the current process.
    pub fn allowing() -> u64 {
        let Some(Bound { container, program, .. }) = bound() else { return 0 };
        let is_first = program.entry_pid == container.first_pid;
        let mut query = Query {
            subject: Subject { owner: container.owner, ..Subject::zeroed() },
            now: kernel::boot_now(),
            uid: kernel::current_task().follow(offset!(task_cred)).read(offset!(cred_euid)),
            origin: match program.entry_born {
                born if is_first && born < container.first_born_before => origin::ENTRYPOINT,
                0 => origin::ANY,
                _ => origin::EXEC,
            },
        };
        let mut rules = granted(&mut query);
        query.subject.run = program.run;
        rules |= granted(&mut query);
        query.subject.run = 0;
        let changed = nanoseconds(program.changed_sec, program.changed_nsec);
        if changed >= container.started {
            return rules;
        }
        if read_name(&program.exe, false, &mut query.subject.name) {
            rules |= granted(&mut query);
        }
        query.subject = Subject { inode: program.inode, changed, name: ShortName::EMPTY, ..query.subject };
        rules |= granted(&mut query);
        if program.args_len != 0 && read_name(&program.args, true, &mut query.subject.name) {
            rules |= granted(&mut query);
        }
        rules
    }
}
