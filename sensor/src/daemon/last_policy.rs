//! The last valid policy files, as one document in the state directory. The files may be broken when a
//! sensor starts, and that must not leave the node unguarded.
//!
//! The document has the format of a policy file, so later releases read it as they read those.

use std::{fs, path::Path};

use anyhow::Result;
use sensor_policy::Policy;
use sensor_store::StateDir;
use sensor_text::text::json_line;

use crate::{
    reporting::health::{self, Feature},
    sources::control::{self, files},
};

pub fn remember(state_dir: &StateDir, policy: &Policy) {
    let json = json_line(policy);
    let is_kept = || fs::read_to_string(state_dir.last_policy()).is_ok_and(|kept| kept == json);
    let written = if is_kept() { Ok(()) } else { state_dir.set_last_policy(json.trim_end()) };
    // During an upgrade, the other sensor may have written it at the same moment.
    let reason = written.err().filter(|_| !is_kept()).map(|error| {
        format!("a start with broken policy files would not have this policy: {error:#}")
    });
    health::set(Feature::Policy, "copy", reason.as_deref());
}

/// The last valid policy, in place of files that have this error. Without one, the error stands.
fn fall_back(state_dir: &StateDir, error: anyhow::Error) -> Result<Policy> {
    let path = state_dir.last_policy();
    if !path.exists() {
        return Err(error);
    }
    match files::load(&path) {
        Ok(last) => {
            control::refuse_files(&error.to_string());
            Ok(last.policy)
        }
        Err(problems) => {
            tracing::error!("the last valid policy cannot be read: {problems}");
            Err(error)
        }
    }
}

/// The policy of the files, or else the last valid one.
pub fn load(path: &Path, state_dir: &StateDir) -> Result<Policy> {
    match files::load(path) {
        Ok(parsed) => {
            control::log_warnings(&parsed);
            Ok(parsed.policy)
        }
        Err(problems) => fall_back(state_dir, problems.into()),
    }
}

/// The loaded policy if `fit` accepts it, or else the last valid one, with what `fit` gives. A sensor
/// that runs without policy files neither uses the last valid policy nor replaces it.
pub fn fitted<T>(
    loaded: Option<Policy>,
    state_dir: &StateDir,
    fit: impl Fn(&Policy) -> Result<T>,
) -> Result<(Policy, T)> {
    let with_fit = |policy| fit(&policy).map(|fitted| (policy, fitted));
    let Some(loaded) = loaded else { return with_fit(Policy::default()) };
    let (policy, fitted) =
        with_fit(loaded).or_else(|error| with_fit(fall_back(state_dir, error)?))?;
    remember(state_dir, &policy);
    Ok((policy, fitted))
}

#[cfg(test)]
mod tests {
    use sensor_policy::{Mode, Problems};

    use super::*;

    /// As the first release that kept it has written it.
    const RELEASED: &str = r#"{"version":1,"default_mode":"monitor","system_namespaces":["kube-system"],"groups":[{"name":"web","criteria":[{"key":"image","op":"=","value":"nginx"}],"mode":"protect","rules":[{"filter":"/secrets/","recursive":false,"behavior":"block_access","applications":["/bin/cat"],"number":17,"audit":false,"ignore_changes_by":[]}]}]}"#;

    #[test]
    fn only_a_readable_copy_stands_in_for_broken_files() {
        let directory = tempfile::tempdir().unwrap();
        let state_dir = StateDir(directory.path().to_owned());
        let start = || {
            let loaded = load(&directory.path().join("missing.yaml"), &state_dir)?;
            fitted(Some(loaded), &state_dir, |_| Ok(())).map(|(policy, ())| policy)
        };
        let is_refused = || {
            start()
                .unwrap_err()
                .downcast::<Problems>()
                .unwrap()
                .to_string()
                .contains("missing.yaml")
        };
        fitted(None, &state_dir, |_| Ok(())).unwrap();
        assert!(is_refused(), "a run without files has had no policy");
        state_dir.set_last_policy("{\"vers").unwrap();
        assert!(is_refused());

        state_dir.set_last_policy(RELEASED).unwrap();
        fitted(None, &state_dir, |_| Ok(())).unwrap();
        for _ in ["as it was released", "as it is written now"] {
            let policy = start().unwrap();
            let web = policy.group("web").unwrap();
            assert_eq!((policy.default_mode, web.mode), (Mode::Monitor, Some(Mode::Protect)));
            assert_eq!((web.rules[0].number.get(), web.rules[0].recursive), (17, false));
        }
    }
}
