//! The names that symlinks give to real paths.
//!
//! The kernel speaks of real paths, which pass through no symlink. Filters speak of names, which
//! may: with `/lib -> usr/lib`, the real path `/usr/lib/libc.so.6` has the name `/lib/libc.so.6`.

use std::{
    borrow::Cow,
    ffi::OsStr,
    path::{Component, Path, PathBuf},
    sync::{Arc, LazyLock},
};

use sensor_policy::{Layer, Name, Plan, Reach, Ruling};
use sensor_text::paths::{self, PathMap, rebase};
use smallvec::SmallVec;

use crate::enforcement::interner::Interner;

/// The most symlinks that are followed in one workload, for each layer.
const MAX_ALIASES: usize = 4096;
/// The most symlinked directories on the way to one target. It also ends loops.
const MAX_HOPS: u8 = 8;

#[derive(Clone, Debug, PartialEq, Eq)]
struct Alias {
    name: PathBuf,
    /// Whose rules led to it. It means nothing to those of the other layer.
    layer: Layer,
    /// The real path of the symlink that gave it.
    link: PathBuf,
    /// It names what lies under its target too.
    directory: bool,
    /// The symlink was made after the workload started, so it may add a rule to its target but
    /// never replace one.
    late: bool,
    hops: u8,
}

impl Alias {
    /// The rulings that decide under its name, or else those that are reached by way of it.
    fn rulings<'p>(&self, plan: &'p Plan) -> SmallVec<[&'p Ruling; 2]> {
        let deciding = SmallVec::from_iter(plan.rulings_of(&Name::new(self.layer, &self.name)));
        if deciding.is_empty() {
            plan.passing_through(self.layer, &self.name).collect()
        } else {
            deciding
        }
    }
}

/// How many aliases each layer has.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
struct Counts {
    base: usize,
    tenant: usize,
}

impl Counts {
    fn of(self, layer: Layer) -> usize {
        match layer {
            Layer::Base => self.base,
            Layer::Tenant => self.tenant,
        }
    }

    fn add_one(&mut self, layer: Layer) {
        match layer {
            Layer::Base => self.base += 1,
            Layer::Tenant => self.tenant += 1,
        }
    }
}

/// By their targets, which are real paths as far as is known.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Aliases {
    by_target: PathMap<Vec<Alias>>,
    counts: Counts,
    /// Some symlink was not followed, for the limit.
    pub full: bool,
}

/// One of the paths that lead to a file.
struct Way<'a> {
    path: Cow<'a, Path>,
    late: bool,
}

/// The kubelet writes each version of a secret into a directory such as `..2026_01_02_03_04_05.6`,
/// and links the files into the volume's top. Their names are known before the links exist.
fn without_versions(real: &Path) -> Option<PathBuf> {
    if !paths::bytes(real).array_windows().any(|part| part == b"/..") {
        return None;
    }
    let is_version = |part: &Component<'_>| paths::is_version(part.as_os_str());
    let directory = real.parent()?;
    let name = real.file_name()?;
    let plain =
        || directory.components().filter(|part| !is_version(part)).collect::<PathBuf>().join(name);
    directory.components().any(|part| is_version(&part)).then(plain)
}

/// Where a symlink at the real path `link` points.
fn resolve(link: &Path, target: &Path) -> PathBuf {
    let mut path = link.parent().unwrap_or(link).to_owned();
    for part in target.components() {
        match part {
            Component::ParentDir => drop(path.pop()),
            Component::CurDir => {}
            part => path.push(part),
        }
    }
    path
}

impl Aliases {
    /// Containers of one image have the same, and so need them in memory only once.
    pub fn share(aliases: &mut Arc<Self>) {
        static ALL: LazyLock<Interner<Aliases>> = LazyLock::new(Interner::default);
        let targets = aliases.by_target.under("/".as_ref()).map(|(target, _)| Arc::clone(target));
        ALL.share(Vec::from_iter(targets), aliases);
    }

