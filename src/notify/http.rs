//! Posts a message, and judges whether the receiver has taken it.

use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use http::header::{CONTENT_TYPE, LOCATION, RETRY_AFTER};
use http::{HeaderMap, StatusCode};
use reqwest::redirect::Policy;
use ring::digest::{SHA256, digest};
use serde::Deserialize;
use serde_json::Value as Json;
use url::Url;

use super::courier::{TIMEOUT, Undelivered};
use crate::common::secret::{self, Secret};
use crate::common::{retry_after, text};
use crate::tls;

/// The keys that every sink which posts has.
pub const KEYS: [&str; 4] = ["url", "url_file", "token_file", "ca_file"];
/// After a 429 that does not say for how long.
const DEFAULT_SILENCE: Duration = Duration::from_secs(5);
/// A receiver says why within this much of its answer, and the log gets this much of that.
const READ_BYTES: usize = 16 << 10;
const QUOTED_BYTES: usize = 300;
/// These say that something is wrong with one message, and not with the sink.
const OBJECTIONS: [StatusCode; 3] =
    [StatusCode::BAD_REQUEST, StatusCode::PAYLOAD_TOO_LARGE, StatusCode::UNPROCESSABLE_ENTITY];
/// A real receiver has moved once or twice. More is a loop.
const MOST_REDIRECTS: usize = 5;
/// A part of a URL that is this long may be a secret. Shorter ones are words.
const SECRET_LENGTH: usize = 10;

#[derive(Deserialize)]
pub struct Keys {
    url: Option<Urls>,
    /// For a URL that is itself a secret, as Slack's are.
    url_file: Option<PathBuf>,
    token_file: Option<PathBuf>,
    ca_file: Option<PathBuf>,
}

#[derive(Deserialize)]
#[serde(untagged, expecting = "a URL, or a list of them")]
enum Urls {
    One(String),
    Several(Vec<String>),
}

pub enum Body {
    Json(Json),
    Text(String),
}

pub struct Endpoint {
    pub url: Url,
    pub token: Option<Secret>,
    pub sends_token_as_bearer: bool,
    pub headers: HeaderMap,
    client: reqwest::Client,
}

impl Keys {
    pub fn one_endpoint(&self) -> Result<Endpoint, String> {
        let mut endpoints = self.endpoints()?;
        let only = endpoints.pop().filter(|_| endpoints.is_empty());
        only.ok_or("only an Alertmanager cluster has several URLs; write a [[notify]] entry for each".into())
    }

    /// There is at least one.
    pub fn endpoints(&self) -> Result<Vec<Endpoint>, String> {
        let texts = match (&self.url, &self.url_file) {
            (Some(Urls::One(url)), None) => vec![url.clone()],
            (Some(Urls::Several(urls)), None) if urls.is_empty() => return Err("`url` is an empty list".into()),
            (Some(Urls::Several(urls)), None) => urls.clone(),
            (None, Some(path)) => vec![secret::read(path).map_err(|error| error.to_string())?.expose().to_owned()],
            _ => return Err("give either `url` or `url_file`".into()),
        };
        let trust = tls::ClientFiles { ca_file: self.ca_file.clone(), ..Default::default() };
        let builder = trust.http_client().map_err(|error| error.to_string())?;
        let client = builder.timeout(TIMEOUT).redirect(redirects()).build().map_err(|error| error.to_string())?;
        let token = self.token_file.as_deref().map(secret::read).transpose().map_err(|error| error.to_string())?;
        let endpoint = |text: &String| {
            let url = Url::parse(text).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
            let url = url.ok_or("the URL must be a valid one that starts with http:// or https://")?;
            let token = token.clone();
            let client = client.clone();
            Ok(Endpoint { url, token, sends_token_as_bearer: true, headers: HeaderMap::new(), client })
        };
        texts.iter().map(endpoint).collect()
    }
}

/// Only those that keep the message are followed, and only within the site, since it may hold secrets.
fn redirects() -> Policy {
    Policy::custom(|attempt| {
        let keeps_body = [StatusCode::TEMPORARY_REDIRECT, StatusCode::PERMANENT_REDIRECT].contains(&attempt.status());
        let is_at_home = attempt.previous().first().is_some_and(|first| first.origin() == attempt.url().origin());
        if keeps_body && is_at_home && attempt.previous().len() <= MOST_REDIRECTS {
            attempt.follow()
        } else {
            attempt.stop()
        }
    })
}

impl Endpoint {
    /// Stands for the receiver, and gives nothing of its URL away. Stored notices hold it, so `kind` must not change.
    pub fn receiver(&self, kind: &str) -> String {
        text::hex(&digest(&SHA256, format!("{kind} {}", self.url).as_bytes()).as_ref()[..4])
    }

