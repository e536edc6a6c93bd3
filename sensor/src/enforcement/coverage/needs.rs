//! Which marks a plan needs at each real path. Nothing here does I/O.

use std::{borrow::Cow, path::Path, sync::Arc, time::Instant};

use rustix::fs::FileType;
use sensor_policy::{Layer, Mode, Name, Plan, Reach, Rule};

use super::node::{Binding, Node};
use crate::enforcement::{marks::Wants, names::Aliases};

#[derive(Debug, PartialEq)]
pub enum Urgency {
    Now,
    /// It is one of the hundreds of programs and libraries that only a predefined rule covers.
    CanWait,
}

pub struct Needs {
    pub plan: Arc<Plan>,
    pub aliases: Arc<Aliases>,
    /// Some files were left unmarked, so that the workload could start.
    pub starting: bool,
    /// Until when the marks of the mode before Protect stay on.
    pub overlap: Option<Instant>,
}

impl Needs {
    pub fn new(plan: Arc<Plan>) -> Self {
        Self { plan, aliases: Arc::default(), starting: false, overlap: None }
    }

    /// The mark by which opens are heard in this mode.
    pub fn for_opens(&self) -> Wants {
        if self.plan.mode == Mode::Protect { Wants::GATE } else { Wants::OPENS }
    }

    pub fn reach(&self, directory: &Path) -> Reach {
        self.aliases.reach(&self.plan, directory)
    }

    /// A directory that hears of its files' writes slows their reads far more than their own marks
    /// do. So under the predefined rules alone it does so only while some may be unmarked.
    fn of_directory(&self, path: &Path, may_have_unmarked: bool) -> Wants {
        let reach = self.reach(path);
        let hears_writes =
            reach.custom_here || (reach.files_here && (may_have_unmarked || self.starting));
        Wants::ENTRIES.when(reach.relevant)
            | Wants::ATTRIBUTES.when(self.matches_directory(path))
            | Wants::WRITES.when(hears_writes)
            | self.for_opens().when(reach.opens_here)
    }

    fn of_file_named(&self, name: &Name<impl AsRef<Path>>) -> Wants {
        let wants =
            |ruling| Wants::WRITES | self.for_opens().when(self.plan.cares_for_opens(ruling));
        self.plan.rulings_of(name).map(wants).collect()
    }

    pub fn of_node(&self, node: &Node) -> Wants {
        if node.is_directory() {
            node.paths.iter().map(|path| self.of_directory(path, node.may_have_unmarked)).collect()
        } else {
            node.bindings.iter().map(|binding| self.of_file_named(&binding.name)).collect()
        }
    }

    /// What a directory needs of its whole mount, for the directories that may yet be made in it.
    pub fn of_mount_under(&self, reach: Reach) -> Wants {
        self.for_opens().when(reach.blocking_below) | Wants::WRITES.when(reach.custom_below)
    }

    /// The marks that may stay on something of which the plan wants these.
    pub fn with_overlap(&self, wants: Wants) -> Wants {
        wants | Wants::OPENS.when(self.overlap.is_some() && wants.contains(Wants::GATE))
    }

    /// The bindings that the file at a real path gets there.
    pub fn bindings_at(&self, path: &Arc<Path>) -> Vec<Binding> {
        let names = self.aliases.bindings(&self.plan, path).into_iter();
        let names = names.map(|name| {
            if *name.path == **path {
                Name { layer: name.layer, path: Arc::clone(path), is_second: name.is_second }
            } else {
                name.into_shared()
            }
        });
        names.map(|name| Binding { origin: Arc::clone(path), name }).collect()
    }

    pub fn covers(&self, path: &Path) -> bool {
        !self.aliases.bindings(&self.plan, path).is_empty()
    }

    /// Whether a filter matches a directory itself, as `/data/*` matches `/data/sub`. A directory that only a
    /// covered symlink leads to does not count.
    pub fn matches_directory(&self, path: &Path) -> bool {
        let is_own = |name: &Name<_>| {
            let above = path.parent().map(|it| self.aliases.directory_names(&self.plan, it));
            above.iter().flatten().any(|it| Path::parent(Cow::as_ref(&name.path)) == Some(it))
        };
        self.aliases.bindings(&self.plan, path).iter().any(is_own)
    }

    /// The layers in which a file with these names is under a blocking rule.
    pub fn blocking_layers<'a, P: AsRef<Path> + 'a>(
        &'a self,
        names: impl IntoIterator<Item = &'a Name<P>>,
    ) -> impl Iterator<Item = Layer> {
        let rulings = names.into_iter().flat_map(|name| self.plan.rulings_of(name));
        rulings.map(|it| it.rule()).filter(|rule| rule.behavior.blocks()).map(|rule| rule.layer())
    }

