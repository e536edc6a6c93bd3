//! One workload's rules, merged and indexed, and the verdict on an open.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, HashMap},
    ffi::{OsStr, OsString},
    ops::BitOr,
    path::Path,
    sync::Arc,
};

use super::{Application, Behavior, Group, Keyword, Learned, Mode, Rule, predefined_rules};

use crate::paths::{ancestors, is_within};

/// What an open is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    Read,
    Write,
}

impl Keyword for Access {
    const KIND: &'static str = "access";
    const WORDS: &'static [(&'static str, Self)] = &[("read", Self::Read), ("write", Self::Write)];
}

/// The strictest is greatest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Verdict {
    /// The rule has nothing against the open.
    Allow,
    /// Allowed, and the application is to be learned.
    Learn,
    /// Allowed, and reported: Protect would have denied it.
    Violate,
    Deny,
}

impl Verdict {
    pub fn word(self) -> &'static str {
        ["allow", "learn", "violate", "deny"][self as usize]
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Judgement<'a> {
    pub verdict: Verdict,
    pub rule: &'a Arc<Rule>,
}

/// The rules of a workload's groups that cover the same files in the same way, acting as one.
#[derive(Debug)]
pub struct Ruling {
    /// Never empty. The first answers for all of them.
    rules: Vec<Arc<Rule>>,
    /// Those that are allowed in this service alone.
    learned: Vec<Application>,
}

impl Ruling {
    pub fn rule(&self) -> &Arc<Rule> {
        &self.rules[0]
    }

    pub fn rules(&self) -> &[Arc<Rule>] {
        &self.rules
    }

    /// Everybody who is allowed: listed or learned.
    pub fn applications(&self) -> impl Iterator<Item = &Application> {
        self.rules.iter().flat_map(|rule| &rule.applications).chain(&self.learned)
    }

    pub fn ignore_changes_by(&self) -> impl Iterator<Item = &Application> {
        self.rules.iter().flat_map(|rule| &rule.ignore_changes_by)
    }

    /// The one decision of the sensor. `is` says whether the opener is a given application;
    /// `access` is asked only when it matters, as finding out costs.
    pub fn judge(
        &self,
        mode: Mode,
        is: impl Fn(&Application) -> bool,
        access: impl FnOnce() -> Access,
    ) -> Judgement<'_> {
        let rule = self.rule();
        if self.applications().any(is)
            || (rule.behavior == Behavior::BlockWrite && access() == Access::Read)
        {
            let auditing = self.rules.iter().find(|rule| rule.audit);
            return Judgement { verdict: Verdict::Allow, rule: auditing.unwrap_or(rule) };
        }
        let verdict = match mode {
            Mode::Discover if !rule.is_predefined() => Verdict::Learn,
            Mode::Monitor if rule.behavior.blocks() => Verdict::Violate,
            Mode::Protect if rule.behavior.blocks() => Verdict::Deny,
            _ => Verdict::Allow,
        };
        Judgement { verdict, rule }
    }
}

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

#[derive(Debug)]
pub struct Plan {
    pub mode: Mode,
    /// The workload's automatic group: `nv.…`, or `nodes`.
    pub own_group: String,
    /// All of its groups, by name.
    pub groups: Vec<String>,
    /// In order of precedence.
    rulings: Vec<Ruling>,
    /// The rulings that are anchored at each path, in order of precedence.
    anchored: HashMap<OsString, Vec<usize>>,
    /// The rulings that are anchored under each directory, in order of precedence.
    beneath: HashMap<OsString, Vec<usize>>,
}

impl Plan {
    pub(super) fn new(mode: Mode, own_group: String, groups: &[&Group], learned: &Learned) -> Self {
        let kept = |rule: &&Arc<Rule>| {
            !groups.iter().any(|group| group.without_predefined.contains(&rule.filter))
        };
        let custom = groups.iter().flat_map(|group| &group.rules);

        let mut equals: BTreeMap<_, Vec<Arc<Rule>>> = BTreeMap::new();
        for rule in custom.chain(predefined_rules().iter().filter(kept)) {
            let precedence = (
                !rule.behavior.blocks(),
                rule.is_predefined(),
                Reverse(rule.filter.specificity()),
                rule.recursive,
                Reverse(rule.behavior),
                rule.filter.canonical(),
            );
            equals.entry(precedence).or_default().push(Arc::clone(rule));
        }
        let rulings: Vec<Ruling> = (equals.into_values())
            .map(|rules| Ruling {
                learned: rules
                    .iter()
                    .flat_map(|rule| {
                        learned.of(&own_group, rule).chain(
                            rule.applications_by_service.get(&own_group).into_iter().flatten(),
                        )
                    })
                    .cloned()
                    .collect(),
                rules,
            })
            .collect();

        let mut anchored: HashMap<_, Vec<_>> = HashMap::new();
        let mut beneath: HashMap<_, Vec<_>> = HashMap::new();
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
        Self { mode, own_group, groups: names, rulings, anchored, beneath }
    }

