//! One workload's rules, merged and indexed.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, HashMap},
    ffi::{OsStr, OsString},
    ops::BitOr,
    path::{Path, PathBuf},
    sync::Arc,
};

use sensor_text::paths::ancestors;
use smallvec::SmallVec;

use crate::{
    Application, Behavior, Caller, Group, Layer, Learned, Mode, Name, Pattern, Rule, Ruling,
    Subject, predefined_rules,
};

/// What a directory means to a plan.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Reach {
    /// Some rule could match a file at some depth under it.
    pub relevant: bool,
    /// Some rule could match a file directly in it.
    pub files_here: bool,
    /// So could a custom rule.
    pub custom_here: bool,
    /// Opens could matter of a file directly in it.
    pub opens_here: bool,
    /// A custom rule could match in a directory that is made in it, of whatever name.
    pub custom_below: bool,
    /// So could a blocking rule.
    pub blocking_below: bool,
}

impl BitOr for Reach {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self {
            relevant: self.relevant || other.relevant,
            files_here: self.files_here || other.files_here,
            custom_here: self.custom_here || other.custom_here,
            opens_here: self.opens_here || other.opens_here,
            custom_below: self.custom_below || other.custom_below,
            blocking_below: self.blocking_below || other.blocking_below,
        }
    }
}

/// For each path, the ranks of some rulings, each with the place of a pattern in its filter. Arming a
/// container asks it ten thousand times, so its hash is a quick one.
type RanksByPath = HashMap<OsString, Vec<(usize, usize)>, foldhash::fast::RandomState>;

/// A ruling with its place in the order of precedence.
type Ranked<'a> = (usize, &'a Ruling);

/// One pattern of a ruling's filter.
#[derive(Clone, Copy)]
struct Listed<'a> {
    rank: usize,
    ruling: &'a Ruling,
    pattern: &'a Pattern,
}