    fn ways<'a>(&self, layer: Layer, real: &'a Path) -> SmallVec<[Way<'a>; 2]> {
        let own = without_versions(real).map(Cow::Owned).into_iter().chain([real.into()]);
        let mut ways: SmallVec<_> = own.map(|path| Way { path, late: false }).collect();
        if self.counts.of(layer) == 0 {
            return ways;
        }
        for target in paths::ancestors(real) {
            for alias in self.by_target.get(target).into_iter().flatten() {
                if alias.layer == layer
                    && (alias.directory || target.as_os_str() == real.as_os_str())
                {
                    let path = rebase(real, target, &alias.name);
                    let plain = without_versions(&path).into_iter().chain([path]);
                    ways.extend(plain.map(|path| Way { path: path.into(), late: alias.late }));
                }
            }
        }
        ways
    }

    fn under<'a>(
        &'a self,
        real: &Path,
    ) -> impl Iterator<Item = (&'a Arc<Path>, &'a Alias)> + use<'a> {
        self.by_target
            .under(real)
            .flat_map(|(target, aliases)| aliases.iter().map(move |alias| (target, alias)))
    }

    /// The names by which rules bind the file at a real path. In each layer, those are the ones with
    /// the deciding rules, and then any from late symlinks. An opener has to satisfy them all.
    pub fn bindings<'a>(&self, plan: &Plan, real: &'a Path) -> SmallVec<[Name<Cow<'a, Path>>; 1]> {
        let mut names = SmallVec::new();
        for layer in plan.layers.iter().copied() {
            let (late, early): (SmallVec<[_; 2]>, _) =
                self.ways(layer, real).into_iter().partition(|way| way.late);
            let early = SmallVec::<[_; 2]>::from_iter(early.into_iter().map(|way| way.path));
            names.extend(plan.names_among(layer, &early));
            names.extend(late.into_iter().flat_map(|way| plan.names_among(layer, &[way.path])));
        }
        names
    }

    /// The names that the entries of a real directory have before their own last component.
    pub fn directory_names(&self, plan: &Plan, real: &Path) -> SmallVec<[PathBuf; 2]> {
        let entry = real.join("entry");
        let ways = plan.layers.iter().flat_map(|layer| self.ways(*layer, &entry));
        ways.filter_map(|way| Some(paths::split(&way.path)?.0.to_owned())).collect()
    }

    /// The same, in groups that each have a deciding rule: for each layer, the names that the directory
    /// had at the start, and then each from a late symlink.
    pub fn directory_name_groups(&self, plan: &Plan, real: &Path) -> Vec<(Layer, Vec<PathBuf>)> {
        let entry = real.join("entry");
        let directory = |way: &Way<'_>| Some(paths::split(&way.path)?.0.to_owned());
        let mut groups = Vec::new();
        for layer in plan.layers.iter().copied() {
            let (late, early): (Vec<_>, Vec<_>) =
                self.ways(layer, &entry).into_iter().partition(|way| way.late);
            groups.push((layer, early.iter().filter_map(directory).collect()));
            groups.extend(late.iter().filter_map(directory).map(|name| (layer, vec![name])));
        }
        groups
    }

    /// The entries of a real directory that the targets of symlinks lie at or under, each with its ruling.
    pub fn steps_to_targets<'a>(
        &'a self,
        plan: &'a Plan,
        real: &Path,
    ) -> Vec<(&'a OsStr, &'a Ruling)> {
        let step = |(target, alias): (&'a Arc<Path>, &'a Alias)| {
            let step = target.strip_prefix(real).ok()?.iter().next()?;
            Some(alias.rulings(plan).into_iter().map(move |ruling| (step, ruling)))
        };
        self.under(real).filter_map(step).flatten().collect()
    }

    pub fn reach(&self, plan: &Plan, real: &Path) -> Reach {
        let mut reach = self
            .directory_names(plan, real)
            .iter()
            .fold(Reach::default(), |all, name| all | plan.reach(name));
        for (target, alias) in self.under(real) {
            reach.relevant = true;
            if paths::split(target)
                .is_some_and(|(parent, _)| parent.as_os_str() == real.as_os_str())
            {
                for ruling in plan.rulings_of(&Name::new(alias.layer, &alias.name)) {
                    reach.files_here = true;
                    reach.custom_here |= !ruling.rule().is_predefined();
                    reach.opens_here |= plan.cares_for_opens(ruling);
                }
            }
        }
        reach
    }

    /// For each layer, the rulings whose files are reached by way of this directory or symlink.
    pub fn on_the_way<'p>(&self, plan: &'p Plan, real: &Path) -> SmallVec<[&'p Ruling; 2]> {
        let mut rulings = SmallVec::<[&Ruling; 2]>::new();
        for layer in plan.layers.iter().copied() {
            let ways = self.ways(layer, real);
            let mut own = SmallVec::from_iter(
                ways.iter().flat_map(|way| plan.passing_through(layer, &way.path)),
            );
            if own.is_empty() {
                let aliases = self.under(real).filter(|(_, alias)| alias.layer == layer);
                own = aliases
                    .map(|(_, alias)| alias.rulings(plan))
                    .find(|it| !it.is_empty())
                    .unwrap_or_default();
            }
            // Of each group, only its first ruling has a say, and a predefined one only if it is alone.
            for (at, ruling) in own.into_iter().enumerate() {
                let rule = ruling.rule();
                if !(at > 0 && rule.is_predefined()
                    || rulings.iter().any(|it| it.rule().group == rule.group))
                {
                    rulings.push(ruling);
                }
            }
        }
        rulings.sort_by_key(|ruling| ruling.rule().is_predefined());
        rulings
    }

    /// Takes in the symlink at the real path `link`. Gives the targets that have a new name.
    pub fn follow(&mut self, plan: &Plan, link: &Path, target: &Path, late: bool) -> Vec<PathBuf> {
        let target = resolve(link, target);
        let mut new = Vec::new();
        for layer in plan.layers.iter().copied() {
            for way in self.ways(layer, link) {
                let directory = plan.passing_through(layer, &way.path).next().is_some();
                // Hundreds of applets lead to one binary, under one rule.
                let adds_a_rule = plan.rulings_of(&Name::new(layer, &way.path)).any(|ruling| {
                    let known = self.bindings(plan, &target);
                    let mut rulings = known.iter().flat_map(|known| plan.rulings_of(known));
                    !rulings.any(|other| std::ptr::eq(ruling, other))
                });
                if directory || adds_a_rule {
                    let late = late || way.late;
                    let name = way.path.into_owned();
                    new.push((
                        target.clone(),
                        Alias { name, layer, link: link.to_owned(), directory, late, hops: 0 },
                    ));
                }
            }
        }
        for (beyond, alias) in self.under(link).filter(|(_, alias)| alias.hops < MAX_HOPS) {
            let through = Alias {
                link: link.to_owned(),
                late: late || alias.late,
                hops: alias.hops + 1,
                ..alias.clone()
            };
            new.push((rebase(beyond, link, &target), through));
        }
        new.into_iter()
            .filter_map(|(target, alias)| self.add(&target, alias).then_some(target))
            .collect()
    }

    fn add(&mut self, target: &Path, alias: Alias) -> bool {
        let same = |known: &Alias| {
            (&known.name, known.layer) == (&alias.name, alias.layer)
                && known.directory >= alias.directory
        };
        if alias.name == target
            || self.by_target.get(target).is_some_and(|known| known.iter().any(same))
        {
            return false;
        }
        if self.counts.of(alias.layer) >= MAX_ALIASES {
            self.full = true;
            return false;
        }
        self.counts.add_one(alias.layer);
        self.by_target.get_or_default(target).push(alias);
        true
    }

    fn retain(&mut self, keep: impl Fn(&Alias) -> bool) -> bool {
        let mut counts = Counts::default();
        self.by_target.retain(|aliases| {
            aliases.retain(&keep);
            aliases.iter().for_each(|alias| counts.add_one(alias.layer));
            !aliases.is_empty()
        });

        std::mem::replace(&mut self.counts, counts) != counts
    }

    /// Forgets the symlinks at or under a real path. True if there were any.
    pub fn forget_links(&mut self, real: &Path) -> bool {
        self.retain(|alias| !paths::is_within(&alias.link, real))
    }

    /// Forgets the names that mean nothing to this plan.
    pub fn keep_for(&mut self, plan: &Plan) {
        self.retain(|alias| !alias.rulings(plan).is_empty());
    }
}

