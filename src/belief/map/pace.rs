//! When the checks that are wanted may run. A diagnosis must not cause a fault.

use super::facts::Facts;
use super::wants::Want;
use crate::belief::interface::Next;
use crate::model::ProbeSet;
use crate::probing::{ATTEMPTS, Offer, Pending, Probing, Reason, Seconds};

/// The most checks that are at work at once. More would be a burst for a host that serves several of them.
const AT_WORK: usize = 8;
/// A check that has been out for this many times its usual time, and for this long, is only waiting. It then makes
/// room for another, so that many which hang take little longer than one.
const WAITING_FACTOR: f64 = 4.0;
const WAITING_AFTER: Seconds = 0.02;

/// The checks that cannot be read: nobody serves them, or they keep giving errors.
pub fn unreadable(facts: Facts, probing: &Probing, now: Seconds, offer: &Offer) -> ProbeSet {
    ProbeSet::matching(facts.histories.len(), |check| {
        let has_run_dry = !probing.left.contains(check) && !facts.map.checks[check].is_sampled();
        let is_gone = !offer.served.contains(check) && !probing.may_return(check, now, offer);
        let is_failing = probing.usage[check].failures_in_a_row >= ATTEMPTS;
        has_run_dry
            || is_failing
            || is_gone && !facts.histories[check].is_spent()
            || facts.histories[check].is_shut_out()
    })
}

/// Asks for the check that has been ready for longest, or says what to wait for. There is no wait beyond `look_again`.
pub fn next(facts: Facts, wants: &[Want], probing: &Probing, now: Seconds, offer: &Offer, look_again: Seconds) -> Next {
    let wait_until =
        |time: Seconds| Some(time.min(look_again)).filter(|time| time.is_finite()).map_or(Next::Hold, Next::Cool);
    if now >= probing.terms.deadline {
        return Next::Hold;
    }
    if probing.is_at_probe_limit() {
        return Next::Blocked(Reason::ProbeLimit);
    }
    let mut is_out = ProbeSet::none(facts.histories.len());
    probing.pending.iter().for_each(|pending| is_out.insert(pending.probe));
    let mut rests_until = vec![0.0; facts.histories.len()];
    offer
        .troubles
        .iter()
        .filter(|it| it.wait > 0.0)
        .for_each(|trouble| rests_until[trouble.probe] = now + trouble.wait);
    let ready_at = |want: &Want| {
        let interval = facts.histories[want.check].interval(want.watched_for);
        probing.usage[want.check].asked_at.map_or(0.0, |asked_at| asked_at + interval).max(rests_until[want.check])
    };

    let is_affordable = probing.affordable();
    let free = || wants.iter().filter(|want| !is_out.contains(want.check));
    let possible = free().filter(|want| offer.served.contains(want.check) && is_affordable(want.check));
    let Some((want, ready_at)) = possible.map(|want| (want, ready_at(want))).min_by(|a, b| a.1.total_cmp(&b.1)) else {
        return match free().next() {
            Some(_) if !probing.pending.is_empty() && look_again.is_finite() => wait_until(look_again),
            Some(want) if is_affordable(want.check) => Next::Blocked(Reason::NoAgent),
            Some(_) => Next::Blocked(Reason::Budget),
            None => wait_until(look_again),
        };
    };
    let is_wanted_alone = |check: usize| wants.iter().any(|want| want.check == check && want.alone);
    let has_solo = probing.pending.iter().any(|pending| pending.is_alone && is_wanted_alone(pending.probe));
    let is_in_the_way = |pending: &Pending| pending.is_sent || !facts.is_rare(pending.probe);
    let must_drain = is_wanted_alone(want.check) && probing.pending.iter().any(is_in_the_way);
    if has_solo || must_drain || probing.pending.len() >= probing.terms.max_parallel {
        return wait_until(look_again);
    }
    let start_at = ready_at.max(room_at(facts, probing));
    if start_at > now { wait_until(start_at) } else { Next::Ask(want.check) }
}

/// When fewer than [`AT_WORK`] of the checks that are out will be at work.
fn room_at(facts: Facts, probing: &Probing) -> Seconds {
    let waiting_from = |check: usize| {
        let works_for = WAITING_AFTER.max(WAITING_FACTOR * facts.model.probes[check].cost);
        probing.usage[check].asked_at.unwrap_or(0.0) + works_for
    };
    let mut times = Vec::from_iter(probing.pending.iter().map(|pending| waiting_from(pending.probe)));
    times.sort_by(|a, b| b.total_cmp(a));
    times.get(AT_WORK - 1).copied().unwrap_or(0.0)
}
