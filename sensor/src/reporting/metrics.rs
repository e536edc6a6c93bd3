//! The Prometheus metrics. Labels take their values from fixed sets, so their series exist from the
//! start. Those of rules are capped, and those of sinks follow the command line.

use std::{
    collections::HashSet,
    sync::{LazyLock, OnceLock},
};

use parking_lot::Mutex;
use prometheus::{
    Histogram, HistogramOpts, IntCounter, IntCounterVec, IntGauge, IntGaugeVec, Opts, TextEncoder,
    core::Collector,
};
use sensor_compliance::Level;
use strum::{IntoStaticStr, VariantNames};
use tracing_appender::non_blocking::ErrorCounter;

/// Each place where an event can be lost.
#[derive(Clone, Copy, VariantNames)]
#[strum(serialize_all = "snake_case")]
pub enum Stage {
    /// The eBPF ring was full.
    EbpfRing,
    /// An eBPF map was full.
    EbpfMap,
    /// The kernel could not hand an event over.
    Kernel,
    /// The process behind an open could not be named.
    Attribution,
    /// A queue of denials was full.
    Gate,
    /// A workload's queue of changes was full.
    Changes,
    /// The queue to the publisher was full.
    Publish,
    /// The disk did not take an incident.
    Store,
    /// An incident left the store before some sink had it.
    Sink,
    /// An incident did not become a Kubernetes Event.
    Events,
    /// Standard output was blocked or closed.
    Stdout,
    /// Standard error was blocked.
    Log,
}

/// What can be degraded.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, IntoStaticStr, VariantNames)]
#[strum(serialize_all = "snake_case")]
pub enum Feature {
    Attribution,
    Audit,
    Baselines,
    Callers,
    Changes,
    Compliance,
    Coverage,
    DenyChanges,
    Descriptors,
    Drift,
    Fleet,
    #[strum(serialize = "hold")]
    StartBarrier,
    Kubernetes,
    Policy,
    Runtime,
    Sink,
    Store,
    Tls,
}

impl Feature {
    pub fn word(self) -> &'static str {
        self.into()
    }
}

/// The most pairs of group and rule that get series of their own.
const MAX_RULES: usize = 100;

pub struct Metrics {
    pub allowed: IntCounter,
    pub denied: IntCounter,
    pub decision_duration: Histogram,
    pub incidents: IntCounterVec,
    by_rule: IntCounterVec,
    labelled_rules: Mutex<HashSet<(String, String)>>,
    pub sink_deliveries: IntCounterVec,
    pub sink_failures: IntCounterVec,
    pub sink_backlog: IntGaugeVec,
    pub api_requests: IntCounterVec,
    /// By stage. The gate counts here, and a look-up by label would take a lock.
    lost: Vec<IntCounter>,
    pub containers: IntGaugeVec,
    pub unidentified: IntGauge,
    pub armings: IntCounterVec,
    pub attribution: IntGaugeVec,
    pub proc_reads: IntCounter,
    pub ebpf_entries: IntGaugeVec,
    pub audit_fallbacks: IntCounter,
    pub policy_loads: IntCounterVec,
    pub policy_revision: IntGauge,
    pub policy_stale: IntGauge,
    pub faults: IntCounterVec,
    pub degraded: IntGaugeVec,
    pub marks: IntGauge,
    pub compliance_checks: IntGaugeVec,
    pub compliance_regressions: IntCounter,
    /// The log keeps its own count of dropped lines.
    pub log_losses: OnceLock<ErrorCounter>,
}

pub static METRICS: LazyLock<Metrics> = LazyLock::new(Metrics::new);

/// A label, and the values that it takes.
type Label<'a> = (&'a str, &'a [&'a str]);

#[expect(clippy::expect_used, reason = "the metrics' names and labels are compiled in")]
fn register<C: Collector + Clone + 'static>(made: prometheus::Result<C>) -> C {
    let collector = made.expect("a valid metric");
    prometheus::register(Box::new(collector.clone())).expect("a metric of its own name");
    collector
}

fn combinations<'a>(labels: &[Label<'a>]) -> Vec<Vec<&'a str>> {
    labels.iter().fold(vec![vec![]], |so_far, (_, values)| {
        let extend = |start: &Vec<&'a str>| {
            values.iter().map(|value| [start, &[*value][..]].concat()).collect::<Vec<_>>()
        };
        so_far.iter().flat_map(extend).collect()
    })
}

