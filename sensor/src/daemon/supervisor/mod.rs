//! The small process that `fanward run` is at first. It starts the deciding one, replaces that when
//! it crashes or stalls, and makes sure that no open is left waiting.
//!
//! It keeps open a descriptor of each of that process's fanotify groups. It touches no disk, no engine and
//! no workload's file, so nothing that stops the other stops it.

mod notices;
mod protocol;
mod releases;
mod schedule;
mod supervised;
mod worker;

use std::{
    collections::BTreeMap,
    env,
    fs::File,
    io,
    os::fd::{AsFd as _, OwnedFd},
    path::PathBuf,
    process::ExitCode,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Context as _, Result};
use rustix::process::Signal;
use sd_notify::NotifyState;
use sensor_kernel::{
    descriptors,
    fanotify::{Group, ending},
    system,
};
use tokio::{
    signal::unix::{SignalKind, signal},
    sync::mpsc::{UnboundedSender, unbounded_channel},
    time::sleep_until,
};

use self::{
    notices::{Fault, Notices},
    protocol::{DescriptorName, Message},
    releases::Releases,
    schedule::{LONGEST_HOLD, Schedule, Timer},
    worker::{Event, Stall, Worker},
};
pub use self::{
    protocol::{Duty, HEARTBEAT, Notice},
    supervised::Supervised,
};

/// Until it runs, a sensor sends heartbeats even if it hangs on a file.
const LONGEST_START: Duration = Duration::from_secs(60);
/// An upgraded sensor must be ready within this.
const LONGEST_UPGRADE: Duration = Duration::from_secs(120);
/// How long a process that was asked to stop has to send out its last incidents.
const LONGEST_SHUTDOWN: Duration = Duration::from_secs(4);
/// The pause after a process could not even be started.
const NEXT_TRY: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum OnCrash {
    /// Workloads carry on unguarded until the replacement has armed them
    Open,
    /// Guarded opens and container starts wait for the replacement, for up to 15 s
    Hold,
}

pub struct Options {
    pub on_crash: OnCrash,
    pub stall_timeout: Duration,
}

struct Supervisor {
    options: Options,
    /// Where an upgrade is looked for.
    path: PathBuf,
    binary: Arc<File>,
    /// The first decides. A second is the upgrade that is to take over.
    workers: Vec<Worker>,
    /// Those that were asked to stop.
    leaving: Vec<Worker>,
    /// The descriptors that outlast a deciding process.
    kept: BTreeMap<DescriptorName, OwnedFd>,
    /// The groups of crashed processes, in which opens wait.
    held: Vec<(Duty, Arc<Group>)>,
    notices: Notices,
    releases: Releases,
    schedule: Schedule,
    events: UnboundedSender<(u32, Event)>,
    has_run: bool,
    /// An upgrade was asked for while the one deciding process was not ready.
    is_upgrade_due: bool,
    /// How many have been ready.
    generation: u32,
    /// Set once it is to end.
    exit: Option<ExitCode>,
}

/// systemd is told only if it asks.
fn tell_systemd(state: NotifyState<'_>) {
    let _ = sd_notify::notify(&[state]);
}

pub async fn run(options: Options) -> Result<ExitCode> {
    descriptors::set_limit()?;
    system::favour_this_thread();
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut hangup = signal(SignalKind::hangup())?;
    let mut upgrade = signal(SignalKind::user_defined2())?;
    let (events, mut received) = unbounded_channel();
    let mut supervisor = Supervisor {
        options,
        path: env::current_exe()?,
        binary: Arc::new(File::open("/proc/self/exe")?),
        workers: Vec::new(),
        leaving: Vec::new(),
        kept: BTreeMap::new(),
        held: Vec::new(),
        notices: Notices::default(),
        releases: Releases::default(),
        schedule: Schedule::default(),
        events,
        has_run: false,
        is_upgrade_due: false,
        generation: 0,
        exit: None,
    };
    supervisor
        .start(Arc::clone(&supervisor.binary))
        .context("cannot start the deciding process")?;
    supervisor.set(Timer::Watchdog, Duration::ZERO);
    loop {
        if let Some(code) = supervisor.exit
            && supervisor.leaving.is_empty()
        {
            supervisor.releases.wait(2 * HEARTBEAT).await;
            return Ok(code);
        }
        let next = supervisor.schedule.next_at();
        tokio::select! {
            Some((pid, event)) = received.recv() => supervisor.on_event(pid, event).await,
            () = sleep_until(next.unwrap_or_else(Instant::now).into()), if next.is_some() => {
                if let Some(timer) = supervisor.schedule.take_due(Instant::now()) {
                    supervisor.on_timer(timer).await;
                }
            }
            _ = terminate.recv() => supervisor.stop(ExitCode::SUCCESS),
            _ = interrupt.recv() => supervisor.stop(ExitCode::SUCCESS),
            _ = hangup.recv() => supervisor.workers.iter().filter(|it| it.is_running).for_each(|it| it.signal(Signal::HUP)),
            _ = upgrade.recv() => supervisor.upgrade(),
        }
    }
}

