//! One deciding process, as the supervisor sees it.

use std::{
    env,
    fs::File,
    io,
    os::{
        fd::{AsFd as _, BorrowedFd, OwnedFd},
        unix::process::CommandExt as _,
    },
    process::{Child, Command, ExitStatus},
    sync::Arc,
    thread,
    time::Duration,
};

use rustix::process::{Pid, Signal};
use sensor_kernel::{channel::Channel, fanotify::Group, file, system};
use tokio::{
    io::Interest,
    sync::mpsc::UnboundedSender,
    task::AbortHandle,
    time::{sleep, timeout},
};

use super::protocol::{Duty, HEARTBEAT, Message, Notice, SUPERVISED};

/// Before its first message it has marked nothing, and may be slow to load.
const FIRST_MESSAGE_TIMEOUT: Duration = Duration::from_secs(30);

pub enum Event {
    Message(Message, Option<OwnedFd>),
    /// All of its threads have ended.
    Ended,
    Silent,
}

/// Why a deciding process that has not ended is given up.
#[derive(Debug, thiserror::Error)]
pub enum Stall {
    #[error("its start took more than {0:?}")]
    SlowStart(Duration),
    #[error("it was not ready in time")]
    SlowUpgrade,
    #[error("its {0} thread was stuck")]
    StuckThread(String),
    #[error("it was silent for {0:?}")]
    NoHeartbeat(Duration),
}

pub struct Worker {
    child: Child,
    /// The executable, which an upgrade may have replaced on disk.
    pub binary: Arc<File>,
    pub groups: Vec<(Duty, Arc<Group>)>,
    pub is_running: bool,
    pub is_ready: bool,
    channel: Channel,
    listener: AbortHandle,
}

async fn listen(channel: Channel, stall: Duration, tell: impl Fn(Event)) -> io::Result<()> {
    let socket = system::register(channel.0, Interest::READABLE)?;
    let mut limit = stall.max(FIRST_MESSAGE_TIMEOUT);
    let next = || socket.async_io(Interest::READABLE, |socket| Message::receive(socket.as_fd()));
    loop {
        // In two steps: after the whole machine was paused, the first runs out at once.
        let heard = match timeout(limit.saturating_sub(HEARTBEAT), next()).await {
            Err(_) => timeout(HEARTBEAT, next()).await,
            heard => heard,
        };
        match heard {
            Ok(Ok(Some((message, fd)))) => tell(Event::Message(message, fd)),
            Ok(_) => break tell(Event::Ended),
            Err(_) => break tell(Event::Silent),
        }
        limit = stall;
    }
    Ok(())
}

impl Worker {
    /// It gets this process's arguments, and `first_messages` wait for it in the channel.
    pub fn start<'a>(
        binary: Arc<File>,
        generation: u32,
        first_messages: impl Iterator<Item = (Message, Option<BorrowedFd<'a>>)>,
        stall: Duration,
        events: &UnboundedSender<(u32, Event)>,
    ) -> io::Result<Self> {
        let (ours, theirs) = Channel::pair()?;
        let channel = Channel(ours.0.try_clone()?);
        first_messages.into_iter().try_for_each(|(message, fd)| message.send(&ours, fd))?;
        let mut command = Command::new(file::by_descriptor(binary.as_fd()));
        let mut arguments = env::args_os();
        command
            .arg0(arguments.next().unwrap_or_default())
            .args(arguments)
            .env(SUPERVISED, generation.to_string());
        let child = command.env_remove("NOTIFY_SOCKET").stdin(theirs.0).spawn()?;
        let pid = child.id();
        let events = events.clone();
        let listener =
            tokio::spawn(listen(ours, stall, move |it| _ = events.send((pid, it)))).abort_handle();
        Ok(Self {
            child,
            binary,
            groups: Vec::new(),
            is_running: false,
            is_ready: false,
            channel,
            listener,
        })
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    /// The pid stays its own, as it is not waited for before [`status`](Self::status).
    pub fn signal(&self, signal: Signal) {
        let _ = rustix::process::kill_process(Pid::from_child(&self.child), signal);
    }

    pub fn tell(&self, notice: &Notice) -> io::Result<()> {
        Message::Notice(notice.clone()).send(&self.channel, None)
    }

    /// Asks it to stop.
    pub fn ask_to_stop(&self) {
        [Signal::TERM, Signal::CONT].into_iter().for_each(|signal| self.signal(signal));
    }

    /// How it has ended, unless that takes longer than `limit`. A thread that waits for a hung file
    /// system outlasts even a kill.
    pub async fn status(mut self, limit: Duration) -> Option<ExitStatus> {
        self.listener.abort();
        for _ in 0..=limit.as_millis() / 5 {
            if let Ok(Some(status)) = self.child.try_wait() {
                return Some(status);
            }
            sleep(Duration::from_millis(5)).await;
        }
        let _ = thread::Builder::new().name("reaper".into()).spawn(move || self.child.wait());
        None
    }
}