#[cfg(test)]
mod tests {
    use sensor_policy::{Learned, Origin, Source, Subject, parse};

    use super::*;

    fn plan(filters: &[&str]) -> Plan {
        let rules: Vec<_> = filters
            .iter()
            .map(|filter| format!("{{filter: {filter}, behavior: monitor_change}}"))
            .collect();
        let text = format!(
            "{{version: 1, groups: [{{name: nodes, without_predefined: ['*'], rules: [{}]}}]}}",
            rules.join(",")
        );
        parse(&[Source { name: String::new(), bytes: text.into() }], Origin::File)
            .unwrap()
            .policy
            .host_plan()
    }

    fn bindings(aliases: &Aliases, plan: &Plan, real: &str) -> Vec<String> {
        aliases
            .bindings(plan, Path::new(real))
            .iter()
            .map(|name| name.path.display().to_string())
            .collect()
    }

    #[test]
    fn a_chain_of_links_gives_its_end_the_first_name() {
        let plan = plan(&["/etc/key"]);
        let mut aliases = Aliases::default();
        assert_eq!(
            aliases.follow(&plan, "/etc/key".as_ref(), "../../../run/live/key".as_ref(), false),
            [Path::new("/run/live/key")]
        );
        assert_eq!(
            aliases.follow(&plan, "/run/live".as_ref(), "./v2".as_ref(), false),
            [Path::new("/run/v2/key")]
        );
        assert_eq!(bindings(&aliases, &plan, "/run/v2/key"), ["/etc/key"]);
        assert!(bindings(&aliases, &plan, "/run/v2/other").is_empty());
        assert!(aliases.reach(&plan, "/run/v2".as_ref()).files_here);
        assert!(aliases.forget_links("/run/live".as_ref()));
        assert!(bindings(&aliases, &plan, "/run/v2/key").is_empty());
    }

