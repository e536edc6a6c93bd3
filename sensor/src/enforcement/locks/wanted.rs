//! Which locks a file or directory needs, and which rulings deny execs. Nothing here does I/O.

#![forbid(clippy::disallowed_methods)]

use std::{collections::HashSet, ffi::OsStr, path::Path, sync::Arc};

use sensor_common::locks::{END, Lock, operation};
use sensor_policy::{Layer, Pattern, Plan, Ruling, names_may_overlap};

use crate::enforcement::{coverage::Needs, names::Names};

/// Where room is short, a tenant's locks give way.
#[derive(Default)]
pub struct Wanted {
    pub base: Vec<Lock>,
    pub tenant: Vec<Lock>,
}

/// The rulings that cover the whole container. The programs know no paths.
pub fn whole_drift(plan: &Plan) -> impl Iterator<Item = &Ruling> {
    plan.drift().iter().filter(|it| it.rule().recursive && it.rule().filter.canonical() == "/*")
}

/// Those of them whose layer lists nobody. By the time that the loader maps its program, the process that
/// has called exec is gone.
pub fn against_loader(plan: &Plan) -> impl Iterator<Item = &Ruling> {
    whole_drift(plan).filter(|whole| {
        let mut peers = plan.drift().iter().filter(|it| it.rule().layer() == whole.rule().layer());
        peers.all(|it| it.callers().is_empty())
    })
}

fn bit_in(layer: Layer, bit: impl Fn(&Ruling) -> u64) -> impl Fn(&Ruling) -> u64 {
    move |ruling| if ruling.rule().layer() == layer { bit(ruling) } else { 0 }
}

/// A lock on the names that a pattern matches. Only the first and the last 16 bytes of the pattern
/// count, and nothing between two wildcards, so it may match more.
fn on_names(pattern: &[u8], rules: u64, operations: u32) -> Lock {
    let mut pieces = pattern.split(|byte| *byte == b'*');
    let start = pieces.next().unwrap_or_default();
    let end = pieces.next_back().unwrap_or(pattern);
    let mut ends = [0; 2 * END];
    let mut mask = [0; 2 * END];
    for ((to, mask), byte) in ends.iter_mut().zip(&mut mask).zip(start).take(END) {
        *to = *byte;
        *mask = u8::MAX;
    }
    for ((to, mask), byte) in ends.iter_mut().zip(&mut mask).rev().zip(end.iter().rev()).take(END) {
        *to = *byte;
        *mask = u8::MAX;
    }
    let shortest = pattern.iter().filter(|byte| **byte != b'*').count().clamp(1, 255) as u8;
    Lock {
        rules,
        since: 0,
        ends: bytemuck::cast(ends),
        mask: bytemuck::cast(mask),
        operations,
        shortest,
        longest: if pattern.contains(&b'*') { u8::MAX } else { shortest },
        begins_group: 1,
    }
}

fn on_itself(rules: u64, operations: u32) -> Option<Lock> {
    (rules != 0).then(|| Lock { shortest: 0, longest: 0, ..on_names(b"*", rules, operations) })
}

/// A directory that is moved brings its files along, and so does a symlink that the filter follows.
fn on_ways_in(pattern: &Pattern, directory: &Path, rules: u64) -> impl Iterator<Item = Lock> {
    let step = pattern.step_from(directory);
    let of_links =
        step.map(|it| on_names(it.as_bytes(), rules, operation::LINK | operation::RENAME));
    of_links.into_iter().chain([on_names(b"*", rules, operation::MOVE_DIRECTORY)])
}

/// `bit` gives a ruling's bit, or zero if it does not deny changes.
pub fn of_file(needs: &Needs, names: &Names, bit: impl Fn(&Ruling) -> u64) -> Wanted {
    let [base, tenant] = [Layer::Base, Layer::Tenant].map(|layer| {
        let rulings = names.iter().flat_map(|name| needs.plan.rulings_of(name));
        rulings.map(bit_in(layer, &bit)).fold(0, |rules, bit| rules | bit)
    });
    let lock = Vec::from_iter(on_itself(base | tenant, operation::ALL));
    if base == 0 {
        Wanted { base: Vec::new(), tenant: lock }
    } else {
        Wanted { base: lock, tenant: Vec::new() }
    }
}