impl Supervisor {
    fn set(&mut self, timer: Timer, after: Duration) {
        self.schedule.set(timer, Instant::now() + after);
    }

    fn start(&mut self, binary: Arc<File>) -> io::Result<()> {
        let kept =
            self.kept.iter().map(|(name, fd)| (Message::Keep(name.clone()), Some(fd.as_fd())));
        let gates = self.held.iter().filter(|(duty, _)| *duty == Duty::Gate);
        let gates =
            gates.map(|(duty, group)| (Message::Group(*duty, group.rank()), Some(group.as_fd())));
        let upgrade = self.workers.first().map(|_| (Message::Upgrade, None));
        let first_messages = kept.chain(gates).chain(upgrade);
        let worker = Worker::start(
            binary,
            self.generation,
            first_messages,
            self.options.stall_timeout,
            &self.events,
        )?;
        self.workers.push(worker);
        self.set(Timer::EndStart, LONGEST_START);
        Ok(())
    }

    fn upgrade(&mut self) {
        let started = match &self.workers[..] {
            [only] if only.is_ready => {
                File::open(&self.path).and_then(|binary| self.start(Arc::new(binary)))
            }
            // `/readyz` may say that it is ready a moment before it tells us.
            [_] => {
                self.is_upgrade_due = true;
                return tracing::info!("the upgrade begins once this sensor is ready");
            }
            _ => Err(io::Error::other("a sensor is starting or stopping already")),
        };
        match started {
            Ok(()) => self.set(Timer::EndUpgrade, LONGEST_UPGRADE),
            Err(error) => tracing::error!(path = ?self.path, "cannot upgrade: {error}"),
        }
    }

    fn ask_to_stop(&mut self, count: usize) {
        for worker in self.workers.drain(..count) {
            worker.ask_to_stop();
            self.leaving.push(worker);
        }
        self.set(Timer::EndShutdown, LONGEST_SHUTDOWN);
    }

    fn stop(&mut self, code: ExitCode) {
        if self.exit.replace(code).is_none() {
            tell_systemd(NotifyState::Stopping);
            self.schedule.cancel(Timer::Replace);
            self.ask_to_stop(self.workers.len());
            self.end_hold();
        }
    }

    async fn on_timer(&mut self, timer: Timer) {
        match timer {
            Timer::Replace => {
                if let Err(error) = self.start(Arc::clone(&self.binary)) {
                    tracing::error!("cannot start the deciding process: {error}");
                    self.set(Timer::Replace, NEXT_TRY);
                }
            }
            Timer::EndStart if self.workers.first().is_some_and(|it| !it.is_running) => {
                self.fail(0, Some(Stall::SlowStart(LONGEST_START))).await
            }
            Timer::EndHold => {
                self.end_hold();
                self.notices.add(
                    Fault::HoldEnded,
                    format!("no replacement was ready within {LONGEST_HOLD:?}"),
                );
            }
            Timer::EndUpgrade if self.workers.len() > 1 => {
                self.fail(1, Some(Stall::SlowUpgrade)).await
            }
            Timer::EndShutdown => {
                for worker in std::mem::take(&mut self.leaving) {
                    self.kill_and_release(worker).await;
                }
            }
            Timer::Watchdog => {
                if let Some(limit) = sd_notify::watchdog_enabled() {
                    tell_systemd(NotifyState::Watchdog);
                    self.set(Timer::Watchdog, limit / 3);
                }
            }
            Timer::EndStart | Timer::EndUpgrade => {}
        }
    }

