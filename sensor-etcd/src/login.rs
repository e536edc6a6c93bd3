//! Decides when to log in to etcd again.

#![forbid(clippy::disallowed_methods)]

use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use tonic::metadata::AsciiMetadataValue;

/// A refused login is not tried again for this long, as each costs etcd a slow hash.
const PAUSE: Duration = Duration::from_secs(2);

pub enum Login {
    Due,
    /// There is no token if etcd has logins turned off.
    Done(Option<AsciiMetadataValue>),
    Refused {
        at: Instant,
        cause: String,
    },
}

impl Login {
    /// What the last login gave, or `None` if it is time for another.
    pub fn outcome(&self, now: Instant) -> Option<Result<Option<AsciiMetadataValue>>> {
        match self {
            Self::Done(token) => Some(Ok(token.clone())),
            Self::Refused { at, cause } if now < *at + PAUSE => Some(Err(anyhow!(cause.clone()))),
            _ => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_refused_login_is_tried_again_only_after_two_seconds() {
        let at = crate::some_instant();
        let login = Login::Refused { at, cause: "wrong password".to_owned() };
        let after = |millis| login.outcome(at + Duration::from_millis(millis));
        assert_eq!(after(1999).unwrap().unwrap_err().to_string(), "wrong password");
        assert!(after(2000).is_none());
    }
}
