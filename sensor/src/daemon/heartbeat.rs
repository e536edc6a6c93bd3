//! The thread that tells the supervisor, twice a second, whether the threads that opens wait for are
//! making progress.

use std::{
    io,
    sync::{Arc, OnceLock},
    time::{Duration, Instant},
};

use sensor_kernel::{descriptors, system};
use tokio::runtime::Handle;

use super::notices;
use crate::{
    daemon::supervisor::{HEARTBEAT, Supervised},
    discovery::{Containers, barrier},
    enforcement::{
        gate,
        inbox::Input,
        liveness::{Liveness, StallDetector},
        marks::Marks,
        observer::{self, CgroupNews},
    },
    reporting::{
        health::{self, Feature},
        incident::Reporter,
    },
};

/// What there is to look after once the sensor has started.
pub struct Running {
    pub marks: Arc<Marks>,
    pub containers: Containers,
    pub reporter: Arc<Reporter>,
    pub runtime: Handle,
    /// The thread of that runtime.
    pub main: Arc<Liveness>,
}

impl Running {
    /// Gives the main thread something to do, so that it shows whether it can.
    fn ping_main_thread(&self) {
        if self.main.is_idle() {
            let main = Arc::clone(&self.main);
            main.busy();
            self.runtime.spawn(async move { main.idle() });
        }
    }

    /// Whether events wait for the threads of this name.
    fn has_queue(&self, name: &str) -> bool {
        let group = match name {
            gate::MARKED_THREADS => &self.marks.gate,
            gate::MOUNT_THREADS => &self.marks.mount_gate,
            barrier::THREAD => &self.marks.start_barrier,
            observer::THREAD => &self.marks.opens,
            _ => return false,
        };
        group.has_events()
    }

    /// Tells of a shortage of descriptors, and afterwards makes up for what it has cost.
    fn check_descriptors(&self) {
        if descriptors::take_shortage() {
            let limit = descriptors::limit();
            let reason = format!(
                "all but the gate's share of {limit} open files are in use, so containers and files may go unarmed; raise the limit"
            );
            health::degrade(Feature::Descriptors, "", reason);
        } else if health::reason(Feature::Descriptors, "").is_some() && descriptors::has_room() {
            health::recover(Feature::Descriptors, "");
            self.containers.tell(CgroupNews::Lost);
            for guard in self.containers.guards() {
                guard.inbox.order(Input::Missed);
                guard.inbox.rescan();
            }
        }
    }
}

/// The result is to be set once the sensor has started.
pub fn start(
    supervised: Arc<Supervised>,
    stall_timeout: Duration,
) -> io::Result<Arc<OnceLock<Running>>> {
    let slot = Arc::new(OnceLock::<Running>::new());
    let running = Arc::clone(&slot);
    // A fault is up to one heartbeat old when it is first seen.
    let looks = (stall_timeout.div_duration_f64(HEARTBEAT) as u32).max(2) - 1;
    system::spawn("heartbeat", move || {
        system::favour_this_thread();
        let mut detector = StallDetector::default();
        loop {
            let now_running = running.get();
            if let Some(running) = now_running {
                running.ping_main_thread();
            }
            supervised.beat(
                detector.look(looks, |name| now_running.is_some_and(|it| it.has_queue(name))),
            );
            if let Some(running) = now_running {
                running.check_descriptors();
            }
            let next = Instant::now() + HEARTBEAT;
            // Only a sensor that is ready is told of faults.
            while supervised.wait(next) {
                match running.get() {
                    Some(it) => notices::announce(&supervised, &it.reporter),
                    None => drop(supervised.notices()),
                }
            }
        }
    })?;
    Ok(slot)
}
