//! Follows redirects as a browser would, within the agent's allow-list.

use std::sync::LazyLock;

use cookie_store::{CookieStore, RawCookie};
use http::header::{CONTENT_TYPE, COOKIE, LOCATION, SET_COOKIE};
use http::{HeaderMap, HeaderValue, Method, StatusCode};
use regex::Regex;
use url::{Position, Url};

use super::Failure;
use super::web::{Answer, Request};
use crate::probes::job::Job;

/// As many as browsers follow.
const MAX_REDIRECTS: usize = 20;
/// What the address of a login page has in it: at the start of a word, or as a whole word.
static LOGIN: LazyLock<Regex> = LazyLock::new(|| {
    let whole = "log[-_][io]n|sign[-_]in|sessions?/new|auth|authenticate|authorize|oauth|oidc|saml|sso";
    Regex::new(&format!("(?i)(?:^|[^a-z])(?:log[io]n|signin|(?:{whole})(?:$|[^a-z]))")).expect("it is valid")
});

/// `is_spelled_out` says that the agent's file names the first host itself, which is then trusted on port 443 too.
pub async fn follow(first: &Request<'_>, is_spelled_out: bool, job: &Job<'_>) -> Result<Answer, Failure> {
    let stranger = first.tls.for_stranger();
    let mut request = first.clone();
    let mut cookies = CookieStore::default();
    let mut answer = request.send(job).await?;
    for _ in 0..MAX_REDIRECTS {
        let from = request.site();
        let Some(next) = destination(&answer, &from) else {
            note_if_login(&first.site(), &from, job);
            return Ok(answer);
        };
        let lines = answer.headers.get_all(SET_COOKIE).iter().map(|line| String::from_utf8_lossy(line.as_bytes()));
        cookies.store_response_cookies(lines.filter_map(|line| RawCookie::parse(line.into_owned()).ok()), &from);

        let method = request.method;
        let body = request.body;
        let may_reach =
            |url: &Url| is_spelled_out || url.scheme() == first.url.scheme() || job.allowed.reaches_url(url);
        request = match at_home(first, &next).filter(may_reach) {
            Some(url) => Request { url, method, body, ..first.clone() },
            None if job.allowed.reaches_url(&next) => {
                let mut headers = HeaderMap::new();
                if first.proxy.is_some() {
                    let name = http::header::PROXY_AUTHORIZATION;
                    headers.extend(first.headers.get(&name).map(|value| (name.clone(), value.clone())));
                }
                // The body may hold credentials too.
                Request { url: next, method, headers, body: None, tls: &stranger, socket: None, ..*first }
            }
            None => {
                let to = next.origin().ascii_serialization();
                return Err(format!("redirected to {to}, which is not among this agent's `targets`").into());
            }
        };
        if turns_into_get(answer.status, &request.method) {
            request.method = Method::GET;
            request.body = None;
            request.headers.remove(CONTENT_TYPE);
        }
        add_cookies(&mut request, &cookies);
        drop(answer);
        answer = request.send(job).await.map_err(|failure| match failure {
            Failure::Absent(how) | Failure::Refused(how) => {
                Failure::Refused(format!("{how}, at {}", request.url.origin().ascii_serialization()))
            }
            Failure::BadCertificate(how) if request.url.host() != first.url.host() => {
                Failure::BadCertificateElsewhere(how)
            }
            other => other,
        })?;
    }
    if destination(&answer, &request.site()).is_some() {
        job.note(&format!("still redirected after {MAX_REDIRECTS} redirects"));
    }
    Ok(answer)
}

/// RFC 9110, 15.4.
fn turns_into_get(status: StatusCode, method: &Method) -> bool {
    match status {
        StatusCode::MOVED_PERMANENTLY | StatusCode::FOUND => method == Method::POST,
        StatusCode::SEE_OTHER => method != Method::HEAD,
        _ => false,
    }
}

/// Notes a redirect from a page to one where people log in. It goes by the words that such addresses have.
pub fn note_if_login(from: &Url, to: &Url, job: &Job) {
    let first_part = if to.host() == from.host() { Position::BeforePath } else { Position::BeforeHost };
    let is_login = |url: &Url| LOGIN.is_match(&url[first_part..Position::AfterPath]);
    if is_login(to) && !is_login(from) {
        let start = if to.origin() == from.origin() { Position::BeforePath } else { Position::BeforeHost };
        job.note_login_page(&to[start..Position::AfterPath]);
    }
}

