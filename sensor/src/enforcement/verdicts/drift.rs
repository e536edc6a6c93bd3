//! The verdict of `block_drift` on an exec.

use std::path::{Path, PathBuf};

use sensor_policy::{Access, Caller, Judgement, Mode, Plan, Rule};
use sensor_text::paths::{is_within, rebase};

/// Where a container's `block_drift` rules apply.
#[derive(Clone, Default)]
pub struct Drift {
    /// The mount of its root, if that is an overlay of its own.
    pub own_overlay: Option<u64>,
    /// The filters' directories that are reached by a symlink: the real path, and the filter's.
    pub links: Vec<(PathBuf, PathBuf)>,
}

impl Drift {
    pub fn covers(&self, rule: &Rule, real: &Path) -> bool {
        let matches = |path: &Path| rule.filter.matches(path, rule.recursive);
        let mut links = self.links.iter().filter(|(target, _)| is_within(real, target));
        matches(real) || links.any(|(target, name)| matches(&rebase(real, target, name)))
    }

    /// The verdict of each deciding rule on the exec of a new program. One whose path is not known is under every
    /// filter. `is` says whether the process that calls exec is a given caller.
    pub fn judge<'p>(
        &self,
        plan: &'p Plan,
        mode: Mode,
        path: Option<&Path>,
        is: impl Fn(&Caller) -> bool,
    ) -> impl Iterator<Item = Judgement<'p>> {
        let rulings =
            plan.deciding_drift(move |rule| path.is_none_or(|path| self.covers(rule, path)));
        rulings.map(move |ruling| ruling.judge(mode, &is, || Access::Exec))
    }
}
