//! Regulations, as tags on checks, and the user's profile, which changes them and waives checks.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::LazyLock,
};

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::{
    Item, KUBERNETES_CIS, Level, Report,
    catalogue::{all_checks, expand},
};

/// The built-in tags of each check.
static REGULATIONS: LazyLock<BTreeMap<String, BTreeSet<String>>> = LazyLock::new(|| {
    #[expect(clippy::expect_used, reason = "the text is compiled in, and the unit tests read it")]
    let lists: BTreeMap<String, String> =
        serde_saphyr::from_str(include_str!("../checks/regulations.yaml"))
            .expect("the built-in regulations are valid");
    let mut tags = BTreeMap::<_, BTreeSet<_>>::new();
    for (tag, list) in &lists {
        let regulation = tag.split('.').next().unwrap_or(tag);
        expand(list).for_each(|id| {
            tags.entry(id).or_default().extend([tag.clone(), regulation.to_owned()])
        });
    }
    tags
});

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Entry {
    pub test_number: String,
    /// These replace the check's own.
    #[serde(default)]
    pub tags: Vec<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Waiver {
    pub test_number: String,
    pub reason: String,
    /// The one container that it is for, by name.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub workload: Option<String>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Profile {
    /// Leaves out the containers of `kube-system`.
    pub disable_system: bool,
    /// The user's own regulations: a tag, and the checks that get it beside their others.
    pub regulations: BTreeMap<String, Vec<String>>,
    pub entries: Vec<Entry>,
    pub waivers: Vec<Waiver>,
}

#[derive(Debug, thiserror::Error)]
pub enum ProfileError {
    #[error("`{}` is not a tag: use up to 64 letters, digits and `._-`", .0.escape_debug())]
    InvalidTag(String),
    #[error("the waiver of {0} needs a reason")]
    WaiverWithoutReason(String),
    #[error("there is no check `{}`", .0.escape_debug())]
    UnknownCheck(String),
}

/// A report was to be filtered by a tag that no check has.
#[derive(Debug, thiserror::Error)]
#[error("there is no tag `{}`; there are: {}", .tag.escape_debug(), .known.join(", "))]
pub struct UnknownTag {
    tag: String,
    known: Vec<String>,
}

impl Profile {
    pub fn check(&self) -> Result<(), ProfileError> {
        let is_tag = |tag: &&String| {
            !tag.is_empty()
                && tag.len() <= 64
                && tag.chars().all(|c| c.is_alphanumeric() || "._-".contains(c))
        };
        if let Some(tag) = self
            .entries
            .iter()
            .flat_map(|entry| &entry.tags)
            .chain(self.regulations.keys())
            .find(|tag| !is_tag(tag))
        {
            return Err(ProfileError::InvalidTag(tag.clone()));
        } else if let Some(waiver) =
            self.waivers.iter().find(|waiver| waiver.reason.trim().is_empty())
        {
            return Err(ProfileError::WaiverWithoutReason(waiver.test_number.clone()));
        }
        // Other ids may be those of custom checks, or of a kube-bench benchmark.
        let known: BTreeSet<_> = all_checks().into_iter().map(|item| item.test_number).collect();
        let ids = self
            .entries
            .iter()
            .map(|entry| &entry.test_number)
            .chain(self.waivers.iter().map(|waiver| &waiver.test_number));
        let mut ids = ids.chain(self.regulations.values().flatten());
        let unknown = ids.find(|id| {
            (id.is_empty() || id.starts_with("D.") || id.starts_with("I.")) && !known.contains(*id)
        });
        unknown.map_or(Ok(()), |id| Err(ProfileError::UnknownCheck(id.clone())))
    }

    /// Every tag that some check has.
    pub fn tags(&self) -> BTreeSet<String> {
        let own = self
            .entries
            .iter()
            .flat_map(|entry| &entry.tags)
            .chain(self.regulations.keys())
            .cloned();
        REGULATIONS.values().flatten().cloned().chain(own).collect()
    }

    /// The report with tags and waivers, in order, and with only the items that have one of `wanted`,
    /// if that names any.
    pub fn apply(&self, mut report: Report, wanted: &[String]) -> Result<Report, UnknownTag> {
        let known = self.tags();
        if let Some(tag) =
            wanted.iter().find(|tag| !known.iter().any(|known| known.eq_ignore_ascii_case(tag)))
        {
            return Err(UnknownTag { tag: tag.clone(), known: known.into_iter().collect() });
        }
        // Another benchmark gives the same ids to other checks.
        let same_numbering =
            report.kubernetes_cis_version.trim_start_matches("cis-") == KUBERNETES_CIS;
        for item in &mut report.items {
            let id = item.test_number.clone();
            let entry = self.entries.iter().rfind(|entry| entry.test_number == id);
            let usual =
                if same_numbering || !id.starts_with("K.") { REGULATIONS.get(&id) } else { None };
            let mut tags = entry.map_or_else(
                || usual.cloned().unwrap_or_default(),
                |entry| entry.tags.iter().cloned().collect(),
            );
            tags.extend(
                self.regulations
                    .iter()
                    .filter(|(_, ids)| ids.contains(&id))
                    .map(|(tag, _)| tag.clone()),
            );
            item.tags = tags.into_iter().collect();
            let covers = |waiver: &&Waiver| {
                waiver.test_number == id
                    && (waiver.workload.is_none() || waiver.workload == item.workload_name)
            };
            if item.level == Level::Warn
                && let Some(waiver) = self.waivers.iter().find(covers)
            {
                let message = [format!("waived: {}", waiver.reason)]
                    .into_iter()
                    .chain(item.message.clone())
                    .collect();
                *item =
                    Item { waived: Some(waiver.reason.clone()), ..item.with(Level::Info, message) };
            }
        }
        let is_wanted = |item: &Item| {
            wanted.is_empty()
                || item
                    .tags
                    .iter()
                    .any(|tag| wanted.iter().any(|wanted| wanted.eq_ignore_ascii_case(tag)))
        };
        let is_hidden = |item: &Item| {
            self.disable_system && item.workload_domain.as_deref() == Some("kube-system")
        };
        report.items.retain(|item| is_wanted(item) && !is_hidden(item));
        report.items.sort_by_cached_key(Item::order);
        report.recount();
        Ok(report)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn tagged(tag: &str) -> Vec<String> {
        let report = Report::new(all_checks(), KUBERNETES_CIS);
        Profile::default()
            .apply(report, &[tag.to_owned()])
            .unwrap()
            .items
            .into_iter()
            .map(|item| item.test_number)
            .collect()
    }

    /// NeuVector's counts; for Kubernetes, less the one check that 1.12 has dropped.
    #[test]
    fn each_regulation_has_neuvectors_checks_under_todays_numbers() {
        for (tag, docker, kubernetes) in
            [("PCI", 39, 73), ("gdpr", 40, 73), ("HIPAA", 55, 79), ("NIST", 58, 79)]
        {
            let count = |prefix| tagged(tag).iter().filter(|id| id.starts_with(prefix)).count();
            assert_eq!((count("D."), count("K.")), (docker, kubernetes), "{tag}");
        }
        let pci = tagged("PCI");
        let has = |id: &str| pci.iter().any(|known| known == id);
        assert_eq!(
            ["D.5.4", "D.5.5", "D.5.32", "K.1.2.14", "K.1.2.15"].map(has),
            [false, true, true, true, false]
        );
    }

    #[test]
    fn every_tagged_check_exists() {
        let all: Vec<_> = all_checks().into_iter().map(|item| item.test_number).collect();
        assert_eq!(REGULATIONS.keys().find(|id| !all.contains(id)), None);
        assert!(tagged("MLPS").len() > tagged("MLPS.security-audit").len());
    }
}
