//! What a verdict adds to its rule's counts, and whether it makes a finding. Nothing here does I/O.
//!
//! Several threads may see one attempt. Each says how it has seen it, and this module sees to it that
//! the attempt counts once.

#![forbid(clippy::disallowed_methods)]

use std::path::Path;

use sensor_policy::{Judgement, Mode, RuleNumber, Verdict};

use crate::reporting::incident::Operation;

/// An open, an exec or a change that a rule has judged.
#[derive(Clone, Copy)]
pub struct Attempt<'a> {
    pub judgement: Judgement<'a>,
    /// The other rules that have the same objection.
    pub other_rules: OtherRules,
    pub mode: Mode,
    /// `None` for an open.
    pub operation: Option<Operation>,
    /// The name that the rule knows the file by.
    pub path: &'a Path,
    /// The process's executable is not one that its container started with.
    pub is_program_new: bool,
}

/// The gate does not allocate, so there is room for only a few.
#[derive(Clone, Copy, Default)]
pub struct OtherRules([Option<RuleNumber>; 4]);

impl OtherRules {
    /// Those of these judgements that object as `answering` does.
    pub fn among<'a>(
        judgements: impl Iterator<Item = Judgement<'a>>,
        answering: Judgement<'_>,
    ) -> Self {
        let mut others = Self::default();
        for Judgement { verdict, rule } in judgements {
            let number = Some(rule.number);
            if verdict == answering.verdict
                && verdict >= Verdict::Violate
                && rule.number != answering.rule.number
                && let Some(slot) =
                    others.0.iter_mut().find(|slot| slot.is_none() || **slot == number)
            {
                *slot = number;
            }
        }
        others
    }

    pub fn numbers(self) -> impl Iterator<Item = RuleNumber> {
        self.0.into_iter().flatten()
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Seen {
    /// By the gate or the LSM programs, which have enforced the verdict.
    Waiting,
    /// By a notification or an eBPF event, after it has succeeded.
    Afterwards,
    /// For a second time, as when the close of a file shows that its open was for writing.
    Again,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Counts {
    pub allowed: u64,
    pub denied: u64,
    /// Those among the allowed that Protect would have denied.
    pub violations: u64,
}

/// A denial and a violation each make a finding.
pub fn counts(seen: Seen, mode: Mode, verdict: Verdict) -> Counts {
    if seen == Seen::Waiting && verdict == Verdict::Deny {
        return Counts { denied: 1, ..Counts::default() };
    }
    let is_first_time = match seen {
        Seen::Waiting => true,
        // In Protect it has waited first.
        Seen::Afterwards => mode != Mode::Protect,
        Seen::Again => false,
    };
    Counts {
        allowed: is_first_time.into(),
        denied: 0,
        violations: (verdict >= Verdict::Violate).into(),
    }
}

#[cfg(test)]
mod tests {
    use super::{Mode::*, Seen::*, Verdict::*, *};

    #[test]
    fn an_attempt_counts_once_however_often_it_is_seen() {
        for (mode, times_seen, expected) in [
            (Protect, &[(Waiting, Allow), (Afterwards, Allow)][..], [1, 0, 0]),
            (Protect, &[(Waiting, Deny)], [0, 1, 0]),
            // The gate has allowed the loader, and eBPF shows which program that has run.
            (Protect, &[(Waiting, Allow), (Afterwards, Deny)], [1, 0, 1]),
            (Monitor, &[(Afterwards, Violate)], [1, 0, 1]),
            (Monitor, &[(Afterwards, Allow), (Again, Violate)], [1, 0, 1]),
            (Monitor, &[(Waiting, Violate)], [1, 0, 1]),
            (Discover, &[(Afterwards, Learn), (Again, Learn)], [1, 0, 0]),
        ] {
            let each = times_seen.iter().map(|(seen, verdict)| counts(*seen, mode, *verdict));
            let sum = each.fold([0; 3], |[allowed, denied, violations], it| {
                [allowed + it.allowed, denied + it.denied, violations + it.violations]
            });
            assert_eq!(sum, expected, "{mode:?} {times_seen:?}");
        }
    }
}
