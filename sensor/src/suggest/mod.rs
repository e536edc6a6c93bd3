//! From denials to the least that would allow them: each program, under the one rule that denied
//! it, and in the one service that needed it where that is known.

mod audit;

use std::{
    collections::{BTreeMap, BTreeSet, HashSet},
    fmt::Write as _,
    path::Path,
    sync::Arc,
};

pub use self::audit::read as read_audit_log;
use crate::{
    incident::Incident,
    policy::{
        Allowance, Application, Keyword as _, PROGRAM_DIRECTORIES, Policy, Rule, RuleNumber,
        SERVICE_PREFIX, is_multi_call,
    },
    text::{json_line, visible},
};

/// How many of the denied files an entry names.
const EXAMPLES: usize = 3;

/// An open that was denied, or that Monitor has reported.
pub struct Denial {
    pub rule: u32,
    /// The service group.
    service: Option<String>,
    pub executable: String,
    /// What the process was called, which for a multi-call binary is its applet.
    name: String,
    paths: Vec<String>,
    count: u64,
}

impl Denial {
    pub fn of(incident: Incident) -> Option<Self> {
        Some(Self {
            rule: incident.rule_number?,
            service: incident.workload_service.map(|service| format!("{SERVICE_PREFIX}{service}")),
            executable: incident.proc_path?,
            name: incident.proc_name?,
            paths: incident.file_name.unwrap_or(incident.file_path.into_iter().collect()),
            count: incident.count,
        })
    }

    /// A process chooses its own name and path, so neither may stand for more than that process.
    fn application(&self) -> Option<Application> {
        let (directory, file_name) = self.executable.rsplit_once('/')?;
        let applet = is_multi_call(file_name.as_bytes());
        if applet && !PROGRAM_DIRECTORIES.contains(&directory) {
            return None;
        }
        let written = if applet { &self.name } else { &self.executable };
        let gone = self.executable.ends_with(" (deleted)");
        Application::parse(written).ok().filter(|application| {
            let fits = matches!(
                (application, applet),
                (Application::Name(_), true) | (Application::Path(_), false)
            );
            let exact = application.as_str() == written && !written.contains(r"\x");
            fits && exact && !gone && !is_multi_call(application.file_name())
        })
    }
}

pub struct Entry {
    pub allowance: Allowance,
    rule: Arc<Rule>,
    count: u64,
    paths: BTreeSet<String>,
}

pub struct Suggestions<'a> {
    rules: BTreeMap<u32, &'a Arc<Rule>>,
    entries: BTreeMap<(u32, Option<String>), Entry>,
    /// Why denials were skipped, and how many.
    skipped: BTreeMap<String, u64>,
}

impl<'a> Suggestions<'a> {
    pub fn new(policy: &'a Policy) -> Self {
        let blocking = policy.rules().filter(|rule| rule.behavior.blocks());
        Self {
            rules: blocking.map(|rule| (rule.number.get(), rule)).collect(),
            entries: BTreeMap::new(),
            skipped: BTreeMap::new(),
        }
    }

    fn skip(&mut self, count: u64, why: String) {
        *self.skipped.entry(why).or_default() += count;
    }

    pub fn add(&mut self, denial: Denial) {
        let number = denial.rule;
        let count = denial.count;
        let Some(rule) = self.rules.get(&number).copied() else {
            return self.skip(count, format!("no blocking rule has number {number}"));
        };
        let Some(application) = denial.application() else {
            return self.skip(
                count,
                format!("no entry can stand for `{}` of {} alone", denial.name, denial.executable),
            );
        };
        let service = denial.service.filter(|service| rule.group.as_ref() != Some(service));
        let in_service =
            service.as_ref().and_then(|service| rule.applications_by_service.get(service));
        if rule
            .applications
            .iter()
            .chain(in_service.into_iter().flatten())
            .any(|it| *it == application || *it == Application::Any)
        {
            return self.skip(count, format!("rule {number} lists {application} by now; if it is still denied, ask `fanward explain`"));
        }
        let entry = self.entries.entry((number, service.clone())).or_insert_with(|| Entry {
            allowance: Allowance { rule: rule.number, service, applications: Vec::new() },
            rule: Arc::clone(rule),
            count: 0,
            paths: BTreeSet::new(),
        });
        if let Err(at) = entry.allowance.applications.binary_search(&application) {
            entry.allowance.applications.insert(at, application);
        }
        entry.count += count;
        entry
            .paths
            .extend(denial.paths.into_iter().take(EXAMPLES.saturating_sub(entry.paths.len())));
    }

