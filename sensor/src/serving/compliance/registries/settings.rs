//! What a sensor is told about a registry, with NeuVector's fields.

#![forbid(clippy::disallowed_methods)]

use std::ops::RangeInclusive;

use anyhow::{Result, anyhow, ensure};
use sensor_compliance::image::registry::{Filter, host_of};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

const INTERVALS: RangeInclusive<i64> = 5 * 60..=7 * 24 * 60 * 60;

#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum ScheduleKind {
    #[default]
    Manual,
    Periodical,
}

#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Schedule {
    pub schedule: ScheduleKind,
    /// Seconds from the start of one scan to that of the next.
    #[serde(default)]
    pub interval: i64,
}

impl Schedule {
    /// `started` is when the last scan did.
    pub fn is_due(self, started: Option<i64>, now: i64) -> bool {
        // The clock may have been set back.
        let has_passed = |started| !(started..started + self.interval).contains(&now);
        self.schedule == ScheduleKind::Periodical && started.is_none_or(has_passed)
    }
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct RegistrySettings {
    pub registry_type: String,
    pub registry: String,
    pub filters: Vec<String>,
    pub platform: String,
    pub username: String,
    pub password: String,
    pub schedule: Schedule,
}

impl RegistrySettings {
    pub fn parsed_filters(&self) -> Result<Vec<Filter>> {
        self.filters
            .iter()
            .map(|text| text.parse().map_err(|cause: String| anyhow!(cause)))
            .collect()
    }

    pub fn parsed_platform(&self) -> Result<sensor_compliance::Platform> {
        match self.platform.as_str() {
            "" => Ok(Default::default()),
            text => text.parse().map_err(|cause| anyhow!("platform: {cause}")),
        }
    }

    pub fn login(&self) -> Option<String> {
        (!self.username.is_empty()).then(|| format!("{}:{}", self.username, self.password))
    }

    pub fn host(&self) -> &str {
        host_of(&self.registry).unwrap_or_default()
    }

    pub fn check(&self) -> Result<()> {
        host_of(&self.registry)?;
        self.parsed_filters()?;
        self.parsed_platform()?;
        ensure!(
            self.schedule.schedule == ScheduleKind::Manual
                || INTERVALS.contains(&self.schedule.interval),
            "the interval must be from {} to {} seconds",
            INTERVALS.start(),
            INTERVALS.end()
        );
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_periodical_scan_is_due_at_first_and_then_after_each_interval() {
        let hourly = Schedule { schedule: ScheduleKind::Periodical, interval: 3600 };
        let starts = [None, Some(10_000), Some(6401), Some(6400), Some(10_001)];
        assert_eq!(starts.map(|it| hourly.is_due(it, 10_000)), [true, false, false, true, true]);
        assert!(!Schedule::default().is_due(None, 10_000));
    }
}
