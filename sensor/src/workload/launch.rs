//! The file that an exec runs, where that is not its executable: a script, or the loader's argument.

use sensor_common::Program;

use super::ProgramExt as _;

/// The loader's options that take a value.
const WITH_VALUE: [&[u8]; 7] = [
    b"--argv0",
    b"--audit",
    b"--glibc-hwcaps-mask",
    b"--glibc-hwcaps-prepend",
    b"--inhibit-rpath",
    b"--library-path",
    b"--preload",
];
/// With these it runs nothing.
const ONLY_SHOWING: [&[u8]; 6] =
    [b"--help", b"--list", b"--list-diagnostics", b"--list-tunables", b"--verify", b"--version"];

#[derive(Debug, PartialEq)]
pub enum Launched<'a> {
    /// It was run by its `#!` line.
    Script(&'a [u8]),
    /// `None` if the arguments that were kept do not reach it.
    Loaded(Option<&'a [u8]>),
}

fn is_loader(name: &[u8]) -> bool {
    // musl's is its library, under the name that links lead to.
    name.starts_with(b"ld-") && name.windows(3).any(|part| part == b".so") || name == b"libc.so"
}

pub fn launched(program: &Program) -> Option<Launched<'_>> {
    let mut arguments = program.arguments().skip(1);
    if program.script_len != 0 {
        // The line may put one argument of its own before the script.
        let fitting =
            || program.arguments().skip(1).filter(|it| it.len() == usize::from(program.script_len));
        let script = fitting().find(|it| it.contains(&b'/')).or_else(|| fitting().next())?;
        return Some(Launched::Script(script.strip_suffix(&[0])?));
    } else if !is_loader(program.file_name()) {
        return None;
    }
    while let Some(argument) = arguments.next().and_then(|it| it.strip_suffix(&[0])) {
        if ONLY_SHOWING.contains(&argument) {
            return None;
        } else if WITH_VALUE.contains(&argument) {
            arguments.next();
        } else if !argument.starts_with(b"--") {
            return Some(Launched::Loaded(Some(argument)));
        }
    }
    let was_cut = usize::from(program.args_len) == program.args.len();
    was_cut.then_some(Launched::Loaded(None))
}

#[cfg(test)]
mod tests {
    use bytemuck::Zeroable as _;

    use super::{Launched::*, *};
    use crate::workload::set_exec;

    #[test]
    fn a_script_and_the_loaders_program_are_found_among_the_arguments() {
        let padded = format!("ld --library-path {} /x", "a".repeat(600));
        for (name, line, script, expected) in [
            ("dash", "sh /a/b one", "/a/b", Some(Script(b"/a/b"))),
            ("env", "env bash /a/b", "/a/b", Some(Script(b"/a/b"))),
            ("dash", "sh /a/b", "", None),
            ("ld-linux.so.2", "ld --argv0 cat --inhibit-cache /x y", "", Some(Loaded(Some(b"/x")))),
            ("ld-linux.so.2", "ld --argv0 --list /x", "", Some(Loaded(Some(b"/x")))),
            ("ld-linux.so.2", "ld --verify /x", "", None),
            ("ld-linux.so.2", "ld", "", None),
            ("ld-linux.so.2", &padded, "", Some(Loaded(None))),
            ("ld-new", "ld /x", "", None),
        ] {
            let script_len = if script.is_empty() { 0 } else { script.len() as u16 + 1 };
            let mut program =
                Program { exe_len: name.len() as u16 + 1, script_len, ..Program::zeroed() };
            program.exe[..name.len()].copy_from_slice(name.as_bytes());
            set_exec(&mut program, (line.replace(' ', "\0") + "\0").as_bytes(), None);
            assert_eq!(launched(&program), expected, "{line}");
        }
    }
}