    pub fn rulings(&self) -> &[Ruling] {
        &self.rulings
    }

    /// The ranks of the rulings that are anchored at or above `path`. The cost of a look-up
    /// follows the depth of the path, not the number of rules.
    fn at_or_above<'a>(&'a self, path: &'a Path) -> impl Iterator<Item = usize> + 'a {
        ancestors(path).filter_map(|at| self.anchored.get(at.as_os_str())).flatten().copied()
    }

    /// The ranks of all the rulings that could have to do with `directory`.
    fn around<'a>(&'a self, directory: &'a Path) -> impl Iterator<Item = usize> + 'a {
        let beneath = self.beneath.get(directory.as_os_str());
        self.at_or_above(directory).chain(beneath.into_iter().flatten().copied())
    }

    /// The ruling that decides about a file with these names, and the name that it goes by.
    pub fn ruling<N: AsRef<Path>>(
        &self,
        names: impl IntoIterator<Item = N>,
    ) -> Option<(&Ruling, N)> {
        let rank_of = |path: &Path| {
            let matching = self.at_or_above(path).filter(|rank| {
                let rule = self.rulings[*rank].rule();
                rule.filter.matches(path, rule.recursive)
            });
            matching.min()
        };
        let ranked = names.into_iter().filter_map(|name| Some((rank_of(name.as_ref())?, name)));
        ranked.min_by_key(|(rank, _)| *rank).map(|(rank, name)| (&self.rulings[rank], name))
    }

    /// The first ruling whose filter spells out this directory.
    pub fn passing_through(&self, directory: &Path) -> Option<&Ruling> {
        let passes = |rank: &usize| self.rulings[*rank].rule().filter.passes_through(directory);
        self.around(directory).filter(passes).min().map(|rank| &self.rulings[rank])
    }

    /// Whether opens under a ruling can end in anything but silence, in this plan's mode.
    pub fn cares_for_opens(&self, ruling: &Ruling) -> bool {
        match self.mode {
            Mode::Discover => !ruling.rule().is_predefined(),
            Mode::Monitor | Mode::Protect => ruling.rule().behavior.blocks(),
        }
    }

    pub fn reach(&self, directory: &Path) -> Reach {
        let reach_of = |rank: usize| {
            let ruling = &self.rulings[rank];
            let rule @ Rule { filter, recursive, .. } = ruling.rule().as_ref();
            let relevant = filter.may_reach(directory, *recursive);
            let files_here = relevant && filter.may_hold(directory, *recursive);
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

    /// The entries of `directory` that blocking rules lie at or under.
    pub fn steps_to_blocking<'a>(&'a self, directory: &'a Path) -> impl Iterator<Item = &'a OsStr> {
        let ranks = self.beneath.get(directory.as_os_str()).into_iter().flatten();
        let rules =
            ranks.map(|rank| self.rulings[*rank].rule()).filter(|rule| rule.behavior.blocks());
        rules.filter_map(move |rule| {
            rule.filter.anchor().strip_prefix(directory).ok()?.iter().next()
        })
    }

    /// Whether a blocking rule is anchored at or under `directory`.
    pub fn blocks_at_or_under(&self, directory: &Path) -> bool {
        let ranks = [&self.anchored, &self.beneath]
            .into_iter()
            .filter_map(|by| by.get(directory.as_os_str()));
        ranks.flatten().any(|rank| self.rulings[*rank].rule().behavior.blocks())
    }

    /// Whether the two plans need the same files watched in the same way.
    pub fn watches_like(&self, other: &Self) -> bool {
        let shape = |ruling: &Ruling| (ruling.rule().identity(), ruling.rule().is_predefined());
        self.mode == other.mode
            && self.rulings.iter().map(shape).eq(other.rulings.iter().map(shape))
    }
}
