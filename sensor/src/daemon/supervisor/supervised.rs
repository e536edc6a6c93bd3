//! The deciding process's end of the channel to its supervisor.

use std::{
    collections::BTreeMap,
    env,
    io::{self, ErrorKind},
    os::fd::{AsFd, OwnedFd},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Instant,
};

use anyhow::{Context as _, Result, bail};
use parking_lot::Mutex;
use rustix::process::Signal;
use sensor_kernel::{
    channel::Channel,
    descriptors,
    fanotify::{Group, Rank},
    system,
};

use super::protocol::{DescriptorName, Duty, Message, Notice, SUPERVISED};

pub struct Supervised {
    /// How many deciding processes were ready before this one.
    pub generation: u32,
    /// The process before it guards until this one is ready.
    pub is_upgrade: AtomicBool,
    channel: Channel,
    kept: Mutex<BTreeMap<DescriptorName, OwnedFd>>,
    /// The groups of crashed processes, in which opens wait.
    pub inherited: Mutex<Vec<Group>>,
    notices: Mutex<Vec<Notice>>,
}

impl Supervised {
    /// `None` in the process that the user has started.
    pub fn find() -> Result<Option<Arc<Self>>> {
        let Ok(generation) = env::var(SUPERVISED) else { return Ok(None) };
        descriptors::set_limit()?;
        // Without its supervisor, nobody would notice if it stopped.
        rustix::process::set_parent_process_death_signal(Some(Signal::KILL))?;
        let _ = rustix::thread::set_name(c"fanward");
        system::stop_favouring_this_thread();
        let channel = Channel(io::stdin().as_fd().try_clone_to_owned()?);
        let supervised = Self {
            generation: generation.parse().unwrap_or_default(),
            is_upgrade: false.into(),
            channel,
            kept: Mutex::default(),
            inherited: Mutex::default(),
            notices: Mutex::default(),
        };
        supervised
            .receive()
            .with_context(|| format!("{SUPERVISED} is set, and no supervisor is there"))?;
        Ok(Some(Arc::new(supervised)))
    }

    fn receive(&self) -> Result<()> {
        loop {
            match Message::receive(self.channel.as_fd()) {
                Ok(Some((Message::Keep(name), Some(fd)))) => {
                    drop(self.kept.lock().insert(name, fd))
                }
                Ok(Some((Message::Group(_, rank), Some(fd)))) => {
                    self.inherited.lock().push(Group::received(fd, rank))
                }
                Ok(Some((Message::Notice(notice), _))) => self.notices.lock().push(notice),
                Ok(Some((Message::Upgrade, _))) => self.is_upgrade.store(true, Relaxed),
                Ok(Some(_)) => {}
                Ok(None) => bail!("it has ended"),
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(()),
                Err(error) => return Err(error.into()),
            }
        }
    }

    /// The faults that the supervisor has sent since the last call.
    pub fn notices(&self) -> Vec<Notice> {
        let _ = self.receive();
        std::mem::take(&mut self.notices.lock())
    }

    /// False if the supervisor has sent nothing by then.
    pub fn wait(&self, until: Instant) -> bool {
        let left = until.saturating_duration_since(Instant::now());
        !left.is_zero()
            && system::readable([self.channel.as_fd()], Some(left)).is_ok_and(|[said]| said)
    }

    /// What an earlier deciding process has left under this name.
    pub fn take_kept(&self, name: &str) -> Option<OwnedFd> {
        self.kept.lock().remove(&DescriptorName(name.to_owned()))
    }

    pub fn keep(&self, name: &str, fd: impl AsFd) -> io::Result<()> {
        Message::Keep(DescriptorName(name.to_owned())).send(&self.channel, Some(fd.as_fd()))
    }

    /// The supervisor must have each group before anything is marked, so that this process is never
    /// the last to close one.
    pub fn send_group(&self, duty: Duty, rank: Rank, group: impl AsFd) -> io::Result<()> {
        Message::Group(duty, rank).send(&self.channel, Some(group.as_fd()))
    }

    pub fn stored(&self, notice: Notice) {
        self.send(Message::Stored(notice));
    }

    fn send(&self, message: Message) {
        // It fails only while the supervisor itself is stopped.
        let _ = message.send(&self.channel, None);
    }

    pub fn beat(&self, stuck: Option<&str>) {
        self.send(stuck.map_or(Message::Heartbeat, |thread| Message::Stuck(thread.to_owned())));
    }

    pub fn running(&self) {
        self.send(Message::Running);
    }

    pub fn ready(&self) {
        self.send(Message::Ready);
    }

    pub fn leaving(&self) {
        self.send(Message::Leaving);
    }
}
