//! Decides which failures of a registry may pass, and how long to pause before the next try.

#![forbid(clippy::disallowed_methods)]

use std::{
    io::{self, ErrorKind},
    time::Duration,
};

use anyhow::{Result, bail};
use sensor_backoff::Backoff;

const TRIES: u32 = 5;
const FIRST_PAUSE: Duration = Duration::from_millis(500);
/// A registry that wants a longer pause has a quota that is used up.
const LONGEST_PAUSE: Duration = Duration::from_secs(120);
/// A download that has come this far since it last broke has all its tries again.
const PROGRESS: u64 = 1 << 20;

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

pub struct Retries {
    failures: u32,
    backoff: Backoff,
    /// How many bytes of the reply had been received at the last failure.
    broke_at: u64,
}

impl Default for Retries {
    fn default() -> Self {
        Self { failures: 0, backoff: Backoff::doubling(FIRST_PAUSE, LONGEST_PAUSE), broke_at: 0 }
    }
}

impl Retries {
    /// The pause before the next try, or the error if there is to be none. `received` counts the bytes
    /// that the next try need not ask for again.
    pub fn pause_after(&mut self, error: anyhow::Error, received: u64) -> Result<Duration> {
        let asked = match error.downcast_ref() {
            Some(Busy { pause, .. }) => pause.unwrap_or_default(),
            None if is_broken(&error) => Duration::ZERO,
            None => return Err(error),
        };
        if received - self.broke_at >= PROGRESS {
            *self = Self::default();
        }
        self.broke_at = received;
        self.failures += 1;
        if asked > LONGEST_PAUSE {
            bail!("{error:#}, and asks us to come back in {} s", asked.as_secs());
        } else if self.failures == TRIES {
            bail!("{error:#}, in the last of {TRIES} tries");
        }
        Ok(self.backoff.next_pause_of_at_least(asked))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn failed(kind: ErrorKind) -> anyhow::Error {
        io::Error::from(kind).into()
    }

    fn busy(seconds: u64) -> anyhow::Error {
        Busy { answer: "it answered 429".into(), pause: Some(Duration::from_secs(seconds)) }.into()
    }

    /// The pause in milliseconds after each break, if the download has got so far by then.
    fn pauses<const N: usize>(received: [u64; N]) -> [Option<u128>; N] {
        let mut retries = Retries::default();
        received.map(|bytes| {
            let pause = retries.pause_after(failed(ErrorKind::ConnectionReset), bytes);
            pause.ok().map(|it| it.as_millis())
        })
    }

    #[test]
    fn a_download_that_breaks_has_five_tries_and_gets_them_anew_with_each_mebibyte() {
        let trickle = [1, 2, 3, 4, 5].map(|it| it * (PROGRESS - 1));
        assert_eq!(pauses(trickle), [Some(500), Some(1000), Some(2000), Some(4000), None]);
        assert_eq!(pauses([0, 0, 0, 0, PROGRESS, PROGRESS])[4..], [Some(500), Some(1000)]);
    }

    #[test]
    fn a_registry_gets_the_pause_that_it_asks_for_unless_waiting_cannot_help() {
        let after = |error| Retries::default().pause_after(error, 0).map_err(|it| it.to_string());
        assert_eq!(after(busy(120)), Ok(Duration::from_secs(120)));
        assert_eq!(
            after(busy(121)).unwrap_err(),
            "it answered 429, and asks us to come back in 121 s"
        );
        assert_eq!(after(failed(ErrorKind::ConnectionRefused)).unwrap_err(), "connection refused");
    }
}
