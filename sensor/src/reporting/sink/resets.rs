//! Decides from how its connections end whether a batch of syslog messages has arrived.
//!
//! Syslog has no acknowledgements, and a write succeeds long after its reader has died. So each batch has
//! a connection of its own, and counts as delivered when the server has read it to its end and closed.
//!
//! A close with anything unread reaches us as a reset, but some servers end every connection so. After a
//! reset we therefore pause before we end our side. If the reset comes only then, and an empty connection
//! with no pause gets one as quickly, it is an answer to the end. No timer of a proxy's can fit both.

#![forbid(clippy::disallowed_methods)]

use std::time::Duration;

use anyhow::{Result, bail};

use super::delivery::Refused;

pub const UNREAD: &str = "the server did not read to the end and close";
/// How long a server that resets gets to do so before the end.
const PAUSE_BEFORE_END: Duration = Duration::from_secs(1);
/// How soon after the end a reset counts as its answer. It must be shorter than the pause.
const ANSWER_TIME: Duration = Duration::from_millis(900);

/// How a connection has ended.
pub enum Ending {
    Closed,
    ResetBeforeEnd,
    /// So long after the end of our side.
    ResetAfterEnd(Duration),
}

impl Ending {
    fn is_late(&self) -> bool {
        matches!(self, Self::ResetAfterEnd(delay) if *delay >= ANSWER_TIME)
    }
}

#[derive(Default)]
pub struct Resets {
    /// The last connection has ended with a reset.
    pub has_seen_one: bool,
}

impl Resets {
    /// `send` makes a connection, writes the bytes, pauses for the given time, and ends its side.
    pub fn deliver(
        &mut self,
        bytes: &[u8],
        mut send: impl FnMut(&[u8], Duration) -> Result<Ending>,
    ) -> Result<()> {
        if !self.has_seen_one && matches!(send(bytes, Duration::ZERO)?, Ending::Closed) {
            return Ok(());
        }
        self.has_seen_one = true;
        match send(bytes, PAUSE_BEFORE_END)? {
            Ending::Closed => self.has_seen_one = false,
            Ending::ResetBeforeEnd => {
                bail!(Refused("the server has reset the connection before its end".to_owned()))
            }
            reset if !reset.is_late() && !send(b"", Duration::ZERO)?.is_late() => {}
            _ => bail!("{UNREAD}, but reset the connection"),
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Delivers a batch to a server that ends a connection with a given pause as `server` says. Gives
    /// the outcome, and how often the batch was sent.
    fn deliver(resets: &mut Resets, server: impl Fn(Duration) -> Ending) -> (&'static str, u32) {
        let mut copies = 0;
        let outcome = resets.deliver(b"batch", |bytes, pause| {
            copies += u32::from(!bytes.is_empty());
            Ok(server(pause))
        });
        match outcome {
            Ok(()) => ("delivered", copies),
            Err(error) if error.is::<Refused>() => ("refused", copies),
            Err(_) => ("failed", copies),
        }
    }

    #[test]
    fn a_server_that_closes_with_a_reset_gets_only_its_first_batch_twice() {
        let mut resets = Resets::default();
        let resetting = |_| Ending::ResetAfterEnd(Duration::from_millis(899));
        assert_eq!(deliver(&mut resets, resetting), ("delivered", 2));
        assert_eq!(deliver(&mut resets, resetting), ("delivered", 1));
        assert_eq!(deliver(&mut resets, |_| Ending::Closed), ("delivered", 1));
        assert!(!resets.has_seen_one, "the pauses end with the resets");
    }

    #[test]
    fn a_proxy_that_gives_up_on_its_server_never_passes_for_one_that_has_read() {
        for millis in (0..5000).step_by(10) {
            let timer = Duration::from_millis(millis);
            let proxy = |pause| {
                timer.checked_sub(pause).map_or(Ending::ResetBeforeEnd, Ending::ResetAfterEnd)
            };
            let expected = if timer < PAUSE_BEFORE_END { "refused" } else { "failed" };
            assert_eq!(deliver(&mut Resets::default(), proxy).0, expected, "{timer:?}");
        }
    }
}
