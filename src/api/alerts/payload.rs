//! Alertmanager's version 4 payload. Fields that are not named here are ignored.

use std::collections::BTreeMap;

use serde::Deserialize;

use crate::common::text::clip;
use crate::store;

/// In bytes. A longer summary is cut, and a longer link left out.
const MAX_SUMMARY: usize = 500;
const MAX_LINK: usize = 2_000;
/// A fingerprint and a start, which together make a key.
const MAX_IDENTITY: usize = 990;

#[derive(Deserialize)]
pub struct Group {
    pub alerts: Vec<Alert>,
    #[serde(default, rename = "truncatedAlerts")]
    pub truncated: u64,
}

#[derive(Deserialize, Default)]
#[serde(default, rename_all = "camelCase")]
pub struct Alert {
    pub status: String,
    pub labels: BTreeMap<String, String>,
    pub annotations: Option<BTreeMap<String, String>>,
    #[serde(rename = "generatorURL")]
    pub generator_url: Option<String>,
    pub starts_at: String,
    pub ends_at: Option<String>,
    pub fingerprint: String,
}

impl Alert {
    pub fn is_firing(&self) -> bool {
        self.status == "firing"
    }

    pub fn name(&self) -> &str {
        clip(self.labels.get("alertname").map_or("", String::as_str), 200)
    }

    pub fn check(&self) -> Result<(), &'static str> {
        let identity = format!("{}{}", self.fingerprint, self.starts_at);
        if self.fingerprint.is_empty() {
            Err("it has no fingerprint")
        } else if identity.len() > MAX_IDENTITY || identity.contains(char::is_control) {
            Err("its fingerprint and start are too long, or hold a control character")
        } else if !self.is_firing() && self.status != "resolved" {
            Err("its status is neither firing nor resolved")
        } else {
            Ok(())
        }
    }

    /// What an incident shows of its alert. Every stored version carries it, so it is kept short.
    pub fn to_keep(&self) -> store::Alert {
        let summary =
            ["summary", "description", "message"].into_iter().find_map(|key| self.annotations.as_ref()?.get(key));
        let link = self.generator_url.as_ref().filter(|link| link.len() <= MAX_LINK);
        store::Alert {
            name: self.name().to_owned(),
            summary: clip(summary.map_or("", |summary| summary.trim()), MAX_SUMMARY).to_owned(),
            link: link.cloned().unwrap_or_default(),
            fingerprint: self.fingerprint.clone(),
        }
    }
}
