//! A watcher's life: its first turn arms the workload, and its last takes the marks off.

use std::{fs::File, io, sync::Arc, time::Instant};

use sensor_kernel::root::Root;

use super::{
    handles::Handles,
    pool::{Next, Work},
    turn::Watcher,
};
use crate::{
    enforcement::{
        guard::Guard,
        inbox::{Inbox, Input},
    },
    reporting::health::{self, Feature},
};

/// The way into a workload's files.
pub struct WorkloadRoot {
    pub root: Root,
    /// Keeps its volumes mounted after its last process, until their marks are taken off.
    pub mount_namespace: Option<File>,
    /// Whether its `/etc/passwd` speaks of the user ids that we see.
    pub shares_users: bool,
    /// It waits to be started, and every moment of arming delays that.
    pub is_waiting: bool,
}

struct Life {
    guard: Arc<Guard>,
    /// The first turn takes it.
    arm: Option<Box<dyn FnOnce() -> Option<Watcher> + Send>>,
    /// `None` if the workload's root cannot be read.
    watcher: Option<Watcher>,
    _mount_namespace: Option<File>,
}

/// Starts a watcher. It calls `on_marked` when the workload's marks are in place, or cannot be placed.
pub fn start(
    handles: &Handles,
    guard: &Arc<Guard>,
    workload: WorkloadRoot,
    on_marked: impl FnOnce(io::Result<()>) + Send + 'static,
) {
    let WorkloadRoot { root, mount_namespace, shares_users, is_waiting } = workload;
    let own_handles = handles.clone();
    let own_guard = Arc::clone(guard);
    let arm = move || match Watcher::new(&own_handles, &own_guard, root) {
        Ok(mut watcher) => {
            watcher.arm(&own_handles.inherited, is_waiting, shares_users, || on_marked(Ok(())));
            Some(watcher)
        }
        Err(error) => {
            let cause = format!("cannot read its root: {error}");
            on_marked(Err(io::Error::new(error.kind(), cause)));
            None
        }
    };
    guard.inbox.note_watcher();
    handles.pool.add(Box::new(Life {
        guard: Arc::clone(guard),
        arm: Some(Box::new(arm)),
        watcher: None,
        _mount_namespace: mount_namespace,
    }));
}

fn discard_all(inbox: &Inbox) -> Next {
    while let Some(input) = inbox.next(Instant::now()) {
        if matches!(input, Input::Stop(_)) {
            return Next::End;
        }
    }
    Next::Rest(None)
}

impl Work for Life {
    fn inbox(&self) -> &Inbox {
        &self.guard.inbox
    }

    fn take_turn(&mut self) -> Next {
        if let Some(arm) = self.arm.take() {
            self.watcher = arm();
        }
        match &mut self.watcher {
            Some(watcher) => watcher.take_turn(),
            None => discard_all(&self.guard.inbox),
        }
    }
}

impl Drop for Life {
    fn drop(&mut self) {
        self.watcher = None;
        self.guard.provenance.set_image(None);
        for feature in [Feature::Callers, Feature::Coverage, Feature::DenyChanges, Feature::Drift] {
            health::recover(feature, self.guard.workload.label());
        }
    }
}
