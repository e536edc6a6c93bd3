//! The verdict of `block_drift` on an exec.

use std::{
    os::fd::BorrowedFd,
    path::{Path, PathBuf},
    sync::Arc,
};

use sensor_kernel::file::Attributes;
use sensor_policy::{Access, Caller, Judgement, Mode, Plan, Rule};
use sensor_text::paths::{is_within, rebase};

use crate::enforcement::provenance::Image;

/// What it takes to tell a container's new programs from those that it started with.
#[derive(Clone, Default)]
pub struct Drift {
    /// When the container started, in nanoseconds since the epoch.
    pub started: i64,
    /// The mount of its root, if that is an overlay of its own.
    pub own_overlay: Option<u64>,
    pub image: Option<Arc<Image>>,
    /// The filters' directories that are reached by a symlink: the real path, and the filter's.
    pub links: Vec<(PathBuf, PathBuf)>,
}

impl Drift {
    /// Whether a file was made, or got other contents, since the container started. That may read it.
    pub fn is_new(&self, path: Option<&Path>, now: &Attributes, file: BorrowedFd<'_>) -> bool {
        let image = self.image.as_ref().zip(path);
        now.changed >= self.started
            && !image.is_some_and(|(image, path)| image.has(path, now, file))
    }

    /// The same for a file that has changed, if that can be said without reading it.
    pub fn is_known_to_be_new(&self, path: Option<&Path>, now: &Attributes) -> Option<bool> {
        let Some((image, path)) = self.image.as_ref().zip(path) else { return Some(true) };
        image.remembered(path, now).map(|is_same| !is_same)
    }

    pub fn covers(&self, rule: &Rule, real: &Path) -> bool {
        let matches = |path: &Path| rule.filter.matches(path, rule.recursive);
        let mut links = self.links.iter().filter(|(target, _)| is_within(real, target));
        matches(real) || links.any(|(target, name)| matches(&rebase(real, target, name)))
    }

    /// The strictest verdict on the exec of a new program. One whose path is not known is under every
    /// filter. `is` says whether the process that calls exec is a given caller.
    pub fn judge<'p>(
        &self,
        plan: &'p Plan,
        mode: Mode,
        path: Option<&Path>,
        is: impl Fn(&Caller) -> bool,
    ) -> Option<Judgement<'p>> {
        let rulings = plan.deciding_drift(|rule| path.is_none_or(|path| self.covers(rule, path)));
        rulings.map(|ruling| ruling.judge(mode, &is, || Access::Exec)).max_by_key(Judgement::weight)
    }
}
