//! One workload's rules, merged and indexed.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, HashMap},
    ffi::{OsStr, OsString},
    ops::BitOr,
    path::{Path, PathBuf},
    sync::Arc,
};

use sensor_text::paths::{ancestors, is_within};
use smallvec::SmallVec;

use crate::{
    Application, Behavior, Caller, Group, Layer, Learned, Mode, Name, Rule, Ruling,
    predefined_rules,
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

/// Arming a container asks it ten thousand times, so its hash is a quick one.
type RanksByPath = HashMap<OsString, Vec<usize>, foldhash::fast::RandomState>;

/// A ruling with its place in the order of precedence.
type Ranked<'a> = (usize, &'a Ruling);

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
    /// The rulings that are anchored at each path, in order of precedence.
    anchored: RanksByPath,
    /// The rulings that are anchored under each directory, in order of precedence.
    beneath: RanksByPath,
}

impl Plan {
    pub(super) fn new(mode: Mode, own_group: String, groups: &[&Group], learned: &Learned) -> Self {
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
            .map(|(first, others)| Ruling::new(first, others, &own_group, learned));
        let (drift, rulings): (Vec<_>, Vec<_>) =
            all.partition(|it| it.rule().behavior == Behavior::BlockDrift);

        let mut anchored = RanksByPath::default();
        let mut beneath = RanksByPath::default();
        for (rank, ruling) in rulings.iter().enumerate() {
            let anchor = ruling.rule().filter.anchor();
            anchored.entry(anchor.into()).or_default().push(rank);
            for directory in anchor.ancestors().skip(1) {
                beneath.entry(directory.into()).or_default().push(rank);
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

    /// The `block_drift` ruling that decides in each layer, among those whose rule `matches`.
    pub fn deciding_drift(&self, matches: impl Fn(&Rule) -> bool) -> impl Iterator<Item = &Ruling> {
        [Layer::Base, Layer::Tenant].into_iter().filter_map(move |layer| {
            self.drift.iter().find(|it| it.rule().layer() == layer && matches(it.rule()))
        })
    }

    /// The patterns of the names that a layer's blocking rules match in a directory with these names,
    /// in order of precedence.
    pub fn blocking_names_in(&self, layer: Layer, names: &[PathBuf]) -> Vec<(&Ruling, &str)> {
        let mut found = Vec::new();
        for name in names {
            for (rank, ruling) in self.around(name) {
                let rule = ruling.rule();
                if rule.layer() == layer && rule.behavior.blocks() {
                    found.extend(
                        rule.filter.names_in(name, rule.recursive).map(|it| (rank, ruling, it)),
                    );
                }
            }
        }
        found.sort_by_key(|(rank, _, pattern)| (*rank, *pattern));
        found.dedup_by_key(|(rank, _, pattern)| (*rank, *pattern));
        found.into_iter().map(|(_, ruling, pattern)| (ruling, pattern)).collect()
    }

    /// Everybody whom any of its rules allows.
    pub fn callers(&self) -> impl Iterator<Item = &Caller> {
        self.all_rulings().flat_map(Ruling::callers)
    }

    /// The rulings that one of the two indexes lists for `path`. Every rank has its ruling, because
    /// `new` takes the ranks from `rulings`, and a plan's rulings never change.
    fn listed<'a>(
        &'a self,
        index: &'a RanksByPath,
        path: &Path,
    ) -> impl Iterator<Item = Ranked<'a>> + use<'a> {
        let ranks = index.get(path.as_os_str()).into_iter().flatten();
        ranks.filter_map(|rank| Some((*rank, self.rulings.get(*rank)?)))
    }

    /// The rulings that are anchored at or above `path`. The cost of a look-up follows the depth
    /// of the path, not the number of rules.
    fn at_or_above(&self, path: &Path) -> impl Iterator<Item = Ranked<'_>> {
        ancestors(path).flat_map(|at| self.listed(&self.anchored, at))
    }

    /// All the rulings that could have to do with `directory`.
    fn around(&self, directory: &Path) -> impl Iterator<Item = Ranked<'_>> {
        self.at_or_above(directory).chain(self.listed(&self.beneath, directory))
    }