    #[test]
    fn a_late_link_adds_a_rule_and_an_early_one_may_replace_it() {
        let plan = plan(&["/a/", "/more/specific/"]);
        for (late, expected) in
            [(false, &["/more/specific/x"][..]), (true, &["/a/key", "/more/specific/x"])]
        {
            let mut aliases = Aliases::default();
            aliases.follow(&plan, "/more/specific/x".as_ref(), "/a/key".as_ref(), late);
            assert_eq!(bindings(&aliases, &plan, "/a/key"), expected);
        }
    }

    #[test]
    fn a_link_that_a_tenant_has_followed_brings_no_laxer_base_rule() {
        let text = "{version: 1, groups: [
            {name: containers, rules: [
                {filter: /s/, behavior: block_access},
                {filter: /open/to/all/, recursive: true, behavior: block_access, applications: ['*']}]},
            {name: t, tenant: shop, selector: {}, rules: [
                {filter: /open/to/all/link/, behavior: monitor_change}]}]}";
        let parsed = parse(&[Source { name: String::new(), bytes: text.into() }], Origin::File);
        let subject = Subject { namespace: "shop".to_owned(), ..Subject::default() };
        let plan = parsed.unwrap().policy.plan(&subject, &Learned::default());
        let mut aliases = Aliases::default();
        aliases.follow(&plan, "/open/to/all/link".as_ref(), "/s".as_ref(), false);
        assert_eq!(bindings(&aliases, &plan, "/s/key"), ["/s/key", "/open/to/all/link/key"]);
    }

    #[test]
    fn a_secret_has_its_name_before_its_links_exist() {
        let plan = plan(&["/s/token"]);
        assert_eq!(bindings(&Aliases::default(), &plan, "/s/..2026_01_02/token"), ["/s/token"]);
        assert!(Aliases::default().reach(&plan, "/s/..2026_01_02".as_ref()).files_here);
    }

    #[test]
    fn a_link_into_itself_comes_to_an_end() {
        let plan = plan(&["/a/key"]);
        let mut aliases = Aliases::default();
        let rounds = (0..100)
            .take_while(|_| {
                !aliases.follow(&plan, "/a".as_ref(), "/a/x".as_ref(), false).is_empty()
            })
            .count();
        assert_eq!(rounds, usize::from(MAX_HOPS) + 1);
    }
}
