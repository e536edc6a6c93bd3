//! A blob as a stream, which goes on from where it broke.

use std::{
    io::{self, Read},
    rc::Rc,
    thread,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use ureq::{BodyReader, http::StatusCode};

use super::{
    retry::Retries,
    session::{Session, with_retries},
};

/// However steadily it trickles.
const MAX_TIME: Duration = Duration::from_secs(2 * 3600);

pub struct Download {
    session: Rc<Session>,
    path: String,
    body: Option<BodyReader<'static>>,
    began: Instant,
    received: u64,
    retries: Retries,
}

impl Download {
    /// `path` must name its content by a digest, so that it cannot change in between.
    pub fn begin(session: &Rc<Session>, path: String) -> Result<Self> {
        let body =
            session.timed(|| with_retries(|| session.get(&path, 0)))?.into_body().into_reader();
        Ok(Self {
            session: Rc::clone(session),
            path,
            body: Some(body),
            began: Instant::now(),
            received: 0,
            retries: Retries::default(),
        })
    }

    fn resume(&self) -> Result<BodyReader<'static>> {
        let reply = self.session.get(&self.path, self.received)?;
        let known = if reply.status() == StatusCode::PARTIAL_CONTENT { 0 } else { self.received };
        let mut body = reply.into_body().into_reader();
        io::copy(&mut body.by_ref().take(known), &mut io::sink())?;
        Ok(body)
    }

    fn read_once(&mut self, buffer: &mut [u8]) -> Result<usize> {
        ensure!(
            self.began.elapsed() < MAX_TIME,
            "its download has taken {} hours",
            MAX_TIME.as_secs() / 3600
        );
        let mut body = self.body.take().map_or_else(|| self.resume(), Ok)?;
        let length = body.read(buffer)?;
        self.body = Some(body);
        self.received += length as u64;
        Ok(length)
    }

    fn read_with_retries(&mut self, buffer: &mut [u8]) -> Result<usize> {
        loop {
            match self.read_once(buffer) {
                Err(error) => thread::sleep(self.retries.pause_after(error, self.received)?),
                done => return done,
            }
        }
    }
}

impl Read for Download {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let session = Rc::clone(&self.session);
        session
            .timed(|| self.read_with_retries(buffer))
            .map_err(|error| io::Error::other(format!("{error:#}")))
    }
}
