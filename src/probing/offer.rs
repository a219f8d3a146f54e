//! Which probes could be sent just now.

use super::Seconds;
use crate::model::ProbeSet;

#[derive(Debug, Clone)]
pub struct Offer {
    /// The probes that some agent runs for this target.
    pub served: ProbeSet,
    /// Those of them whose latest attempts have all failed.
    pub troubles: Vec<Trouble>,
}

#[derive(Debug, Clone, Copy)]
pub struct Trouble {
    pub probe: usize,
    /// How often in a row it has failed at every agent that was tried.
    pub rounds: u32,
    /// How long the last of those rounds took.
    pub waste: Seconds,
    /// The time until it may be sent again, which may be none.
    pub wait: Seconds,
}

impl Offer {
    pub fn trouble(&self, probe: usize) -> Option<&Trouble> {
        self.troubles.iter().find(|trouble| trouble.probe == probe)
    }

    /// Those of `probes` that are in no trouble.
    pub fn sound(&self, probes: &ProbeSet) -> ProbeSet {
        let mut sound = probes.clone();
        self.troubles.iter().for_each(|trouble| sound.remove(trouble.probe));
        sound
    }

    /// The time until the next probe may be sent again.
    pub fn next_retry(&self) -> Seconds {
        self.troubles.iter().map(|trouble| trouble.wait).filter(|&wait| wait > 0.0).fold(f64::INFINITY, f64::min)
    }
}

impl From<ProbeSet> for Offer {
    fn from(served: ProbeSet) -> Self {
        Self { served, troubles: Vec::new() }
    }
}
