//! Made-up faults in a map, and what its checks would read under them. For `simulate` and simulated probes.
//!
//! The map is taken to be right: a deep check sees all that its component needs, and any other only that component.

use rand::seq::{IndexedRandom, IteratorRandom};
use rand::{Rng, RngExt};

use super::graph::{Map, Outage};
use super::readings::Outcome;
use crate::probes::proof::Contact;

/// The shares of incidents with no fault and with one. The rest have two. They only set what `simulate` averages over.
const NO_FAULT: f64 = 0.2;
const ONE_FAULT: f64 = 0.7;
/// How often a healthy check fails, and is slow. Both are half of what the method allows for.
const STRAY_FAILURES: f64 = 0.001;
const STRAY_SLOWNESS: f64 = 0.01;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Fault {
    /// It refuses connections.
    Dead,
    /// It accepts connections, and fails this share of the requests.
    Failing(f64),
    Frozen,
    Slow,
}

#[derive(Debug, Clone)]
pub struct Drill {
    /// Each is of another component.
    pub faults: Vec<(usize, Fault)>,
    /// Whether a request that meets a broken replica is tried again at another.
    retries: bool,
}

impl Fault {
    pub const ALL: [Self; 6] =
        [Self::Dead, Self::Failing(1.0), Self::Failing(0.5), Self::Failing(0.2), Self::Frozen, Self::Slow];
}

impl Drill {
    pub fn new(faults: Vec<(usize, Fault)>, rng: &mut impl Rng) -> Self {
        Self { faults, retries: rng.random() }
    }

    /// These components are dead.
    pub fn killing(map: &Map, components: &[usize]) -> Self {
        let real = components.iter().filter(|component| map.all().contains(component));
        Self { faults: real.map(|&component| (component, Fault::Dead)).collect(), retries: true }
    }

    /// `quantile` picks the number of faults.
    pub fn draw(map: &Map, quantile: f64, rng: &mut impl Rng) -> Self {
        let count = usize::from(quantile >= NO_FAULT) + usize::from(quantile >= NO_FAULT + ONE_FAULT);
        let victims = map.all().filter(|&component| !map.is_group(component)).sample(rng, count);
        let faults = victims.into_iter().filter_map(|victim| Some((victim, *Fault::ALL.choose(rng)?))).collect();
        Self::new(faults, rng)
    }

    pub fn read(&self, map: &Map, check: usize, rng: &mut impl Rng) -> Outcome {
        let check = &map.checks[check];
        let spares_this_request = |fault: Fault, rng: &mut _| match fault {
            Fault::Failing(share) => !RngExt::random_bool(rng, share),
            _ => false,
        };
        let active = Vec::from_iter(self.faults.iter().copied().filter(|&(_, fault)| !spares_this_request(fault, rng)));
        let own = match active.iter().find(|(component, _)| *component == check.component) {
            Some((_, Fault::Dead)) => return Outcome::OwnFault,
            _ if matches!(check.contact, Contact::Connection | Contact::Presence) => Outcome::Passed,
            Some((_, Fault::Failing(_))) => Outcome::Failed,
            Some((_, Fault::Frozen)) => Outcome::TimedOut,
            Some((_, Fault::Slow)) => Outcome::Slow,
            None => Outcome::Passed,
        };
        let passed_on =
            if check.is_deep() { self.passed_on(map, check.component, &active, rng) } else { Outcome::Passed };
        match own.max(passed_on) {
            Outcome::Passed if check.is_sampled() => Outcome::Passed,
            _ if check.is_sampled() => Outcome::Failed,
            Outcome::Passed if rng.random_bool(STRAY_FAILURES) => Outcome::Failed,
            Outcome::Passed if rng.random_bool(STRAY_SLOWNESS) => Outcome::Slow,
            outcome => outcome,
        }
    }

    /// Whether some check must show one of the faults.
    pub fn is_visible(&self, map: &Map) -> bool {
        let shows = |&(victim, fault): &(usize, Fault)| {
            map.checks.iter().any(|check| match check.contact {
                _ if check.is_deep() => map.vital_to(check.component).contains(victim),
                Contact::Greeting | Contact::Handshake | Contact::Request => check.component == victim,
                _ => check.component == victim && fault == Fault::Dead,
            })
        };
        self.faults.iter().any(shows)
    }

    /// What the faults beneath `component` do to one request.
    fn passed_on(&self, map: &Map, component: usize, active: &[(usize, Fault)], rng: &mut impl Rng) -> Outcome {
        let beneath =
            || active.iter().filter(|(victim, _)| *victim != component && map.beneath(component).contains(*victim));
        let outage = Outage::of(map, beneath().filter(|(_, fault)| *fault != Fault::Slow).map(|&(victim, _)| victim));
        let fails =
            outage.deprived.contains(component) || !self.retries && rng.random_bool(outage.share_lost(map, component));
        let slow = Outage::of(map, beneath().filter(|(_, fault)| *fault == Fault::Slow).map(|&(victim, _)| victim));
        if fails && beneath().any(|(_, fault)| *fault == Fault::Frozen) {
            Outcome::TimedOut
        } else if fails {
            Outcome::Failed
        } else if slow.deprived.contains(component) || rng.random_bool(slow.share_lost(map, component)) {
            Outcome::Slow
        } else {
            Outcome::Passed
        }
    }
}
