//! A rule, and the number that names it in the audit trail.

use std::{collections::BTreeMap, fmt, num::NonZeroU32, str::FromStr, sync::Arc};

use sensor_text::keyword::Keyword as _;
use serde::Serialize;
use sha2::{Digest as _, Sha256};

use crate::{Application, Behavior, Caller, Layer, Learn, Teaching, filter::Filter};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
pub struct RuleNumber(NonZeroU32);

impl RuleNumber {
    /// Numbers under this are never derived, so users can choose among them freely.
    pub const FIRST_DERIVED: NonZeroU32 = NonZeroU32::new(1 << 16).unwrap();

    /// The number of a rule that sets none. It depends on nothing but the rule's own identity,
    /// and audit logs outlive releases: this function must never change.
    ///
    /// `recursive` is that key as it is written, and false if it is left out.
    fn derive(group: &str, filter: &Filter, recursive: bool, behavior: Behavior) -> Self {
        let identity = format!("{group}\0{}\0{recursive}\0{}", filter.key(), behavior.word());
        let [a, b, c, d, ..]: [u8; 32] = Sha256::digest(identity).into();
        let hash = u32::from_be_bytes([a, b, c, d]);
        Self(Self::FIRST_DERIVED.saturating_add(hash % (u32::MAX - Self::FIRST_DERIVED.get())))
    }

    pub fn get(self) -> u32 {
        self.0.get()
    }
}

/// Decimal, or hexadecimal after `0x`.
impl FromStr for RuleNumber {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.trim();
        let number = match text.strip_prefix("0x").or_else(|| text.strip_prefix("0X")) {
            Some(hex) => u32::from_str_radix(hex, 16),
            None => text.parse(),
        };
        number.ok().and_then(NonZeroU32::new).map(Self).ok_or_else(|| {
            format!(
                "`{}` is not a rule number: those run from 1 to {}",
                text.escape_debug(),
                u32::MAX
            )
        })
    }
}

impl fmt::Display for RuleNumber {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(out)
    }
}

/// What tells a rule from all others. Tenants cannot see each other's numbers, so two may share one.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RuleId {
    pub number: RuleNumber,
    pub tenant: Option<Arc<str>>,
}

/// The id of a MITRE ATT&CK technique, such as `T1552` or `T1552.001`.
#[derive(Clone, Debug)]
pub struct Technique(String);

impl Technique {
    pub fn parse(written: &str) -> Result<Self, String> {
        let id = written.trim().to_ascii_uppercase();
        let shape: String = id.chars().map(|c| if c.is_ascii_digit() { '0' } else { c }).collect();
        match shape.as_str() {
            "T0000" | "T0000.000" => Ok(Self(id)),
            _ => Err(format!(
                "`{}` is not the id of an ATT&CK technique, such as T1552.001",
                written.escape_debug()
            )),
        }
    }
}

impl fmt::Display for Technique {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.0)
    }
}

#[derive(Clone, Debug)]
pub struct Rule {
    /// `None` for a predefined rule, which every service group and the host share.
    pub group: Option<String>,
    /// The namespace of its group, if that is a tenant's.
    pub tenant: Option<Arc<str>>,
    pub filter: Filter,
    pub recursive: bool,
    /// It has `recursive: true` in so many words. The rules of 0.1.0 were recursive only then.
    pub says_recursive: bool,
    /// Its group has another rule like it, which differs in `recursive`.
    pub has_twin: bool,
    pub behavior: Behavior,
    pub applications: Vec<Application>,
    /// Those that are allowed in one service alone, by its group.
    pub applications_by_service: BTreeMap<String, Vec<Application>>,
    pub callers: Vec<Caller>,
    /// `None` learns callers too, but keeps the undated applications.
    pub learn: Option<Learn>,
    /// Whether those that it does not allow cannot delete, rename or otherwise change its files either.
    pub deny_changes: bool,
    /// Whether the incident of a text file's change shows the lines that have changed.
    pub diff: bool,
    pub number: RuleNumber,
    /// Whether allowed opens get an audit record too.
    pub audit: bool,
    pub ignore_changes_by: Vec<Caller>,
    /// What an incident under this rule may be a sign of.
    pub attack: Vec<Technique>,
}

/// Whether a rule is recursive if it does not say.
fn covers_subdirectories(filter: &Filter, behavior: Behavior) -> bool {
    behavior.blocks() && filter.is_whole_directory()
}

