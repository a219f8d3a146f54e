//! What an HTTP answer says of itself: that a cache gave it, or that the server wants fewer requests.

use std::time::SystemTime;

use http::header::{AGE, CACHE_CONTROL, RETRY_AFTER};
use http::{HeaderMap, StatusCode};

use crate::common::retry_after;
use crate::common::value::Qualifier;
use crate::probes::job::Job;

/// The words by which caches say that they did not ask the server behind them.
const HITS: [&str; 3] = ["hit", "stale", "updating"];

pub fn pass_on(status: StatusCode, headers: &HeaderMap, job: &Job) {
    if status == StatusCode::TOO_MANY_REQUESTS {
        job.qualify(Qualifier::RateLimited);
    } else if is_from_cache(headers) {
        job.qualify(Qualifier::Cached);
    }
    let asked = headers.get(RETRY_AFTER).filter(|_| status.is_client_error() || status.is_server_error());
    if let Some(wait) = asked.and_then(|value| retry_after::parse(value.to_str().ok()?, SystemTime::now())) {
        job.retry_after(wait);
    }
}

fn is_from_cache(headers: &HeaderMap) -> bool {
    let text = |name: &str| headers.get(name).and_then(|value| value.to_str().ok()).unwrap_or("");
    let has_age = text(AGE.as_str()).trim().parse::<u64>().is_ok_and(|seconds| seconds > 0);
    // Varnish adds the number of the request that filled the cache to that of this one.
    let is_varnish_hit = text("x-varnish").split_whitespace().count() > 1;
    // `Cache-Status` is the standard. Others are `X-Cache`, `X-Cache-Status`, `CF-Cache-Status` and the like.
    let mut statuses = headers.iter().filter(|(name, _)| name.as_str().contains("cache") && *name != CACHE_CONTROL);
    has_age || is_varnish_hit || statuses.any(|(name, value)| says_hit(name.as_str(), value.to_str().unwrap_or("")))
}

fn says_hit(name: &str, value: &str) -> bool {
    let mut words = value.split(|c: char| !c.is_ascii_alphabetic());
    // In the standard header, `fwd=stale` means that the server was asked.
    let hits = if name == "cache-status" { &HITS[..1] } else { &HITS };
    words.any(|word| hits.iter().any(|hit| word.eq_ignore_ascii_case(hit)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_hit_is_told_from_a_miss() {
        for (name, value, is_hit) in [
            ("age", "3", true),
            ("age", "0", false),
            ("x-varnish", "32770 3", true),
            ("x-varnish", "32770", false),
            ("x-cache", "Hit from cloudfront", true),
            ("x-cache", "TCP_MISS", false),
            ("x-cache-status", "STALE", true),
            ("cf-cache-status", "DYNAMIC", false),
            ("cache-status", "edge; hit; ttl=3", true),
            ("cache-status", "edge; fwd=stale", false),
            ("cache-control", "stale-if-error=60", false),
        ] {
            let headers = HeaderMap::from_iter([(name.parse().unwrap(), value.parse().unwrap())]);
            assert_eq!(is_from_cache(&headers), is_hit, "{name}: {value}");
        }
    }
}
