//! The names that symlinks give to real paths.
//!
//! The kernel speaks of real paths, which pass through no symlink. Filters speak of names, which
//! may: with `/lib -> usr/lib`, the real path `/usr/lib/libc.so.6` has the name `/lib/libc.so.6`.

use std::{
    borrow::Cow,
    path::{Component, Path, PathBuf},
    sync::Arc,
};

use smallvec::SmallVec;

use crate::{
    paths::{self, PathMap, rebase},
    policy::{Plan, Reach, Ruling},
};

/// The most symlinks that are followed in one workload.
const MAX_ALIASES: usize = 4096;
/// The most symlinked directories on the way to one target. It also ends loops.
const MAX_HOPS: u8 = 8;

#[derive(Clone, Debug, PartialEq, Eq)]
struct Alias {
    name: PathBuf,
    /// The real path of the symlink that gave it.
    link: PathBuf,
    /// It names what lies under its target too.
    directory: bool,
    /// The symlink was made after the workload started, so it may add a rule to its target but
    /// never replace one.
    late: bool,
    hops: u8,
}

/// By their targets, which are real paths as far as is known.
#[derive(Clone, Debug, Default)]
pub struct Aliases {
    by_target: PathMap<Vec<Alias>>,
    count: usize,
    /// Some symlink was not followed, for the limit.
    pub full: bool,
}

struct Name<'a> {
    path: Cow<'a, Path>,
    late: bool,
}

/// The kubelet writes each version of a secret into a directory such as `..2026_01_02_03_04_05.6`,
/// and links the files into the volume's top. Their names are known before the links exist.
fn without_versions(real: &Path) -> Option<PathBuf> {
    if !paths::bytes(real).windows(3).any(|part| part == b"/..") {
        return None;
    }
    let is_version =
        |part: &Component<'_>| matches!(part.as_os_str().as_encoded_bytes(), [b'.', b'.', _, ..]);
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
    fn names<'a>(&self, real: &'a Path) -> SmallVec<[Name<'a>; 2]> {
        let own = without_versions(real).map(Cow::Owned).into_iter().chain([real.into()]);
        let mut names: SmallVec<_> = own.map(|path| Name { path, late: false }).collect();
        if self.count == 0 {
            return names;
        }
        for target in paths::ancestors(real) {
            for alias in self.by_target.get(target).into_iter().flatten() {
                if alias.directory || target == real {
                    let path = rebase(real, target, &alias.name);
                    let plain = without_versions(&path).into_iter().chain([path]);
                    names.extend(plain.map(|path| Name { path: path.into(), late: alias.late }));
                }
            }
        }
        names
    }

    fn under<'a>(
        &'a self,
        real: &Path,
    ) -> impl Iterator<Item = (&'a Arc<Path>, &'a Alias)> + use<'a> {
        self.by_target
            .under(real)
            .flat_map(|(target, aliases)| aliases.iter().map(move |alias| (target, alias)))
    }

    /// The names by which rules bind the file at a real path: the one with the deciding rule, and
    /// then any from late symlinks. An opener has to satisfy them all.
    pub fn bindings<'a>(&self, plan: &Plan, real: &'a Path) -> SmallVec<[Cow<'a, Path>; 1]> {
        let (late, early): (SmallVec<[_; 2]>, _) =
            self.names(real).into_iter().partition(|name| name.late);
        let deciding = plan.ruling(early.into_iter().map(|name| name.path));
        let added = late.into_iter().filter_map(|name| plan.ruling([name.path]));
        deciding.into_iter().chain(added).map(|(_, name)| name).collect()
    }

    /// The names that the entries of a real directory have before their own last component.
    pub fn directory_names(&self, real: &Path) -> SmallVec<[PathBuf; 2]> {
        let entry = real.join("entry");
        self.names(&entry)
            .iter()
            .filter_map(|name| Some(paths::split(&name.path)?.0.to_owned()))
            .collect()
    }

    pub fn reach(&self, plan: &Plan, real: &Path) -> Reach {
        let mut reach = self
            .directory_names(real)
            .iter()
            .fold(Reach::default(), |all, name| all | plan.reach(name));
        for (target, alias) in self.under(real) {
            reach.relevant = true;
            if paths::split(target)
                .is_some_and(|(holder, _)| holder.as_os_str() == real.as_os_str())
                && let Some((ruling, _)) = plan.ruling([&alias.name])
            {
                reach.files_here = true;
                reach.custom_here |= !ruling.rule().is_predefined();
                reach.opens_here |= plan.cares_for_opens(ruling);
            }
        }
        reach
    }

    /// A ruling whose files are reached by way of this directory or symlink.
    pub fn on_the_way<'p>(&self, plan: &'p Plan, real: &Path) -> Option<&'p Ruling> {
        let of_alias = |alias: &Alias| {
            plan.ruling([&alias.name])
                .map(|(ruling, _)| ruling)
                .or_else(|| plan.passing_through(&alias.name))
        };
        (self.names(real).iter().find_map(|name| plan.passing_through(&name.path)))
            .or_else(|| self.under(real).find_map(|(_, alias)| of_alias(alias)))
    }

    /// Takes in the symlink at the real path `link`. Gives the targets that have a new name.
    pub fn follow(&mut self, plan: &Plan, link: &Path, target: &Path, late: bool) -> Vec<PathBuf> {
        let target = resolve(link, target);
        let mut new = Vec::new();
        for name in self.names(link) {
            let directory = plan.passing_through(&name.path).is_some();
            // Hundreds of applets lead to one binary, under one rule.
            let adds_a_rule = plan.ruling([&name.path]).is_some_and(|(ruling, _)| {
                let known = self.bindings(plan, &target);
                !known.iter().any(|known| {
                    plan.ruling([known]).is_some_and(|(other, _)| std::ptr::eq(ruling, other))
                })
            });
            if directory || adds_a_rule {
                let late = late || name.late;
                let name = name.path.into_owned();
                new.push((
                    target.clone(),
                    Alias { name, link: link.to_owned(), directory, late, hops: 0 },
                ));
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
        let same = |known: &Alias| known.name == alias.name && known.directory >= alias.directory;
        if alias.name == target
            || self.by_target.get(target).is_some_and(|known| known.iter().any(same))
        {
            return false;
        }
        self.full |= self.count >= MAX_ALIASES;
        if self.count < MAX_ALIASES {
            self.count += 1;
            self.by_target.get_or_default(target).push(alias);
            return true;
        }
        false
    }

    fn retain(&mut self, keep: impl Fn(&Alias) -> bool) -> bool {
        let mut count = 0;
        self.by_target.retain(|aliases| {
            aliases.retain(&keep);
            count += aliases.len();
            !aliases.is_empty()
        });

        std::mem::replace(&mut self.count, count) != count
    }

    /// Forgets the symlinks at or under a real path. True if there were any.
    pub fn forget_links(&mut self, real: &Path) -> bool {
        self.retain(|alias| !paths::is_within(&alias.link, real))
    }

    /// Forgets the names that mean nothing to this plan.
    pub fn keep_for(&mut self, plan: &Plan) {
        self.retain(|alias| {
            plan.ruling([&alias.name]).is_some() || plan.passing_through(&alias.name).is_some()
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::{Origin, Source, parse};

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
            .map(|name| name.display().to_string())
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