    fn has_blocking_under(&self, path: &Path, counts: impl Fn(&Rule) -> bool) -> bool {
        let names = self.aliases.directory_names(&self.plan, path);
        names.iter().any(|name| self.plan.blocking_at_or_under(name).any(|rule| counts(rule)))
    }

    /// Whether a blocking rule is anchored at or under a real directory.
    pub fn leads_to_blocking(&self, path: &Path) -> bool {
        self.has_blocking_under(path, |_| true)
    }

    /// The same for the base's rules, which get room that a tenant's cannot use up.
    pub fn leads_to_blocking_in_base(&self, path: &Path) -> bool {
        self.has_blocking_under(path, |rule| rule.layer() == Layer::Base)
    }

    fn leads_on(&self, path: &Path) -> bool {
        !self.aliases.on_the_way(&self.plan, path).is_empty()
    }

    /// Whether an entry is worth opening.
    pub fn concerns(&self, path: &Path, kind: FileType) -> bool {
        match kind {
            FileType::Directory => self.reach(path).relevant || self.matches_directory(path),
            FileType::Symlink => self.covers(path) || self.leads_on(path),
            FileType::Unknown => self.covers(path) || self.reach(path).relevant,
            _ => self.covers(path),
        }
    }

    /// When an entry is to be opened, if its workload waits to be started. That workload waits for this
    /// too, so a path is matched only once.
    pub fn urgency(&self, path: &Path, kind: FileType) -> Option<Urgency> {
        if !matches!(kind, FileType::RegularFile | FileType::Symlink) {
            return self.concerns(path, kind).then_some(Urgency::Now);
        } else if kind == FileType::Symlink && self.leads_on(path) {
            return Some(Urgency::Now);
        }
        let names = self.aliases.bindings(&self.plan, path);
        let rule = self.plan.deciding(&names).next()?.0.rule();
        Some(if rule.is_predefined() && rule.recursive { Urgency::CanWait } else { Urgency::Now })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::enforcement::coverage::model::plan;

    const NONE: Wants = Wants::empty();
    const ENTRIES: Wants = Wants::ENTRIES;
    const WRITES: Wants = Wants::WRITES;
    const OPENS: Wants = Wants::OPENS;
    const GATE: Wants = Wants::GATE;

    #[test]
    fn each_rule_and_mode_needs_these_marks() {
        // On `/a`, on `/a/b`, on the file `/a/b/f`, and on the mount for what is made in `/a/b`.
        for (mode, rule, expected) in [
            (
                "protect",
                "/a/b/f block_access",
                [ENTRIES, ENTRIES | WRITES | GATE, WRITES | GATE, NONE],
            ),
            (
                "monitor",
                "/a/b/f block_access",
                [ENTRIES, ENTRIES | WRITES | OPENS, WRITES | OPENS, NONE],
            ),
            ("protect", "/a/b/ monitor_change", [ENTRIES, ENTRIES | WRITES, WRITES, NONE]),
            (
                "discover",
                "/a/b/ monitor_change",
                [ENTRIES, ENTRIES | WRITES | OPENS, WRITES | OPENS, NONE],
            ),
            (
                "protect",
                "/a/*/f block_write",
                [ENTRIES, ENTRIES | WRITES | GATE, WRITES | GATE, WRITES | GATE],
            ),
            (
                "protect",
                "/a/b/ monitor_change recursive",
                [ENTRIES, ENTRIES | WRITES, WRITES, WRITES],
            ),
            ("protect", "/other/ block_access recursive", [NONE; 4]),
        ] {
            let needs = Needs::new(plan(mode, &[rule]).into());
            let found = [
                needs.of_directory("/a".as_ref(), false),
                needs.of_directory("/a/b".as_ref(), false),
                needs.of_file_named(&Name::new(Layer::Base, "/a/b/f")),
                needs.of_mount_under(needs.reach("/a/b".as_ref())),
            ];
            assert_eq!(found, expected, "{mode}: {rule}");
        }
    }

    #[test]
    fn a_directory_of_programs_hears_of_writes_only_while_some_may_be_unmarked() {
        let plan = sensor_policy::Policy::default().host_plan();
        let mut needs = Needs::new(plan.into());
        let programs = Path::new("/usr/bin");
        assert_eq!(
            ["/usr/bin/cat", "/etc/passwd", "/etc/motd"]
                .map(|path| needs.urgency(path.as_ref(), FileType::RegularFile)),
            [Some(Urgency::CanWait), Some(Urgency::Now), None]
        );
        assert_eq!(needs.of_directory(programs, false), ENTRIES);
        assert_eq!(needs.of_directory(programs, true), ENTRIES | WRITES);
        needs.starting = true;
        assert_eq!(needs.of_directory(programs, false), ENTRIES | WRITES);
    }
}
