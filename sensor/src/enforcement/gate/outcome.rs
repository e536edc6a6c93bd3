//! What the facts of an open lead to. Nothing here does I/O.

#![forbid(clippy::disallowed_methods)]

use sensor_kernel::fanotify::Answer;
use sensor_policy::{Judgement, Mode, Verdict};

/// The group that an open waits in.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Source {
    /// That of the marks on files and directories.
    Marked,
    /// That of the mount-wide marks.
    Mount,
    /// That of both kinds on file systems that may hang.
    Remote,
    /// A crashed sensor's, whose marks were of any kind.
    Inherited,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum FileIs {
    /// It was found by its inode.
    Known,
    /// It was looked up by its path.
    New,
    /// No rule covers it, and it is as the workload started with it.
    Ignorable,
}

/// Of an open by a process that a container's rules bind.
#[derive(Clone, Copy, Debug)]
pub struct Facts<'a> {
    pub source: Source,
    pub mode: Mode,
    pub file: FileIs,
    /// `None` if no rule covers the file.
    pub judgement: Option<Judgement<'a>>,
}

/// What the workload's watcher is to do with the file.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Hint {
    /// Learn of a new file, or put right the marks of one that it lost sight of.
    Track,
    Ignore,
}

#[derive(Debug, PartialEq)]
pub struct Outcome {
    pub answer: Answer,
    /// The file gets its mark before the opener goes on, so that it is never unguarded under another name.
    pub marks_file: bool,
    /// The open counts under its rule.
    pub counts: bool,
    /// The watcher may give the file's directory an ignore mark.
    pub offers_directory: bool,
    pub hint: Option<Hint>,
}

impl Outcome {
    /// Whether the open is allowed, and nothing but a count follows from it.
    pub fn is_plain(&self) -> bool {
        self.answer == Answer::ALLOW
            && !self.marks_file
            && !self.offers_directory
            && self.hint.is_none()
    }
}

pub fn of(Facts { source, mode, file, judgement }: Facts<'_>) -> Outcome {
    let blocking = judgement.filter(|it| mode == Mode::Protect && it.rule.behavior.blocks());
    let is_denied = blocking.is_some_and(|it| it.verdict == Verdict::Deny);
    // A known file has a mark of its own too. A denial ends the open, but an allowed one is seen twice.
    let is_seen_twice = file == FileIs::Known && source == Source::Mount;
    let counts = is_denied || (blocking.is_some() && !is_seen_twice);
    let audited = blocking.filter(|it| is_denied || (counts && it.rule.audit));
    let is_newly_guarded = file != FileIs::Known && blocking.is_some();
    let has_wrong_marks = is_seen_twice || (file == FileIs::Known && mode != Mode::Protect);
    let hint = match source {
        Source::Inherited => None,
        _ if is_newly_guarded || has_wrong_marks => Some(Hint::Track),
        Source::Marked if file == FileIs::Ignorable => Some(Hint::Ignore),
        _ => None,
    };
    Outcome {
        answer: Answer { allow: !is_denied, audit: audited.map(|it| it.rule.number.get()) },
        marks_file: is_newly_guarded && source != Source::Inherited,
        counts,
        offers_directory: source == Source::Mount,
        hint,
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use sensor_policy::{Behavior, Filter, Rule};

    use super::{FileIs::*, Source::*, *};

    fn rule(behavior: Behavior, audit: bool) -> Arc<Rule> {
        let plain = Rule::new(Some("g"), Filter::parse("/key").unwrap(), Some(false), behavior);
        Arc::new(Rule { audit, number: "17".parse().unwrap(), ..plain })
    }

    #[test]
    fn these_facts_lead_to_these_actions_in_protect() {
        let rule = rule(Behavior::BlockAccess, true);
        let [allowed, denied] = [Verdict::Allow, Verdict::Deny].map(Some);
        // The verdict, then: allowed, audited, marked at once, and the hint.
        for (source, file, verdict, expected) in [
            (Marked, Known, allowed, (true, true, false, None)),
            (Marked, Known, denied, (false, true, false, None)),
            (Marked, New, denied, (false, true, true, Some(Hint::Track))),
            (Marked, New, None, (true, false, false, None)),
            (Marked, Ignorable, None, (true, false, false, Some(Hint::Ignore))),
            (Mount, Known, allowed, (true, false, false, Some(Hint::Track))),
            (Mount, Known, denied, (false, true, false, Some(Hint::Track))),
            (Mount, New, allowed, (true, true, true, Some(Hint::Track))),
            (Mount, Ignorable, None, (true, false, false, None)),
            (Remote, New, denied, (false, true, true, Some(Hint::Track))),
            (Inherited, New, denied, (false, true, false, None)),
        ] {
            let judgement = verdict.map(|verdict| Judgement { verdict, rule: &rule });
            let it = of(Facts { source, mode: Mode::Protect, file, judgement });
            let found = (it.answer.allow, it.answer.audit == Some(17), it.marks_file, it.hint);
            assert_eq!(found, expected, "{source:?} {file:?} {verdict:?}");
        }
    }

    #[test]
    fn only_a_blocking_rule_in_protect_denies_and_every_denial_has_its_number() {
        let rules = [Behavior::MonitorChange, Behavior::BlockWrite].map(|it| rule(it, false));
        for source in [Marked, Mount, Remote, Inherited] {
            for mode in [Mode::Discover, Mode::Monitor, Mode::Protect] {
                for (file, rule) in
                    [Known, New].into_iter().flat_map(|it| rules.iter().map(move |rule| (it, rule)))
                {
                    for verdict in [Verdict::Allow, Verdict::Learn, Verdict::Violate, Verdict::Deny]
                    {
                        let facts = Facts {
                            source,
                            mode,
                            file,
                            judgement: Some(Judgement { verdict, rule }),
                        };
                        let denies = verdict == Verdict::Deny
                            && mode == Mode::Protect
                            && rule.behavior.blocks();
                        let expected = Answer { allow: !denies, audit: denies.then_some(17) };
                        assert_eq!(of(facts).answer, expected, "{facts:?}");
                    }
                }
            }
        }
    }
}
