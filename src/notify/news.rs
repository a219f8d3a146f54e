//! All that a sink may tell of one notice.

use std::sync::Arc;

use url::Url;
use uuid::Uuid;

use crate::engine::{Engine, EngineError};
use crate::explain::Explained;
use crate::model::map::{How, Outage};
use crate::protocol::{
    self, ComponentStatus, FindingStatus, GetIncidentResponse, Incident, IncidentState, Origin, OutageState,
};
use crate::report;
use crate::store::{Record, StoreError, Timestamp, Topic};

pub struct News {
    pub topic: Topic,
    /// As it is now, which may be later than the notice.
    pub incident: Incident,
    pub report: GetIncidentResponse,
    pub link: String,
    /// The alert and the target of each incident that the message stands for, if there are several.
    pub alike: Vec<(String, String)>,
    /// Whether the alert that opened it has been resolved.
    pub is_alert_resolved: bool,
    /// In a map: the causes, and the components whose failure those account for.
    pub explained: Vec<String>,
}

impl News {
    pub async fn gather(
        engine: &Engine,
        record: Arc<Record>,
        topic: Topic,
        public_url: &Url,
    ) -> Result<Self, EngineError> {
        let (mut report, explained) = match engine.explain(record.clone()).await {
            Ok(explained) => {
                let report = report::in_full(&explained);
                let components = explained_components(&explained, &report);
                (report, components)
            }
            // The ending is worth telling even without its evidence.
            Err(EngineError::Store(StoreError::UnreadableModel(_))) => Default::default(),
            Err(error) => return Err(error),
        };
        Ok(Self {
            topic,
            is_alert_resolved: is_alert_resolved(engine, &record).await?,
            link: format!("{}/incidents/{}", public_url.as_str().trim_end_matches('/'), record.id),
            incident: report.incident.take().unwrap_or_else(|| report::incident(&record.into())),
            report,
            alike: Vec::new(),
            explained,
        })
    }

    /// An incident without a verdict, so that no program acts on it. For any topic but its ending, it has recovered.
    pub fn of_test(id: Uuid, topic: Topic, public_url: &Url) -> Self {
        let now = Some(Timestamp::now().into());
        let state = if topic == Topic::Ending { OutageState::Followed } else { OutageState::Recovered };
        let outage =
            protocol::Outage { id: id.to_string(), started_at: now, state: state.into(), ..Default::default() };
        let incident = Incident {
            id: id.to_string(),
            model: "probewise-test".to_owned(),
            state: IncidentState::Inconclusive.into(),
            detail: "this is only a test of the sink, and nothing is wrong".to_owned(),
            origin: Origin::Round.into(),
            opened_at: now,
            ended_at: now,
            recovered_at: now.filter(|_| topic != Topic::Ending),
            outage: Some(outage),
            ..Incident::default()
        };
        Self {
            topic,
            incident,
            report: GetIncidentResponse::default(),
            link: public_url.to_string(),
            alike: Vec::new(),
            is_alert_resolved: false,
            explained: Vec::new(),
        }
    }

    pub fn is_recovery(&self) -> bool {
        self.topic == Topic::Recovery
    }

    /// The same for all the messages of one outage.
    pub fn outage_id(&self) -> &str {
        self.incident.outage.as_ref().map_or(&self.incident.id, |outage| &outage.id)
    }
}

async fn is_alert_resolved(engine: &Engine, record: &Record) -> Result<bool, StoreError> {
    let Some((alert, key)) = record.alert.as_ref().zip(record.key.as_deref()) else { return Ok(false) };
    let episode = engine.store().episodes(vec![alert.fingerprint.clone()]).await?.pop();
    // With another key, the alert has fired again since.
    Ok(episode.is_some_and(|episode| episode.is_resolved || episode.key != key))
}

/// Those that were seen to fail for a cause, and those that were not checked and cannot work without one.
fn explained_components(Explained { model, record, .. }: &Explained, report: &GetIncidentResponse) -> Vec<String> {
    let Some(map) = model.as_map() else { return Vec::new() };
    let down = record.verdicts().filter(|verdict| verdict.how == Some(How::Down));
    let mut explained = Outage::of(map, down.filter_map(|verdict| model.component(&verdict.cause).ok())).broken;
    explained.retain(|component| {
        let status = report.components[component].status();
        status == ComponentStatus::Unchecked || map.is_group(component) && status == ComponentStatus::Failing
    });
    let findings = report.findings.iter().filter(|finding| finding.status() == FindingStatus::Explained);
    findings
        .filter_map(|finding| model.probe(&finding.probe))
        .for_each(|check| explained.insert(map.checks[check].component));
    explained.iter().map(|component| model.hypotheses[component].name.to_string()).collect()
}
