//! From denials to the least that would allow them: each program, under the rules that denied
//! it, and in the one service that needed it where that is known.

mod program;
mod writers;

use std::{
    collections::{BTreeMap, BTreeSet, HashSet},
    fmt::Write as _,
    path::Path,
    sync::Arc,
};

use sensor_kernel::audit_log;
use sensor_policy::{
    Allowance, Application, Caller, Group, Learn, Policy, ProcessOrigin, Rule, RuleId, RuleNumber,
    SERVICE_PREFIX, namespace_of,
};
use sensor_text::{
    keyword::Keyword as _,
    text::{json_line, visible},
};

pub use self::writers::Writers;
use crate::reporting::incident::{Incident, UNLISTED_CHANGE};

/// How many of the denied files an entry names.
const EXAMPLES: usize = 3;

/// An open that was denied, or that Monitor has reported.
#[derive(Clone)]
pub struct Denial {
    pub rule: u32,
    /// The rule's group, which tells apart tenants' rules of one number. An audit record has none.
    group: Option<String>,
    /// The service group.
    service: Option<String>,
    /// The container's name in its pod.
    container: Option<String>,
    pub executable: String,
    /// What the process was called, which for a multi-call binary is its applet.
    name: String,
    /// An audit record has neither of these two.
    origin: Option<ProcessOrigin>,
    command: Option<String>,
    /// The container did not start with the executable.
    is_new: bool,
    paths: Vec<String>,
    count: u64,
}

impl Denial {
    /// One for each rule that has objected. There are none unless listing the program would have changed
    /// the verdict.
    pub fn all_of(mut incident: Incident) -> Vec<Self> {
        let others = incident.other_rule_numbers.take().unwrap_or_default();
        let Some(first) = Self::of(incident) else { return Vec::new() };
        let others = others.into_iter().map(|rule| Self { rule, group: None, ..first.clone() });
        others.chain([first.clone()]).collect()
    }

    fn of(incident: Incident) -> Option<Self> {
        let is_verdict = match incident.operation.as_deref()? {
            "open" => incident.reason.is_none(),
            "exec" => incident.proc_workload_id.is_none(),
            _ => incident.action == "deny" || incident.message == UNLISTED_CHANGE,
        };
        if !is_verdict {
            return None;
        }
        Some(Self {
            container: program::container(&incident),
            rule: incident.rule_number?,
            group: Some(incident.group),
            service: incident.workload_service.map(|service| format!("{SERVICE_PREFIX}{service}")),
            executable: incident.proc_path?,
            name: incident.proc_name?,
            origin: incident.proc_origin.and_then(|word| ProcessOrigin::from_word(&word).ok()),
            command: incident.proc_cmd,
            is_new: incident.proc_is_new.is_some(),
            paths: incident.file_name.unwrap_or(incident.file_path.into_iter().collect()),
            count: incident.count,
        })
    }
}

pub struct Entry {
    pub allowance: Allowance,
    rule: Arc<Rule>,
    count: u64,
    paths: BTreeSet<String>,
    /// What to think twice about.
    pub warnings: BTreeSet<String>,
}

impl Entry {
    pub fn group(&self) -> &str {
        self.rule.group.as_deref().unwrap_or_default()
    }
}

/// The groups of `policy` that these entries change, with the changes.
pub fn amended_groups(policy: &Policy, entries: &[Entry]) -> Result<Vec<Group>, String> {
    let mut groups = BTreeMap::new();
    for entry in entries {
        let Some(group) = policy.group(entry.group()) else { continue };
        groups.entry(&group.name).or_insert_with(|| Group::clone(group)).amend(&entry.allowance)?;
    }
    Ok(groups.into_values().collect())
}

pub struct Suggestions<'a> {
    rules: BTreeMap<u32, Vec<&'a Arc<Rule>>>,
    entries: BTreeMap<(RuleId, Option<String>), Entry>,
    writers: Vec<Entry>,
    /// Why denials were skipped, and how many.
    skipped: BTreeMap<String, u64>,
}

impl<'a> Suggestions<'a> {
    pub fn new(policy: &'a Policy) -> Self {
        let mut rules: BTreeMap<_, Vec<_>> = BTreeMap::new();
        for rule in policy.rules().filter(|rule| rule.behavior.blocks()) {
            rules.entry(rule.number.get()).or_default().push(rule);
        }
        Self { rules, entries: BTreeMap::new(), writers: Vec::new(), skipped: BTreeMap::new() }
    }

    fn skip(&mut self, count: u64, why: String) {
        *self.skipped.entry(why).or_default() += count;
    }