/// For one directory, which has these real paths.
pub fn of_directories(needs: &Needs, paths: &[Arc<Path>], bit: impl Fn(&Ruling) -> u64) -> Wanted {
    let [base, tenant] = [Layer::Base, Layer::Tenant].map(|layer| {
        paths.iter().flat_map(|path| of_directory(needs, path, bit_in(layer, &bit))).collect()
    });
    Wanted { base, tenant }
}

/// `patterns` are in order of precedence. In a group of locks, only the first that matches counts. So a
/// ruling's lock ends a group that begins with the rulings to which it gives way. One of those needs no group
/// of its own, unless an earlier lock in that group may hide it without a right to.
fn on_covered_names(patterns: &[(&Ruling, &str)], bit: impl Fn(&Ruling) -> u64) -> Vec<Lock> {
    let gives_way = |ruling: &Ruling, to: &Ruling| ruling.gives_way_to(std::iter::once(to));
    let mut locks = Vec::new();
    let mut placed = HashSet::new();
    for (at, (ruling, pattern)) in patterns.iter().enumerate().rev() {
        if bit(ruling) == 0 || placed.contains(&at) {
            continue;
        }
        let exceptions = patterns.iter().enumerate().take(at);
        let exceptions = exceptions
            .filter(|(_, (to, its))| names_may_overlap(pattern, its) && gives_way(ruling, to));
        let group = Vec::from_iter(
            exceptions.chain([(at, &(*ruling, *pattern))]).map(|(at, it)| (at, *it)),
        );
        for (place, (at, (ruling, pattern))) in group.iter().enumerate() {
            let mut before = group.iter().take(place).map(|(_, it)| it);
            if before.all(|(to, its)| !names_may_overlap(pattern, its) || gives_way(ruling, to)) {
                placed.insert(*at);
            }
            let lock = on_names(pattern.as_bytes(), bit(ruling), operation::ALL);
            locks.push(Lock { begins_group: (place == 0).into(), ..lock });
        }
    }
    locks
}

/// A directory has locks on the names that are covered in it, and on those that lead to covered files.
/// If it can contain covered files, it cannot be moved itself.
fn of_directory(needs: &Needs, real: &Path, bit: impl Fn(&Ruling) -> u64) -> Vec<Lock> {
    let Needs { plan, aliases, .. } = needs;
    let mut locks = Vec::new();
    let mut onward_locks = Vec::new();
    let mut steps = aliases.steps_to_targets(plan, real);
    for (layer, names) in aliases.directory_name_groups(plan, real) {
        let patterns = plan.blocking_names_in(layer, &names);
        locks.extend(on_covered_names(&patterns, &bit));
        for name in &names {
            for (ruling, pattern) in
                plan.blocking_below(name).filter(|(it, _)| it.rule().layer() == layer)
            {
                if !patterns
                    .iter()
                    .any(|(by, pattern)| std::ptr::eq(*by, ruling) && *pattern == "*")
                {
                    onward_locks.extend(on_ways_in(pattern, name, bit(ruling)));
                }
            }
        }
        let is_covered = |step: &[u8], by: &Ruling| {
            patterns
                .iter()
                .any(|(ruling, pattern)| std::ptr::eq(*ruling, by) && pattern.as_bytes() == step)
        };
        let onward = names.iter().flat_map(|name| plan.steps_to_blocking(name));
        steps.extend(onward.filter(|(step, by)| {
            by.rule().layer() == layer && !is_covered(step.as_encoded_bytes(), by)
        }));
    }
    let own = locks.iter().fold(0, |rules, lock| rules | lock.rules);
    locks.extend(on_itself(own, operation::DELETE | operation::RENAME));

    steps.retain(|(_, ruling)| bit(ruling) != 0);
    steps.sort_by_key(|(step, _)| *step);
    for same in steps.chunk_by(|a, b| a.0 == b.0) {
        let rules = same.iter().fold(0, |rules, (_, ruling)| rules | bit(ruling));
        let lock =
            |(step, _): &(&OsStr, _)| on_names(step.as_encoded_bytes(), rules, operation::OF_NAMES);
        locks.extend(same.first().map(lock));
    }
    locks.extend(onward_locks.into_iter().filter(|lock| lock.rules != 0));
    locks
}

