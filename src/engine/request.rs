//! A request for an incident: what makes it valid, and the record that it starts.

use std::sync::Arc;
use std::time::Duration;

use thin_vec::ThinVec;
use uuid::Uuid;

use super::catalog::Loaded;
use super::settings::Settings;
use crate::common::subject::Subject;
use crate::incident::Terms;
use crate::model::{Policy, check_delta};
use crate::store::{Alert, Record, State, Thread, Timestamp};

/// In bytes. Room for any host name, and for most URLs.
const MAX_TEXT: usize = 1_024;
/// Well above the labels of any real alert.
const MAX_LABELS: usize = 64;
/// All names and values together. Every probe request and every stored version carries them.
const MAX_LABEL_BYTES: usize = 8_192;
/// After a day, the first readings no longer tell of the same outage.
pub const MAX_TIMEOUT: Duration = Duration::from_secs(86_400);

/// What is not set comes from the model or the daemon's settings.
#[derive(Debug, Clone, Default)]
pub struct OpenRequest {
    pub model: String,
    pub subject: Subject,
    pub key: Option<String>,
    pub delta: Option<f64>,
    pub budget: Option<f64>,
    pub timeout: Option<Duration>,
    pub policy: Option<Policy>,
    pub seed: Option<u64>,
    pub alert: Option<Alert>,
    /// In a map: the component that alerted.
    pub component: Option<String>,
    /// These two are for the incidents that the daemon opens by itself. See [`Record::thread`].
    pub thread: Option<Thread>,
    pub previous: Option<Uuid>,
}

impl OpenRequest {
    pub fn check(&self) -> Result<(), String> {
        let Subject { target, labels } = &self.subject;
        for (name, text) in [("target", target.as_str()), ("key", self.key.as_deref().unwrap_or(""))] {
            if text.len() > MAX_TEXT || text.contains(char::is_control) {
                return Err(format!("the {name} must be at most {MAX_TEXT} bytes, without control characters"));
            }
        }
        let label_bytes: usize = labels.iter().map(|(name, value)| name.len() + value.len()).sum();
        if labels.len() > MAX_LABELS || label_bytes > MAX_LABEL_BYTES {
            let count = labels.len();
            return Err(format!(
                "{count} labels of {label_bytes} bytes exceed the limit of {MAX_LABELS} labels and {MAX_LABEL_BYTES} bytes"
            ));
        }
        self.delta.map(check_delta).transpose()?;
        if let Some(budget) = self.budget.filter(|budget| !(budget.is_finite() && *budget > 0.0)) {
            return Err(format!("the budget must be a number above 0, not {budget}"));
        }
        if self.timeout.is_some_and(|timeout| timeout.is_zero() || timeout > MAX_TIMEOUT) {
            return Err("the timeout must be above zero and at most a day".to_owned());
        }
        Ok(())
    }

    /// What [`check`](Self::check) cannot tell without the model.
    pub fn check_against(&self, loaded: &Loaded) -> Result<(), String> {
        if let Some(delta) = self.delta.filter(|&delta| delta > loaded.prior.0 && delta > loaded.model().delta) {
            return Err(format!(
                "delta is the share of verdicts that may be wrong; at {delta}, the prior alone would decide"
            ));
        }
        // An alert is worth diagnosing even if it names something that the map lacks.
        match self.component.as_deref().filter(|_| self.alert.is_none()) {
            Some(name) => loaded.model().component(name).map(drop),
            None => Ok(()),
        }
    }

    pub(super) fn into_record(self, loaded: &Loaded, settings: &Settings, id: Uuid, now: Timestamp) -> Record {
        let model = loaded.model();

        let terms = Terms {
            delta: self.delta.unwrap_or(model.delta),
            policy: self.policy.unwrap_or(model.policy),
            max_parallel: model.max_parallel,
            budget: self.budget,
            deadline: self.timeout.unwrap_or(settings.dispatch.incident_timeout).as_secs_f64(),
            patience: settings.dispatch.agent_wait.as_secs_f64(),
            max_probes: settings.limits.max_probes_per_incident.get(),
            // 53 bits, so that a JSON reader keeps it whole.
            seed: self.seed.unwrap_or_else(|| rand::random::<u64>() >> 11),
            symptom: self.component.as_deref().and_then(|name| model.component(name).ok()),
        };
        Record {
            id,
            model: model.name.clone(),
            fingerprint: loaded.fingerprint.clone(),
            cost_unit: model.cost_unit.clone(),
            subject: Arc::new(self.subject),
            key: self.key.map(Arc::from),
            promise: terms.promise(model),
            drift: None,
            terms,
            opened_at: now,
            ended_at: None,
            state: State::Running,
            verdict: None,
            reason: None,
            detail: String::new(),
            confirmed: None,
            doubt: loaded.prior.0,
            ranking: loaded.prior.1.clone(),
            paid_cost: 0.0,
            probes_sent: 0,
            readings: Vec::new(),
            failures: Vec::new(),
            unlisted: model.unlisted(),
            alert: self.alert.map(Arc::new),
            is_map: model.as_map().is_some(),
            thread: self.thread,
            previous: self.previous,
            muted: ThinVec::new(),
            is_muted: false,
            failing: ThinVec::new(),
            follow_up: Default::default(),
            suspects: ThinVec::new(),
            map_mistakes: ThinVec::new(),
            further: ThinVec::new(),
            also_confirmed: ThinVec::new(),
            unreadable: ThinVec::new(),
            unexplained: ThinVec::new(),
            not_read: ThinVec::new(),
            epoch: 0,
        }
    }
}
