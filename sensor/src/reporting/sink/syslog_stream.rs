//! Sends a batch of syslog messages over one TCP or TLS connection, and tells how that has ended.

use std::{
    io::{self, ErrorKind, Read, Write as _},
    net::{Shutdown, TcpStream},
    time::Instant,
};

use anyhow::{Context as _, Result, bail};
use rustls::{ClientConnection, Stream};

use super::{
    delivery::DELIVERY_TIMEOUT,
    resets::{Ending, UNREAD},
};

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

    /// `pause` runs between the last byte and the end of our side.
    pub fn send(mut self, bytes: &[u8], pause: impl FnOnce()) -> Result<Ending> {
        self.socket.set_read_timeout(Some(DELIVERY_TIMEOUT))?;
        self.socket.set_write_timeout(Some(DELIVERY_TIMEOUT))?;
        if let Some(tls) = &mut self.tls {
            tls.complete_io(&mut self.socket).context("the TLS handshake has failed")?;
        }
        let written = self.write(bytes).and_then(|()| {
            pause();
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
        Ok(if was_open_to_the_end {
            Ending::ResetAfterEnd(ended.elapsed())
        } else {
            Ending::ResetBeforeEnd
        })
    }
}

#[cfg(test)]
mod tests {
    use std::{net::TcpListener, thread, time::Duration};

    use rustix::{
        event::{PollFd, PollFlags, poll},
        net::sockopt,
    };

    use super::*;

    /// Our end of a connection, and the server's.
    fn connect(resets: bool) -> (Connection, TcpStream) {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let socket = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
        let (server, _) = listener.accept().unwrap();
        sockopt::set_socket_linger(&server, resets.then_some(Duration::ZERO)).unwrap();
        (Connection { socket, tls: None }, server)
    }

    #[test]
    fn a_close_is_told_from_a_reset_after_the_end() {
        let [closed, reset] = [false, true].map(|resets| {
            let (connection, server) = connect(resets);
            let server = thread::spawn(move || io::read_to_string(server).unwrap());
            let ending = connection.send(b"message", || {}).unwrap();
            assert_eq!(server.join().unwrap(), "message");
            ending
        });
        assert!(matches!((closed, reset), (Ending::Closed, Ending::ResetAfterEnd(_))));
    }

    #[test]
    fn a_reset_during_the_pause_comes_before_the_end() {
        let (connection, mut server) = connect(true);
        let ours = connection.socket.try_clone().unwrap();
        let reset = || {
            server.read_exact(&mut [0]).unwrap();
            drop(server);
            // Unlike a read, this leaves the error on the socket.
            poll(&mut [PollFd::new(&ours, PollFlags::IN)], None).unwrap();
        };
        assert!(matches!(connection.send(b"message", reset).unwrap(), Ending::ResetBeforeEnd));
    }
}