    pub async fn post(&self, body: &Body) -> Result<(), Undelivered> {
        let mut request = match body {
            Body::Json(json) => self.client.post(self.url.clone()).json(json),
            Body::Text(text) => {
                self.client.post(self.url.clone()).header(CONTENT_TYPE, "text/plain; charset=utf-8").body(text.clone())
            }
        };
        if let Some(token) = self.token.as_ref().filter(|_| self.sends_token_as_bearer) {
            request = request.bearer_auth(token.expose());
        }
        // The URL may be a secret, so it is kept out of the error.
        let sent = request.headers(self.headers.clone()).send().await;
        let mut response = sent.map_err(|error| Undelivered::Failed(text::causes(&error.without_url())))?;
        let mut said = Vec::new();
        while said.len() < READ_BYTES
            && let Ok(Some(chunk)) = response.chunk().await
        {
            said.extend(chunk);
        }
        self.judge(response.status(), response.headers(), &String::from_utf8_lossy(&said))
    }

    fn judge(&self, status: StatusCode, headers: &HeaderMap, said: &str) -> Result<(), Undelivered> {
        let json: Json = serde_json::from_str(said).unwrap_or_default();
        if status.is_success() && !is_refusal(&json, said) {
            return Ok(());
        }
        let header = |name| headers.get(name).and_then(|value| value.to_str().ok());
        let elsewhere = header(LOCATION).filter(|_| status.is_redirection()).and_then(|to| self.url.join(to).ok());
        let reason = match elsewhere {
            Some(url) => {
                format!(", leading to {}; put the new URL in the configuration", url.origin().ascii_serialization())
            }
            None if said.trim().is_empty() => String::new(),
            None => format!(": {}", self.quote(said)),
        };
        let words = format!("the receiver answered {status}{reason}");
        // Discord and Telegram say it in the body.
        let seconds = json["retry_after"].as_f64().or(json["parameters"]["retry_after"].as_f64());
        let asked = header(RETRY_AFTER).and_then(|value| retry_after::parse(value, SystemTime::now()));
        let asked = asked.or_else(|| Duration::try_from_secs_f64(seconds?).ok());
        match asked.or((status == StatusCode::TOO_MANY_REQUESTS).then_some(DEFAULT_SILENCE)) {
            Some(silence) => Err(Undelivered::Busy(words, silence)),
            None if OBJECTIONS.contains(&status) => Err(Undelivered::Refused(words)),
            None => Err(Undelivered::Failed(words)),
        }
    }

    /// On one line, and without what a receiver may echo of the URL, the token and the headers.
    fn quote(&self, said: &str) -> String {
        let in_url = self.url[url::Position::BeforePath..].split(['/', '?', '&', '=']).chain(self.url.password());
        let in_headers = self.headers.values().filter_map(|value| value.to_str().ok());
        let parts = in_url.chain(in_headers).filter(|part| part.len() >= SECRET_LENGTH).map(Secret::from);
        let spellings = parts.chain(self.token.clone()).flat_map(|secret| secret.spellings());
        let hidden = spellings.fold(said.to_owned(), |said, spelling| said.replace(&spelling, "<secret>"));
        let line = Vec::from_iter(hidden.split_whitespace()).join(" ");
        text::printable(text::clip(&line, QUOTED_BYTES)).into_owned()
    }
}

/// How receivers say no with a status that says yes: Slack and Telegram, Rocket.Chat, DingTalk and WeCom, Feishu, and Teams.
fn is_refusal(json: &Json, said: &str) -> bool {
    let is_error_code = |key: &str| json[key].as_i64().is_some_and(|code| code != 0 && !(200..300).contains(&code));
    json["ok"] == false
        || json["success"] == false
        || is_error_code("errcode")
        || is_error_code("code") && json["msg"].is_string()
        || said.starts_with("Webhook message delivery failed")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_refusal_is_told_by_its_body_and_quoted_without_secrets() {
        let keys: Keys = toml::from_str("url = 'http://a/hooks/s3cret-path'").unwrap();
        let judge = |status: u16, said: &str| {
            let verdict =
                keys.one_endpoint().unwrap().judge(StatusCode::from_u16(status).unwrap(), &HeaderMap::new(), said);
            verdict.err().map(|error| format!("{error:?}")).unwrap_or_default()
        };
        for said in ["", "ok", r#"{"ok": true}"#, r#"{"errcode": 0}"#, r#"{"code": 200, "msg": "fine"}"#] {
            assert_eq!(judge(200, said), "");
        }
        for said in [r#"{"ok": false}"#, r#"{"success": false}"#, r#"{"errcode": 7}"#, r#"{"code": 9, "msg": "no"}"#] {
            assert!(judge(200, said).contains("answered 200 OK: {"), "{said}");
        }
        assert!(judge(404, "Cannot POST\n/hooks/s3cret-path").contains("Cannot POST /hooks/<secret>"));
        assert!(judge(429, r#"{"parameters": {"retry_after": 30}}"#).ends_with("30s)"));
    }
}
