//! Keeps quiet about the swap file of vim or nano for as long as its editor has it.

use std::{
    collections::HashMap,
    path::Path,
    sync::Arc,
    time::{Duration, Instant},
};

use super::findings::WatchedFiles;
use crate::{
    enforcement::{
        coverage::Tree,
        programs::{Executable, Executables},
    },
    reporting::incident::{Finding, Kind},
    workload::ProgramExt as _,
};

const MAX_SWAP_FILES: usize = 32;
/// One that lasts longer is reported all the same.
const LONGEST: Duration = Duration::from_secs(3600);
/// How often the editors are looked for.
const PERIOD: Duration = Duration::from_secs(2);
/// For so long after a swap file has gone, its editor's last steps may still be on their way.
const LATE_STEPS: Duration = Duration::from_secs(10);

/// A swap file that its editor has deleted.
struct Deleted {
    editor: Option<(u32, u64)>,
    at: Instant,
}

#[derive(Default)]
pub struct SwapFiles {
    /// The creation of each, by its real path.
    created: HashMap<Arc<Path>, Finding>,
    deleted: HashMap<Arc<Path>, Deleted>,
    pub due: Option<Instant>,
}

/// vim first tries a second name: `.app.conf.swx`, or `.hosts.swpx` for a file with no extension.
fn is_new_swap_file(finding: &Finding, executables: &Executables) -> bool {
    let name = finding.path.file_name().unwrap_or_default().as_encoded_bytes();
    let is_editor = |program: &sensor_common::Program| {
        let name = program.file_name().split(|byte| *byte == b'.').next().unwrap_or_default();
        matches!(name, b"vi" | b"vim" | b"nvim" | b"nano")
            && Executable::known(executables, program).is_original()
    };
    finding.kind == Kind::Created
        && !finding.directory
        && matches!(name, [b'.', .., b'.', b's', b'w', _] | [b'.', .., b'.', b's', b'w', _, b'x'])
        && finding.actor.as_ref().is_some_and(|actor| is_editor(&actor.process.program))
}

impl SwapFiles {
    /// Gives the findings that are not about a swap file in its editor's hands.
    pub fn take_out(
        &mut self,
        findings: Vec<Finding>,
        files: &WatchedFiles<impl Tree>,
    ) -> Vec<Finding> {
        let now = files.now.instant;
        self.deleted.retain(|_, it| now < it.at + LATE_STEPS);
        let mut others = Vec::new();
        for finding in findings {
            let Some(path) = finding.real_path.clone() else {
                others.push(finding);
                continue;
            };
            let is_own =
                self.created.get(&path).is_some_and(|it| it.process() == finding.process());
            let was_own = self.deleted.get(&path).is_some_and(|it| it.editor == finding.process());
            match finding.kind {
                Kind::Modified | Kind::Attribute if is_own => {}
                Kind::Deleted if is_own => {
                    self.created.remove(&path);
                    self.note_deletion(path, &finding, now);
                }
                Kind::Modified | Kind::Attribute | Kind::Deleted
                    if was_own && files.coverage.tree.peek(&path).is_none() => {}
                _ => {
                    self.deleted.remove(&path);
                    let source =
                        finding.path_before.as_deref().and_then(|it| self.created.remove(it));
                    others.extend(self.created.remove(&path).into_iter().chain(source));
                    if is_new_swap_file(&finding, &files.executables)
                        && self.created.len() < MAX_SWAP_FILES
                    {
                        self.created.insert(path, finding);
                        self.due.get_or_insert(now + PERIOD);
                    } else {
                        others.push(finding);
                    }
                }
            }
        }
        others
    }

    fn note_deletion(&mut self, path: Arc<Path>, by_editor: &Finding, at: Instant) {
        if self.deleted.len() < MAX_SWAP_FILES {
            self.deleted.insert(path, Deleted { editor: by_editor.process(), at });
        }
    }

    /// The creations of those that were left behind.
    pub fn take_abandoned(&mut self, files: &WatchedFiles<impl Tree>) -> Vec<Finding> {
        let now = files.now;
        let is_abandoned = |finding: &Finding| {
            now.wall.duration_since(finding.at).is_ok_and(|age| age > LONGEST)
                || finding.process().is_none_or(|(pid, born)| !(files.lives)(pid, born))
        };
        let mut left_behind = Vec::new();
        for (path, creation) in Vec::from_iter(self.created.extract_if(|_, it| is_abandoned(it))) {
            if files.coverage.tree.peek(&path).is_some() {
                left_behind.push(creation);
            } else {
                // An editor that has just ended has deleted its own, and those events are still to come.
                self.note_deletion(path, &creation, now.instant);
            }
        }
        self.due = (!self.created.is_empty()).then(|| now.instant + PERIOD);
        left_behind
    }

    pub fn take_all(&mut self) -> Vec<Finding> {
        std::mem::take(self).created.into_values().collect()
    }
}
