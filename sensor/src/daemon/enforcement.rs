//! Starts the threads that put the policy in force, each with the handles that it uses.

use std::{io, path::PathBuf, sync::Arc};

use sensor_engines::Engines;
use sensor_kernel::{ebpf::Ring, fanotify::Group};
use sensor_policy::Rulebook;

use crate::{
    discovery::{self, Containers},
    enforcement::{
        features::KernelFeatures,
        gate,
        guard::Openers,
        learning::{Outbox, Protected, Unlearned},
        marks::{Inherited, Marks},
        observer::{self, Mailbox},
        verdicts::RuleCounts,
        watcher,
    },
    reporting::incident::Reporter,
    workload::Tracker,
};

pub struct Parts {
    pub marks: Arc<Marks>,
    pub features: KernelFeatures,
    pub tracker: Tracker,
    pub ring: Option<Ring>,
    pub engines: Arc<Engines>,
    pub reporter: Arc<Reporter>,
    /// The database of baselines.
    pub baselines: PathBuf,
    pub outbox: Outbox,
    pub unlearned: Arc<Unlearned>,
    pub protected: Arc<Protected>,
    /// The groups of crashed sensors.
    pub inherited: Vec<Group>,
}

pub struct Enforcement {
    pub containers: Containers,
    pub gate: gate::Handles,
    inherited: Arc<Inherited>,
}

impl Enforcement {
    pub fn start(
        options: discovery::Options,
        parts: Parts,
        rulebook: Arc<Rulebook>,
    ) -> io::Result<Self> {
        let Parts {
            marks,
            features,
            tracker,
            ring,
            engines,
            reporter,
            baselines,
            outbox,
            unlearned,
            protected,
            inherited,
        } = parts;
        let openers = Arc::new(Openers::new(tracker));
        let rule_counts = Arc::new(RuleCounts::default());
        let mailbox = Arc::new(Mailbox::new()?);
        let inherited = Arc::new(Inherited::new(inherited));

        let gate = gate::Handles {
            marks: Arc::clone(&marks),
            openers: Arc::clone(&openers),
            rule_counts: Arc::clone(&rule_counts),
            observer: Arc::clone(&mailbox),
            comparing_threads: Arc::default(),
        };
        gate::start(&gate)?;

        let for_watchers = watcher::Handles {
            features,
            marks: Arc::clone(&marks),
            openers: Arc::clone(&openers),
            inherited: Arc::clone(&inherited),
            reporter: Arc::clone(&reporter),
            rule_counts: Arc::clone(&rule_counts),
            baselines: watcher::BaselineStore::start(baselines)?,
            pool: watcher::Pool::start()?,
            outbox,
            unlearned,
            protected,
        };
        let parts = discovery::Parts {
            for_watchers,
            rule_counts: Arc::clone(&rule_counts),
            engines,
            observer: Arc::clone(&mailbox),
        };
        let containers = Containers::start(options, parts, rulebook)?;

        let listener = containers.clone();
        let tell = Arc::new(move |news| listener.tell(news));
        observer::start(
            observer::Handles { marks, openers, rule_counts, reporter, mailbox, tell },
            ring,
        )?;
        Ok(Self { containers, gate, inherited })
    }

    /// Once the containers are armed or given up, decides the opens that a crashed sensor has left.
    pub async fn decide_inherited_opens(&self) {
        self.containers.settled().await;
        let inherit = |group| {
            let handles = self.gate.clone();
            tokio::task::spawn_blocking(move || gate::inherit(handles, group))
        };
        futures_util::future::join_all(self.inherited.take().into_iter().map(inherit)).await;
    }
}