    /// A record does not say whose it is, and fapolicyd numbers its rules from 1 too. One counts as
    /// ours if it leaves both kinds of trust unknown, and its rule covers its file. A file that was
    /// opened by another name needs a stored incident of that rule and executable in `witnessed`, or a
    /// number that only our hash gives.
    pub fn add_audited(&mut self, event: audit::Event, witnessed: &HashSet<(u32, String)>) {
        let audit::Event { rule, trust_is_unknown, executable, name, paths } = event;
        let Some(number) = rule else {
            return self.skip(1, "the record has no rule number, as before Linux 6.3".to_owned());
        };
        let covers = |rule: &&Arc<Rule>| {
            paths.iter().any(|path| rule.filter.matches(Path::new(path), rule.recursive))
        };
        match executable {
            _ if !trust_is_unknown => self.skip(1, "the record is another fanotify user's, such as fapolicyd's".to_owned()),
            None => self.skip(1, "the event has no SYSCALL record to name its program".to_owned()),
            Some(executable) if self.rules.get(&number).is_none_or(covers) || number >= RuleNumber::FIRST_DERIVED.get() || witnessed.contains(&(number, executable.clone())) => {
                self.add(Denial { rule: number, service: None, executable, name, paths, count: 1 });
            }
            Some(_) if paths.is_empty() => self.skip(1, "the event has no PATH record, which the kernel writes only while some audit rule is loaded".to_owned()),
            Some(_) => self.skip(1, format!("rule {number} does not cover the record's file, and no stored incident confirms it")),
        }
    }

    pub fn notes(&self) -> impl Iterator<Item = String> {
        self.skipped.iter().map(|(why, count)| format!("passed over {}: {why}", opens(*count)))
    }

    pub fn entries(self) -> Vec<Entry> {
        self.entries.into_values().collect()
    }
}

fn opens(count: u64) -> String {
    format!("{count} open{}", if count == 1 { "" } else { "s" })
}

/// A document that can be added to a policy file as it is. A file cannot amend the groups that were
/// made over the API, so their entries are comments.
pub fn document(entries: &[Entry], is_over_api: impl Fn(&str) -> bool) -> String {
    let mut for_files = String::new();
    let mut for_api = String::new();
    for Entry { allowance, rule, count, paths } in entries {
        let group = rule.group.as_deref().unwrap_or_default();
        let (out, lead) =
            if is_over_api(group) { (&mut for_api, "# ") } else { (&mut for_files, "  ") };
        let paths = Vec::from_iter(paths.iter().map(String::as_str)).join(", ");
        let about = format!(
            "{} of {} in {group}: {} of {paths}",
            rule.behavior.word(),
            rule.filter,
            opens(*count)
        );
        let _ = writeln!(out, "{lead}# {}", visible(&about));
        for weakness in allowance.applications.iter().filter_map(Application::weakness) {
            let _ = writeln!(out, "{lead}# {}", visible(&weakness));
        }
        let _ = writeln!(out, "{lead}- rule: {}", allowance.rule);
        out.extend(
            allowance
                .service
                .iter()
                .map(|service| format!("{lead}  service: {}", json_line(service))),
        );
        let _ = write!(out, "{lead}  applications: {}", json_line(&allowance.applications));
    }
    let head = |text: &str, entries: String| {
        if entries.is_empty() { entries } else { format!("{text}{entries}") }
    };
    head("\n---\nversion: 1\nallow:\n", for_files)
        + &head(
            "\n# These rules were made over the API. POST the output of --json to /v1/policy/allow.\n",
            for_api,
        )
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::{self, Origin, Source};

    const POLICY: &str = "{version: 1, groups: [{name: containers, rules: [{filter: /secrets/, behavior: block_access, number: 17}]}]}";

    fn load(text: &str) -> Policy {
        policy::parse(&[Source { name: String::new(), bytes: text.into() }], Origin::File)
            .unwrap()
            .policy
    }

    #[test]
    fn no_name_that_a_process_chooses_widens_the_suggestion() {
        let policy = load(POLICY);
        let mut suggestions = Suggestions::new(&policy);
        for (executable, name) in [
            ("/bin/busybox", "*"),
            ("/bin/busybox", "busybox"),
            ("/bin/busybox", "/bin/sh"),
            ("/tmp/busybox", "python3"),
            ("/bin/sh ", "sh"),
            ("/tmp/x (deleted)", "x"),
            ("/bin/busybox", "head"),
            ("/tmp/a\n  - rule: 17\u{2028}\"]", "a"),
        ] {
            let executable = executable.to_owned();
            let name = name.to_owned();
            let paths = vec!["/secrets/\nallow: []".to_owned()];
            suggestions.add(Denial { rule: 17, service: None, executable, name, paths, count: 1 });
        }
        assert_eq!(suggestions.notes().count(), 6);
        let amended = load(&format!("{POLICY}{}", document(&suggestions.entries(), |_| false)));
        let listed: Vec<_> =
            amended.groups[0].rules[0].applications.iter().map(Application::as_str).collect();
        assert_eq!(listed, ["/tmp/a\n  - rule: 17\u{2028}\"]", "head"]);
    }
}
