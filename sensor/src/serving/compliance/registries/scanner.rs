//! The thread that scans the registries, one after the other, and what asks it to.

use std::{
    collections::{BTreeMap, HashSet},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use anyhow::Result;
use crossbeam_channel::{Receiver, Sender, bounded};
use parking_lot::Mutex;
use sensor_compliance::{
    Item, KUBERNETES_CIS, Report,
    image::{
        self, Entry, Outcome, Results,
        registry::{Logins, Registry},
    },
};
use sensor_kernel::system;

use super::{
    settings::RegistrySettings,
    stored::{LastScan, Stored},
};
use crate::reporting::health::{self, Feature};

/// How often the schedules are looked at.
const TICK: Duration = Duration::from_secs(60);

/// What was last asked of a scan.
#[derive(Clone, Copy, Default, PartialEq)]
enum Wish {
    #[default]
    Run,
    Stop,
    /// It was stopped and then started, and may have skipped tags in between.
    RunAgain,
}

/// A scan that is asked for, or under way.
#[derive(Clone, Copy, Default)]
pub struct Running {
    pub scanned: usize,
    pub failed: usize,
    /// Tags, with the one in hand. It is 0 until they are listed.
    pub left: usize,
    wish: Wish,
}

pub struct Registries {
    pub stored: Stored,
    /// Whoever changes a registry or its last scan takes this lock.
    running: Mutex<BTreeMap<String, Running>>,
    wake: Sender<()>,
    changes: AtomicU64,
}

/// One scan's results, on their way to the store.
struct Scan<'a> {
    registries: &'a Registries,
    name: &'a str,
    entries: Vec<Entry>,
    read: HashSet<String>,
}

impl Results for Scan<'_> {
    fn has(&self, digest: &str) -> bool {
        self.read.contains(digest) || self.registries.stored.has_final_report(digest)
    }

    fn put(&mut self, digest: &str, items: Vec<Item>) -> Result<()> {
        self.registries.stored.put_report(digest, Report::new(items, KUBERNETES_CIS))?;
        self.read.insert(digest.to_owned());
        Ok(())
    }

    fn note(&mut self, entry: Entry) {
        if let Some(running) = self.registries.running.lock().get_mut(self.name) {
            running.scanned += usize::from(entry.outcome == Outcome::Checked);
            running.failed += usize::from(matches!(entry.outcome, Outcome::Failed(_)));
        }
        self.entries.push(entry);
    }

    fn may_go_on(&mut self, left: usize) -> bool {
        self.registries.running.lock().get_mut(self.name).is_some_and(|running| {
            running.left = left;
            running.wish == Wish::Run
        })
    }
}

impl Registries {
    pub fn start(stored: Stored) -> std::io::Result<Arc<Self>> {
        let (wake, woken) = bounded(1);
        let registries =
            Arc::new(Self { stored, running: Mutex::default(), wake, changes: 0.into() });
        let own = Arc::clone(&registries);
        system::spawn("registries", move || own.serve(&woken))?;
        Ok(registries)
    }

    /// It rises whenever results have changed.
    pub fn changes(&self) -> u64 {
        self.changes.load(Relaxed)
    }

    pub fn running(&self, name: &str) -> Option<Running> {
        self.running.lock().get(name).copied()
    }

    pub fn request(&self, name: &str) {
        let mut all = self.running.lock();
        let running = all.entry(name.to_owned()).or_default();
        if running.wish == Wish::Stop {
            running.wish = Wish::RunAgain;
        }
        let _ = self.wake.try_send(());
    }

    /// The image in hand is finished first.
    pub fn stop(&self, name: &str) {
        self.running.lock().entry(name.to_owned()).and_modify(|running| running.wish = Wish::Stop);
    }

    /// Stores what `change` makes of a registry's settings, where `None` is no registry. The results go
    /// if they are no longer those of the images that it selects.
    pub fn change<E>(
        &self,
        name: &str,
        change: impl FnOnce(Option<RegistrySettings>) -> Result<Option<RegistrySettings>, E>,
    ) -> Result<Result<(), E>> {
        let mut running = self.running.lock();
        let before = self.stored.settings(name)?;
        let after = match change(before.clone()) {
            Ok(after) => after,
            Err(refusal) => return Ok(Err(refusal)),
        };
        if selection(&before) != selection(&after) {
            self.stored.delete_scan(name)?;
            running.remove(name);
            self.changes.fetch_add(1, Relaxed);
        }
        match &after {
            Some(settings) => self.stored.put_settings(name, settings)?,
            None => self.stored.delete_settings(name)?,
        }
        let _ = self.wake.try_send(());
        Ok(Ok(()))
    }

    fn serve(&self, woken: &Receiver<()>) {
        system::disfavour_this_thread();
        let mut cleaned_at = 0;
        loop {
            match self.work(&mut cleaned_at) {
                Ok(()) => health::recover(Feature::Compliance, "registries"),
                Err(error) => {
                    health::degrade(Feature::Compliance, "registries", format!("{error:#}"))
                }
            }
            let _ = woken.recv_timeout(TICK);
        }
    }

    /// `cleaned_at` is the count of changes at which unused reports were last deleted.
    fn work(&self, cleaned_at: &mut u64) -> Result<()> {
        for name in self.stored.names()? {
            let Some(settings) = self.stored.settings(&name)? else { continue };
            let started = self.stored.last_scan(&name)?.map(|scan| scan.started);
            if settings.schedule.is_due(started, jiff::Timestamp::now().as_second()) {
                self.running.lock().entry(name.clone()).or_default();
            }
            if self.running(&name).is_some() {
                self.scan(&name, settings)?;
                system::release_free_memory();
            }
        }
        if std::mem::replace(cleaned_at, self.changes()) != *cleaned_at {
            self.stored.delete_unused_reports()?;
        }
        Ok(())
    }

    fn scan(&self, name: &str, settings: RegistrySettings) -> Result<()> {
        let started = jiff::Timestamp::now().as_second();
        let mut scan = Scan { registries: self, name, entries: Vec::new(), read: HashSet::new() };
        let outcome = Registry::connect(&settings.registry, Logins::Stored(settings.login()))
            .and_then(|registry| {
                image::scan(
                    &registry,
                    &settings.parsed_filters()?,
                    &settings.parsed_platform()?,
                    &mut scan,
                )
            });
        let error = outcome.err().map(|error| format!("{error:#}"));
        tracing::info!(name, entries = scan.entries.len(), error, "scanned a registry");
        let mut running = self.running.lock();
        // It may have been changed meanwhile, and even be asked for again.
        if selection(&self.stored.settings(name)?) != selection(&Some(settings)) {
            return Ok(());
        }
        match running.remove(name).map(|it| it.wish) {
            None => return Ok(()),
            Some(Wish::RunAgain) => {
                running.insert(name.to_owned(), Running::default());
                let _ = self.wake.try_send(());
                return Ok(());
            }
            Some(Wish::Run | Wish::Stop) => {}
        }
        let entries = match error {
            Some(_) => self.stored.last_scan(name)?.unwrap_or_default().entries,
            None => scan.entries,
        };
        self.stored.put_scan(name, &LastScan { started, error, entries })?;
        self.changes.fetch_add(1, Relaxed);
        Ok(())
    }
}

/// What decides which images are scanned.
fn selection(settings: &Option<RegistrySettings>) -> Option<(&str, &[String], &str)> {
    settings.as_ref().map(|it| (it.host(), &it.filters[..], &*it.platform))
}