/// Keeps those of the rulings that cover one file which decide about it, in order of precedence. Each comes
/// with something of the caller's, and the first of equals stays.
fn keep_deciding<T>(covering: &mut SmallVec<[(Ranked<'_>, T); 2]>) {
    if covering.len() < 2 {
        return;
    }
    covering.sort_by_key(|((rank, _), _)| *rank);
    covering.dedup_by_key(|((rank, _), _)| *rank);
    let mut kept = SmallVec::<[&Ruling; 4]>::new();
    covering.retain(|((_, ruling), _)| {
        let layer = ruling.rule().layer();
        let decides =
            !ruling.gives_way_to(kept.iter().copied().filter(|it| it.rule().layer() == layer));
        if decides {
            kept.push(ruling);
        }
        decides
    });
}

#[derive(Debug)]
pub struct Plan {
    pub mode: Mode,
    /// The workload's automatic group: `nv.…`, or `nodes`.
    pub own_group: String,
    /// All of its groups, by name.
    pub groups: Vec<String>,
    /// Those that it has rules in.
    pub layers: &'static [Layer],
    /// Whether the LSM programs may have to be told of each exec: one that meets an entry with `args`, or
    /// one of a listed program after `chown`.
    pub needs_grants: bool,
    /// In order of precedence: the base's custom rules, a tenant's, and the predefined.
    rulings: Vec<Ruling>,
    /// Those of `block_drift`, in the same order. They are not among `rulings`, and mark no file.
    drift: Vec<Ruling>,
    /// The patterns that are anchored at each path, in order of precedence.
    anchored: RanksByPath,
    /// The patterns that are anchored under each directory, in order of precedence.
    beneath: RanksByPath,
}

impl Plan {
    pub(super) fn new(
        mode: Mode,
        own_group: String,
        subject: &Subject,
        groups: &[&Group],
        learned: &Learned,
    ) -> Self {
        let kept = |rule: &&Arc<Rule>| {
            !groups.iter().any(|group| group.without_predefined.contains(&rule.filter))
        };
        let custom = groups.iter().flat_map(|group| &group.rules);

        // For each precedence, the map has the first rule and the others.
        let mut equals: BTreeMap<_, (Arc<Rule>, Vec<Arc<Rule>>)> = BTreeMap::new();
        for rule in custom.chain(predefined_rules().iter().filter(kept)) {
            let precedence = (
                rule.is_predefined(),
                rule.layer(),
                !rule.behavior.blocks(),
                Reverse(rule.filter.specificity()),
                rule.recursive,
                Reverse(rule.behavior),
                rule.filter.canonical(),
            );
            equals
                .entry(precedence)
                .and_modify(|(_, others)| others.push(Arc::clone(rule)))
                .or_insert_with(|| (Arc::clone(rule), Vec::new()));
        }
        let all = equals
            .into_values()
            .map(|(first, others)| Ruling::new(first, others, &own_group, subject, mode, learned));
        let (drift, rulings): (Vec<_>, Vec<_>) =
            all.partition(|it| it.rule().behavior == Behavior::BlockDrift);

        let mut anchored = RanksByPath::default();
        let mut beneath = RanksByPath::default();
        for (rank, ruling) in rulings.iter().enumerate() {
            for (at, pattern) in ruling.rule().filter.patterns().iter().enumerate() {
                anchored.entry(pattern.anchor().into()).or_default().push((rank, at));
                for directory in pattern.anchor().ancestors().skip(1) {
                    beneath.entry(directory.into()).or_default().push((rank, at));
                }
            }
        }
        let mut names: Vec<String> = groups.iter().map(|group| group.name.clone()).collect();
        names.push(own_group.clone());
        names.sort();
        names.dedup();
        let has_tenant = rulings.iter().any(|ruling| ruling.rule().layer() == Layer::Tenant);
        let layers = if has_tenant { &[Layer::Base, Layer::Tenant][..] } else { &[Layer::Base] };
        let in_kernel = drift.iter().chain(&rulings).filter(|it| it.is_judged_in_kernel());
        let needs_grants = in_kernel
            .flat_map(Ruling::callers)
            .any(|it| it.application != Application::Any || !it.args.is_empty());
        Self {
            mode,
            own_group,
            groups: names,
            layers,
            needs_grants,
            rulings,
            drift,
            anchored,
            beneath,
        }
    }

    pub fn rulings(&self) -> &[Ruling] {
        &self.rulings
    }

    pub fn all_rulings(&self) -> impl Iterator<Item = &Ruling> {
        self.drift.iter().chain(&self.rulings)
    }

    pub fn drift(&self) -> &[Ruling] {
        &self.drift
    }

    /// Whether a new program's exec can end in anything but silence, in this plan's mode.
    pub fn cares_for_drift(&self) -> bool {
        self.mode != Mode::Discover && !self.drift.is_empty()
    }

    /// The `block_drift` rulings that decide, among those whose rule `matches`.
    pub fn deciding_drift(&self, matches: impl Fn(&Rule) -> bool) -> impl Iterator<Item = &Ruling> {
        let matching = self.drift.iter().enumerate().filter(|(_, it)| matches(it.rule()));
        let mut covering = matching.map(|ranked| (ranked, ())).collect();
        keep_deciding(&mut covering);
        covering.into_iter().map(|((_, ruling), ())| ruling)
    }

    /// The patterns of the names that a layer's blocking rules match in a directory with these names,
    /// in order of precedence.
    pub fn blocking_names_in(&self, layer: Layer, names: &[PathBuf]) -> Vec<(&Ruling, &str)> {
        let mut found = Vec::new();
        for name in names {
            for Listed { rank, ruling, pattern } in self.around(name) {
                let rule = ruling.rule();
                if rule.layer() == layer && rule.behavior.blocks() {
                    found.extend(
                        pattern.names_in(name, rule.recursive).map(|it| (rank, ruling, it)),
                    );
                }
            }
        }
        found.sort_by_key(|(rank, _, pattern)| (*rank, *pattern));
        found.dedup_by_key(|(rank, _, pattern)| (*rank, *pattern));
        found.into_iter().map(|(_, ruling, pattern)| (ruling, pattern)).collect()
    }

    /// Everybody whom any of its rules allows, would allow with an approval, or does not report.
    pub fn callers(&self) -> impl Iterator<Item = &Caller> {
        self.all_rulings()
            .flat_map(|it| [it.callers(), it.waiting(), it.ignore_changes_by()])
            .flatten()
    }

    /// What one of the two indexes lists for `path`. Every entry is found, because `new` takes them from
    /// `rulings`, and a plan's rulings never change.
    fn listed<'a>(
        &'a self,
        index: &'a RanksByPath,
        path: &Path,
    ) -> impl Iterator<Item = Listed<'a>> + use<'a> {
        index.get(path.as_os_str()).into_iter().flatten().filter_map(|(rank, at)| {
            let ruling = self.rulings.get(*rank)?;
            Some(Listed { rank: *rank, ruling, pattern: ruling.rule().filter.patterns().get(*at)? })
        })
    }

    /// The patterns that are anchored at or above `path`. The cost of a look-up follows the depth
    /// of the path, not the number of rules.
    fn at_or_above(&self, path: &Path) -> impl Iterator<Item = Listed<'_>> {
        ancestors(path).flat_map(|at| self.listed(&self.anchored, at))
    }

    /// All the patterns that could have to do with `directory`.
    fn around(&self, directory: &Path) -> impl Iterator<Item = Listed<'_>> {
        self.at_or_above(directory).chain(self.listed(&self.beneath, directory))
    }

    /// The rulings of one layer that cover a path, in no order. One may come twice.
    fn covering(&self, layer: Layer, path: &Path) -> impl Iterator<Item = Ranked<'_>> {
        let covers = move |it: &Listed<'_>| {
            let rule = it.ruling.rule();
            rule.layer() == layer && it.pattern.matches(path, rule.recursive)
        };
        self.at_or_above(path).filter(covers).map(|it| (it.rank, it.ruling))
    }

    /// The rulings that decide about a file of this name, in order of precedence. An opener has to satisfy
    /// them all.
    pub fn rulings_of<'a, P: AsRef<Path>>(
        &'a self,
        name: &Name<P>,
    ) -> impl Iterator<Item = &'a Ruling> + use<'a, P> {
        let mut covering =
            self.covering(name.layer, name.path.as_ref()).map(|it| (it, ())).collect();
        keep_deciding(&mut covering);
        covering.into_iter().map(|((_, ruling), ())| ruling)
    }

    /// The names that one layer knows a file by, out of the paths that have led to it from the start: those
    /// that a deciding ruling needs.
    pub fn names_among<P: AsRef<Path> + Clone>(
        &self,
        layer: Layer,
        paths: &[P],
    ) -> SmallVec<[Name<P>; 1]> {
        let each = paths
            .iter()
            .flat_map(|path| self.covering(layer, path.as_ref()).map(move |it| (it, path)));
        let mut covering = each.collect();
        keep_deciding(&mut covering);
        let mut names = SmallVec::<[Name<P>; 1]>::new();
        for ((_, ruling), path) in covering {
            let rule = ruling.rule();
            if !names.iter().any(|name| rule.filter.matches(name.path.as_ref(), rule.recursive)) {
                names.push(Name { layer, path: path.clone(), is_second: !names.is_empty() });
            }
        }
        names
    }

    /// The rulings that a change of a file with these names is reported under, in order of precedence.
    pub fn deciding<'n, P: AsRef<Path> + 'n>(
        &self,
        names: impl IntoIterator<Item = &'n Name<P>>,
    ) -> impl Iterator<Item = (&Ruling, &'n Path)> {
        let each = names.into_iter().flat_map(|name| {
            let path = name.path.as_ref();
            self.covering(name.layer, path).map(move |it| (it, path))
        });
        let mut covering = each.collect();
        keep_deciding(&mut covering);
        covering.into_iter().map(|((_, ruling), path)| (ruling, path))
    }

    /// Whether an undated entry lets a process past all the rules of one layer. When it was learned, only
    /// the most specific rule decided about a file, so no other rule has it. `is` says whether the process
    /// is a given caller.
    pub fn has_undated_entry<P: AsRef<Path>>(
        &self,
        layer: Layer,
        names: &[Name<P>],
        is: impl Fn(&Caller) -> bool,
    ) -> bool {
        let lets_in = |name: &Name<P>| {
            let path = name.path.as_ref();
            let has_covered = |(_, ruling): &Ranked<'_>| {
                ruling.rules().iter().any(|rule| rule.filter.matches(path, rule.says_recursive))
            };
            let first =
                self.covering(layer, path).filter(has_covered).min_by_key(|(rank, _)| *rank);
            first.is_some_and(|(_, ruling)| ruling.undated().iter().any(&is))
        };
        let mut firsts = names.iter().filter(|it| it.layer == layer && !it.is_second).peekable();
        firsts.peek().is_some() && firsts.all(lets_in)
    }

    /// Whether a copy is kept of a file with these names, for diffs. None is of a file that any rule
    /// keeps secret.
    pub fn keeps_copy<P: AsRef<Path>>(&self, names: &[Name<P>]) -> bool {
        let rulings = || names.iter().flat_map(|name| self.rulings_of(name));
        rulings().any(Ruling::shows_diffs)
            && rulings().all(|it| it.rule().behavior != Behavior::BlockAccess)
    }

    /// The rulings of a layer whose filters spell out this directory, in order of precedence.
    pub fn passing_through(
        &self,
        layer: Layer,
        directory: &Path,
    ) -> impl Iterator<Item = &Ruling> + use<'_> {
        let passes = |it: &Listed<'_>| {
            it.ruling.rule().layer() == layer && it.pattern.passes_through(directory)
        };
        let mut passing = SmallVec::<[_; 2]>::from_iter(self.around(directory).filter(passes));
        passing.sort_by_key(|it| it.rank);
        passing.dedup_by_key(|it| it.rank);
        passing.into_iter().map(|it| it.ruling)
    }

    /// Whether opens under a ruling can end in anything but silence, in this plan's mode.
    pub fn cares_for_opens(&self, ruling: &Ruling) -> bool {
        match self.mode {
            Mode::Discover => ruling.is_taught(),
            Mode::Monitor | Mode::Protect => ruling.rule().behavior.blocks(),
        }
    }

    pub fn reach(&self, directory: &Path) -> Reach {
        let reach_of = |Listed { ruling, pattern, .. }| {
            let rule = ruling.rule();
            let relevant = pattern.may_reach(directory, rule.recursive);
            let files_here = relevant && pattern.may_contain(directory, rule.recursive);
            let below = relevant && pattern.may_reach_below(directory, rule.recursive);
            Reach {
                relevant,
                files_here,
                custom_here: files_here && !rule.is_predefined(),
                opens_here: files_here && self.cares_for_opens(ruling),
                custom_below: below && !rule.is_predefined(),
                blocking_below: below && rule.behavior.blocks(),
            }
        };
        self.around(directory).map(reach_of).fold(Reach::default(), Reach::bitor)
    }

    /// The blocking rulings that could match in a directory of any name that is moved into `directory`, each
    /// with the pattern that could.
    pub fn blocking_below<'a>(
        &'a self,
        directory: &'a Path,
    ) -> impl Iterator<Item = (&'a Ruling, &'a Pattern)> {
        self.at_or_above(directory).map(|it| (it.ruling, it.pattern)).filter(
            move |(ruling, pattern)| {
                let rule = ruling.rule();
                rule.behavior.blocks() && pattern.may_reach_below(directory, rule.recursive)
            },
        )
    }

    /// The entries of `directory` that blocking rules lie at or under, each with its ruling.
    pub fn steps_to_blocking<'a>(&'a self, directory: &Path) -> Vec<(&'a OsStr, &'a Ruling)> {
        let beneath = self.listed(&self.beneath, directory);
        let blocking = beneath.filter(|it| it.ruling.rule().behavior.blocks());
        let step = |Listed { ruling, pattern, .. }: Listed<'a>| {
            Some((pattern.anchor().strip_prefix(directory).ok()?.iter().next()?, ruling))
        };
        blocking.filter_map(step).collect()
    }

    /// The blocking rules that are anchored at or under `directory`.
    pub fn blocking_at_or_under(&self, directory: &Path) -> impl Iterator<Item = &Arc<Rule>> {
        let at = self.listed(&self.anchored, directory);
        let rules = at.chain(self.listed(&self.beneath, directory)).map(|it| it.ruling.rule());
        rules.filter(|rule| rule.behavior.blocks())
    }

    /// Whether the two plans need the same files watched in the same way.
    pub fn watches_like(&self, other: &Self) -> bool {
        let shape = |ruling: &Ruling| {
            let rule = ruling.rule();
            // The groups say which rulings give way to which.
            let groups = Vec::from_iter(ruling.rules().iter().map(|it| it.group.clone()));
            (rule.identity(), groups, rule.layer(), ruling.is_taught())
        };
        self.mode == other.mode
            && self.rulings.iter().map(shape).eq(other.rulings.iter().map(shape))
    }
}
