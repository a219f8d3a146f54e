//! `alertmanager`: keeps an alert firing for each ending. Whatever a notice's topic, it posts how the incident stands now.

use async_trait::async_trait;
use futures_util::future::join_all;
use serde::Deserialize;
use serde_json::{Value as Json, json};

use super::{Channel, Definition, OwnKeys, split_keys};
use crate::incident::Seconds;
use crate::model::AND;
use crate::notify::courier::Undelivered;
use crate::notify::http::{Body, Endpoint};
use crate::notify::news::News;
use crate::protocol::{FindingStatus, OutageState};
use crate::report::brief::{self, Section};
use crate::report::{verdict, view};
use crate::store::Timestamp;

pub(super) const DEFINITION: Definition = Definition { name: "alertmanager", build };

const PATH: &str = "/api/v2/alerts";
/// How long a posted alert fires unless it is renewed. Alertmanager's own default of five minutes is too short to be seen.
const LIFETIME: Seconds = 3_600.0;
/// After a recovery, Prometheus takes a while to resolve its own alerts. They stay inhibited for this long.
const LINGERING: Seconds = 120.0;
/// Lines of one section of the evidence. The page has them all.
const LINES: usize = 8;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Keys {
    #[serde(default)]
    inhibit: bool,
}

struct Alertmanager {
    /// Each member of a cluster gets every message.
    members: Vec<Endpoint>,
    inhibits: bool,
}

fn build(keys: OwnKeys) -> Result<Box<dyn Channel>, String> {
    let (http, keys): (_, Keys) = split_keys(keys)?;
    let mut members = http.endpoints()?;
    for Endpoint { url, .. } in members.iter_mut().filter(|member| !member.url.path().ends_with(PATH)) {
        url.set_path(&format!("{}{PATH}", url.path().trim_end_matches('/')));
    }
    Ok(Box::new(Alertmanager { members, inhibits: keys.inhibit }))
}

#[async_trait]
impl Channel for Alertmanager {
    async fn send(&self, news: &News) -> Result<(), Undelivered> {
        let body = Body::Json(self.alerts(news, Timestamp::now()));
        let results = join_all(self.members.iter().map(|member| member.post(&body))).await;
        let some_took_it = results.iter().any(Result::is_ok);
        match results.into_iter().zip(1..).find_map(|(result, member)| Some((result.err()?, member))) {
            Some((error, member)) if some_took_it => Err(Undelivered::Partly(format!("at URL {member}: {error}"))),
            Some((error, _)) => Err(error),
            None => Ok(()),
        }
    }

    fn receiver(&self) -> String {
        self.members[0].receiver("Alertmanager")
    }

    fn keeps_alerts(&self) -> bool {
        true
    }
}

impl Alertmanager {
    /// The incident's labels are not passed on. With them, the verdict would match whatever routes and silences its
    /// alert does.
    fn alerts(&self, news: &News, now: Timestamp) -> Json {
        let incident = &news.incident;
        // With equal labels, Alertmanager makes one alert of the verdicts of all the incidents that found these causes.
        let is_shared = self.inhibits && !news.explained.is_empty();
        let mut causes = incident.causes.clone();
        if is_shared {
            causes.sort_unstable();
        }
        let owner = if is_shared { "shared" } else { &incident.id };
        let labels = json!({
            "alertname": if causes.is_empty() { "ProbewiseNoVerdict" } else { "ProbewiseVerdict" },
            view::OWN_ALERT_LABEL: owner,
            "model": incident.model,
            "target": if is_shared { "" } else { &incident.target },
            "state": view::state(incident),
            "cause": causes.first().map_or("", String::as_str),
            "causes": if causes.len() > 1 { causes.join(AND) } else { String::new() },
            "all_clear": if incident.all_clear { "true" } else { "" },
        });
        let is_closed = incident.outage.as_ref().is_some_and(|outage| outage.state() != OutageState::Followed);
        let is_over = is_closed || news.is_alert_resolved && !is_shared;
        let start = Timestamp::from(incident.ended_at.unwrap_or_default()).min(now);
        let alert = |labels: Json, annotations: Json, lasts: Seconds| {
            json!({
                "labels": without_empty(labels),
                "annotations": without_empty(annotations),
                "startsAt": start.to_string(),
                "endsAt": now.plus(lasts).to_string(),
                "generatorURL": news.link,
            })
        };
        let inhibitor = |component: &String| {
            let labels = json!({
                "alertname": "ProbewiseExplains",
                view::OWN_ALERT_LABEL: owner,
                "model": incident.model,
                "cause": causes.join(AND),
                "component": component,
            });
            alert(labels, json!({}), if is_over { LINGERING } else { LIFETIME })
        };
        let verdict = alert(labels, annotations(news), if is_over { 0.0 } else { LIFETIME });
        [verdict].into_iter().chain(news.explained.iter().filter(|_| is_shared).map(inhibitor)).collect()
    }
}

fn annotations(news: &News) -> Json {
    let incident = &news.incident;
    let paragraphs = verdict::paragraphs(incident);
    let descriptions = paragraphs.iter().map(|advice| &*advice.description).filter(|text| !text.is_empty());
    let suspects = brief::suspects(incident).into_iter().map(|(component, reason)| format!("{component}: {reason}"));
    let place = if incident.target.is_empty() { String::new() } else { format!(" on {}", incident.target) };
    json!({
        "summary": format!("{}{place}: {}", incident.model, view::headline(incident)),
        "description": descriptions.collect::<Vec<_>>().join("\n"),
        "confidence": incident.confidence.min(1.0 - incident.delta).to_string(),
        "suspects": Vec::from_iter(suspects).join("\n"),
        "map_mistakes": incident.map_mistakes.join("\n"),
        "runbook_url": incident.runbook,
        "evidence": evidence(news).join("\n"),
        "shortlist": view::shortlist(incident).unwrap_or_default(),
        "link": news.link,
    })
}

fn evidence(news: &News) -> Vec<String> {
    let sections = brief::sections(&news.incident, &news.report.findings).into_iter();
    let lines = |Section { title, lines, .. }| {
        lines.into_iter().take(LINES).map(move |(probe, shown)| format!("{title}: {probe}: {shown}"))
    };
    sections.filter(|section| section.status != FindingStatus::Usual).flat_map(lines).collect()
}

fn without_empty(mut fields: Json) -> Json {
    fields.as_object_mut().into_iter().for_each(|fields| fields.retain(|_, value| value != ""));
    fields
}