    pub fn add(&mut self, denial: Denial) {
        let number = denial.rule;
        let count = denial.count;
        let mut rules = self.rules.get(&number).cloned().unwrap_or_default();
        rules.retain(|rule| {
            let namespace = denial.service.as_deref().and_then(namespace_of);
            match &denial.group {
                _ if rule.tenant.is_none() => true,
                Some(_) => rule.group == denial.group,
                None => namespace.is_none() || rule.tenant.as_deref() == namespace,
            }
        });
        let rule = match rules[..] {
            [rule] => rule,
            [] => return self.skip(count, format!("no blocking rule has number {number}")),
            _ => {
                return self
                    .skip(count, format!("rules of several namespaces have number {number}"));
            }
        };
        let Some(application) = program::application(&denial.executable, &denial.name) else {
            return self.skip(
                count,
                format!("no entry can stand for `{}` of {} alone", denial.name, denial.executable),
            );
        };
        if denial.is_new {
            return self.skip(
                count,
                format!(
                    "no entry can allow {}, as its container did not start with it",
                    denial.executable
                ),
            );
        }
        // A bare application would undo the narrower entries.
        let has_callers =
            rule.learn == Some(Learn::Callers) || rule.callers.iter().any(|it| !it.is_bare());
        let caller = match denial.origin {
            Some(origin) if has_callers || rule.learns() != Learn::Applications => {
                program::caller(application, origin, denial.command.as_deref())
            }
            _ => (!has_callers).then(|| application.into()),
        };
        let Some(caller) = caller else {
            return self.skip(
                count,
                format!("rule {number} has callers, and the process's origin is not known"),
            );
        };
        let caller = Caller { container: denial.container, ..caller };
        let service = denial.service.filter(|service| rule.group.as_ref() != Some(service));
        let covers = |listed: Caller| {
            listed == caller
                || (listed.is_bare()
                    && (listed.container.is_none() || listed.container == caller.container)
                    && [&caller.application, &Application::Any].contains(&&listed.application))
        };
        if rule.listed_in(service.as_deref()).any(covers) {
            return self.skip(count, format!("rule {number} lists {caller} by now; if it is still denied, ask `fanward explain`"));
        }
        let entry = self.entries.entry((rule.id(), service.clone())).or_insert_with(|| Entry {
            allowance: Allowance {
                rule: rule.number,
                service,
                applications: Vec::new(),
                callers: Vec::new(),
                ignore_changes_by: Vec::new(),
            },
            rule: Arc::clone(rule),
            count: 0,
            paths: BTreeSet::new(),
            warnings: BTreeSet::new(),
        });
        let application = &caller.application;
        if denial.origin == Some(ProcessOrigin::Exec) {
            entry.warnings.insert(format!(
                "`{application}` came from an exec session, which may be a probe, a person or an intruder; `--origin entrypoint` leaves those out"
            ));
        }
        if application.is_interpreter() {
            let reach =
                if caller.args.is_empty() { "any script" } else { "whatever that script loads" };
            entry.warnings.insert(format!(
                "`{application}` is a shell or an interpreter, so this allows {reach}"
            ));
        }
        let Allowance { applications, callers, .. } = &mut entry.allowance;
        if caller.is_plain() {
            applications.push(caller.application);
            applications.sort();
            applications.dedup();
        } else if let Err(at) = callers.binary_search(&caller) {
            callers.insert(at, caller);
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
    pub fn add_audited(&mut self, event: audit_log::Event, witnessed: &HashSet<(u32, String)>) {
        let audit_log::Event { rule, trust_is_unknown, executable, name, paths } = event;
        let Some(number) = rule else {
            return self.skip(1, "the record has no rule number, as before Linux 6.3".to_owned());
        };
        let covers = |rules: &Vec<&Arc<Rule>>| {
            let matches = |path, rule: &Rule| rule.filter.matches(Path::new(path), rule.recursive);
            paths.iter().any(|path| rules.iter().any(|rule| matches(path, rule)))
        };
        match executable {
            _ if !trust_is_unknown => self.skip(1, "the record is another fanotify user's, such as fapolicyd's".to_owned()),
            None => self.skip(1, "the event has no SYSCALL record to name its program".to_owned()),
            Some(executable) if self.rules.get(&number).is_none_or(covers) || number >= RuleNumber::FIRST_DERIVED.get() || witnessed.contains(&(number, executable.clone())) => {
                self.add(Denial { rule: number, group: None, service: None, container: None, executable, name, origin: None, command: None, is_new: false, paths, count: 1 });
            }
            Some(_) if paths.is_empty() => self.skip(1, "the event has no PATH record, which the kernel writes only while some audit rule is loaded".to_owned()),
            Some(_) => self.skip(1, format!("rule {number} does not cover the record's file, and no stored incident confirms it")),
        }
    }

    /// Proposes to ignore the changes of each rule's regular writers.
    pub fn add_writers(&mut self, policy: &Policy, writers: &Writers) {
        for rule in policy.rules() {
            let mut by_service: BTreeMap<_, Vec<_>> = BTreeMap::new();
            for (writer, count) in writers.of(rule) {
                let writer_alone = Caller { service: None, ..writer.clone() };
                let scripts = scripts_of(rule, writer).unwrap_or_else(|| vec![writer_alone]);
                by_service.entry(writer.service.clone()).or_default().push((scripts, count));
            }
            for (service, writers) in by_service {
                let (scripts, counts): (Vec<_>, Vec<u64>) = writers.into_iter().unzip();
                let ignore_changes_by = Vec::from_iter(BTreeSet::from_iter(scripts.concat()));
                let is_wide = |it: &&Caller| it.application.is_interpreter() && it.args.is_empty();
                let warning = |it: &Caller| {
                    format!(
                        "`{}` is a shell or an interpreter, so this hides the changes of any script that the entrypoint gives it",
                        it.application
                    )
                };
                self.writers.push(Entry {
                    warnings: ignore_changes_by.iter().filter(is_wide).map(warning).collect(),
                    allowance: Allowance {
                        rule: rule.number,
                        service,
                        applications: Vec::new(),
                        callers: Vec::new(),
                        ignore_changes_by,
                    },
                    rule: Arc::clone(rule),
                    count: counts.iter().sum(),
                    paths: BTreeSet::new(),
                });
            }
        }
    }

    pub fn notes(&self) -> impl Iterator<Item = String> {
        self.skipped.iter().map(|(why, count)| format!("passed over {}: {why}", opens(*count)))
    }

    pub fn entries(self) -> Vec<Entry> {
        self.entries.into_values().chain(self.writers).collect()
    }
}

/// An incident may not show an interpreter's script by its whole path. The rule's own entries for that
/// interpreter then say which scripts it runs, if they all name one.
fn scripts_of(rule: &Rule, writer: &Caller) -> Option<Vec<Caller>> {
    let is_same = |it: &Caller| {
        (&it.application, it.origin, &it.container)
            == (&writer.application, writer.origin, &writer.container)
    };
    let known = Vec::from_iter(rule.listed_in(writer.service.as_deref()).filter(is_same));
    let all_have_scripts = !known.is_empty() && known.iter().all(|it| !it.args.is_empty());
    (writer.args.is_empty() && all_have_scripts).then_some(known)
}

fn opens(count: u64) -> String {
    format!("{count} open{}", if count == 1 { "" } else { "s" })
}

/// A valid document, which can be a policy file or be added to one. A file cannot amend the groups that were
/// made over the API, so their entries are comments.
pub fn document(entries: &[Entry], is_over_api: impl Fn(&str) -> bool) -> String {
    let mut for_files = String::new();
    let mut for_api = String::new();
    for Entry { allowance, rule, count, paths, warnings } in entries {
        let group = rule.group.as_deref().unwrap_or_default();
        let (out, lead) =
            if is_over_api(group) { (&mut for_api, "# ") } else { (&mut for_files, "  ") };
        let paths = Vec::from_iter(paths.iter().map(String::as_str)).join(", ");
        let what = match allowance.ignore_changes_by.is_empty() {
            true => format!("{} of {paths}", opens(*count)),
            false => {
                format!("{count} change{} by the entrypoint", if *count == 1 { "" } else { "s" })
            }
        };
        let about = format!("{} of {} in {group}: {what}", rule.behavior.word(), rule.filter);
        let _ = writeln!(out, "{lead}# {}", visible(&about));
        for warning in warnings {
            let _ = writeln!(out, "{lead}# warning: {}", visible(warning));
        }
        for weakness in allowance.entries().filter_map(|entry| entry.application.weakness()) {
            let _ = writeln!(out, "{lead}# {}", visible(&weakness));
        }
        let _ = writeln!(out, "{lead}- rule: {}", allowance.rule);
        out.extend(
            allowance
                .service
                .iter()
                .map(|service| format!("{lead}  service: {}", json_line(service))),
        );
        if !allowance.ignore_changes_by.is_empty() {
            let _ = write!(
                out,
                "{lead}  ignore_changes_by: {}",
                json_line(&allowance.ignore_changes_by)
            );
        }
        if !allowance.applications.is_empty() {
            let _ = write!(out, "{lead}  applications: {}", json_line(&allowance.applications));
        }
        if !allowance.callers.is_empty() {
            let _ = write!(out, "{lead}  callers: {}", json_line(&allowance.callers));
        }
    }
    let head = |text: &str, entries: String| {
        if entries.is_empty() { entries } else { format!("{text}{entries}") }
    };
    let list = if for_files.is_empty() { " []" } else { "" };
    format!("\n---\nversion: 1\nallow:{list}\n{for_files}")
        + &head(
            "\n# These rules were made over the API. POST the output of --json to /v1/policy/allow.\n",
            for_api,
        )
}

#[cfg(test)]
mod tests {
    use sensor_policy::{Origin, Source};

    use super::*;

    const POLICY: &str = "{version: 1, groups: [{name: containers, rules: [{filter: /secrets/, behavior: block_access, number: 17}]}]}";

    fn load(text: &str) -> Policy {
        sensor_policy::parse(&[Source { name: String::new(), bytes: text.into() }], Origin::File)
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
            suggestions.add(Denial {
                rule: 17,
                group: None,
                service: None,
                container: None,
                executable,
                name,
                origin: None,
                command: None,
                is_new: false,
                paths,
                count: 1,
            });
        }
        assert_eq!(suggestions.notes().count(), 6);
        let amended = load(&format!("{POLICY}{}", document(&suggestions.entries(), |_| false)));
        let listed: Vec<_> =
            amended.groups[0].rules[0].applications.iter().map(Application::as_str).collect();
        assert_eq!(listed, ["/tmp/a\n  - rule: 17\u{2028}\"]", "head"]);
    }
}
