//! The project's own files, for the tests that read them.

use std::{fs, path::Path};

use crate::shell::workspace;

/// Each file under a directory of the workspace that has this extension: its path from there, and its text.
pub fn read(directory: &str, extension: &str) -> Vec<(String, String)> {
    let top = workspace().join(directory);
    let mut files = Vec::new();
    let mut ahead = vec![top.clone()];
    while let Some(path) = ahead.pop() {
        let name = path.file_name().unwrap().to_str().unwrap();
        if path.is_dir() && (path == top || !(name == "target" || name.starts_with('.'))) {
            ahead.extend(fs::read_dir(path).unwrap().map(|entry| entry.unwrap().path()));
        } else if path.extension() == Some(Path::new(extension).as_os_str()) {
            let name = path.strip_prefix(&top).unwrap().display().to_string();
            files.push((name, fs::read_to_string(path).unwrap()));
        }
    }
    files.sort();
    files
}

#[track_caller]
pub fn assert_none(problems: &[String], advice: &str) {
    assert!(problems.is_empty(), "{advice}\n  {}\n", problems.join("\n  "));
}
