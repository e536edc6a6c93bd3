//! Incidents as syslog messages.

use std::{
    io::{self, ErrorKind},
    net::{Ipv4Addr, Ipv6Addr, SocketAddr, TcpStream, ToSocketAddrs as _, UdpSocket},
    os::unix::net::UnixDatagram,
    thread,
    time::Duration,
};

use anyhow::Result;
use jiff::Timestamp;
use sensor_http::tls;

use super::{
    Address,
    address::{Framing, Header},
    delivery::{DELIVERY_TIMEOUT, Record, Sink},
    resets::Resets,
    syslog_stream::Connection,
};

/// `local0`.
const FACILITY: u8 = 16;
/// What a datagram can carry. RFC 5426 lets a longer message be cut.
const MAX_DATAGRAM: usize = 65_000;
/// A storm makes few connections, as each batch has this long to fill.
const GATHER: Duration = Duration::from_millis(50);

pub struct Syslog {
    address: Address,
    tls: tls::Client,
    resets: Resets,
}

/// The first of a name's addresses that works.
fn reach<T>(place: &str, connect: impl Fn(SocketAddr) -> io::Result<T>) -> io::Result<T> {
    let mut outcome = Err(ErrorKind::NotFound.into());
    for address in place.to_socket_addrs()? {
        outcome = outcome.or_else(|_| connect(address));
    }
    outcome
}

impl Syslog {
    pub fn new(address: &Address) -> Result<Self> {
        Ok(Self { address: address.clone(), tls: address.tls()?, resets: Resets::default() })
    }

    /// The JSON has no control character, so no reader can take part of it for another message.
    fn message(&self, Record { incident, json, .. }: &Record) -> String {
        let field = |text: &str, most| {
            let printable: String =
                text.chars().filter(char::is_ascii_graphic).take(most).collect();
            if printable.is_empty() { "-".to_owned() } else { printable }
        };
        let severity = match incident.level.as_str() {
            "Critical" => 2,
            "Info" => 6,
            _ => 4,
        };
        let priority = 8 * FACILITY + severity;
        let host = field(&incident.host_name, 255);
        let time = &incident.reported_at;
        if self.address.header == Header::Rfc5424 {
            let id = field(&incident.name, 32);
            return format!("<{priority}>1 {time} {host} fanward - {id} - {json}");
        }
        let time = time.parse::<Timestamp>().unwrap_or_default().strftime("%b %e %H:%M:%S");
        // A local reader expects no host, and would take it for the program's name.
        match self.address.scheme.as_str() {
            "unix" => format!("<{priority}>{time} fanward: {json}"),
            _ => format!("<{priority}>{time} {host} fanward: {json}"),
        }
    }

    fn stream(&mut self, messages: &[String]) -> Result<()> {
        let frame = |message: &String| match self.address.framing {
            Framing::OctetCounting => format!("{} {message}", message.len()),
            Framing::Newline => format!("{message}\n"),
        };
        let framed: String = messages.iter().map(frame).collect();
        let address = &self.address;
        let send = |bytes: &[u8], pause| {
            let (host, _) = address.place.rsplit_once(':').unwrap_or_default();
            let tls = (address.scheme == "tls").then(|| self.tls.connection(host)).transpose()?;
            let socket =
                reach(&address.place, |it| TcpStream::connect_timeout(&it, DELIVERY_TIMEOUT))?;
            Connection { socket, tls }.send(bytes, || thread::sleep(pause))
        };
        self.resets.deliver(framed.as_bytes(), send)
    }

    fn datagrams(&self, messages: &[String]) -> Result<()> {
        let mut datagrams =
            messages.iter().map(|text| sensor_text::text::start(text, MAX_DATAGRAM).as_bytes());
        if self.address.scheme == "unix" {
            let socket = UnixDatagram::unbound()?;
            socket.set_write_timeout(Some(DELIVERY_TIMEOUT))?;
            return Ok(datagrams
                .try_for_each(|bytes| socket.send_to(bytes, &self.address.place).map(drop))?);
        }
        let socket = reach(&self.address.place, |address| {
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

    fn doubt(&self) -> Option<&'static str> {
        if self.address.scheme == "udp" {
            return Some("UDP does not tell whether it has arrived");
        }
        self.resets
            .has_seen_one
            .then_some("the server closes with a reset, which does not prove that it has read")
    }

    fn deliver(&mut self, records: &[Record]) -> Result<()> {
        let messages: Vec<_> = records.iter().map(|record| self.message(record)).collect();
        match self.address.scheme.as_str() {
            "udp" | "unix" => self.datagrams(&messages),
            _ if records.len() == self.batch() => self.stream(&messages),
            _ => {
                self.stream(&messages)?;
                thread::sleep(GATHER);
                Ok(())
            }
        }
    }
}
