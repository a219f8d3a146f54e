//! The headers of a request, as an agent's file gives them.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::Context;
use http::header::{AUTHORIZATION, CONTENT_LENGTH};
use http::{HeaderMap, HeaderName, HeaderValue};
use serde::Deserialize;

use crate::common::secret;
use crate::common::template::Template;
use crate::probes::escape;
use crate::probes::job::Job;

pub const KEYS: &[&str] = &["headers", "header_files", "token_file"];

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Keys {
    headers: BTreeMap<String, Template>,
    header_files: BTreeMap<String, PathBuf>,
    token_file: Option<PathBuf>,
}

impl Keys {
    /// Reads the files, so that a mistake in them shows at once.
    pub fn check(&self) -> anyhow::Result<()> {
        for name in self.headers.keys().chain(self.header_files.keys()) {
            name.parse::<HeaderName>().with_context(|| format!("`{name}`"))?;
        }
        Ok(self.header_files.values().chain(&self.token_file).try_for_each(|path| secret::read(path).map(drop))?)
    }

    pub fn templates(&self) -> impl Iterator<Item = &Template> {
        self.headers.values()
    }

    pub fn render(&self, job: &Job) -> Result<HeaderMap, String> {
        let read = |path: &Path| secret::read(path).inspect(|own| job.conceal(own)).map_err(|error| error.to_string());
        let mut headers = HeaderMap::new();
        let mut set = |name: &str, value: &str| {
            let pair = name.parse::<HeaderName>().ok().zip(HeaderValue::from_bytes(value.as_bytes()).ok());
            let (name, value) = pair.ok_or_else(|| format!("the header `{name}` is not valid"))?;
            headers.try_insert(name, value).map(drop).map_err(|_| "there are too many headers".to_owned())
        };
        for (name, value) in &self.headers {
            set(name, &escape::line(value, job)?)?;
        }
        for (name, path) in &self.header_files {
            set(name, read(path)?.expose())?;
        }
        if let Some(path) = &self.token_file {
            set(AUTHORIZATION.as_str(), &format!("Bearer {}", read(path)?.expose()))?;
        }
        // The agent frames the body itself. A wrong length would leave the target waiting.
        headers.remove(CONTENT_LENGTH);
        Ok(headers)
    }
}
