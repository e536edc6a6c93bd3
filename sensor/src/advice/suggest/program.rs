//! The entry for a program that an incident or an audit record names.

use sensor_policy::{Application, PROGRAM_DIRECTORIES};
use sensor_text::multi_call::is_multi_call;

/// `name` is what the process was called. A process chooses that and its path, so neither may stand for
/// more than that process.
pub fn application(executable: &str, name: &str) -> Option<Application> {
    let (directory, file_name) = executable.rsplit_once('/')?;
    let applet = is_multi_call(file_name.as_bytes());
    if applet && !PROGRAM_DIRECTORIES.contains(&directory) {
        return None;
    }
    let written = if applet { name } else { executable };
    let gone = executable.ends_with(" (deleted)");
    Application::parse(written).ok().filter(|application| {
        let fits = matches!(
            (application, applet),
            (Application::Name(_), true) | (Application::Path(_), false)
        );
        let exact = application.as_str() == written && !written.contains(r"\x");
        fits && exact && !gone && !is_multi_call(application.file_name())
    })
}
