//! Sends a batch of syslog messages over TCP or TLS, and works out whether it has arrived.
//!
//! Syslog has no acknowledgements, and a write succeeds long after its reader has died. So each batch has
//! a connection of its own, and counts as delivered when the server has read it to its end and closed.
//!
//! A close with anything unread reaches us as a reset, but some servers end every connection so. After a
//! reset we therefore pause before we end our side. If the reset comes only then, and an empty connection
//! with no pause gets one as quickly, it is an answer to the end. No timer of a proxy's can fit both.

use std::{
    io::{self, ErrorKind, Read, Write as _},
    net::{Shutdown, TcpStream},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context as _, Result, bail};
use rustls::{ClientConnection, Stream};

use super::delivery::{DELIVERY_TIMEOUT, Refused};

const UNREAD: &str = "the server did not read to the end and close";
/// How long a server that resets gets to do so before the end.
const PAUSE_BEFORE_END: Duration = Duration::from_secs(1);
/// How soon after the end a reset counts as its answer. It must be shorter than the pause.
const ANSWER_TIME: Duration = Duration::from_millis(900);

#[derive(Default)]
pub struct Streams {
    /// The last connection has ended with a reset.
    pub has_seen_reset: bool,
}

/// How a connection has ended.
enum Ending {
    Closed,
    ResetBeforeEnd,
    ResetAtEnd,
    ResetLater,
}

fn is_reset(error: &io::Error) -> bool {
    matches!(
        error.kind(),
        ErrorKind::ConnectionReset | ErrorKind::BrokenPipe | ErrorKind::NotConnected
    )
}

fn await_close(stream: impl Read) -> io::Result<()> {
    match io::copy(&mut stream.take(1 << 16), &mut io::sink()) {
        // Not every server sends a close_notify.
        Err(error) if error.kind() != ErrorKind::UnexpectedEof => Err(error),
        _ => Ok(()),
    }
}

pub struct Connection {
    pub socket: TcpStream,
    pub tls: Option<ClientConnection>,
}

impl Connection {
    fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        let Some(tls) = &mut self.tls else { return self.socket.write_all(bytes) };
        let mut stream = Stream::new(tls, &mut self.socket);
        stream.write_all(bytes).and_then(|()| stream.flush())
    }

    fn end(&mut self) -> io::Result<()> {
        let Some(tls) = &mut self.tls else {
            self.socket.shutdown(Shutdown::Write)?;
            return await_close(&self.socket);
        };
        let mut stream = Stream::new(tls, &mut self.socket);
        stream.conn.send_close_notify();
        stream.flush()?;
        stream.sock.shutdown(Shutdown::Write)?;
        // Through TLS, so that an alert is an error.
        await_close(stream)
    }

    /// Why the server has ended a TLS connection, if it has said so. In TLS 1.3, the refusal of a client
    /// certificate comes only after our side of the handshake is over.
    fn alert(&mut self) -> Option<rustls::Error> {
        let tls = self.tls.as_mut()?;
        self.socket.set_nonblocking(true).ok()?;
        let _ = tls.read_tls(&mut self.socket);
        tls.process_new_packets().err()
    }

    fn send(mut self, bytes: &[u8], pause: Duration) -> Result<Ending> {
        self.socket.set_read_timeout(Some(DELIVERY_TIMEOUT))?;
        self.socket.set_write_timeout(Some(DELIVERY_TIMEOUT))?;
        if let Some(tls) = &mut self.tls {
            tls.complete_io(&mut self.socket).context("the TLS handshake has failed")?;
        }
        let written = self.write(bytes).and_then(|()| {
            thread::sleep(pause);
            self.socket.take_error()?.map_or(Ok(()), Err)
        });
        let was_open_to_the_end = written.is_ok();
        let ended = Instant::now();
        let Err(error) = written.and_then(|()| self.end()) else { return Ok(Ending::Closed) };
        if let Some(alert) = self.alert() {
            bail!("the server has ended the TLS connection: {alert}");
        }
        if !is_reset(&error) {
            return Err(error).context(UNREAD);
        }
        Ok(match was_open_to_the_end {
            false => Ending::ResetBeforeEnd,
            true if ended.elapsed() < ANSWER_TIME => Ending::ResetAtEnd,
            true => Ending::ResetLater,
        })
    }
}

impl Streams {
    pub fn send(&mut self, connect: impl Fn() -> Result<Connection>, bytes: &[u8]) -> Result<()> {
        if !self.has_seen_reset && matches!(connect()?.send(bytes, Duration::ZERO)?, Ending::Closed)
        {
            return Ok(());
        }
        self.has_seen_reset = true;
        match connect()?.send(bytes, PAUSE_BEFORE_END)? {
            Ending::Closed => self.has_seen_reset = false,
            Ending::ResetBeforeEnd => {
                bail!(Refused("the server has reset the connection before its end".to_owned()))
            }
            Ending::ResetAtEnd
                if !matches!(connect()?.send(b"", Duration::ZERO)?, Ending::ResetLater) => {}
            _ => bail!("{UNREAD}, but reset the connection"),
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::net::TcpListener;

    use super::*;

    /// What becomes of a batch, if the server does this with each connection and then resets it.
    fn outcome(serve: fn(&mut TcpStream)) -> &'static str {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let connect = || {
            let socket = TcpStream::connect(listener.local_addr()?)?;
            let (mut accepted, _) = listener.accept()?;
            rustix::net::sockopt::set_socket_linger(&accepted, Some(Duration::ZERO))?;
            thread::spawn(move || serve(&mut accepted));
            Ok(Connection { socket, tls: None })
        };
        match Streams::default().send(connect, b"message") {
            Ok(()) => "delivered",
            Err(error) if error.is::<Refused>() => "refused",
            Err(_) => "failed",
        }
    }

    #[test]
    fn a_reset_counts_as_a_close_only_where_it_answers_the_end() {
        assert_eq!(outcome(|socket| drop(socket.read_to_end(&mut Vec::new()))), "delivered");
        assert_eq!(outcome(|socket| drop(socket.read(&mut [0]))), "refused");
        // A proxy that gives up on its server.
        assert_ne!(outcome(|_| thread::sleep(PAUSE_BEFORE_END + ANSWER_TIME / 2)), "delivered");
    }
}
