//! The `Retry-After` header of HTTP.

use std::time::{Duration, SystemTime};

/// The wait that `value` asks for. It is in seconds, or a date.
pub fn parse(value: &str, now: SystemTime) -> Option<Duration> {
    match value.trim().parse() {
        Ok(seconds) => Duration::try_from_secs_f64(seconds).ok(),
        Err(_) => httpdate::parse_http_date(value.trim()).ok()?.duration_since(now).ok(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn retry_after_is_seconds_or_a_date() {
        let read = |value| parse(value, SystemTime::UNIX_EPOCH).map(|wait| wait.as_secs_f64());
        let values = ["30", " 0.5", "Thu, 01 Jan 1970 00:01:00 GMT", "-1", "inf", "soon"];
        assert_eq!(values.map(read), [Some(30.0), Some(0.5), Some(60.0), None, None, None]);
    }
}
