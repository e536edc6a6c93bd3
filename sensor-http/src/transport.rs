//! Puts our TLS under ureq, whose own takes no verifier of ours and never reads its files again.

use std::{
    fmt,
    io::{self, Read as _, Write as _},
};

use rustls::{ClientConnection, StreamOwned};
use ureq::{
    Error,
    unversioned::transport::{
        Buffers, ConnectionDetails, Connector, LazyBuffers, NextTimeout, Transport,
        TransportAdapter,
    },
};

use crate::tls;

#[derive(Debug)]
pub struct TlsConnector(pub tls::Client);

impl<Below: Transport> Connector<Below> for TlsConnector {
    type Out = Box<dyn Transport>;

    fn connect(
        &self,
        details: &ConnectionDetails<'_>,
        below: Option<Below>,
    ) -> Result<Option<Self::Out>, Error> {
        let below = below.ok_or(Error::ConnectionFailed)?.boxed();
        if !details.needs_tls() {
            return Ok(Some(below));
        }
        let mut connection = self
            .0
            .connection(details.uri.host().unwrap_or_default())
            .map_err(|error| io::Error::other(format!("{error:#}")))?;
        let mut socket = TransportAdapter::new(below, details.current_time.clone());
        socket.set_timeout(details.timeout);
        connection.complete_io(&mut socket)?;
        let config = details.config;
        Ok(Some(Box::new(Encrypted {
            stream: StreamOwned::new(connection, socket),
            buffers: LazyBuffers::new(config.input_buffer_size(), config.output_buffer_size()),
        })))
    }
}

struct Encrypted {
    stream: StreamOwned<ClientConnection, TransportAdapter>,
    buffers: LazyBuffers,
}

impl fmt::Debug for Encrypted {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("TLS")
    }
}

impl Transport for Encrypted {
    fn buffers(&mut self) -> &mut dyn Buffers {
        &mut self.buffers
    }

    fn transmit_output(&mut self, length: usize, limit: NextTimeout) -> Result<(), Error> {
        self.stream.sock.set_timeout(limit);
        let output = self.buffers.output().get(..length);
        let output =
            output.ok_or_else(|| io::Error::other("the output is longer than its buffer"))?;
        self.stream.write_all(output)?;
        Ok(self.stream.flush()?)
    }

    fn await_input(&mut self, limit: NextTimeout) -> Result<bool, Error> {
        self.stream.sock.set_timeout(limit);
        let length = self.stream.read(self.buffers.input_append_buf())?;
        self.buffers.input_appended(length);
        Ok(length > 0)
    }

    fn is_open(&mut self) -> bool {
        self.stream.sock.get_mut().is_open()
    }

    fn is_tls(&self) -> bool {
        true
    }
}
