//! The page of a map as it is now.

use askama::Template;

use super::diagram::Diagram;
use super::words::{class, moment};
use crate::api::Api;
use crate::common::text::{count, duration, some_of};
use crate::engine::EngineError;
use crate::model::map::{Link, Map};
use crate::monitor::{Overview, State, Status};
use crate::protocol::{Component, ComponentStatus, Incident, OutageState};
use crate::report::{self, brief, outage};
use crate::store::{Filter, Timestamp};

/// Of this many of the latest incidents, up to this many outages are listed.
const SEARCHED: usize = 200;
const OUTAGES: usize = 10;
/// The ongoing incidents that are shown. A storm of alerts has many that say the same.
const ONGOING: usize = 3;
/// A longer list of components that pass is folded away.
const OPEN_ROWS: usize = 30;
/// The components that a headline names.
const NAMED: usize = 4;

#[derive(Template)]
#[template(path = "map.html", config = "src/api/pages/askama.toml")]
pub struct MapPage {
    root: &'static str,
    summary: Summary,
    schedule: String,
    ongoing: Vec<Incident>,
    /// The most alarming first.
    unwell: Vec<Row>,
    others: Vec<Row>,
    diagram: Option<Diagram>,
    outages: Vec<Incident>,
}

/// A map in one line.
pub struct Summary {
    pub name: String,
    pub class: &'static str,
    pub sign: char,
    pub words: String,
}

struct Row {
    name: String,
    state: State,
    class: &'static str,
    sign: char,
    word: &'static str,
    checked: String,
    details: String,
}

impl MapPage {
    pub async fn new(api: &Api, name: &str) -> Result<Self, EngineError> {
        let overview = api.monitor.overview(name).await?;
        let model = overview.loaded.model();
        let map = model.as_map().ok_or(EngineError::Stopping)?;
        let filter = Filter { model: Some(name.to_owned()), ..Filter::default() };
        let recent = api.engine.list(&filter, None, SEARCHED).await?;
        let is_latest_of_outage =
            |it: &Incident| it.outage.as_ref().is_some_and(|it| it.state() != OutageState::GoesOn);
        let row = |component: usize| Row::new(&overview, map, component, api.engine.now());
        let is_unwell = |row: &Row| row.state > State::Unknown;
        let (mut unwell, mut others): (Vec<_>, Vec<_>) = map.all().map(row).partition(is_unwell);
        unwell.sort_by_key(|row| std::cmp::Reverse(row.state));
        others.sort_by_key(|row| std::cmp::Reverse(row.state));
        Ok(Self {
            root: "../",
            summary: Summary::of(&overview),
            schedule: match overview.interval {
                Some(interval) => format!("A round of checks starts every {}.", humantime::format_duration(interval)),
                None => {
                    "It is checked only during incidents. Give the map an `interval` to have it checked all the time."
                        .into()
                }
            },
            ongoing: overview.followed.iter().take(ONGOING).map(report::incident).collect(),
            unwell,
            others,
            diagram: Diagram::new(&components(&overview, map)),
            outages: recent.iter().map(report::incident).filter(is_latest_of_outage).take(OUTAGES).collect(),
        })
    }
}

impl Summary {
    /// It is green only if every component that has a check is known to pass.
    pub fn of(overview: &Overview) -> Self {
        let model = overview.loaded.model();
        let has_check =
            |&(component, _): &(usize, &Status)| model.as_map().is_some_and(|map| !map.checks_of(component).is_empty());
        let checked = Vec::from_iter(overview.statuses.iter().enumerate().filter(has_check));
        let worst = checked.iter().map(|(_, status)| status.state).max().unwrap_or(State::Unknown);
        let alike = checked.iter().filter(|(_, status)| status.state == worst);
        let names = Vec::from_iter(alike.map(|&(component, _)| &*model.hypotheses[component].name));
        let listed = some_of(&names, NAMED);
        let words = match worst {
            State::Cause => format!("Cause: {listed}"),
            State::Suspect => format!("Suspects: {listed}"),
            State::Failing => format!("Failing: {listed}"),
            State::Slow => format!("Slow: {listed}"),
            State::Unknown if overview.interval.is_none() => "Not monitored".to_owned(),
            State::Unknown => format!("Not checked lately: {listed}"),
            State::Passing if !overview.followed.is_empty() => {
                "Passing again, and watched until that has lasted".to_owned()
            }
            State::Passing => format!("All passing: {}", count(names.len(), "component")),
        };
        let (class, sign, _) = look_of(worst);
        Self { name: model.name.to_string(), class, sign, words }
    }
}

