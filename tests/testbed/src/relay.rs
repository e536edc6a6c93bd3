//! A port on loopback that passes connections on to a server, and that can fail as a network does.

use std::{
    collections::HashMap,
    io::{self, Read as _, Write as _},
    net::{Shutdown, SocketAddr, TcpListener, TcpStream},
    sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError},
    thread::{self, JoinHandle},
    time::Duration,
};

use rustix::io::Errno;

use crate::{eventually_some, free_address, throttle::Throttle};

const BACKLOG: i32 = 1024;

/// What a client meets on its way to a server.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Link {
    Open,
    /// Open connections are closed, and new ones are refused.
    Refused,
    /// Everything is swallowed, and no connection is closed or refused. A connection that has lost
    /// bytes stays silent when the link opens again, so the client has to give it up.
    Silent,
    /// Open connections are closed, and each request is answered with HTTP status 429.
    Throttled,
}

type Connect = dyn Fn() -> io::Result<TcpStream> + Send + Sync;

struct State {
    link: Link,
    /// Both sockets of each open connection, by the connection's number.
    sockets: HashMap<u64, Vec<Arc<TcpStream>>>,
    accepted: u64,
}

impl State {
    fn close_all(&mut self) {
        for socket in self.sockets.drain().flat_map(|(_, sockets)| sockets) {
            let _ = socket.shutdown(Shutdown::Both);
        }
    }
}

/// What the threads of a relay share.
struct Connections {
    connect: Box<Connect>,
    throttle: Option<Arc<Throttle>>,
    state: Mutex<State>,
    link_changed: Condvar,
}

impl Connections {
    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Returns when the listener is shut down.
    fn accept_from(self: Arc<Self>, listener: &TcpListener) {
        loop {
            match listener.accept() {
                Ok((client, _)) => self.admit(Arc::new(client)),
                Err(error) if Errno::from_io_error(&error) == Some(Errno::INVAL) => return,
                // Such as a lack of descriptors, which may pass.
                Err(_) => thread::sleep(Duration::from_millis(10)),
            }
        }
    }

    fn admit(self: &Arc<Self>, client: Arc<TcpStream>) {
        let mut state = self.state();
        state.accepted += 1;
        let number = state.accepted;
        let link = state.link;
        state.sockets.insert(number, vec![Arc::clone(&client)]);
        let connections = Arc::clone(self);
        thread::spawn(move || {
            // A relay that gathered small writes would add 40 ms to many requests.
            let _ = client.set_nodelay(true);
            // A failure concerns this connection alone, and its client sees it closed.
            let _ = match (link, &connections.throttle) {
                (Link::Throttled, Some(throttle)) => throttle.answer(&client),
                _ => connections.pass_on(number, &client),
            };
            connections.state().sockets.remove(&number);
        });
    }

    fn pass_on(&self, number: u64, client: &TcpStream) -> io::Result<()> {
        let server = Arc::new((self.connect)().inspect_err(|_| self.wait_while_silent(number))?);
        server.set_nodelay(true)?;
        match self.state().sockets.get_mut(&number) {
            Some(sockets) => sockets.push(Arc::clone(&server)),
            None => return Ok(()),
        }
        thread::scope(|scope| {
            scope.spawn(|| self.carry(number, client, &server));
            self.carry(number, &server, client);
        });
        Ok(())
    }

    fn carry(&self, number: u64, mut from: &TcpStream, mut to: &TcpStream) {
        let mut buffer = [0; 16 << 10];
        let mut has_lost = false;
        while let Ok(count @ 1..) = from.read(&mut buffer) {
            has_lost |= self.state().link == Link::Silent;
            if !has_lost && to.write_all(&buffer[..count]).is_err() {
                break;
            }
        }
        self.wait_while_silent(number);
        let _ = to.shutdown(Shutdown::Both);
    }

    /// A silent link does not tell one side that the other has gone.
    fn wait_while_silent(&self, number: u64) {
        drop(self.link_changed.wait_while(self.state(), |state| {
            state.link == Link::Silent && state.sockets.contains_key(&number)
        }));
    }
}

/// Its port and its connections are closed when it is dropped.
pub(crate) struct Relay {
    listener: Arc<TcpListener>,
    /// `None` while the link is refused.
    acceptor: Mutex<Option<JoinHandle<()>>>,
    connections: Arc<Connections>,
}

impl Relay {
    /// `connect` makes a connection to the server. Only a relay with a `throttle` can be throttled.
    pub fn start(
        connect: impl Fn() -> io::Result<TcpStream> + Send + Sync + 'static,
        throttle: Option<Arc<Throttle>>,
    ) -> Self {
        // A socket keeps its port through a shutdown only if it has asked for that very port.
        let listener = eventually_some("a port", || TcpListener::bind(free_address()).ok());
        let state = State { link: Link::Refused, sockets: HashMap::new(), accepted: 0 };
        let connections = Connections {
            connect: Box::new(connect),
            throttle,
            state: Mutex::new(state),
            link_changed: Condvar::new(),
        };
        let relay = Self {
            listener: Arc::new(listener),
            acceptor: Mutex::new(None),
            connections: Arc::new(connections),
        };
        relay.set_link(Link::Open);
        relay
    }

    pub fn address(&self) -> SocketAddr {
        self.listener.local_addr().expect("an address")
    }

    pub fn set_link(&self, link: Link) {
        assert!(
            link != Link::Throttled || self.connections.throttle.is_some(),
            "this relay cannot be throttled"
        );
        let mut acceptor = self.acceptor.lock().unwrap_or_else(PoisonError::into_inner);
        if link == Link::Refused
            && let Some(thread) = acceptor.take()
        {
            // The socket stops listening, so the kernel refuses connections and `accept` fails.
            rustix::net::shutdown(&*self.listener, rustix::net::Shutdown::Read)
                .expect("a listening socket");
            let _ = thread.join();
        }

        let mut state = self.connections.state();
        let keeps_connections = |link| matches!(link, Link::Open | Link::Silent);
        if !keeps_connections(state.link) || !keeps_connections(link) {
            state.close_all();
        }
        state.link = link;
        drop(state);
        self.connections.link_changed.notify_all();

        if link != Link::Refused && acceptor.is_none() {
            rustix::net::listen(&*self.listener, BACKLOG).expect("the relay's port");
            let listener = Arc::clone(&self.listener);
            let connections = Arc::clone(&self.connections);
            *acceptor = Some(thread::spawn(move || connections.accept_from(&listener)));
        }
    }

    pub fn cut_connections(&self) {
        self.connections.state().close_all();
        self.connections.link_changed.notify_all();
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.set_link(Link::Refused);
    }
}
