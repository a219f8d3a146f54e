//! Makes a target or a label harmless where it goes: an argument, a URL, an address, a header or
//! a PromQL string. What cannot be made harmless is refused.

use std::net::Ipv6Addr;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use url::Url;

use super::job::Job;
use crate::common::template::Template;

const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

/// One element of an argument vector. No shell is involved, so only its first character can change
/// its meaning: to an option, a file to read or a server to ask.
pub fn argument(template: &Template, job: &Job) -> Result<String, String> {
    let text = template.render(job.values, |before, value| match value {
        _ if before.is_empty() && (value.is_empty() || value.starts_with(['-', '+', '@'])) => {
            Err("could be taken for an option".into())
        }
        _ if value.split('/').any(|segment| segment == "..") => Err("could lead out of a directory".into()),
        _ => Ok(value.to_owned()),
    })?;
    plain(text)
}

/// A header's or an environment variable's value, or text sent on a socket.
pub fn line(template: &Template, job: &Job) -> Result<String, String> {
    template.render(job.values, |_, value| {
        if value.contains(char::is_control) { Err("holds a control character".into()) } else { Ok(value.to_owned()) }
    })
}

/// The name of a container or a unit. One that an incident has a say in must be among the agent's targets.
pub fn name(template: &Template, job: &Job) -> Result<String, String> {
    let text = template.render(job.values, |_, value| Ok(value.to_owned()))?;
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "-_.@:\\".contains(c);
    if !text.starts_with(|c: char| c.is_ascii_alphanumeric() || c == '_') || !text.chars().all(is_plain) {
        return Err(format!("`{}` is not a name", crate::common::text::note(&text)));
    }
    if template.has_placeholder() && !job.allowed.admits(&text) {
        return Err(format!("{text} is not among this agent's `targets`"));
    }
    Ok(text)
}

/// A host name, with or without a port.
pub fn host(template: &Template, job: &Job) -> Result<String, String> {
    template.render(job.values, |_, value| host_part(value))
}

/// A host and a port that the agent may connect to.
pub fn address(template: &Template, job: &Job) -> Result<(String, u16), String> {
    let text = host(template, job)?;
    if text.contains('@') {
        return Err("an address is a host with a port, and takes no user or password".to_owned());
    }
    admit(split_port(&text).ok_or_else(|| format!("`{text}` is not a host with a port"))?, template, job)
}

/// Like [`address`], where the port may be left out.
pub fn address_or(template: &Template, port: u16, job: &Job) -> Result<(String, u16), String> {
    let text = host(template, job)?;
    if is_bare_host(&text) { admit((&text, port), template, job) } else { address(template, job) }
}

/// A host that the agent may contact, where there are no ports.
pub fn bare_host(template: &Template, job: &Job) -> Result<String, String> {
    match host(template, job)? {
        text if is_bare_host(&text) => Ok(admit((&text, 0), template, job)?.0),
        text => Err(format!("`{text}` is not a host without a port; for a target's, use {{{{host}}}}")),
    }
}

fn is_bare_host(text: &str) -> bool {
    let without_zone = text.trim_matches(['[', ']']).split('%').next().unwrap_or("");
    without_zone.parse::<Ipv6Addr>().is_ok() && !text.contains("]:")
        || !text.is_empty() && !text.contains([':', '/', ' '])
}

fn split_port(text: &str) -> Option<(&str, u16)> {
    let (host, port) = text.rsplit_once(':').filter(|(host, _)| is_bare_host(host))?;
    Some((host, port.parse().ok()?))
}

fn admit((host, port): (&str, u16), template: &Template, job: &Job) -> Result<(String, u16), String> {
    if template.has_placeholder() && !job.allowed.reaches(host, port) {
        let port = if port == 0 { String::new() } else { format!(":{port}") };
        return Err(format!("{host}{port} is not among this agent's `targets`"));
    }
    Ok((host.trim_start_matches('[').trim_end_matches(']').to_owned(), port))
}

/// A URL that the agent may fetch. A placeholder at the very start must be a whole URL.
pub fn url(template: &Template, job: &Job) -> Result<Url, String> {
    let is_past_host = |before: &str| before.split_once("://").is_some_and(|(_, rest)| rest.contains(['/', '?', '#']));
    let text = template.render(job.values, |before, value| match value {
        _ if before.is_empty() => plain(value.to_owned()),
        _ if !is_past_host(before) => host_part(value),
        "." | ".." => Err("would change the path".into()),
        _ => Ok(utf8_percent_encode(value, RESERVED).to_string()),
    })?;
    let url = Url::parse(&text).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
    let url = url.ok_or("the URL is not a valid one that starts with http:// or https://")?;
    if !template.contexts().iter().all(|before| is_past_host(before)) && !job.allowed.reaches_url(&url) {
        return Err(format!("{} is not among this agent's `targets`", url.origin().ascii_serialization()));
    }
    Ok(url)
}

