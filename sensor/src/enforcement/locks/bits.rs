//! The bit by which the LSM programs know each of a container's rulings.

use std::sync::Arc;

use sensor_policy::{Layer, Rule, Ruling};

/// By bit, the rule that answers for it.
pub struct Bits([Option<Arc<Rule>>; 64]);

fn answering(ruling: &Ruling) -> &Arc<Rule> {
    ruling.denying_changes().unwrap_or(ruling.rule())
}

impl Bits {
    pub const NONE: Self = Self([const { None }; 64]);

    fn position(&self, rule: &Rule) -> Option<usize> {
        self.0.iter().position(|known| known.as_ref().is_some_and(|known| known.id() == rule.id()))
    }

    /// The maps change one entry at a time, so a ruling keeps its bit, and a new one gets a bit that was
    /// free before if it can. A tenant's rulings get only those that the base leaves.
    pub fn next(&self, rulings: &[&Ruling]) -> Self {
        let mut next = Self::NONE;
        let mut rules = Vec::from_iter(rulings.iter().map(|it| answering(it)));
        rules.sort_by_key(|rule| (rule.layer(), self.position(rule).is_none()));
        let (kept, new): (Vec<_>, Vec<_>) =
            rules.into_iter().take(64).partition(|it| self.position(it).is_some());
        for rule in kept.into_iter().chain(new) {
            let slot = match self.position(rule) {
                Some(at) => next.0.get_mut(at),
                None => {
                    let free = next.0.iter_mut().zip(&self.0).filter(|(slot, _)| slot.is_none());
                    free.min_by_key(|(_, before)| before.is_some()).map(|(slot, _)| slot)
                }
            };
            if let Some(slot) = slot {
                *slot = Some(Arc::clone(rule));
            }
        }
        next
    }

    /// Zero if it has none.
    pub fn of(&self, ruling: &Ruling) -> u64 {
        self.position(answering(ruling)).map_or(0, |at| 1 << at)
    }

    pub fn of_all<'a>(&self, rulings: impl Iterator<Item = &'a Ruling>) -> u64 {
        rulings.fold(0, |bits, ruling| bits | self.of(ruling))
    }

    pub fn of_base(&self) -> u64 {
        let of_base = self.taken().filter(|(_, rule)| rule.layer() == Layer::Base);
        of_base.fold(0, |bits, (bit, _)| bits | bit)
    }

    pub fn rules(&self, bits: u64) -> impl Iterator<Item = &Arc<Rule>> {
        self.taken().filter(move |(bit, _)| bits & bit != 0).map(|(_, rule)| rule)
    }

    /// Each bit that is in use, with its rule.
    fn taken(&self) -> impl Iterator<Item = (u64, &Arc<Rule>)> {
        self.0.iter().enumerate().filter_map(|(at, rule)| Some((1 << at, rule.as_ref()?)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::enforcement::coverage::model::plan;

    #[test]
    fn a_tenant_that_has_every_bit_gives_one_up_to_a_new_rule_of_the_base() {
        let tenant = Vec::from_iter((0..70).map(|it| format!("/t{it} block_write tenant")));
        let mut rules = Vec::from_iter(tenant.iter().map(String::as_str));
        let first = plan("protect", &rules);
        let before = Bits::NONE.next(&Vec::from_iter(first.rulings()));
        assert_eq!([before.of_all(first.all_rulings()), before.of_base()], [u64::MAX, 0]);

        rules.push("/* block_drift recursive");
        let second = plan("protect", &rules);
        let after = before.next(&Vec::from_iter(second.rulings().iter().chain(second.drift())));
        assert_eq!(after.of_base().count_ones(), 1);
        assert_eq!(after.of_base(), after.of(&second.drift()[0]));
        let moved = first.rulings().iter().filter(|it| before.of(it) != after.of(it));
        assert_eq!(moved.count(), 1);
    }
}