fn names<'a>(labels: &[Label<'a>]) -> Vec<&'a str> {
    labels.iter().map(|(name, _)| *name).collect()
}

fn counters(name: &str, help: &str, labels: &[Label<'_>]) -> IntCounterVec {
    let family = register(IntCounterVec::new(Opts::new(name, help), &names(labels)));
    combinations(labels).iter().for_each(|values| family.with_label_values(values).reset());
    family
}

fn gauges(name: &str, help: &str, labels: &[Label<'_>]) -> IntGaugeVec {
    let family = register(IntGaugeVec::new(Opts::new(name, help), &names(labels)));
    combinations(labels).iter().for_each(|values| family.with_label_values(values).set(0));
    family
}

pub const MODES: [&str; 3] = ["discover", "monitor", "protect"];
pub const CATEGORIES: [&str; 3] = ["docker", "kubernetes", "custom"];
pub const STATES: [&str; 4] = ["arming", "armed", "partial", "unguarded"];

impl Metrics {
    fn new() -> Self {
        let version: Label<'_> = ("version", &[env!("CARGO_PKG_VERSION")]);
        gauges("fanward_build_info", "The running version", &[version])
            .with_label_values(version.1)
            .set(1);
        let decisions = counters(
            "fanward_decisions_total",
            "Opens that waited for the gate",
            &[("verdict", &["allow", "deny"])],
        );
        let lost = counters(
            "fanward_events_lost_total",
            "Events that were dropped, by where",
            &[("stage", Stage::VARIANTS)],
        );
        let duration = HistogramOpts::new(
            "fanward_decision_duration_seconds",
            "From reading a permission event to having answered it",
        );
        let operations =
            ["open", "exec", "write", "create", "delete", "rename", "link", "attribute"];
        Self {
            allowed: decisions.with_label_values(&["allow"]),
            denied: decisions.with_label_values(&["deny"]),
            decision_duration: register(Histogram::with_opts(duration.buckets(vec![
                2.5e-6, 5e-6, 1e-5, 2.5e-5, 5e-5, 1e-4, 2.5e-4, 1e-3, 1e-2, 0.1, 1.0,
            ]))),
            incidents: counters(
                "fanward_incidents_total",
                "File events that were reported; a folded incident adds its count",
                &[("action", &["deny", "violate"]), ("operation", &operations)],
            ),
            by_rule: counters(
                "fanward_rule_incidents_total",
                "File events that were reported, by the deciding rule",
                &[("group", &["other"]), ("rule", &["other"]), ("action", &["deny", "violate"])],
            ),
            labelled_rules: Mutex::default(),
            sink_deliveries: counters(
                "fanward_sink_deliveries_total",
                "Incidents that a sink has taken",
                &[("sink", &[])],
            ),
            sink_failures: counters(
                "fanward_sink_failures_total",
                "Deliveries that failed, and are tried again",
                &[("sink", &[])],
            ),
            sink_backlog: gauges(
                "fanward_sink_backlog",
                "Incidents that a sink has yet to take",
                &[("sink", &[])],
            ),
            api_requests: counters(
                "fanward_api_requests_total",
                "Requests under /v1 and /v2, and connections that were turned away",
                &[("result", &["ok", "unauthorized", "refused", "failed", "busy"])],
            ),
            lost: Stage::VARIANTS.iter().map(|stage| lost.with_label_values(&[stage])).collect(),
            containers: gauges(
                "fanward_containers",
                "Running containers",
                &[("mode", &MODES), ("state", &STATES)],
            ),
            unidentified: register(IntGauge::new(
                "fanward_unidentified_containers",
                "Containers that no known engine has claimed, and that are not guarded",
            )),
            armings: counters(
                "fanward_armings_total",
                "Containers that were armed before their first instruction, after it, or not in time",
                &[("outcome", &["before_start", "after_start", "unguarded"])],
            ),
            attribution: gauges(
                "fanward_attribution",
                "1 for the source that names processes",
                &[("source", &["ebpf", "proc"])],
            ),
            proc_reads: register(IntCounter::new(
                "fanward_attribution_proc_reads_total",
                "Events whose process had to be read from /proc",
            )),
            ebpf_entries: gauges(
                "fanward_ebpf_map_entries",
                "Entries in the eBPF maps",
                &[("map", &[])],
            ),
            audit_fallbacks: register(IntCounter::new(
                "fanward_audit_fallbacks_total",
                "Replies that the kernel rejected, and took in a plainer form",
            )),
            policy_loads: counters(
                "fanward_policy_reloads_total",
                "Reloads of the policy files",
                &[("result", &["applied", "refused"])],
            ),
            policy_revision: register(IntGauge::new(
                "fanward_policy_revision",
                "The revision of the stored policy that is in force",
            )),
            policy_stale: register(IntGauge::new(
                "fanward_policy_stale",
                "1 while the store's policy may be another than the one in force",
            )),
            faults: counters(
                "fanward_faults_total",
                "Faults of the deciding processes before this one",
                &[("kind", &["crashed", "stalled", "hold_ended"])],
            ),
            marks: register(IntGauge::new(
                "fanward_marks",
                "Files, directories and mounts that are marked",
            )),
            compliance_checks: gauges(
                "fanward_compliance_checks",
                "Results in the latest compliance reports",
                &[("category", &CATEGORIES), ("level", &Level::ALL.map(Level::word))],
            ),
            compliance_regressions: register(IntCounter::new(
                "fanward_compliance_regressions_total",
                "Checks that passed and then failed",
            )),
            log_losses: OnceLock::new(),
            degraded: gauges(
                "fanward_degraded",
                "Entries under `degraded` in /v1/status",
                &[("feature", Feature::VARIANTS)],
            ),
        }
    }

    pub fn count_under_rule(&self, group: &str, rule: &str, action: &str, events: u64) {
        let mut labelled = self.labelled_rules.lock();
        let key = (group.to_owned(), rule.to_owned());
        let labels = if labelled.len() < MAX_RULES || labelled.contains(&key) {
            labelled.insert(key);
            [group, rule, action]
        } else {
            ["other", "other", action]
        };
        self.by_rule.with_label_values(&labels).inc_by(events);
    }

    pub fn lose(&self, stage: Stage, events: u64) {
        if let Some(lost) = self.lost.get(stage as usize) {
            lost.inc_by(events);
        }
    }

    /// For a stage that keeps a running total of its own. Gives how many are new.
    pub fn lose_up_to(&self, stage: Stage, total: u64) -> u64 {
        let new = total.saturating_sub(self.lost.get(stage as usize).map_or(0, IntCounter::get));
        self.lose(stage, new);
        new
    }

    pub fn render(&self) -> String {
        self.lose_up_to(
            Stage::Log,
            self.log_losses.get().map_or(0, |log| log.dropped_lines() as u64),
        );
        TextEncoder::new().encode_to_string(&prometheus::gather()).unwrap_or_default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_manual_has_every_metric() {
        // A family with no series is not rendered.
        METRICS.ebpf_entries.with_label_values(&["test"]).set(0);
        METRICS.sink_backlog.with_label_values(&["test"]).set(0);
        METRICS.sink_deliveries.with_label_values(&["test"]).inc();
        METRICS.sink_failures.with_label_values(&["test"]).inc();
        let manual = include_str!("../../../docs/reference/metrics.md");
        let text = METRICS.render();
        let names =
            text.lines().filter_map(|line| line.strip_prefix("# TYPE fanward_")?.split(' ').next());
        let (listed, missing): (Vec<_>, Vec<_>) =
            names.partition(|name| manual.contains(&format!("`fanward_{name}`")));
        assert!(missing.is_empty() && !listed.is_empty(), "{missing:?}");
    }

    #[test]
    fn only_the_first_hundred_rules_get_series_of_their_own() {
        for group in (0..200).cycle().take(1000) {
            METRICS.count_under_rule(&format!("bounded{group}"), "17", "deny", 1);
        }
        let text = METRICS.render();
        let own = Vec::from_iter(text.lines().filter(|line| line.contains(r#"group="bounded"#)));
        assert_eq!(own.len(), 100);
        assert!(own.iter().all(|line| line.ends_with(" 5")), "{own:#?}");
        assert_eq!(METRICS.by_rule.with_label_values(&["other", "other", "deny"]).get(), 500);
    }
}