impl Row {
    fn new(overview: &Overview, map: &Map, component: usize, now: Timestamp) -> Self {
        let status = &overview.statuses[component];
        let (class, sign, word) = look_of(status.state);
        let muted = status.muted_until.map(|until| format!("muted for {} more", duration(until.since(now))));
        let details = [replicas(map, component, status), muted, status.note.as_deref().map(str::to_owned)];
        Self {
            name: overview.loaded.model().hypotheses[component].name.to_string(),
            state: status.state,
            class,
            sign,
            word,
            checked: status.checked_at.map_or(String::new(), |at| format!("{} ago", duration(now.since(at)))),
            details: Vec::from_iter(details.into_iter().flatten()).join("; "),
        }
    }
}

/// The style sheet's class, a sign and a word.
fn look_of(state: State) -> (&'static str, char, &'static str) {
    match state {
        State::Passing => ("allclear", '✓', "passing"),
        State::Unknown => ("cancelled", '·', "unknown"),
        State::Slow => ("noverdict", '!', "slow"),
        State::Failing => ("fault", '!', "failing"),
        State::Suspect => ("suspects", '?', "suspect"),
        State::Cause => ("fault", '✕', "cause"),
    }
}

fn replicas(map: &Map, component: usize, status: &Status) -> Option<String> {
    let all = Some(map.components[component].replicas).filter(|&all| all > 0)?;
    Some(format!("{} of {all} replicas pass", status.passing_replicas))
}

/// The map as the drawing takes it. Heavy lines join what is not passing.
fn components(overview: &Overview, map: &Map) -> Vec<Component> {
    let model = overview.loaded.model();
    let how_of = |name: &str| overview.followed.iter().flat_map(|it| it.verdicts()).find(|it| *it.cause == *name)?.how;
    let component = |(index, status): (usize, &Status)| {
        let name = &model.hypotheses[index].name;
        let links = map.components[index].links.iter();
        let named =
            |key: Link| links.clone().filter(|(_, link)| *link == key).map(|&(other, _)| other as u32).collect();
        let detail = match status.state {
            State::Cause => how_of(name).map(|how| how.name().to_owned()),
            State::Slow => Some("slow".to_owned()),
            State::Passing | State::Failing if map.is_group(index) => replicas(map, index, status),
            _ => None,
        };
        let drawn = match (status.state, status.is_up) {
            (State::Cause, _) => ComponentStatus::Blamed,
            (_, Some(true)) => ComponentStatus::Passing,
            (_, Some(false)) => ComponentStatus::Failing,
            (_, None) => ComponentStatus::Unchecked,
        };
        Component {
            name: name.to_string(),
            status: drawn.into(),
            detail: detail.unwrap_or_default(),
            needs: named(Link::Needs),
            uses: named(Link::Uses),
            replicas: named(Link::Replica),
            is_symptom: false,
            is_suspect: status.state == State::Suspect,
            on_path: status.state > State::Unknown,
        }
    };
    overview.statuses.iter().enumerate().map(component).collect()
}

fn start_of(incident: &Incident) -> Option<prost_types::Timestamp> {
    incident.outage.as_ref()?.started_at
}

fn lasted(incident: &Incident) -> String {
    let is_followed = incident.outage.as_ref().is_some_and(|outage| outage.state() == OutageState::Followed);
    outage::length(incident).unwrap_or_else(|| if is_followed { "goes on" } else { "unknown" }.to_owned())
}
