//! Runs one incident to its end on virtual time.

use smallvec::SmallVec;

use crate::incident::{Command, Ending, Event, Incident, Offer, Seconds, Ticket};
use crate::model::{ProbeSet, Reading};

/// Runs `incident` and returns how and when it ended. `answer` gives a probe's reading and how long
/// it takes, or `None` when that probe has no more readings, which costs nothing.
pub fn drive(
    incident: &mut Incident,
    mut answer: impl FnMut(usize) -> Option<(Reading, Seconds)>,
) -> (Ending, Seconds) {
    drive_watched(incident, |_, _| (), |probe, _| answer(probe))
}

/// Like [`drive`], and shows the incident to `watch` before each decision and at the end. That may change what is on offer.
/// `answer` is also told the time.
pub fn drive_watched(
    incident: &mut Incident,
    mut watch: impl FnMut(&Incident, &mut Offer),
    mut answer: impl FnMut(usize, Seconds) -> Option<(Reading, Seconds)>,
) -> (Ending, Seconds) {
    let mut offer = ProbeSet::all(incident.model().probes.len()).into();
    let mut now = 0.0;
    let mut out: SmallVec<[(Seconds, Ticket, Reading); 8]> = SmallVec::new();
    // As in the daemon, probes go out once the incident has nothing more to say. One that is asked
    // just before the verdict is never sent, and not paid for.
    let mut unsent = 0;
    loop {
        watch(incident, &mut offer);
        match incident.poll(now, &offer) {
            Command::End(ending) => {
                watch(incident, &mut offer);
                return (ending, now);
            }
            Command::Solve(key) => incident.planner().solve(&key),
            Command::Ask { ticket, probe } => match answer(probe, now) {
                Some((reading, takes)) => {
                    out.push((now + takes, ticket, reading));
                    unsent += 1;
                }
                None => incident.handle(Event::RanDry(ticket)),
            },
            Command::Wait { until, .. } => {
                for &(_, ticket, _) in &out[out.len() - std::mem::take(&mut unsent)..] {
                    incident.handle(Event::Sent(ticket));
                }
                now = out.iter().map(|&(arrival, ..)| arrival).fold(until, f64::min);
                out.retain(|&mut (arrival, ticket, reading)| {
                    if arrival <= now {
                        incident.handle(Event::Answered(ticket, reading));
                    }
                    arrival > now
                });
            }
        }
    }
}
