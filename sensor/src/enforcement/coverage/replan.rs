//! Moves a workload from one plan to the next. The new plan's marks are added, then the gate switches
//! to it, and then the old plan's marks come off. A file that both cover is never without one.

use std::{
    path::Path,
    sync::Arc,
    time::{Duration, Instant},
};

use rustix::fs::FileType;
use sensor_policy::{Mode, Plan};

use super::{marking::Coverage, node::Binding, scan, secrecy, tree::Tree};
use crate::enforcement::marks::Wants;

/// How long the marks of the mode before Protect stay on.
///
/// An open asks for permission when it begins, and is notified when it ends. One that began before
/// Protect has passed the gate, and only its notification is left to tell of it. This is far longer
/// than a busy machine keeps an opener from its CPU.
const OVERLAP: Duration = Duration::from_secs(5);

/// `after_scan` may add marks of its own, and `switch` has the gate decide by the new plan, and gives the
/// time of that. Gives the paths that were new.
pub fn apply<T: Tree>(
    coverage: &mut Coverage<T>,
    plan: Arc<Plan>,
    after_scan: impl FnOnce(&mut Coverage<T>),
    switch: impl FnOnce() -> Instant,
) -> Vec<Arc<Path>> {
    let before = std::mem::replace(&mut coverage.needs.plan, plan);
    let mounts_before = std::mem::take(&mut coverage.mounts);
    coverage.gap = None;
    let new = scan::under(coverage, Path::new("/"));
    after_scan(coverage);
    mark_moved_files(coverage);
    let switched = switch();
    if before.mode != Mode::Protect && coverage.needs.plan.mode == Mode::Protect {
        coverage.needs.overlap = Some(switched + OVERLAP);
    }
    drop_what_only_the_old_plan_needed(coverage);
    mounts_before.trim(&coverage.tree, &coverage.mounts, &coverage.needs);
    new
}

pub fn end_overlap_if_due(coverage: &mut Coverage<impl Tree>, now: Instant) {
    if coverage.needs.overlap.take_if(|end| *end <= now).is_some() {
        coverage.trim_marks_where(|node| node.wants.contains(Wants::OPENS));
        coverage.mounts.trim(&coverage.tree, &coverage.mounts, &coverage.needs);
    }
}

/// A scan cannot find these by their names.
fn mark_moved_files(coverage: &mut Coverage<impl Tree>) {
    for id in coverage.index.ids_where(|node| !node.wants.contains(coverage.needs.of_node(node))) {
        if let Some((file, _)) = coverage.open(id) {
            let _ = coverage.add_marks(id, &file);
        } else if let Some(node) = coverage.index.get(id)
            && coverage.needs.of_node(node).contains(coverage.needs.for_opens())
        {
            // It is somewhere on the mount where it was. Until it is opened, all there is heard.
            let bindings = node.bindings.clone();
            if coverage.out_of_sight.insert(id) {
                coverage.tree.unignore_directories();
            }
            for binding in bindings {
                coverage.mark_mount_above(&binding.origin);
            }
            coverage.publish(id);
        }
    }
}

fn drop_what_only_the_old_plan_needed(coverage: &mut Coverage<impl Tree>) {
    let plan = Arc::clone(&coverage.needs.plan);
    Arc::make_mut(&mut coverage.needs.aliases).keep_for(&plan);
    coverage.publish_aliases();
    let links = coverage.links.under("/".as_ref()).map(|(path, _)| Arc::clone(path));
    let idle: Vec<_> =
        links.filter(|path| !coverage.needs.concerns(path, FileType::Symlink)).collect();
    idle.iter().for_each(|path| coverage.links.remove(path));
    for id in coverage.index.ids_where(|_| true) {
        let Some(node) = coverage.index.get_mut(id) else { continue };
        let fresh: Vec<_> =
            node.paths.iter().flat_map(|path| coverage.needs.bindings_at(path)).collect();
        let is_outranked = |old: &Binding| {
            let is_rival =
                |new: &&Binding| new.origin == old.origin && new.name.layer == old.name.layer;
            let mut rivals = fresh.iter().filter(is_rival).peekable();
            rivals.peek().is_some() && !rivals.any(|new| new.is_like(old, &plan))
        };
        node.bindings
            .retain(|old| plan.rulings_of(&old.name).next().is_some() && !is_outranked(old));
        secrecy::renew(&coverage.needs, node);
        coverage.trim_marks(id, None);
        coverage.publish(id);
    }
}
