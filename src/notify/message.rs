//! An ending in the three formats that sinks take.

use serde_json::{Value as Json, json};

use crate::api::view;
use crate::protocol::{Incident, Reading};
use crate::store::Timestamp;
use crate::text::{printable, some_of};

/// How long a posted alert fires. Alertmanager's own default of five minutes is too short to be seen.
const ALERT_SECONDS: f64 = 3_600.0;

pub struct News<'a> {
    pub incident: &'a Incident,
    pub readings: &'a [Reading],
    pub link: &'a str,
}

impl News<'_> {
    pub fn webhook(&self) -> Json {
        let mut body = view::incident_json(self.incident);
        body["evidence"] = view::key_evidence(self.readings).into_iter().map(view::reading_json).collect();
        body["link"] = self.link.into();
        body
    }

    pub fn slack(&self) -> Json {
        let Incident { model, target, description, runbook, .. } = self.incident;
        let mut lines =
            vec![format!("{} on {}: *{}*", code(model), code(target), escape(&view::headline(self.incident)))];
        lines.extend((!description.is_empty()).then(|| escape(description)));
        lines.extend(self.evidence().iter().map(|line| format!("• {}", escape(line))));
        lines.extend(
            view::shortlist(self.incident).map(|list| format!("Likeliest, with no promise: {}", escape(&list))),
        );
        lines.extend((!runbook.is_empty()).then(|| format!("Runbook: {}", escape(runbook))));
        lines.push(format!("Paid {}. <{}|Details>", escape(&view::effort(self.incident)), self.link));
        json!({ "text": lines.join("\n"), "unfurl_links": false })
    }

    /// The incident's labels are not passed on. With them, the verdict would match whatever routes
    /// and silences its alert does.
    pub fn alert(&self) -> Json {
        let incident = self.incident;
        let mut labels = json!({
            "alertname": if incident.cause.is_empty() { "ProbewiseNoVerdict" } else { "ProbewiseVerdict" },
            view::OWN_ALERT_LABEL: incident.id,
            "model": incident.model,
            "target": incident.target,
            "state": view::state(incident),
            "cause": incident.cause,
        });
        let mut annotations = json!({
            "summary": format!("{} on {}: {}", incident.model, incident.target, view::headline(incident)),
            "description": incident.description,
            "confidence": incident.confidence.to_string(),
            "runbook_url": incident.runbook,
            "evidence": self.evidence().join("\n"),
            "shortlist": view::shortlist(self.incident).unwrap_or_default(),
            "link": self.link,
        });
        for map in [&mut labels, &mut annotations].into_iter().filter_map(Json::as_object_mut) {
            map.retain(|_, value| value != "");
        }
        json!([{
            "labels": labels,
            "annotations": annotations,
            "startsAt": view::time_json(incident.ended_at),
            "endsAt": Timestamp::now().plus(ALERT_SECONDS).to_string(),
            "generatorURL": self.link,
        }])
    }

    fn evidence(&self) -> Vec<String> {
        let line = |reading: &Reading| {
            format!("{} = {} ruled out {}", reading.probe, view::value(reading), some_of(&reading.ruled_out, 4))
        };
        view::key_evidence(self.readings).into_iter().map(line).collect()
    }
}

/// Keeps text from becoming a mention or a disguised link. Slack needs the three entities; the
/// zero-width space is for receivers such as Mattermost, which act on a bare `@channel`.
fn escape(text: &str) -> String {
    printable(text).replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('@', "@\u{200b}")
}

/// A client's text, shown without any formatting of its own.
fn code(text: &str) -> String {
    format!("`{}`", if text.is_empty() { "-".to_owned() } else { escape(text).replace('`', "'") })
}
