//! Where the tests' own processes wait in the kernel, for the message of a command that hangs.

use std::{collections::BTreeMap, fs, path::Path};

use crate::scratch;

/// A daemon has dozens of threads that wait in these for work.
const IDLE: [&str; 4] = ["futex", "ep_poll", "epoll", "nanosleep"];

fn read(directory: &Path, name: &str) -> String {
    fs::read_to_string(directory.join(name)).unwrap_or_default().trim().to_owned()
}

fn status_field(directory: &Path, name: &str) -> Option<String> {
    let status = read(directory, "status");
    status.lines().find_map(|line| Some(line.strip_prefix(name)?.trim().to_owned()))
}

/// A shim leaves its parent, but works in its container's directory.
fn is_ours(process: &Path) -> bool {
    let works_in_scratch = fs::read_link(process.join("cwd")).is_ok_and(|it| scratch::holds(&it));
    works_in_scratch
        || process.ends_with(std::process::id().to_string())
        || status_field(process, "PPid:").is_some_and(|it| is_ours(&Path::new("/proc").join(it)))
}

/// A line for each program, which counts its threads by name, state and kernel function. The idle
/// threads are left out, except for the sensor's.
pub(crate) fn summary() -> String {
    let mut programs: BTreeMap<String, BTreeMap<String, u32>> = BTreeMap::new();
    let entries = |directory: &Path| fs::read_dir(directory).into_iter().flatten().flatten();
    let processes = entries("/proc".as_ref()).filter(|it| !it.path().is_symlink());
    for process in processes.map(|it| it.path()).filter(|it| is_ours(it)) {
        let program = read(&process, "comm");
        let threads = programs.entry(program.clone()).or_default();
        for thread in entries(&process.join("task")).map(|it| it.path()) {
            let function = read(&thread, "wchan");
            let state = status_field(&thread, "State:").unwrap_or_default();
            let state = state.split(' ').next().unwrap_or_default();
            if program == "fanward" || !IDLE.iter().any(|idle| function.contains(idle)) {
                let name = read(&thread, "comm");
                *threads.entry(format!("{name} {state} {function}")).or_default() += 1;
            }
        }
    }
    let line = |(program, threads): (String, BTreeMap<String, u32>)| {
        let threads: Vec<_> = threads.iter().map(|(it, count)| format!("{count} {it}")).collect();
        format!("{program}: {}\n", threads.join(", "))
    };
    programs.into_iter().map(line).collect()
}

#[cfg(test)]
mod tests {
    use std::process::{Command, Stdio};

    use super::*;

    #[test]
    fn it_shows_where_a_child_waits_and_leaves_out_other_processes() {
        let mut cat = Command::new("cat").stdin(Stdio::piped()).spawn().unwrap();
        crate::eventually("cat waits", || summary().contains("cat: 1 cat S "));
        assert!(!is_ours("/proc/1".as_ref()));
        drop(cat.stdin.take());
        cat.wait().unwrap();
    }
}
