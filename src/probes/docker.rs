//! A client for the Docker API, which Podman serves too. The engine is on the agent's side: its failures are errors.

use std::path::{Path, PathBuf};

use http::header::CONTENT_TYPE;
use http::{HeaderMap, HeaderValue, Method, StatusCode};
use serde_json::Value as Json;
use url::Url;

use super::job::Job;
use super::net::body::MAX_BODY;
use super::net::web::{Answer, Request};
use super::net::{Failure, http1, tls};

const DOCKER_SOCKET: &str = "/var/run/docker.sock";
const PODMAN_SOCKET: &str = "/run/podman/podman.sock";

pub struct Engine<'a> {
    socket: PathBuf,
    job: Job<'a>,
}

/// The engine's answer to a call that did not succeed.
pub struct Refusal {
    /// `None` if it did not answer at all.
    pub status: Option<StatusCode>,
    pub words: String,
}

impl<'a> Engine<'a> {
    /// Without a `socket`, it is that of `DOCKER_HOST`, Docker's own, or Podman's.
    pub fn new(socket: Option<&Path>, job: &Job<'a>) -> Self {
        let named = || Some(PathBuf::from(std::env::var("DOCKER_HOST").ok()?.strip_prefix("unix://")?));
        let present = || [DOCKER_SOCKET, PODMAN_SOCKET].into_iter().map(PathBuf::from).find(|path| path.exists());
        let socket = socket.map(Path::to_owned).or_else(named).or_else(present);
        Self { socket: socket.unwrap_or_else(|| DOCKER_SOCKET.into()), job: job.aside() }
    }

    pub fn is_installed(&self) -> bool {
        self.socket.exists()
    }

    /// The parts of `path` and the `query` are escaped here.
    pub async fn get(&self, path: &[&str], query: &[(&str, &str)]) -> Result<Json, Refusal> {
        self.read(self.call(path, query, None).await?).await
    }

    pub async fn post(&self, path: &[&str], body: &Json) -> Result<Json, Refusal> {
        self.read(self.call(path, &[], Some(body)).await?).await
    }

    /// Makes a POST if there is a `body`, and returns as soon as the answer has begun.
    pub async fn call(&self, path: &[&str], query: &[(&str, &str)], body: Option<&Json>) -> Result<Answer, Refusal> {
        let mut url = Url::parse("http://docker/").expect("it is a URL");
        url.path_segments_mut().expect("it has a path").extend(path);
        if !query.is_empty() {
            url.query_pairs_mut().extend_pairs(query);
        }
        let body = body.map(Json::to_string);
        let request = Request {
            url,
            method: if body.is_some() { Method::POST } else { Method::GET },
            headers: HeaderMap::from_iter([(CONTENT_TYPE, HeaderValue::from_static("application/json"))]),
            body: body.as_deref(),
            tls: &tls::Keys::default(),
            proxy: None,
            socket: Some(&self.socket),
            is_http2: false,
        };
        let answer = request.send(&self.job).await.map_err(|failure| self.unreachable(&failure))?;
        let status = answer.status;
        if status.is_success() {
            return Ok(answer);
        }
        let said = self.read(answer).await.ok().and_then(|body| Some(body["message"].as_str()?.to_owned()));
        let words = format!("the container engine says: {}", said.unwrap_or_else(|| http1::status(status)));
        Err(Refusal { status: Some(status), words })
    }

    async fn read(&self, mut answer: Answer) -> Result<Json, Refusal> {
        answer.body.fill(MAX_BODY).await.map_err(|failure| self.unreachable(&failure))?;
        let text = answer.body.text().map_err(|failure| self.unreachable(&failure))?.text;
        serde_json::from_str(&text)
            .map_err(|_| self.unreachable(&Failure::Refused("its answer is not JSON".to_owned())))
    }

    fn unreachable(&self, failure: &Failure) -> Refusal {
        Refusal {
            status: None,
            words: format!("cannot use the container engine at {}: {failure}", self.socket.display()),
        }
    }
}

impl From<Refusal> for String {
    fn from(refusal: Refusal) -> Self {
        refusal.words
    }
}

/// A name as Compose spells it for a project.
pub fn project_name(name: &str) -> String {
    let is_kept = |c: &char| c.is_ascii_alphanumeric() || ['-', '_'].contains(c);
    String::from_iter(name.to_lowercase().chars().filter(is_kept)).trim_start_matches(['-', '_']).to_owned()
}