#[cfg(test)]
mod tests {
    use sensor_common::locks::operation::{ATTRIBUTE, CREATE, LINK, MOVE_DIRECTORY, RENAME};
    use sensor_policy::{Learned, Origin, Source, Subject, parse};

    use super::*;

    /// As the LSM programs ask. The bytes around a short name are not zero there either.
    fn is_locked(rules: &str, directory: &str, name: &str, operation: u32) -> bool {
        let text = format!("{{version: 1, groups: [{{name: containers, rules: [{rules}]}}]}}");
        let parsed =
            parse(&[Source { name: String::new(), bytes: text.into() }], Origin::File).unwrap();
        let subject = Subject { service: "app".to_owned(), ..Subject::default() };
        let needs = Needs::new(parsed.policy.plan(&subject, &Learned::default()).into());
        let memory = [&[b'#'; END], name.as_bytes(), &[b'#'; END]].concat();
        let ends = [&memory[END..2 * END], &memory[name.len()..name.len() + END]].concat();
        let ends = bytemuck::pod_read_unaligned(&ends);
        let locks =
            of_directory(&needs, directory.as_ref(), |it| it.denying_changes().is_some().into());
        let mut groups = locks.chunk_by(|_, next| next.begins_group == 0);
        groups.any(|group| {
            let first = group
                .iter()
                .find(|it| it.operations & operation != 0 && it.matches(&ends, name.len() as u8));
            first.is_some_and(|lock| lock.rules != 0)
        })
    }

    #[test]
    fn a_directory_locks_what_is_covered_in_it_and_the_way_to_that() {
        let long = "/etc/a-name-of-more-than-thirty-two-bytes-in-all.conf";
        for (filter, directory, name, operation, expected) in [
            ("/etc/app.conf", "/etc", "app.conf", ATTRIBUTE, true),
            ("/etc/app.conf", "/etc", "app.conf~", CREATE, false),
            ("/etc/app.conf", "/etc", "app.con", CREATE, false),
            ("/etc/app.conf", "/etc", "", RENAME, true),
            ("/etc/app.conf", "/etc", "", ATTRIBUTE, false),
            ("/etc/app.conf", "/", "etc", RENAME, true),
            ("/etc/app.conf", "/", "etc", ATTRIBUTE, false),
            ("/etc/app.conf", "/", "tmp", RENAME, false),
            (long, "/etc", long.strip_prefix("/etc/").unwrap(), CREATE, true),
            ("/etc/*.conf", "/etc", "x.conf", CREATE, true),
            ("/etc/*.conf", "/etc", "x.conf.tmp", CREATE, false),
            ("/etc/ab*ba", "/etc", "aba", CREATE, false),
            ("/conf/", "/conf", "any", CREATE, true),
            ("/conf/, recursive: false", "/conf/below", "any", CREATE, false),
            ("/conf/", "/conf/below", "any", CREATE, true),
            ("'/etc/*.{pem,key}'", "/etc", "a.key", CREATE, true),
            ("'/etc/*.{pem,key}'", "/etc", "a.crt", CREATE, false),
            ("/home/*/.ssh/keys", "/home/a/.ssh", "keys", CREATE, true),
            ("/home/*/.ssh/keys", "/home/a", "notes", CREATE, false),
            ("/home/*/.ssh/keys", "/home/a", "notes", RENAME, false),
            ("/home/*/.ssh/keys", "/home/a", ".ssh", LINK, true),
            ("/home/*/.ssh/keys", "/home", "b", RENAME | MOVE_DIRECTORY, true),
            ("/home/*/.ssh/keys", "/home", "b", CREATE, false),
            ("/etc/*.conf, recursive: true", "/etc", "more", RENAME | MOVE_DIRECTORY, true),
            ("/etc/*.conf, recursive: true", "/etc", "more", RENAME, false),
            ("/etc/*.conf", "/etc", "more", RENAME | MOVE_DIRECTORY, false),
        ] {
            let rule = format!("{{filter: {filter}, behavior: block_write, deny_changes: true}}");
            assert_eq!(
                is_locked(&rule, directory, name, operation),
                expected,
                "{filter} {directory} {name}"
            );
        }
    }

