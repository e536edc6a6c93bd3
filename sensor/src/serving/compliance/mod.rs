//! Runs the checks in the sensor: at start, for each new container, on a schedule and on request.
//! One thread of the lowest priority does it all.

mod bench;
mod overview;
mod registries;
mod reports;
mod schedule;
mod setting;
mod settings;

use std::{
    collections::{BTreeMap, HashSet},
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::Result;
use crossbeam_channel::{Receiver, Sender, bounded};
use parking_lot::Mutex;
use sensor_compliance::{
    Item, KUBERNETES_CIS, Level, Outcome, Profile, Report, Runner, Running, Scripts, Setup,
};
use sensor_kernel::{cgroupfs::CgroupId, system};
use sensor_policy::HOST_GROUP;
use sensor_store::Database;

use self::{
    bench::PerBench,
    registries::{Registries, Stored},
    reports::{Reports, container_key},
    settings::Settings,
};
pub use self::{
    bench::{Bench, State},
    overview::{Asset, Overview},
    registries::{LastScan, RegistrySettings, Schedule},
    setting::Setting,
};
use crate::{
    discovery::Containers,
    reporting::{
        health::{self, Feature},
        incident::Reporter,
    },
    sources::control::Control,
};

pub struct Options {
    pub setup: Setup,
    /// Zero runs checks on request alone.
    pub interval: Duration,
    /// The time limit of custom checks, if they are enabled.
    pub custom: Option<Duration>,
    /// A profile from a file, which the API cannot change.
    pub profile: Option<Profile>,
}

pub struct Service {
    pub options: Options,
    pub settings: Settings,
    pub reports: Reports,
    pub registries: Arc<Registries>,
    containers: Containers,
    control: Arc<Control>,
    /// Each with a count of its changes.
    states: Mutex<PerBench<(State, u64)>>,
    wake: Sender<()>,
    /// The stored settings, as they were last noticed.
    noticed: Mutex<BTreeMap<String, String>>,
}

impl Service {
    pub fn start(
        options: Options,
        containers: Containers,
        reporter: Arc<Reporter>,
        control: Arc<Control>,
        store: Arc<Mutex<Database>>,
    ) -> std::io::Result<Arc<Self>> {
        let (wake, woken) = bounded(1);
        // The thread may get its first turn late.
        let first = if options.interval.is_zero() { State::Idle } else { State::Scheduled };

        let settings = Settings::new(Arc::clone(&control), options.profile.clone());
        let registries = Registries::start(Stored(Arc::clone(&store)))?;
        let reports = Reports::new(store, settings.clone(), containers.clone(), reporter);
        let service = Arc::new(Self {
            options,
            settings,
            reports,
            registries,
            containers,
            states: Mutex::new(PerBench::all((first, 0))),
            wake,
            noticed: Mutex::new(control.view().stored.settings.clone()),
            control,
        });
        let worker = Arc::clone(&service);
        std::thread::Builder::new()
            .name("compliance".into())
            .spawn(move || worker.serve(&woken))?;
        Ok(service)
    }

    pub fn states(&self) -> BTreeMap<Bench, State> {
        let mut states = self.states.lock();
        Bench::ALL.map(|bench| (bench, states.of(bench).0.clone())).into()
    }

    /// It rises whenever a benchmark's state or report has changed.
    pub fn changes(&self, bench: Bench) -> u64 {
        self.states.lock().of(bench).1
    }

    fn set_state(&self, bench: Bench, next: impl FnOnce(&State) -> State) {
        let mut states = self.states.lock();
        let (state, changes) = states.of(bench);
        *state = next(state);
        *changes += 1;
    }

    pub fn request(&self, bench: Bench) {
        self.set_state(bench, |_| State::Scheduled);
        let _ = self.wake.try_send(());
    }

    /// Acts on a change of the profile or of the custom checks, from whichever node.
    pub fn notice_settings(&self) {
        let now = self.control.view().stored.settings.clone();
        let before = std::mem::replace(&mut *self.noticed.lock(), now.clone());
        if before.get(Scripts::NAME) != now.get(Scripts::NAME) {
            self.request(Bench::Custom);
        }
        if before.get(Profile::NAME) != now.get(Profile::NAME) {
            self.reports.end_batch();
        }
    }

    pub async fn follow_settings(self: Arc<Self>) {
        let mut progress = self.control.progress.subscribe();
        while progress.changed().await.is_ok() {
            let service = Arc::clone(&self);
            let _ = tokio::task::spawn_blocking(move || service.notice_settings()).await;
        }
    }

    /// The state first: a report is stored before its run counts as finished.
    pub fn bench_status(&self, bench: Bench) -> Result<(State, Option<Report>)> {
        let state = self.states.lock().of(bench).0.clone();
        Ok((state, self.reports.host_report(bench)?))
    }

    /// It rises whenever the overview may have changed.
    pub fn overview_changes(&self) -> u64 {
        self.reports.batches() + self.registries.changes()
    }

    pub fn overview(&self, node: &str) -> Result<Overview> {
        let mut overview = Overview { node: node.to_owned(), ..Overview::default() };
        self.reports.each_report(|report| overview.add(report, None))?;
        let profile = self.settings.profile()?;
        let stored = &self.registries.stored;
        let mut seen = HashSet::new();
        for name in stored.names()? {
            let settings = stored.settings(&name)?.unwrap_or_default();
            let last = stored.last_scan(&name)?;
            if last.as_ref().is_none_or(|scan| scan.error.is_some()) {
                overview.unchecked_registries.push(name);
            }
            for entry in last.unwrap_or_default().entries {
                if entry.outcome != Outcome::Checked || seen.insert(entry.digest.clone()) {
                    let report = profile.apply(stored.report(&entry, settings.host())?, &[])?;
                    overview.add(report, Some(&entry.image_id));
                }
            }
        }
        Ok(overview)
    }

    fn serve(&self, woken: &Receiver<()>) {
        system::disfavour_this_thread();
        self.reports.end_batch();
        let automatic = !self.options.interval.is_zero();
        let mut schedule = schedule::Schedule::new(self.options.interval, Instant::now());
        let mut checked = HashSet::new();
        let mut seen = HashSet::new();
        let mut is_first_round = true;
        loop {
            if schedule.take_run(Instant::now()) {
                Bench::ALL.into_iter().for_each(|bench| self.request(bench));
            }
            let _ = woken.recv_timeout(schedule.pause(Instant::now()));
            schedule.note_engines(self.containers.engines().answering(), Instant::now());
            let alive: HashSet<_> = self
                .containers
                .guards()
                .iter()
                .filter(|guard| !guard.workload.is_host())
                .map(|guard| guard.workload.cgroup)
                .collect();
            // A container is checked only if the previous round saw it too.
            let new =
                automatic && alive.iter().any(|id| seen.contains(id) && !checked.contains(id));
            let gone = checked.extract_if(|id| !alive.contains(id)).count() > 0;
            let scheduled: Vec<_> = self
                .states()
                .into_iter()
                .filter(|(_, state)| *state == State::Scheduled)
                .map(|(bench, _)| bench)
                .collect();
            if new || gone || !scheduled.is_empty() {
                let runner = Runner::new(self.options.setup.clone());
                if is_first_round && let Ok(runner) = &runner {
                    schedule.note_checked_engines(runner.node.engines.answering());
                }
                match self.work(runner, &scheduled, new, &mut checked) {
                    Ok(()) => health::recover(Feature::Compliance, ""),
                    Err(error) => health::degrade(Feature::Compliance, "", format!("{error:#}")),
                }
                if new {
                    checked.extend(alive.intersection(&seen));
                }
                self.reports.end_batch();
                system::release_free_memory();
                system::release_idle_code();
            }
            seen = alive;
            is_first_round = false;
        }
    }

    fn work(
        &self,
        runner: Result<Runner>,
        scheduled: &[Bench],
        new: bool,
        checked: &mut HashSet<CgroupId>,
    ) -> Result<()> {
        for bench in scheduled {
            self.set_state(*bench, |_| State::Running);
            let outcome = runner
                .as_ref()
                .map_err(|error| anyhow::anyhow!("{error:#}"))
                .and_then(|runner| self.run(runner, *bench, checked));
            let state = outcome.unwrap_or_else(|error| State::Failed(format!("{error:#}")));
            tracing::info!(?bench, ?state, "ran compliance checks");
            self.reports.end_batch();
            // It may have been asked for again meanwhile.
            self.set_state(
                *bench,
                |now| if *now == State::Running { state } else { State::Scheduled },
            );
        }
        let runner = runner?;
        if new {
            self.check_containers(&runner, &runner.node.running(checked), checked)?;
        }
        // Until every container is known, a missing one may only be late.
        if self.containers.is_ready() {
            self.reports.delete_ended()?;
        }
        Ok(())
    }

    fn run(&self, runner: &Runner, bench: Bench, checked: &mut HashSet<CgroupId>) -> Result<State> {
        let report = match bench {
            Bench::Docker => runner.docker()?,
            Bench::Kubernetes => runner.kubernetes()?,
            Bench::Custom => Report::new(self.custom_items(None)?, KUBERNETES_CIS),
        };
        let mut supported = report.items.iter().any(|item| item.level != Level::Info);
        self.reports.save(bench.key(), report)?;
        if bench == Bench::Docker || (bench == Bench::Custom && self.options.custom.is_some()) {
            let running = runner.node.running(&HashSet::new());
            supported |= !running.is_empty();
            self.check_containers(runner, &running, checked)?;
        }
        Ok(if supported { State::Finished } else { State::NotSupported })
    }

    /// Files are scanned once in a container's run. Later reports carry those results over.
    fn check_containers(
        &self,
        runner: &Runner,
        containers: &[Running],
        checked: &mut HashSet<CgroupId>,
    ) -> Result<()> {
        let earlier = checked.clone();
        let mut outcome = Ok(());
        let scan_of = |running: &Running| {
            let report = earlier
                .get(&running.cgroup.id)
                .and_then(|_| self.reports.container_report(running.id()).ok()?);
            let items = report.into_iter().flat_map(|report| report.items);
            items
                .filter(|item| ["D.4.8", "D.4.10"].contains(&item.test_number.as_str()))
                .collect::<Vec<_>>()
        };
        let save = |running: &Running, mut items: Vec<Item>| {
            items.extend(scan_of(running));
            items.extend(
                self.custom_items(Some(running))?.into_iter().map(|item| running.label(item)),
            );
            let recognised = [running.describe()].into_iter().chain(runner.scan_remark());
            let report = Report::new(items, KUBERNETES_CIS).recognising(recognised.collect());
            self.reports.save(&container_key(running.id()), report)
        };
        runner.check_containers(
            containers,
            |running| scan_of(running).is_empty(),
            |running, items| {
                checked.insert(running.cgroup.id);
                outcome = std::mem::replace(&mut outcome, Ok(())).and(save(running, items));
            },
        );
        outcome
    }

    /// The custom checks of a container's groups, or of the host.
    fn custom_items(&self, container: Option<&Running>) -> Result<Vec<Item>> {
        let Some(timeout) = self.options.custom else { return Ok(Vec::new()) };
        let guard = self.containers.guards().into_iter().find(|guard| {
            Some(guard.workload.cgroup) == container.map(|running| running.cgroup.id)
        });
        let groups = guard.map(|guard| guard.groups()).unwrap_or_default();
        let mut items = Vec::new();
        for (group, scripts) in self.settings.scripts()? {
            items.extend(scripts.iter().filter_map(|script| {
                match (container, &self.options.setup.host_root) {
                    (Some(running), _) if groups.contains(&group) => {
                        Some(script.run_in_container(&group, running, timeout))
                    }
                    (None, Some(root)) if group == HOST_GROUP => {
                        Some(script.run_on_host(&group, root, timeout))
                    }
                    _ => None,
                }
            }));
        }
        Ok(items)
    }
}
