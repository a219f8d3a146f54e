//! Says why an incident has no verdict.

use crate::common::text;
use crate::incident::{Incident, Offer, Reason};

/// Names listed in one message, and probes whose failures an incident keeps.
pub const LISTED: usize = 16;

pub fn detail(incident: &Incident, reason: Reason, offer: &Offer, target: &str) -> String {
    let names = |probes: Vec<usize>| {
        let names: Vec<&str> = probes.into_iter().map(|probe| &*incident.model().probes[probe].name).collect();
        (!names.is_empty()).then(|| text::some_of(&names, LISTED))
    };
    let is_unserved = reason == Reason::Deadline && offer.served.is_empty();
    let mut parts = vec![if is_unserved { "no agent came in time".to_owned() } else { headline(incident, reason) }];
    // Whatever limit was reached, it may have been reached for want of these.
    if !matches!(reason, Reason::NoFit | Reason::Ambiguous | Reason::OutOfReach | Reason::ProbesUsedUp) {
        let target = match target {
            "" => "an incident without a target".to_owned(),
            target => format!("the target `{target}`"),
        };
        let is_failing = |&probe: &usize| offer.trouble(probe).is_some() || incident.has_only_failed(probe);
        let failing = (0..incident.model().probes.len()).filter(is_failing).collect();
        let unserved = incident.planner().informative().iter().filter(|&probe| !offer.served.contains(probe)).collect();
        parts.extend(names(failing).map(|names| format!("these keep failing: {names}")));
        parts.extend(names(unserved).map(|names| format!("no agent serves {names} for {target}")));
    }
    parts.join("; ")
}

fn headline(incident: &Incident, reason: Reason) -> String {
    let terms = incident.terms();
    let model = incident.model();
    match reason {
        Reason::Budget => {
            let budget = text::number(terms.budget.unwrap_or(0.0));
            format!("what is left of the budget of {budget} {} buys no probe that would help", model.cost_unit)
        }
        Reason::Deadline => format!("the timeout of {} s was too short", text::number(terms.deadline)),
        Reason::ProbesUsedUp => {
            let names: Vec<&str> = incident.used_up().map(|probe| &*model.probes[probe].name).collect();
            format!("the probes that would help are used up; see `max_uses` of {}", text::some_of(&names, LISTED))
        }
        Reason::NoAgent | Reason::ProbesFailing => "no probe that would help can be run".to_owned(),
        Reason::NoFit => "no cause in the model explains the readings".to_owned(),
        Reason::Ambiguous => "several sets of causes explain the readings, and no probe tells them apart".to_owned(),
        Reason::OutOfReach => "in the model's history, incidents like this one gave no reliable verdict".to_owned(),
        Reason::ProbeLimit => format!("the limit of {} probes per incident was reached", terms.max_probes),
    }
}
