//! Lends a thread to each watcher for as long as it has work. A resting watcher has none.
//!
//! There is no limit on the threads, so a watcher that hangs on a volume keeps only its own.

use std::{
    collections::{HashMap, VecDeque},
    io,
    sync::Arc,
    task::{Wake, Waker},
    time::{Duration, Instant},
};

use crossbeam_channel::{Receiver, Sender, unbounded};
use parking_lot::{Condvar, Mutex};
use sensor_kernel::system;

use crate::enforcement::inbox::Inbox;

/// How long the watchers whose timers are due share the threads at work, before another joins those.
const BEFORE_NEW_THREAD: Duration = Duration::from_millis(20);
/// A thread ends after this long without work, unless it is the last.
const KEEP_IDLE: Duration = Duration::from_secs(2);

/// What a watcher does after a turn.
pub enum Next {
    /// It rests until something comes to its inbox, or until this time.
    Rest(Option<Instant>),
    End,
}

pub trait Work: Send {
    fn inbox(&self) -> &Inbox;

    /// Works until there is nothing left to do for now.
    fn take_turn(&mut self) -> Next;
}

struct Member {
    id: u64,
    work: Box<dyn Work>,
    /// Calls for it by its id.
    waker: Waker,
}

/// What the pool's own thread is told.
enum Call {
    Input(u64),
    /// There is something to look at before the time that it sleeps until.
    Earlier,
}

/// The gate posts to inboxes, so this only sends, and takes no lock.
struct Caller {
    id: u64,
    calls: Sender<Call>,
}

impl Wake for Caller {
    fn wake(self: Arc<Self>) {
        let _ = self.calls.send(Call::Input(self.id));
    }
}

#[derive(Default)]
struct State {
    last_id: u64,
    resting: HashMap<u64, (Member, Option<Instant>)>,
    /// Those that wait for a thread.
    ready: VecDeque<Member>,
    threads: usize,
    /// When the pool's own thread looks next.
    look_at: Option<Instant>,
}

pub struct Pool {
    state: Mutex<State>,
    idle: Condvar,
    calls: Sender<Call>,
}

impl Pool {
    pub fn start() -> io::Result<Arc<Self>> {
        let (calls, called) = unbounded();
        let pool = Arc::new(Self { state: Mutex::default(), idle: Condvar::new(), calls });
        let own = Arc::clone(&pool);
        system::spawn("wake-watchers", move || own.wake_members(&called))?;
        Ok(pool)
    }

    /// Its first turn begins at once.
    pub fn add(self: &Arc<Self>, work: Box<dyn Work>) {
        let mut state = self.state.lock();
        state.last_id += 1;
        let id = state.last_id;
        let waker = Arc::new(Caller { id, calls: self.calls.clone() }).into();
        state.ready.push_front(Member { id, work, waker });
        if !self.call_thread(&mut state) {
            self.look_by(&mut state, Instant::now() + BEFORE_NEW_THREAD);
        }
    }

    /// False if none is idle, and none can be started now.
    fn call_thread(self: &Arc<Self>, state: &mut State) -> bool {
        if self.idle.notify_one() {
            return true;
        }
        let pool = Arc::clone(self);
        let is_started = system::spawn("watcher", move || pool.serve()).is_ok();
        state.threads += usize::from(is_started);
        is_started
    }

    fn look_by(&self, state: &mut State, latest: Instant) {
        if state.look_at.is_none_or(|at| latest < at) {
            state.look_at = Some(latest);
            let _ = self.calls.send(Call::Earlier);
        }
    }