    #[test]
    fn a_tenants_patterns_change_nothing_about_the_locks_of_the_base() {
        let wanted = |rules: &[&str]| {
            let needs =
                Needs::new(crate::enforcement::coverage::model::plan("protect", rules).into());
            of_directories(&needs, &[Path::new("/etc").into()], |it| 1 << it.rule().layer() as u64)
        };
        let base = "/etc/app/*.conf block_write";
        let beside = wanted(&[base, "/etc/a* block_write tenant", "/etc/app/ block_write tenant"]);
        assert!(!beside.base.is_empty() && beside.base == wanted(&[base]).base);
        assert!(!beside.tenant.is_empty() && beside.tenant.iter().all(|it| it.rules == 2));
    }

    #[test]
    fn only_a_list_in_its_own_layer_lets_the_loader_past_a_rule() {
        let rule = "{filter: '/*', recursive: true, behavior: block_drift}";
        let listing = "{filter: /tmp/, behavior: block_drift, applications: [/bin/make]}";
        for (base, tenant, expected) in [
            (rule.to_owned(), format!("{rule}, {listing}"), Layer::Base),
            (format!("{rule}, {listing}"), rule.to_owned(), Layer::Tenant),
        ] {
            let text = format!(
                "{{version: 1, groups: [{{name: containers, rules: [{base}]}},
                {{name: own, tenant: shop, selector: {{}}, rules: [{tenant}]}}]}}"
            );
            let source = Source { name: String::new(), bytes: text.into() };
            let subject = Subject { namespace: "shop".to_owned(), ..Subject::default() };
            let plan =
                parse(&[source], Origin::File).unwrap().policy.plan(&subject, &Learned::default());
            assert_eq!(
                Vec::from_iter(against_loader(&plan).map(|it| it.rule().layer())),
                [expected]
            );
        }
    }

    #[test]
    fn a_more_specific_rule_decides_about_its_own_files() {
        let rules = "{filter: /conf/, behavior: block_write, deny_changes: true},
            {filter: /conf/*.pid, behavior: block_write}, {filter: /conf/log, behavior: monitor_change}";
        let found = ["app", "app.pid", "log"].map(|name| is_locked(rules, "/conf", name, CREATE));
        assert_eq!(found, [true, false, true]);
    }

    #[test]
    fn neither_another_group_nor_block_write_hides_a_lock() {
        let secret = "{filter: /conf/, behavior: block_access, deny_changes: true}";
        let narrower = |behavior| format!("{{filter: /conf/*.pid, behavior: {behavior}}}");
        for rules in [
            format!("{secret}, {}", narrower("block_write")),
            format!("{secret}]}}, {{name: nv.app, rules: [{}", narrower("block_access")),
        ] {
            assert!(is_locked(&rules, "/conf", "app.pid", CREATE), "{rules}");
        }
    }

    #[test]
    fn each_exception_in_a_directory_takes_one_lock() {
        let files = Vec::from_iter(
            (1..=20).map(|length| format!("/conf/{} block_write", "a".repeat(length))),
        );
        let rules = Vec::from_iter(files.iter().map(String::as_str).chain(["/conf/ block_write"]));
        let plan = crate::enforcement::coverage::model::plan("protect", &rules);
        let patterns = plan.blocking_names_in(Layer::Base, &["/conf".into()]);
        assert_eq!(on_covered_names(&patterns, |_| 1).len(), 21);
    }
}
