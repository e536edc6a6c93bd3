//! What a failed request to the API server means, and how long to pause after it.

#![forbid(clippy::disallowed_methods)]

use std::time::Duration;

use kube::core::Status;
use sensor_backoff::Backoff;

pub const BACKOFF: Backoff =
    Backoff::doubling(Duration::from_secs(1), Duration::from_secs(16)).with_jitter();
/// The longest pause that the server may ask for.
const LONGEST_POSTPONEMENT: Duration = Duration::from_secs(60);

#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error("the API server answers {}: {}", .0.code, .0.message)]
    Refused(Box<Status>),
    #[error("the API server does not answer")]
    Silent,
    #[error("cannot reach the API server: {0}")]
    Unreachable(String),
    #[error("{0:#}")]
    Credentials(anyhow::Error),
}

impl From<kube::Error> for Failure {
    fn from(error: kube::Error) -> Self {
        match error {
            kube::Error::Api(status) => Self::Refused(status),
            other => Self::Unreachable(anyhow::Error::new(other).root_cause().to_string()),
        }
    }
}

impl Failure {
    /// The HTTP status, if the server has answered.
    pub fn code(&self) -> Option<u16> {
        if let Self::Refused(status) = self { Some(status.code) } else { None }
    }

    /// Whether other requests would fail as well just now.
    pub fn is_general(&self) -> bool {
        self.code().is_none_or(|code| [401, 429, 503].contains(&code))
    }

    /// Whether the request was for a namespace that is deleted, or about to be.
    pub fn lacks_namespace(&self) -> bool {
        let Self::Refused(status) = self else { return false };
        status.details.as_ref().is_some_and(|details| {
            (status.code == 404 && details.kind == "namespaces")
                || details.causes.iter().any(|cause| cause.reason == "NamespaceTerminating")
        })
    }

    /// The pause that the server has asked for, if any.
    pub fn asked_pause(&self) -> Duration {
        let Self::Refused(status) = self else { return Duration::ZERO };
        let seconds = status.details.as_ref().map_or(0, |it| it.retry_after_seconds);
        Duration::from_secs(seconds.into()).min(LONGEST_POSTPONEMENT)
    }

    /// The pause before the next try.
    pub fn pause(&self, backoff: &mut Backoff) -> Duration {
        backoff.next_pause_of_at_least(self.asked_pause())
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn pauses_grow_to_a_limit_and_the_server_may_ask_for_up_to_a_minute() {
        let mut backoff = BACKOFF;
        for shortest in [1, 2, 4, 8, 16, 16].map(Duration::from_secs) {
            assert!((shortest..=shortest * 3 / 2).contains(&Failure::Silent.pause(&mut backoff)));
        }

        let asked = |seconds: u32| {
            let status = json!({"code": 429, "details": {"retryAfterSeconds": seconds}});
            Failure::Refused(serde_json::from_value(status).unwrap())
        };
        assert_eq!([7, 1, 3600].map(|it| asked(it).asked_pause().as_secs()), [7, 1, 60]);
        backoff.reset();
        for (seconds, shortest) in [(7, 7), (1, 2), (3600, 60)] {
            let shortest = Duration::from_secs(shortest);
            assert!((shortest..=shortest * 3 / 2).contains(&asked(seconds).pause(&mut backoff)));
        }
    }
}
