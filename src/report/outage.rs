//! What has become of an outage, in words.

use super::brief::Tone;
use super::view;
use crate::common::text::{duration, some_of};
use crate::protocol::{Incident, Origin, OutageState};
use crate::store::Timestamp;

/// The components that are named in one line.
const NAMED: usize = 6;

/// The last word on an outage, with the tone that goes with it.
pub fn farewell(incident: &Incident) -> (Tone, String) {
    match incident.recovered_at {
        Some(_) => (Tone::AllClear, format!("Recovered: {}", recovery(incident))),
        None => (Tone::Cancelled, "No longer followed: what failed has left the map".to_owned()),
    }
}

/// Like `db works again, after at least 4 min 10 s`. The fault began some time before it was first seen.
fn recovery(incident: &Incident) -> String {
    let what = match &incident.causes[..] {
        _ if incident.origin() == Origin::UnreadableChecks => "its checks can be run again".to_owned(),
        [] => "the checks that failed pass again".to_owned(),
        causes => work_again(causes),
    };
    length(incident).map_or(what.clone(), |length| format!("{what}, after at least {length}"))
}

fn work_again(components: &[String]) -> String {
    let verb = if components.len() == 1 { "works" } else { "work" };
    format!("{} {verb} again", some_of(components, NAMED))
}

/// From the opening of its first incident to its recovery.
pub fn length(incident: &Incident) -> Option<String> {
    let start = Timestamp::from(incident.outage.as_ref()?.started_at?);
    Some(duration(Timestamp::from(incident.recovered_at?).since(start)))
}

/// What a message about an ending adds, if it is not the plain start of an outage.
pub fn context(incident: &Incident) -> Option<String> {
    let outage = incident.outage.as_ref()?;
    if outage.is_flapping {
        return Some("It is flapping: it fails, works, and fails again. No more is said of it until it has worked for a while, or something else fails.".to_owned());
    }
    let age = -view::age_at(incident, outage.started_at)?;
    let change = match &outage.mended[..] {
        [] => "What the checks show has changed".to_owned(),
        mended => format!("But {}", work_again(mended)),
    };
    (outage.id != incident.id).then(|| format!("This is the outage that began {} ago. {change}.", duration(age)))
}

/// How it stands, for someone who looks at the incident later.
pub fn standing(incident: &Incident) -> Option<String> {
    let outage = incident.outage.as_ref()?;
    let words = match outage.state() {
        OutageState::Recovered => format!("Recovered: {}.", recovery(incident)),
        OutageState::GoesOn => "Another incident tells how this outage went on.".to_owned(),
        OutageState::GivenUp => "It is no longer followed, and was not seen to recover.".to_owned(),
        OutageState::Followed | OutageState::Unspecified => "It has not recovered yet.".to_owned(),
    };
    Some(if outage.is_announced { words } else { format!("{words} No message was sent for it.") })
}
