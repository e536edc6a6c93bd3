//! Incidents as RFC 5424 messages.
//!
//! Syslog has no acknowledgements, and a write succeeds long after its reader has died. So each
//! batch has a connection of its own, and counts as delivered when the server has read it to its end
//! and closed: a close with anything unread reaches us as a reset.

use std::{
    io::{self, ErrorKind, Read as _, Write as _},
    net::{Ipv4Addr, Ipv6Addr, Shutdown, SocketAddr, TcpStream, ToSocketAddrs as _, UdpSocket},
    os::unix::net::UnixDatagram,
    sync::Arc,
    thread,
    time::Duration,
};

use anyhow::{Context as _, Result};
use rustls::{ClientConfig, ClientConnection, RootCertStore, Stream};

use super::{
    Address,
    delivery::{DELIVERY_TIMEOUT, Record, Sink},
};
use crate::tls;

/// `local0`.
const FACILITY: u8 = 16;
/// What a datagram can carry. RFC 5426 lets a longer message be cut.
const MAX_DATAGRAM: usize = 65_000;
/// A storm makes few connections, as each batch has this long to fill.
const GATHER: Duration = Duration::from_millis(50);

pub struct Syslog {
    address: Address,
    tls: Option<Arc<ClientConfig>>,
}

/// The JSON holds no control character, so no reader can take part of it for another message.
fn message(Record { incident, json }: &Record) -> String {
    let field = |text: &str, most| {
        let printable: String = text.chars().filter(char::is_ascii_graphic).take(most).collect();
        if printable.is_empty() { "-".to_owned() } else { printable }
    };
    let severity = if incident.level == "Critical" { 2 } else { 4 };
    let host = field(&incident.host_name, 255);
    let id = field(&incident.name, 32);
    format!(
        "<{}>1 {} {host} fanward - {id} - {json}",
        8 * FACILITY + severity,
        incident.reported_at
    )
}

impl Syslog {
    pub fn new(address: &Address) -> Result<Self> {
        let config = || {
            let mut roots = RootCertStore::empty();
            roots.add_parsable_certificates(tls::authorities(address.ca.as_deref())?);
            let config = ClientConfig::builder_with_provider(tls::provider())
                .with_safe_default_protocol_versions()?;
            anyhow::Ok(Arc::new(config.with_root_certificates(roots).with_no_client_auth()))
        };
        Ok(Self {
            address: address.clone(),
            tls: (address.scheme == "tls").then(config).transpose()?,
        })
    }

    /// The first of the name's addresses that works.
    fn reach<T>(&self, connect: impl Fn(SocketAddr) -> io::Result<T>) -> io::Result<T> {
        let mut outcome = Err(ErrorKind::NotFound.into());
        for address in self.address.place.to_socket_addrs()? {
            outcome = outcome.or_else(|_| connect(address));
        }
        outcome
    }

    fn stream(&self, messages: &[String]) -> Result<()> {
        let framed: String =
            messages.iter().map(|message| format!("{} {message}", message.len())).collect();
        let mut socket =
            self.reach(|address| TcpStream::connect_timeout(&address, DELIVERY_TIMEOUT))?;
        socket.set_read_timeout(Some(DELIVERY_TIMEOUT))?;
        socket.set_write_timeout(Some(DELIVERY_TIMEOUT))?;
        if let Some(config) = &self.tls {
            let host = self.address.place.rsplit_once(':').unwrap_or_default().0;
            let name = host.trim_matches(['[', ']']).to_owned().try_into()?;
            let mut connection = ClientConnection::new(Arc::clone(config), name)?;
            let mut stream = Stream::new(&mut connection, &mut socket);
            stream.write_all(framed.as_bytes())?;
            stream.conn.send_close_notify();
            stream.flush()?;
            stream.sock.shutdown(Shutdown::Write)?;
            // Through TLS, so that an alert is an error. Not every server sends a close_notify.
            match io::copy(&mut stream.take(1 << 16), &mut io::sink()) {
                Err(error) if error.kind() != ErrorKind::UnexpectedEof => Err(error),
                _ => Ok(()),
            }
        } else {
            socket.write_all(framed.as_bytes())?;
            socket.shutdown(Shutdown::Write)?;
            io::copy(&mut socket.take(1 << 16), &mut io::sink()).map(drop)
        }
        .context("the server did not read to the end and close")
    }

    fn datagrams(&self, messages: &[String]) -> Result<()> {
        let mut datagrams =
            messages.iter().map(|text| &text.as_bytes()[..text.floor_char_boundary(MAX_DATAGRAM)]);
        if self.address.scheme == "unix" {
            let socket = UnixDatagram::unbound()?;
            socket.set_write_timeout(Some(DELIVERY_TIMEOUT))?;
            return Ok(datagrams
                .try_for_each(|bytes| socket.send_to(bytes, &self.address.place).map(drop))?);
        }
        let socket = self.reach(|address| {
            let any = if address.is_ipv4() {
                Ipv4Addr::UNSPECIFIED.into()
            } else {
                Ipv6Addr::UNSPECIFIED.into()
            };
            UdpSocket::bind(SocketAddr::new(any, 0))
                .and_then(|socket| socket.connect(address).map(|()| socket))
        })?;
        datagrams.try_for_each(|bytes| socket.send(bytes).map(drop))?;
        // All that UDP can tell is that nobody listens, and that takes a moment to come back.
        thread::sleep(GATHER);
        socket.take_error()?.map_or(Ok(()), |refusal| Err(refusal.into()))
    }
}

impl Sink for Syslog {
    fn batch(&self) -> usize {
        // A burst of datagrams overflows the receiver's buffer.
        if self.address.scheme == "udp" { 32 } else { 256 }
    }

    fn deliver(&mut self, records: &[Record]) -> Result<()> {
        let messages: Vec<_> = records.iter().map(message).collect();
        match self.address.scheme.as_str() {
            "udp" | "unix" => self.datagrams(&messages),
            _ if records.len() == self.batch() => self.stream(&messages),
            _ => self.stream(&messages).inspect(|()| thread::sleep(GATHER)),
        }
    }
}