    /// The ruling that decides about a path in one layer.
    fn first_matching(&self, layer: Layer, path: &Path) -> Option<Ranked<'_>> {
        let matching = self.at_or_above(path).filter(|(_, ruling)| {
            let rule = ruling.rule();
            rule.layer() == layer && rule.filter.matches(path, rule.recursive)
        });
        matching.min_by_key(|(rank, _)| *rank)
    }

    /// The ruling that decides in one layer about a file with these paths, and the path that it
    /// goes by.
    pub fn ruling<P: AsRef<Path>>(
        &self,
        layer: Layer,
        paths: impl IntoIterator<Item = P>,
    ) -> Option<(&Ruling, P)> {
        let ranked = paths
            .into_iter()
            .filter_map(|path| Some((self.first_matching(layer, path.as_ref())?, path)));
        ranked.min_by_key(|((rank, _), _)| *rank).map(|((_, ruling), path)| (ruling, path))
    }

    pub fn ruling_of(&self, name: &Name<impl AsRef<Path>>) -> Option<&Ruling> {
        self.first_matching(name.layer, name.path.as_ref()).map(|(_, ruling)| ruling)
    }

    /// The ruling that decides in each layer about a file with these names, in order of precedence.
    pub fn deciding<'n, P: AsRef<Path> + 'n>(
        &self,
        names: impl IntoIterator<Item = &'n Name<P>>,
    ) -> impl Iterator<Item = (&Ruling, &'n Path)> {
        let ranked = names.into_iter().filter_map(|name| {
            let path = name.path.as_ref();
            let (rank, ruling) = self.first_matching(name.layer, path)?;
            Some((name.layer, rank, ruling, path))
        });
        let mut ranked: SmallVec<[_; 2]> = ranked.collect();
        ranked.sort_by_key(|(layer, rank, ..)| (*layer, *rank));
        ranked.dedup_by_key(|(layer, ..)| *layer);
        ranked.sort_by_key(|(_, rank, ..)| *rank);
        ranked.into_iter().map(|(_, _, ruling, path)| (ruling, path))
    }

    /// Whether a copy is kept of a file with these names, for diffs. None is of a file that any rule
    /// keeps secret.
    pub fn keeps_copy<P: AsRef<Path>>(&self, names: &[Name<P>]) -> bool {
        let rulings = || names.iter().filter_map(|name| self.ruling_of(name));
        rulings().any(Ruling::shows_diffs)
            && rulings().all(|it| it.rule().behavior != Behavior::BlockAccess)
    }

    /// The first ruling of a layer whose filter spells out this directory.
    pub fn passing_through(&self, layer: Layer, directory: &Path) -> Option<&Ruling> {
        let passes = |(_, ruling): &Ranked<'_>| {
            let rule = ruling.rule();
            rule.layer() == layer && rule.filter.passes_through(directory)
        };
        self.around(directory)
            .filter(passes)
            .min_by_key(|(rank, _)| *rank)
            .map(|(_, ruling)| ruling)
    }

    /// Whether opens under a ruling can end in anything but silence, in this plan's mode.
    pub fn cares_for_opens(&self, ruling: &Ruling) -> bool {
        match self.mode {
            Mode::Discover => ruling.is_taught(),
            Mode::Monitor | Mode::Protect => ruling.rule().behavior.blocks(),
        }
    }

    pub fn reach(&self, directory: &Path) -> Reach {
        let reach_of = |(_, ruling): Ranked<'_>| {
            let rule @ Rule { filter, recursive, .. } = ruling.rule().as_ref();
            let relevant = filter.may_reach(directory, *recursive);
            let files_here = relevant && filter.may_contain(directory, *recursive);
            let below = relevant
                && (*recursive || filter.has_wild_directory())
                && is_within(directory, filter.anchor());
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

    /// The blocking rulings that could match in a directory of any name that is moved into `directory`.
    pub fn blocking_below<'a>(&'a self, directory: &'a Path) -> impl Iterator<Item = &'a Ruling> {
        self.at_or_above(directory).map(|(_, ruling)| ruling).filter(move |ruling| {
            let Rule { filter, recursive, behavior, .. } = ruling.rule().as_ref();
            behavior.blocks()
                && (*recursive || filter.has_wild_directory())
                && filter.may_reach(directory, *recursive)
        })
    }

    /// The entries of `directory` that blocking rules lie at or under, each with its ruling.
    pub fn steps_to_blocking<'a>(&'a self, directory: &Path) -> Vec<(&'a OsStr, &'a Ruling)> {
        let beneath = self.listed(&self.beneath, directory).map(|(_, ruling)| ruling);
        let blocking = beneath.filter(|it| it.rule().behavior.blocks());
        let step = |ruling: &'a Ruling| {
            Some((
                ruling.rule().filter.anchor().strip_prefix(directory).ok()?.iter().next()?,
                ruling,
            ))
        };
        blocking.filter_map(step).collect()
    }

    /// The blocking rules that are anchored at or under `directory`.
    pub fn blocking_at_or_under(&self, directory: &Path) -> impl Iterator<Item = &Arc<Rule>> {
        let at = self.listed(&self.anchored, directory);
        let rules =
            at.chain(self.listed(&self.beneath, directory)).map(|(_, ruling)| ruling.rule());
        rules.filter(|rule| rule.behavior.blocks())
    }

    /// Whether the two plans need the same files watched in the same way.
    pub fn watches_like(&self, other: &Self) -> bool {
        let shape = |ruling: &Ruling| {
            let rule = ruling.rule();
            (rule.identity(), rule.is_predefined(), rule.layer(), ruling.is_taught())
        };
        self.mode == other.mode
            && self.rulings.iter().map(shape).eq(other.rulings.iter().map(shape))
    }
}
