//! The belief of an incident whose model has `unlisted`, or is a map.

use super::claim::{self, Standing};
use super::prospect::Prospect;
use super::{Finding, Frame, map, search};
use crate::model::map::{Fault, Map};
use crate::model::{Causes, Model, OpenWorld, ProbeSet, Reading};

/// The chance of something unlisted at which an incident ends as `no_fit`. Under the model's prior, at
/// most one in a hundred of those endings is then needless.
const MISFIT: f64 = 0.99;

/// All readings so far.
#[derive(Debug, Clone)]
#[expect(clippy::large_enum_variant, reason = "there is one for each incident, and it is not moved")]
enum Ledger {
    Listed(search::Ledger),
    Map(map::Ledger),
}

#[derive(Debug, Clone)]
pub struct OpenBelief {
    ledger: Ledger,
    delta: f64,
    unreadable: ProbeSet,
    /// The leading claim's causes, the one that explains most first.
    leader: Causes,
    nearest: Causes,
    /// In a map: how each of the leader's causes fails.
    faults: Vec<Fault>,
    standing: Standing,
}

impl OpenBelief {
    pub(super) fn after(model: &Model, frame: Frame, readings: impl IntoIterator<Item = (usize, Reading)>) -> Self {
        let mut belief = Self {
            ledger: match model.as_map() {
                Some(map) => Ledger::Map(map::Ledger::new(map, frame.symptom)),
                None => Ledger::Listed(search::Ledger::new(model)),
            },
            delta: frame.delta,
            faults: Vec::new(),
            unreadable: ProbeSet::none(model.probes.len()),
            leader: Causes::new(),
            nearest: Causes::new(),
            standing: Standing::default(),
        };
        belief.update(model, readings);
        belief
    }

    pub(super) fn update(&mut self, model: &Model, readings: impl IntoIterator<Item = (usize, Reading)>) {
        for (probe, reading) in readings {
            self.ledger.add(model, probe, reading);
            self.unreadable.remove(probe);
        }
        self.settle(model);
    }

    /// Leaves `probes`, none of which has been read, out of any claim but an all-clear.
    pub fn set_unreadable(&mut self, model: &Model, probes: ProbeSet) {
        if probes != self.unreadable {
            self.unreadable = probes;
            self.settle(model);
        }
    }

    pub fn unreadable(&self) -> &ProbeSet {
        &self.unreadable
    }

    pub fn prospect(&self, probe: usize) -> Prospect {
        self.standing.prospects[probe]
    }

    /// Whether most of the doubt is of the kind that a closed model has: one cause against another.
    pub fn is_between_single_causes(&self) -> bool {
        self.leader.len() == 1 && 2.0 * self.standing.single_rivals > self.doubt()
    }

    pub(super) fn unexplained(&self) -> &[usize] {
        &self.standing.unexplained
    }

    pub(super) fn leader(&self) -> &[usize] {
        &self.leader
    }

    pub(super) fn faults(&self) -> &[Fault] {
        &self.faults
    }

    /// What each check in `readings` showed, if the model is a map.
    pub(super) fn map_findings(&self, model: &Model, readings: &[(usize, Reading)]) -> Option<Vec<Finding>> {
        let Ledger::Map(ledger) = &self.ledger else { return None };
        Some(map::findings(map(model), ledger, &self.faults, self.unexplained(), readings))
    }

    pub(super) fn nearest(&self) -> &[usize] {
        if self.unlisted() > 0.5 { &self.nearest } else { &self.leader }
    }

    pub(super) fn doubt(&self) -> f64 {
        (self.standing.rivals + self.standing.unlisted).min(1.0)
    }

    pub(super) fn unlisted(&self) -> f64 {
        self.standing.unlisted
    }

    pub(super) fn fits_nothing(&self) -> bool {
        self.unlisted() > MISFIT
    }

    /// The chances that `hypothesis` is present and that it is not, each summed on its own.
    pub(super) fn presence(&self, hypothesis: usize) -> (f64, f64) {
        let (claimed, elsewhere) = (self.leader.contains(&hypothesis), self.standing.elsewhere[hypothesis]);
        let (support, neither) = (self.standing.support, (self.doubt() - elsewhere).max(0.0));
        if claimed { ((support + elsewhere).min(1.0), neither) } else { (elsewhere, support + neither) }
    }

    fn settle(&mut self, model: &Model) {
        let ledger = match &self.ledger {
            Ledger::Listed(ledger) => ledger,
            Ledger::Map(ledger) => {
                let settled = map::settle(model, map(model), ledger, self.delta, &self.unreadable);
                (self.faults, self.standing) = (settled.faults, settled.standing);
                (self.nearest, self.leader) = (settled.causes.clone(), settled.causes);
                return;
            }
        };
        let found = ledger.search(model, world(model), self.delta);
        let none = ProbeSet::none(model.probes.len());
        let weigh = |leader: &Causes| {
            let waived = if model.is_all_clear(leader) { &none } else { &self.unreadable };
            (claim::weigh(model, world(model), ledger, &found, leader, waived), leader.clone())
        };
        let mut best = weigh(&found.leader);
        // A cause whose entries are a little off fits badly on its own, and yet its claim may hold.
        if best.0.unlisted > 0.5 && !found.nearest.is_empty() && found.nearest != found.leader {
            best = Some(weigh(&found.nearest)).filter(|other| other.0.support > best.0.support).unwrap_or(best);
        }
        ((self.standing, self.leader), self.nearest) = (best, found.nearest);
        if self.leader.len() > 1 {
            self.leader.sort_by_cached_key(|&cause| std::cmp::Reverse(explained(model, ledger, cause)));
        }
    }
}

impl Ledger {
    fn add(&mut self, model: &Model, probe: usize, reading: Reading) {
        match self {
            Self::Listed(ledger) => ledger.add(model, world(model), probe, reading),
            Self::Map(ledger) => ledger.add(map(model), probe, reading),
        }
    }
}

fn map(model: &Model) -> &Map {
    model.as_map().expect("a map's ledger is only made for a map")
}

fn world(model: &Model) -> &OpenWorld {
    model.open_world().expect("an open belief is only made for an open model")
}

/// How many probes read more like `cause` than usual, and by how many nats in all.
fn explained(model: &Model, ledger: &search::Ledger, cause: usize) -> (usize, u64) {
    let nats = world(model).departures(cause).iter().map(|departure| {
        let (evidence, states) = (ledger.evidence(departure.probe.into()), model.states(departure.probe.into()));
        (evidence.likelihood(departure.state.into()) / evidence.likelihood(states.usual())).ln()
    });
    nats.filter(|&nats| nats > 1.0).fold((0, 0), |(probes, sum), nats| (probes + 1, sum + nats as u64))
}
