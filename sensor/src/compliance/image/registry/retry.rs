//! Tries again after failures that may pass.

use std::{
    io::{self, ErrorKind},
    thread,
    time::Duration,
};

use anyhow::{Result, bail};

const TRIES: u32 = 5;
const FIRST_PAUSE: Duration = Duration::from_millis(250);
/// A registry that wants a longer pause has a quota that is used up.
const LONGEST_PAUSE: Duration = Duration::from_secs(120);

/// A server is overloaded, or limits our rate.
#[derive(Debug, thiserror::Error)]
#[error("{answer}")]
pub struct Busy {
    pub answer: String,
    pub pause: Option<Duration>,
}

/// Whether a connection has broken or stalled. One that is refused, or a bad certificate, stays so.
fn is_broken(error: &anyhow::Error) -> bool {
    use ErrorKind::{BrokenPipe, ConnectionAborted, ConnectionReset, TimedOut, UnexpectedEof};
    fn of_io(error: &io::Error) -> bool {
        matches!(
            error.kind(),
            BrokenPipe | ConnectionAborted | ConnectionReset | TimedOut | UnexpectedEof
        ) || error.get_ref().and_then(|inner| inner.downcast_ref()).is_some_and(of_http)
    }
    fn of_http(error: &ureq::Error) -> bool {
        match error {
            ureq::Error::Io(error) => of_io(error),
            _ => matches!(error, ureq::Error::Timeout(_)),
        }
    }
    error
        .chain()
        .any(|it| it.downcast_ref().is_some_and(of_io) || it.downcast_ref().is_some_and(of_http))
}

#[derive(Default)]
pub struct Retries {
    failures: u32,
}

impl Retries {
    /// Waits for the next try, or gives the error back if there is to be none.
    pub fn after(&mut self, error: anyhow::Error) -> Result<()> {
        let asked = match error.downcast_ref() {
            Some(Busy { pause, .. }) => pause.unwrap_or_default(),
            None if is_broken(&error) => Duration::ZERO,
            None => return Err(error),
        };
        self.failures += 1;
        if asked > LONGEST_PAUSE {
            bail!("{error:#}, and asks us to come back in {} s", asked.as_secs());
        } else if self.failures == TRIES {
            bail!("{error:#}, in the last of {TRIES} tries");
        }
        thread::sleep(asked.max(FIRST_PAUSE * (1 << self.failures)));
        Ok(())
    }
}

pub fn with_retries<T>(mut attempt: impl FnMut() -> Result<T>) -> Result<T> {
    let mut retries = Retries::default();
    loop {
        match attempt() {
            Err(error) => retries.after(error)?,
            done => return done,
        }
    }
}
