//! Which checks a round runs.

use crate::model::Model;
use crate::model::map::{ComponentSet, Map};

/// A round may always have this many checks, so a small map is read whole.
pub const SMALL: usize = 100;
/// Every check is run at least once in this many rounds.
pub const ROUNDS_PER_TURN: usize = 10;

pub struct Rota {
    /// These run in every round. A component that fails its callers fails one of them.
    cover: Vec<usize>,
    /// These take turns.
    others: Vec<usize>,
    next: usize,
}

impl Rota {
    pub fn new(model: &Model, map: &Map) -> Self {
        let cover = cheapest_cover(model, map);
        let others = (0..map.checks.len()).filter(|check| !cover.contains(check)).collect();
        Self { cover, others, next: 0 }
    }

    pub fn next_round(&mut self) -> Vec<usize> {
        let room = SMALL.saturating_sub(self.cover.len());
        let count = self.others.len().div_ceil(ROUNDS_PER_TURN).max(room).min(self.others.len());
        let turn = self.others.iter().cycle().skip(self.next).take(count);
        let round = self.cover.iter().chain(turn).copied().collect();
        self.next = (self.next + count) % self.others.len().max(1);
        round
    }
}

/// Greedily takes the check that covers most for its cost, until all that anything needs is covered.
fn cheapest_cover(model: &Model, map: &Map) -> Vec<usize> {
    let mut uncovered = map.no_components();
    for caller in map.all() {
        let needed = map.vital_to(caller).iter().filter(|&other| other != caller);
        needed.for_each(|other| uncovered.insert(other));
    }
    let mut cover = Vec::new();
    loop {
        let worth = |check: usize| covered_by(map, check, &uncovered) as f64 / model.probes[check].cost;
        let scored = (0..map.checks.len()).map(|check| (check, worth(check))).filter(|&(_, worth)| worth > 0.0);
        let Some((best, _)) = scored.min_by(|a, b| b.1.total_cmp(&a.1)) else { return cover };
        let component = map.checks[best].component;
        if map.checks[best].is_deep() {
            uncovered.remove_all(map.vital_to(component));
        }
        uncovered.remove(component);
        cover.push(best);
    }
}

fn covered_by(map: &Map, check: usize, components: &ComponentSet) -> usize {
    let check = &map.checks[check];
    if check.is_deep() {
        map.vital_to(check.component).overlap(components)
    } else {
        components.contains(check.component).into()
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng};

    use super::*;
    use crate::model::testing;

    /// Each component is needed by one that comes before it.
    fn tree(size: usize, caller_of: &mut dyn FnMut(usize) -> usize) -> String {
        let mut needs = vec![Vec::new(); size];
        (1..size).for_each(|component| needs[caller_of(component)].push(format!("c{component}")));
        let table = |(component, needs): (usize, &Vec<String>)| {
            format!("{{ name = 'c{component}', needs = {needs:?}, checks = [{{ kind = 'http', deep = true }}] }},\n")
        };
        format!("name = 'm'\ncomponents = [{}]", String::from_iter(needs.iter().enumerate().map(table)))
    }

    #[test]
    fn a_large_map_is_covered_by_few_checks_and_each_has_its_turn() {
        let mut rng = rand_xoshiro::Xoshiro256PlusPlus::seed_from_u64(1);
        for source in [tree(1_000, &mut |it| (it - 1) / 4), tree(1_000, &mut |it| rng.random_range(0..it))] {
            let model = testing::parse(&source);
            let map = model.as_map().unwrap();
            let mut rota = Rota::new(&model, map);
            let rounds = Vec::from_iter((0..3 * ROUNDS_PER_TURN).map(|_| rota.next_round()));
            for round in &rounds {
                assert!(round.len() <= 200, "{}", round.len());
                assert!(map.all().all(|dead| round.iter().any(|&check| map.vital_to(check).contains(dead))));
            }
            for window in rounds.windows(ROUNDS_PER_TURN) {
                assert_eq!(std::collections::BTreeSet::from_iter(window.concat()).len(), 1_000);
            }
        }
    }

    #[test]
    fn a_small_map_is_read_whole() {
        let model = testing::parse(&tree(SMALL, &mut |_| 0));
        assert_eq!(Rota::new(&model, model.as_map().unwrap()).next_round().len(), SMALL);
    }
}
