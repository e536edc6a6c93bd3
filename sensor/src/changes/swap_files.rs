//! Keeps quiet about the swap file of vim or nano for as long as its editor has it.

use std::{
    collections::HashMap,
    path::Path,
    sync::Arc,
    time::{Duration, Instant},
};

use crate::{
    guard::Executables,
    incident::{Finding, Kind},
    kernel::procfs::Proc,
    workload::ProgramExt as _,
};

const MAX_SWAP_FILES: usize = 32;
/// One that lasts longer is reported all the same.
const LONGEST: Duration = Duration::from_secs(3600);
/// How often the editors are looked for.
const PERIOD: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct SwapFiles {
    /// The creation of each, by its real path.
    created: HashMap<Arc<Path>, Finding>,
    pub due: Option<Instant>,
}

fn is_new_swap_file(finding: &Finding, executables: &Executables) -> bool {
    let name = finding.path.file_name().unwrap_or_default().as_encoded_bytes();
    let is_editor = |program: &sensor_common::Program| {
        let name = program.file_name().split(|byte| *byte == b'.').next().unwrap_or_default();
        matches!(name, b"vi" | b"vim" | b"nvim" | b"nano") && executables.is_original(program)
    };
    finding.kind == Kind::Created
        && !finding.directory
        && matches!(name, [b'.', .., b'.', b's', b'w', _])
        && finding.actor.as_ref().is_some_and(|actor| is_editor(&actor.process.program))
}

impl SwapFiles {
    /// Gives the findings that are not about a swap file in its editor's hands.
    pub fn take_out(&mut self, findings: Vec<Finding>, executables: &Executables) -> Vec<Finding> {
        let mut others = Vec::new();
        for finding in findings {
            let Some(path) = finding.real_path.clone() else {
                others.push(finding);
                continue;
            };
            let is_own =
                self.created.get(&path).is_some_and(|it| it.process() == finding.process());
            match finding.kind {
                Kind::Modified | Kind::Attribute if is_own => {}
                Kind::Deleted if is_own => drop(self.created.remove(&path)),
                _ => {
                    let source =
                        finding.path_before.as_deref().and_then(|it| self.created.remove(it));
                    others.extend(self.created.remove(&path).into_iter().chain(source));
                    if is_new_swap_file(&finding, executables)
                        && self.created.len() < MAX_SWAP_FILES
                    {
                        self.created.insert(path, finding);
                        self.due.get_or_insert_with(|| Instant::now() + PERIOD);
                    } else {
                        others.push(finding);
                    }
                }
            }
        }
        others
    }

    /// The creations of those that were left behind.
    pub fn take_abandoned(&mut self) -> Vec<Finding> {
        let is_abandoned = |finding: &Finding| {
            finding.at.elapsed().is_ok_and(|age| age > LONGEST)
                || finding.process().is_none_or(|(pid, born)| !Proc(pid).lives_since(born))
        };
        let abandoned =
            self.created.extract_if(|_, it| is_abandoned(it)).map(|(_, it)| it).collect();
        self.due = (!self.created.is_empty()).then(|| Instant::now() + PERIOD);
        abandoned
    }

    pub fn take_all(&mut self) -> Vec<Finding> {
        std::mem::take(self).created.into_values().collect()
    }
}
