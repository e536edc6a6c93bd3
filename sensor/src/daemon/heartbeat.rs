//! The thread that tells the supervisor, twice a second, whether the vital ones are well.

use std::{
    io,
    sync::{Arc, OnceLock},
    thread,
    time::{Duration, Instant},
};

use tokio::runtime::Handle;

use crate::{
    kernel::system,
    liveness::{Liveness, StallDetector},
    supervisor::{HEARTBEAT, Supervised},
    watch::Watch,
};

/// What there is to examine once the sensor has started.
pub struct Patient {
    pub watch: Arc<Watch>,
    pub runtime: Handle,
    /// The thread of that runtime.
    pub main: Arc<Liveness>,
}

pub fn start(
    supervised: Arc<Supervised>,
    stall_timeout: Duration,
) -> io::Result<Arc<OnceLock<Patient>>> {
    let patient = Arc::new(OnceLock::<Patient>::new());
    // A fault is up to one pulse old when it is first seen.
    let (examined, patience) =
        (Arc::clone(&patient), (stall_timeout.div_duration_f64(HEARTBEAT) as u32).max(2) - 1);
    thread::Builder::new().name("pulse".into()).spawn(move || {
        system::favour_this_thread();
        let mut examiner = StallDetector::default();
        loop {
            let patient = examined.get();
            if let Some(Patient { runtime, main, .. }) = patient.filter(|it| it.main.is_idle()) {
                let answering = Arc::clone(main);
                main.busy();
                runtime.spawn(async move { answering.idle() });
            }
            supervised.beat(
                examiner.look(patience, |name| patient.is_some_and(|it| it.watch.has_queue(name))),
            );
            patient.inspect(|it| it.watch.mind_descriptors());
            let next = Instant::now() + HEARTBEAT;
            // Only a sensor that is ready is told of faults.
            while supervised.wait(next) {
                match examined.get() {
                    Some(patient) => super::notices::announce(&supervised, &patient.watch.reporter),
                    None => drop(supervised.notices()),
                }
            }
        }
    })?;
    Ok(patient)
}