pub fn destination(answer: &Answer, from: &Url) -> Option<Url> {
    let location = answer.headers.get(LOCATION).filter(|_| answer.status.is_redirection())?;
    let next = from.join(&String::from_utf8_lossy(location.as_bytes())).ok()?;
    matches!(next.scheme(), "http" | "https").then_some(next)
}

/// Where to connect for `next`, if that is still the site that the probe was aimed at: by its address, by the
/// name in `Host`, or moved from port 80 to HTTPS.
fn at_home(first: &Request, next: &Url) -> Option<Url> {
    let mut url = first.url.clone();
    let site = first.site();
    let has_our_name = [url.host(), site.host()].contains(&next.host());
    let has_our_port = next.scheme() == url.scheme() && next.port() == url.port();
    if has_our_name
        && next.scheme() == "https"
        && next.port().is_none()
        && url.scheme() == "http"
        && url.port().is_none()
    {
        url.set_scheme("https").ok()?;
    } else if !(has_our_name && has_our_port || next.origin() == site.origin()) {
        return None;
    }
    url.set_path(next.path());
    url.set_query(next.query());
    Some(url)
}

/// The cookies of the agent's file stay, except where the site has set another value.
fn add_cookies(request: &mut Request, cookies: &CookieStore) {
    let set: Vec<_> = cookies.get_request_values(&request.site()).collect();
    let own = request.headers.get(COOKIE).map(|line| String::from_utf8_lossy(line.as_bytes())).unwrap_or_default();
    let is_kept = |pair: &&str| !pair.is_empty() && set.iter().all(|(name, _)| pair.split('=').next() != Some(name));
    let kept = own.split(';').map(str::trim).filter(is_kept).map(str::to_owned);
    let pairs: Vec<String> = kept.chain(set.iter().map(|(name, value)| format!("{name}={value}"))).collect();
    if let Ok(line) = HeaderValue::from_bytes(pairs.join("; ").as_bytes())
        && !set.is_empty()
    {
        request.headers.insert(COOKIE, line);
    }
}

#[cfg(test)]
mod tests {
    use http::header::HOST;

    use super::*;

    #[test]
    fn a_method_changes_only_where_the_standard_lets_it() {
        let changed = |status: u16| {
            let methods = [Method::POST, Method::PUT, Method::HEAD];
            methods.map(|method| turns_into_get(StatusCode::from_u16(status).unwrap(), &method))
        };
        assert_eq!([changed(301), changed(302)], [[true, false, false]; 2]);
        assert_eq!(changed(303), [true, true, false]);
        assert_eq!([changed(307), changed(308)], [[false; 3]; 2]);
    }

    #[test]
    fn credentials_follow_only_to_the_same_site() {
        for (url, host, next, expected) in [
            ("http://u:p@a/", None, "http://a/b?c", Some("http://u:p@a/b?c")),
            ("http://a/", None, "https://a/b", Some("https://a/b")),
            ("https://a/", None, "http://a/", None),
            ("http://a:81/", None, "https://a/", None),
            ("http://a/", None, "http://a:81/", None),
            ("http://a/", None, "http://b/", None),
            ("http://10.0.0.1:81/", Some("shop"), "http://shop/b", Some("http://10.0.0.1:81/b")),
            ("http://10.0.0.1:81/", Some("shop"), "http://shop:81/b", Some("http://10.0.0.1:81/b")),
            ("http://10.0.0.1/", Some("shop"), "https://shop/b", Some("https://10.0.0.1/b")),
        ] {
            let first = Request {
                url: url.parse().unwrap(),
                method: Method::GET,
                headers: host.map(|host| (HOST, HeaderValue::from_static(host))).into_iter().collect(),
                body: None,
                tls: &Default::default(),
                proxy: None,
                socket: None,
                is_http2: false,
            };
            assert_eq!(at_home(&first, &next.parse().unwrap()).as_ref().map(Url::as_str), expected, "{url} {next}");
        }
    }
}
