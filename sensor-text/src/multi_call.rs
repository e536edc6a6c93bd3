//! Multi-call binaries such as busybox, and the applet that a command line makes one of them run.

/// Executables that are many programs in one, and choose by the name they are called by.
pub const MULTI_CALL: [&str; 3] = ["busybox", "toybox", "coreutils"];

/// Whether a file of this name, such as `busybox` or `busybox.static`, is a multi-call binary.
pub fn is_multi_call(file_name: &[u8]) -> bool {
    MULTI_CALL.iter().any(|name| file_name.starts_with(name.as_bytes()))
}

fn base_name(path: &[u8]) -> &[u8] {
    path.rsplit(|byte| *byte == b'/').next().unwrap_or(path)
}

/// What a multi-call binary runs with these arguments, each of which ends in NUL unless it was cut.
pub fn applet<'a>(arguments: impl Iterator<Item = &'a [u8]>) -> Option<&'a [u8]> {
    // An argument that was cut could end in any name.
    let mut whole = arguments.map(|argument| argument.strip_suffix(&[0]));
    let called = whole.next()??;
    let called = base_name(called.strip_prefix(b"-").unwrap_or(called));
    if !is_multi_call(called) {
        return Some(called);
    }
    let first = whole.next()??;
    let options: [&[u8]; 2] = [b"--coreutils-prog=", b"--coreutils-prog-shebang="];
    Some(options.iter().find_map(|option| first.strip_prefix(*option)).unwrap_or(base_name(first)))
}
