//! The header by which a server asks for a pause.

#![forbid(clippy::disallowed_methods)]

use std::time::Duration;

use jiff::{Timestamp, fmt::rfc2822::DateTimeParser};
use ureq::http::HeaderMap;

/// How long a reply asks us to wait. The header has seconds or a date.
pub fn retry_after(headers: &HeaderMap, now: Timestamp) -> Option<Duration> {
    let text = |name| headers.get(name)?.to_str().ok().map(str::trim);
    let date = |name| DateTimeParser::new().parse_timestamp(text(name)?).ok();
    if let Ok(seconds) = text("retry-after")?.parse() {
        return Some(Duration::from_secs(seconds));
    }
    // The server's clock may differ from ours.
    let now = date("date").unwrap_or(now);
    Some(date("retry-after")?.duration_since(now).try_into().unwrap_or_default())
}

#[cfg(test)]
mod tests {
    use ureq::http::Response;

    use super::*;

    #[test]
    fn retry_after_has_seconds_or_a_date() {
        for (value, seconds) in [
            ("120", Some(120)),
            ("Wed, 21 Oct 2015 07:28:30 GMT", Some(30)),
            ("Wed, 21 Oct 2015 07:27:00 GMT", Some(0)),
            ("-1", None),
            ("soon", None),
        ] {
            let reply = Response::builder().header("date", "Wed, 21 Oct 2015 07:28:00 GMT");
            let reply = reply.header("retry-after", value).body(()).unwrap();
            assert_eq!(
                retry_after(reply.headers(), Timestamp::UNIX_EPOCH),
                seconds.map(Duration::from_secs),
                "{value}"
            );
        }
        let undated = Response::builder().header("retry-after", "Thu, 01 Jan 1970 00:01:00 GMT");
        let pause = retry_after(undated.headers_ref().unwrap(), Timestamp::UNIX_EPOCH);
        assert_eq!(pause, Some(Duration::from_secs(60)));
    }
}
