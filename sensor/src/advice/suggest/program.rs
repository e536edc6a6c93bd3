//! The entry for a program that an incident or an audit record names.

use sensor_policy::{Application, Caller, PROGRAM_DIRECTORIES, ProcessOrigin};
use sensor_text::multi_call::is_multi_call;

use crate::reporting::incident::Incident;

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

/// The name of an incident's container in its pod, if it has a pod.
pub fn container(incident: &Incident) -> Option<String> {
    let name = incident.workload_pod.as_ref().and(incident.workload_name.as_deref())?;
    // Docker calls such a container `k8s_NAME_POD_…`.
    Some(
        name.strip_prefix("k8s_")
            .and_then(|rest| rest.split('_').next())
            .unwrap_or(name)
            .to_owned(),
    )
}

/// With its origin, and an interpreter with its script if the command has that by its whole path.
pub fn caller(
    application: Application,
    origin: ProcessOrigin,
    command: Option<&str>,
) -> Option<Caller> {
    let script = command.and_then(|command| command.split(' ').nth(1));
    let script = script
        .filter(|it| application.is_interpreter() && it.starts_with('/') && !it.contains('*'));
    let args = Vec::from_iter(script.map(str::to_owned));
    let caller = Caller { origin: Some(origin), args, ..application.into() };
    Caller::try_from(&caller.into()).ok()
}
