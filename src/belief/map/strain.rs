//! Notices when the probing itself is too much for a server that several checks share.

use super::evidence::Margins;
use super::history::History;
use crate::model::map::{Map, Outcome};
use crate::probing::Step;

/// It takes so many of a server's checks to show that the trouble is the server's, and not that of one check.
const SEVERAL: usize = 2;

/// Call this once `step` is in its history.
pub fn notice(map: &Map, histories: &mut [History], step: &Step, margins: Margins) {
    let Some(server) = &map.checks[step.probe].server else { return };
    let checks = || (0..map.checks.len()).filter(|&check| map.checks[check].server.as_ref() == Some(server));
    let outcome = Outcome::of(step.reading);
    if outcome == Outcome::RateLimited {
        let is_limited = |&check: &usize| histories[check].count(|it| it == Outcome::RateLimited) > 0;
        if checks().filter(is_limited).count() >= SEVERAL {
            checks().for_each(|check| histories[check].note_shared_limit(margins));
        }
        return;
    }
    // A server that works through a queue answers its first callers late, and the last not at all. Alone, each is quick.
    let history = &histories[step.probe];
    let is_quick_alone = outcome == Outcome::Passed && step.was_alone && history.has_read(Outcome::Slow, false);
    let has_hung_in_company = outcome == Outcome::TimedOut && !step.was_alone;
    if history.is_crowded || !is_quick_alone && !has_hung_in_company {
        return;
    }
    let was_slowed = |&check: &usize| histories[check].has_read(Outcome::Slow, false);
    let waits_for_a_hang = |&check: &usize| {
        let component = map.checks[check].component;
        let beneath = map.beneath_or_used(component).iter().filter(|&other| other != component);
        beneath.flat_map(|other| map.checks_of(other)).any(|it| histories[it].has_read(Outcome::TimedOut, false))
    };
    if checks().filter(was_slowed).filter(|check| !waits_for_a_hang(check)).take(SEVERAL).count() == SEVERAL {
        checks().for_each(|check| histories[check].note_crowding(margins));
    }
}