impl Rule {
    /// A rule with its derived number, that lists nobody. `recursive` is that key, if it is written.
    pub fn new(
        group: Option<&str>,
        filter: Filter,
        recursive: Option<bool>,
        behavior: Behavior,
    ) -> Self {
        let says_recursive = recursive == Some(true);
        Self {
            number: RuleNumber::derive(group.unwrap_or(""), &filter, says_recursive, behavior),
            recursive: filter.is_deep()
                || recursive.unwrap_or(covers_subdirectories(&filter, behavior)),
            says_recursive,
            has_twin: false,
            group: group.map(str::to_owned),
            tenant: None,
            filter,
            behavior,
            applications: Vec::new(),
            applications_by_service: BTreeMap::new(),
            callers: Vec::new(),
            learn: None,
            deny_changes: false,
            diff: false,
            audit: false,
            ignore_changes_by: Vec::new(),
            attack: Vec::new(),
        }
    }

    /// Lists more applications or callers: in one service group, or in all.
    pub(super) fn allow(
        &mut self,
        service: Option<&str>,
        entries: impl IntoIterator<Item = Caller>,
    ) {
        fn add<T: Ord>(list: &mut Vec<T>, entry: T) {
            if let Err(at) = list.binary_search(&entry) {
                list.insert(at, entry);
            }
        }
        let service = service.filter(|service| self.group.as_deref() != Some(service));
        for mut entry in entries {
            entry.service = entry.service.or(service.map(str::to_owned));
            match entry.service.clone() {
                _ if !entry.is_bare() || entry.container.is_some() => add(&mut self.callers, entry),
                Some(service) => {
                    add(self.applications_by_service.entry(service).or_default(), entry.application)
                }
                None => add(&mut self.applications, entry.application),
            }
        }
    }

    /// Everybody whom it lists for one service group, or with `None` for all of them.
    pub fn listed_in(&self, service: Option<&str>) -> impl Iterator<Item = Caller> {
        let in_service = service.and_then(|service| self.applications_by_service.get(service));
        let bare = self.applications.iter().chain(in_service.into_iter().flatten());
        let callers = self
            .callers
            .iter()
            .filter(move |it| it.service.is_none() || it.service.as_deref() == service);
        let callers = callers.map(|caller| Caller { service: None, ..caller.clone() });
        bare.cloned().map(Caller::from).chain(callers)
    }

    /// The number that it would get with `recursive` written in this way.
    pub(super) fn derived_number(&self, recursive: Option<bool>) -> RuleNumber {
        let group = self.group.as_deref().unwrap_or("");
        RuleNumber::derive(group, &self.filter, recursive == Some(true), self.behavior)
    }

    /// The key `recursive`, unless the rule is the same and keeps its number without it.
    pub(super) fn recursive_to_write(&self) -> Option<bool> {
        let by_default =
            self.filter.is_deep() || covers_subdirectories(&self.filter, self.behavior);
        (self.says_recursive || self.recursive != by_default).then_some(self.recursive)
    }

    /// What Discover learns under it.
    pub fn learns(&self) -> Learn {
        self.learn.unwrap_or(Learn::Callers)
    }

    /// Whether a learned entry counts under it. `block_drift` does not gain what another rule with its filter
    /// has learned.
    pub fn accepts_learned(&self, caller: &Caller, teaching: Option<&Teaching>) -> bool {
        match self.learn {
            _ if self.behavior == Behavior::BlockDrift => false,
            Some(Learn::Applications) => true,
            Some(Learn::Callers) => !caller.is_bare(),
            Some(Learn::Nothing) => false,
            None => !caller.is_bare() || teaching.is_none(),
        }
    }

    /// Every entry of each of its lists.
    pub fn named_applications(&self) -> impl Iterator<Item = &Application> {
        let by_service = self.applications_by_service.values().flatten();
        let callers = self.callers.iter().chain(&self.ignore_changes_by);
        self.applications.iter().chain(by_service).chain(callers.map(|caller| &caller.application))
    }

    pub fn id(&self) -> RuleId {
        RuleId { number: self.number, tenant: self.tenant.clone() }
    }

    pub fn layer(&self) -> Layer {
        if self.tenant.is_some() { Layer::Tenant } else { Layer::Base }
    }

    pub fn is_predefined(&self) -> bool {
        self.group.is_none()
    }

    /// Equal for rules that cover the same files in the same way.
    pub fn identity(&self) -> (String, bool, Behavior) {
        (self.filter.canonical().to_owned(), self.recursive, self.behavior)
    }
}

impl fmt::Display for Rule {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.group {
            Some(group) => write!(out, "the rule for `{}` in group `{group}`", self.filter),
            None => write!(out, "the predefined rule for `{}`", self.filter),
        }
    }
}