/// A query whose placeholders are all inside quoted strings.
pub fn promql(template: &Template, job: &Job) -> Result<String, String> {
    template.render(job.values, |before, value| {
        let (quote, is_pattern) = open_string(before).ok_or("is not between quotes")?;
        let value = if is_pattern { regex::escape(value) } else { value.to_owned() };
        plain(value.replace('\\', "\\\\").replace(quote, &format!("\\{quote}")))
    })
}

/// If a query breaks off inside a `"` or `'` string: that quote, and whether the string is a regex.
pub fn open_string(query: &str) -> Option<(char, bool)> {
    let mut open = None;
    let mut chars = query.char_indices();
    while let Some((at, c)) = chars.next() {
        match (open, c) {
            (None, '#') => _ = chars.find(|&(_, c)| c == '\n')?,
            (None, '"' | '\'' | '`') => open = Some((c, query[..at].trim_end().ends_with('~'))),
            (Some(('"' | '\'', _)), '\\') => _ = chars.next()?,
            (Some((quote, _)), _) if quote == c => open = None,
            _ => {}
        }
    }
    open.filter(|&(quote, _)| quote != '`')
}

fn host_part(value: &str) -> Result<String, String> {
    let is_plain = !value.is_empty() && value.chars().all(|c| c.is_ascii_alphanumeric() || "-._:[]".contains(c));
    match value.parse::<Ipv6Addr>() {
        Ok(_) => Ok(format!("[{value}]")),
        Err(_) if is_plain => Ok(value.to_owned()),
        Err(_) => Err("is not a host name or address".into()),
    }
}

fn plain(text: String) -> Result<String, String> {
    if text.contains('\0') { Err("holds a NUL character".into()) } else { Ok(text) }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use proptest::prelude::*;

    use super::*;
    use crate::common::subject::Subject;
    use crate::probes::allow::Allowed;

    fn render<T>(escape: fn(&Template, &Job) -> Result<T, String>, template: &str, label: &str) -> Result<T, String> {
        let subject = Subject { target: "web-1".into(), labels: [("x".into(), label.into())].into() };
        let allowed = Allowed::new(vec!["web-*".into()]);
        escape(&template.replace('X', "{{labels.x}}").parse()?, &Job::new("", "", &subject, Duration::ZERO, &allowed))
    }

    #[test]
    fn values_cannot_become_options_headers_or_other_hosts() {
        for value in ["-rf", "--help", "@/etc/passwd", "+x", "", "../x"] {
            assert!(render(argument, "X", value).is_err(), "{value}");
        }
        assert_eq!(render(argument, "--host=X", "-a; b $(c)").unwrap(), "--host=-a; b $(c)");
        assert!(render(line, "X", "a\r\nCookie: b").is_err());
        assert_eq!(render(address, "X:80", "web-2").unwrap(), ("web-2".into(), 80));
        assert!(render(address, "X:80", "db-1").is_err());
        assert!(render(url, "X/health", "http://web-1@db-1").is_err());
        assert!(render(url, "http://X/", "db-1/web-1").is_err());
        assert_eq!(render(url, "X/health", "https://web-1").unwrap().as_str(), "https://web-1/health");
    }

    #[test]
    fn a_value_in_a_regex_matcher_matches_only_itself() {
        assert_eq!(render(promql, r#"up{a=~"X:.*",b='X'}"#, r#"a.b"'"#).unwrap(), r#"up{a=~"a\\.b\"':.*",b='a.b"\''}"#);
    }

    proptest! {
        #![proptest_config(crate::property_tests())]

        #[test]
        fn a_value_stays_inside_its_url_component(value in "[a/?#&=%.@\\\\ é]{0,8}") {
            if let Ok(url) = render(url, "http://fixed/a/X/b?q=X", &value) {
                prop_assert_eq!(url.path_segments().unwrap().count(), 3);
                prop_assert_eq!(url.query_pairs().collect::<Vec<_>>(), [("q".into(), value.as_str().into())]);
            }
        }

        #[test]
        fn a_value_stays_inside_its_promql_string(value in "[a\"'`\\\\#}~]{0,8}", start in "up\\{a(=|=~)[\"']") {
            let query = render(promql, &format!("{start}X"), &value).unwrap();
            prop_assert_eq!(open_string(&query), open_string(&start));
        }
    }
}