    async fn on_event(&mut self, pid: u32, event: Event) {
        if let Some(at) = self.leaving.iter().position(|worker| worker.pid() == pid) {
            if matches!(event, Event::Ended | Event::Silent | Event::Message(Message::Leaving, _)) {
                let worker = self.leaving.remove(at);
                self.kill_and_release(worker).await;
            }
            return;
        }
        let mut workers = self.workers.iter_mut().enumerate();
        let Some((at, worker)) = workers.find(|(_, worker)| worker.pid() == pid) else { return };
        match event {
            Event::Message(Message::Keep(name), Some(fd)) => drop(self.kept.insert(name, fd)),
            Event::Message(Message::Group(duty, rank), Some(fd)) => {
                worker.groups.push((duty, Arc::new(Group::received(fd, rank))))
            }
            Event::Message(Message::Running, _) => {
                worker.is_running = true;
                self.has_run = true;
            }
            Event::Message(Message::Stored(notice), _) => self.notices.remove(&notice),
            Event::Message(Message::Ready, _) => self.take_over(at),
            // Somebody has asked it directly, as Ctrl-C does.
            Event::Message(Message::Leaving, _) => self.stop(ExitCode::SUCCESS),
            Event::Message(Message::Stuck(thread), _) => {
                self.fail(at, Some(Stall::StuckThread(thread))).await
            }
            Event::Silent => {
                self.fail(at, Some(Stall::NoHeartbeat(self.options.stall_timeout))).await
            }
            Event::Ended => self.fail(at, None).await,
            Event::Message(..) => {}
        }
        // One that is not ready may be the next to crash.
        if let Some(worker) = self.workers.first()
            && worker.is_ready
        {
            self.notices.send_to(worker);
        }
    }

    fn take_over(&mut self, at: usize) {
        let Some(worker) = self.workers.get_mut(at) else { return };
        let pid = worker.pid();
        worker.is_ready = true;
        self.schedule.note_ready();
        self.binary = Arc::clone(&worker.binary);
        // It has decided the opens. The starts can go on, as their containers are armed.
        self.end_hold();
        self.generation += 1;
        if at > 0 {
            tracing::info!(pid, "the upgraded sensor has taken over");
            self.ask_to_stop(at);
        }
        tell_systemd(NotifyState::Ready);
        system::release_idle_code();
        if std::mem::take(&mut self.is_upgrade_due) {
            self.upgrade();
        }
    }

    fn end_hold(&mut self) {
        self.schedule.cancel(Timer::EndHold);
        let held = std::mem::take(&mut self.held);
        self.releases.start(held);
    }

    async fn kill_and_release(&mut self, mut worker: Worker) {
        let groups = std::mem::take(&mut worker.groups);
        worker.signal(Signal::KILL);
        worker.status(HEARTBEAT).await;
        self.releases.start(groups);
    }

    /// A deciding process has ended by itself, or has stalled for this reason.
    async fn fail(&mut self, at: usize, stalled: Option<Stall>) {
        let mut worker = self.workers.remove(at);
        let groups = std::mem::take(&mut worker.groups);
        let was_ready = worker.is_ready;
        let pid = worker.pid();
        let mut denied = 0;
        let has_crashed = stalled.is_none() && at == 0;
        if has_crashed
            && self.options.on_crash == OnCrash::Hold
            && self.schedule.hold(Instant::now())
        {
            // Those that only notify stay as they are too. Closing one would wait for the held opens,
            // and older kernels let an open pass that meets a mark on its way out.
            self.held.extend(groups);
            // Nothing is known any more about an open that it had read and not answered.
            let gates = self.held.iter().filter(|(duty, _)| *duty == Duty::Gate);
            denied = gates.map(|(_, group)| ending::answer_orphans(group, false)).sum();
            // An upgrade that was under way has not been given these groups.
            for successor in std::mem::take(&mut self.workers) {
                self.kill_and_release(successor).await;
            }
        } else {
            if stalled.is_some() {
                worker.signal(Signal::KILL);
            }
            self.releases.start(groups);
            self.end_hold();
        }
        let status =
            worker.status(if stalled.is_some() { Duration::ZERO } else { 2 * HEARTBEAT }).await;
        if !self.has_run {
            if let Some(stall) = stalled {
                tracing::error!("the sensor has not started: {stall}");
            }
            return self.stop(
                status
                    .and_then(|status| status.code())
                    .map_or(ExitCode::FAILURE, |code| (code as u8).into()),
            );
        }
        let ending = status
            .map_or("it has ended".to_owned(), |status| format!("it has ended with {status}"));
        let denied = if denied > 0 {
            format!("; the {denied} opens that it had in hand were denied")
        } else {
            String::new()
        };
        match stalled {
            _ if at > 0 => {
                return tracing::error!(
                    pid,
                    "the upgrade has failed, and the sensor before it stays: {}",
                    stalled.map_or(ending, |stall| stall.to_string())
                );
            }
            Some(reason) => self.notices.add(Fault::Stalled, format!("process {pid}: {reason}")),
            None => self.notices.add(Fault::Crashed, format!("process {pid}: {ending}{denied}")),
        }
        let pause = self.schedule.note_failure(was_ready);
        if self.workers.is_empty() {
            self.set(Timer::Replace, pause);
        }
    }
}