    fn wake_members(self: &Arc<Self>, calls: &Receiver<Call>) {
        let mut look_at = None;
        loop {
            let call = look_at.map_or_else(|| calls.recv().ok(), |at| calls.recv_deadline(at).ok());
            let state = &mut *self.state.lock();
            let now = Instant::now();
            // One that is not resting will look at its inbox before it does.
            if let Some(Call::Input(id)) = call
                && let Some((member, _)) = state.resting.remove(&id)
            {
                state.ready.push_front(member);
                if !self.call_thread(state) {
                    self.look_by(state, now + BEFORE_NEW_THREAD);
                }
            }
            if state.look_at.is_some_and(|at| at <= now) {
                self.wake_due(state, now);
            }
            look_at = state.look_at;
        }
    }

    fn wake_due(self: &Arc<Self>, state: &mut State, now: Instant) {
        let due = state.resting.extract_if(|_, (_, due)| due.is_some_and(|at| at <= now));
        state.ready.extend(due.map(|(_, (member, _))| member));
        let is_any_ready = !state.ready.is_empty();
        if is_any_ready {
            self.call_thread(state);
        }
        let timers = state.resting.values().filter_map(|(_, due)| *due);
        state.look_at = timers.chain(is_any_ready.then(|| now + BEFORE_NEW_THREAD)).min();
    }

    /// `None` if the calling thread is to end.
    fn next_ready(&self) -> Option<Member> {
        let mut state = self.state.lock();
        loop {
            if let Some(member) = state.ready.pop_front() {
                return Some(member);
            } else if state.threads == 1 {
                self.idle.wait(&mut state);
            } else if self.idle.wait_for(&mut state, KEEP_IDLE).timed_out()
                && state.ready.is_empty()
                && state.threads > 1
            {
                state.threads -= 1;
                return None;
            }
        }
    }

    fn serve(&self) {
        while let Some(mut member) = self.next_ready() {
            let Next::Rest(due) = member.work.take_turn() else { continue };
            let mut state = self.state.lock();
            member.work.inbox().wake_on_input(&member.waker);
            state.resting.insert(member.id, (member, due));
            if let Some(due) = due {
                self.look_by(&mut state, due);
            }
        }
        // A burst of work is over.
        if self.state.lock().threads == 1 {
            system::release_free_memory();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::enforcement::inbox::Input;

    /// Only a pool that has lost a watcher reaches it.
    const LIMIT: Duration = Duration::from_secs(30);

    struct Fake<F>(Arc<Inbox>, F);

    impl<F: FnMut(&Inbox) -> Next + Send> Work for Fake<F> {
        fn inbox(&self) -> &Inbox {
            &self.0
        }

        fn take_turn(&mut self) -> Next {
            (self.1)(&self.0)
        }
    }

    fn add(pool: &Arc<Pool>, turn: impl FnMut(&Inbox) -> Next + Send + 'static) -> Arc<Inbox> {
        let inbox = Arc::new(Inbox::default());
        pool.add(Box::new(Fake(Arc::clone(&inbox), turn)));
        inbox
    }

    #[test]
    fn no_input_is_missed_that_comes_as_a_watcher_goes_to_rest() {
        let (took, taken) = unbounded();
        let inbox = add(&Pool::start().unwrap(), move |inbox| {
            while inbox.next(Instant::now()).is_some() {
                took.send(()).unwrap();
            }
            Next::Rest(None)
        });
        for _ in 0..2000 {
            inbox.order(Input::Missed);
            taken.recv_timeout(LIMIT).unwrap();
        }
    }

    #[test]
    fn watchers_that_hang_at_a_timer_delay_no_other() {
        let pool = Pool::start().unwrap();
        let (woke, woken) = unbounded();
        let (_never, hang) = unbounded::<()>();
        let due = Instant::now() + Duration::from_millis(100);
        for _ in 0..8 {
            let woke = woke.clone();
            let hang = hang.clone();
            add(&pool, move |_| {
                if Instant::now() < due {
                    return Next::Rest(Some(due));
                }
                woke.send(()).unwrap();
                let _ = hang.recv();
                Next::End
            });
        }
        (0..8).for_each(|_| woken.recv_timeout(LIMIT).unwrap());
    }
}
