//! What a thread's system call shows of the open that it is making.

use sensor_common::call;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Intent {
    Read,
    Write,
    /// `openat2` keeps its flags in memory that another thread can change, and io_uring shows none.
    Hidden,
}

/// The argument of a call that has the open's flags.
#[derive(Clone, Copy)]
enum FlagsIn {
    Second,
    Third,
    #[cfg(target_arch = "x86_64")]
    SecondOf32Bits,
}

impl Intent {
    fn of_call(number: libc::c_long, writes: impl FnOnce(FlagsIn) -> bool) -> Self {
        let place = match number {
            #[cfg(target_arch = "x86_64")]
            libc::SYS_open => FlagsIn::Second,
            libc::SYS_openat | libc::SYS_open_by_handle_at => FlagsIn::Third,
            libc::SYS_execve | libc::SYS_execveat => return Self::Read,
            // A 32-bit program's open, openat, execve and execveat. No 64-bit call with one of these
            // numbers opens a file.
            #[cfg(target_arch = "x86_64")]
            5 => FlagsIn::SecondOf32Bits,
            #[cfg(target_arch = "x86_64")]
            295 => FlagsIn::Third,
            #[cfg(target_arch = "x86_64")]
            11 | 358 => return Self::Read,
            _ => return Self::Hidden,
        };
        if writes(place) { Self::Write } else { Self::Read }
    }

    /// Judges a line of `/proc/<tid>/syscall`.
    pub fn of_line(line: &str) -> Self {
        let mut words = line.split_whitespace();
        let Some(number) = words.next().and_then(|it| it.parse().ok()) else { return Self::Hidden };
        Self::of_call(number, |place| {
            let word = words.nth(if matches!(place, FlagsIn::Third) { 2 } else { 1 });
            let flags = word.and_then(|hex| u64::from_str_radix(hex.strip_prefix("0x")?, 16).ok());
            flags.is_none_or(|flags| flags & u64::from(call::WRITING) != 0)
        })
    }

    /// Judges what the eBPF program `read_call` has found.
    pub fn of_registers(found: u32) -> Self {
        Self::of_call((found & call::NUMBER).into(), |place| {
            let bit = match place {
                FlagsIn::Second => call::SECOND_WRITES,
                FlagsIn::Third => call::THIRD_WRITES,
                #[cfg(target_arch = "x86_64")]
                FlagsIn::SecondOf32Bits => call::SECOND_OF_32_BITS_WRITES,
            };
            found & bit != 0
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_open_whose_flags_are_seen_counts_as_a_read() {
        let call = |number: libc::c_long, flags: i32| {
            Intent::of_line(&format!("{number} 0xffffff9c 0x7ffd {flags:#x} 0x0"))
        };
        assert_eq!(call(libc::SYS_openat, libc::O_RDONLY | libc::O_CREAT), Intent::Read);
        assert_eq!(call(libc::SYS_execve, libc::O_RDWR), Intent::Read);
        for flags in [libc::O_WRONLY, libc::O_RDWR, libc::O_TRUNC] {
            assert_eq!(call(libc::SYS_openat, flags), Intent::Write, "{flags:#x}");
        }
        for number in [libc::SYS_openat2, libc::SYS_io_uring_enter] {
            assert_eq!(call(number, 0), Intent::Hidden);
        }
        assert_eq!(Intent::of_line("-1 0x7ffd 0x7f00"), Intent::Hidden);
    }

    #[test]
    #[cfg(target_arch = "x86_64")]
    fn each_call_has_its_flags_in_one_register() {
        let bits = [call::SECOND_WRITES, call::THIRD_WRITES, call::SECOND_OF_32_BITS_WRITES];
        for (number, own) in [(2, 0), (257, 1), (304, 1), (5, 2), (295, 1)] {
            let writes = bits.map(|bit| Intent::of_registers(number | bit) == Intent::Write);
            assert_eq!(writes, [0, 1, 2].map(|at| at == own), "{number}");
        }
        assert_eq!(Intent::of_registers(sensor_common::UNKNOWN), Intent::Hidden);
    }
}
