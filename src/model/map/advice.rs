//! Components that a map's checks can never blame, or never tell apart.

use rustc_hash::FxHashMap;

use super::{Map, Tie};
use crate::model::diagnostic::Findings;
use crate::model::fields::Places;

pub(super) fn examine(map: &Map, places: &Places, out: &mut Findings) {
    let is_checked = |component: usize| !map.components[component].checks.is_empty();
    // By the checked components that a fault bears on, and how: the first cause that has just those.
    let mut first_with = FxHashMap::default();
    let causes = (0..places.len()).filter(|&cause| !map.is_group(cause));
    let (checked, unchecked): (Vec<usize>, Vec<usize>) = causes.partition(|&cause| is_checked(cause));
    for cause in checked.into_iter().chain(unchecked) {
        let Some((name, place)) = places.get_index(cause) else { continue };
        let seen_by: Vec<_> = map.reached_by(cause).filter(|&other| is_checked(other)).collect();
        if seen_by.is_empty() {
            let message = format!("no check can ever blame `{name}`");
            // One that names others may be there to gather them, or for a route to start from.
            if map.components[cause].links.is_empty() {
                out.error(place, message, "give it a check, or name it in the `needs` of a component that has one");
            } else {
                out.warn(place, message, "give it a check, unless it only gathers what it needs");
            }
            continue;
        }
        let signature: Vec<(usize, bool)> =
            seen_by.iter().map(|&other| (other, map.tie(cause, other) == Tie::Vital)).collect();
        let twin = *first_with.entry(signature).or_insert(cause);
        let is_all_deep =
            |component: usize| map.components[component].checks.clone().all(|check| map.checks[check].is_deep);
        let (message, hint) = match places.get_index(twin).map_or("", |(twin, _)| twin) {
            _ if twin == cause => continue,
            twin_name if is_checked(twin) && !is_checked(cause) => (
                format!("no check tells `{name}` from `{twin_name}`, so its faults are reported as that one's"),
                "give it a check of its own",
            ),
            twin_name if is_all_deep(twin) && is_all_deep(cause) => (
                format!("no check tells `{name}` from `{twin_name}`"),
                "give each a shallow check as well, which passes without the other",
            ),
            _ => continue,
        };
        out.warn(place, message, hint);
    }
}
