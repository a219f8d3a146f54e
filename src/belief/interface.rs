//! All that the decision loop, the reports and the studies know of a kind of model.

use std::fmt::Debug;

use crate::model::map::How;
use crate::model::{Causes, Model, ProbeSet};
use crate::policy::GuideKey;
use crate::probing::{Ending, Offer, Probing, Reason, Seconds, Step};

/// What one incident believes. Every `model` that it is given is the one that it was made for.
pub trait Belief: Debug + Send + Sync {
    /// Takes in readings.
    fn count(&mut self, model: &Model, steps: &[Step]);

    /// Whether readings are counted as they come. Otherwise their order is fixed when they are asked for.
    fn counts_on_arrival(&self) -> bool {
        false
    }

    /// What the incident should do now.
    fn next(&mut self, probing: &mut Probing, now: Seconds, offer: &Offer) -> Next;

    /// How the incident ends when a limit keeps it from reading what it wants.
    fn give_up(&mut self, probing: &Probing, reason: Reason) -> Ending;

    /// Says which probes cannot be read. A running incident finds that out itself; this is for a replay.
    fn leave_out(&mut self, model: &Model, unreadable: ProbeSet);

    /// The probes that the claim leaves out, since they cannot be read.
    fn unreadable(&self) -> Vec<usize>;

    /// The causes that a verdict would name now, the one that explains most first.
    fn claim(&self) -> &[usize];

    /// The chance that the claim is false.
    ///
    /// This error probability is called the *doubt* here, as it is in the protocol.
    fn doubt(&self) -> f64;

    /// The `count` likeliest hypotheses with their probabilities, likeliest first.
    fn ranking(&self, model: &Model, count: usize) -> Vec<(usize, f64)>;

    /// What an incident that comes to `ending` has to say. `has_alert` is whether an alert opened it.
    fn statement(&self, model: &Model, ending: Ending, has_alert: bool) -> Statement;

    /// In a map: the components that a deep check above them has cleared.
    fn cleared(&self) -> Vec<usize> {
        Vec::new()
    }

    /// One finding for each probe in `steps`, the most alarming first. `named` are the causes of the stored verdict.
    /// If the incident `fits_nothing`, at least one finding is unexplained.
    fn findings(&self, model: &Model, steps: &[Step], named: &[usize], fits_nothing: bool) -> Vec<Finding>;

    /// The probabilities, if this kind of model has any.
    fn odds(&self) -> Option<&dyn Odds>;

    fn boxed_clone(&self) -> Box<dyn Belief>;
}

/// The probabilities of a belief that follows Bayes's rule.
pub trait Odds {
    /// The probability that `hypothesis` is present. In an open model these need not sum to 1.
    fn probability(&self, hypothesis: usize) -> f64;

    /// ln(p / (1 − p)), which stays exact where the probability itself would round to 0 or 1.
    fn log_odds(&self, hypothesis: usize) -> f64;

    /// The part of the doubt that lies with faults that the model lacks.
    fn unlisted(&self) -> f64;

    /// Whether the readings are too unlikely under the listed causes for any verdict to be believed.
    fn fits_nothing(&self) -> bool;
}

/// What a belief wants of its incident.
pub enum Next {
    Ask(usize),
    Solve(GuideKey),
    /// Nothing may be asked before this time.
    Cool(Seconds),
    /// Nothing more is wanted until a reading comes.
    Hold,
    /// No probe that would help can be asked.
    Blocked(Reason),
    End(Ending),
}

/// What an incident says when it ends. Only a map has more than causes.
#[derive(Debug, Clone, Default)]
pub struct Statement {
    pub causes: Vec<Named>,
    /// Components that may be at fault, likeliest first, each with what would settle it.
    pub suspects: Vec<(usize, String)>,
    /// What the readings have shown to be wrong in the map.
    pub mistakes: Vec<String>,
    /// Why there is no verdict, where the belief knows better than the reason does.
    pub detail: Option<String>,
}

/// One cause of a verdict.
#[derive(Debug, Clone, Default)]
pub struct Named {
    pub cause: usize,
    /// The rest is for a map's components.
    pub how: Option<How>,
    pub remarks: String,
    /// The group that it is a replica of, if all of that group fail alike.
    pub group: Option<usize>,
    /// What it depends on, if the fault may be in its way to those.
    pub way_to: Vec<usize>,
}

/// What one probe showed. This is for people, and no verdict depends on it.
#[derive(Debug, Clone, PartialEq)]
pub struct Finding {
    pub probe: usize,
    pub status: Status,
    /// The causes that explain it.
    pub causes: Causes,
    /// Its most unusual reading, by its place among all the readings.
    pub oddest: usize,
    /// For a related probe: what that one should have been if nothing were wrong, given the readings before it.
    pub usual: Option<[f64; 2]>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Status {
    Unexplained,
    Explained,
    /// As usual on the whole, but not in every reading.
    Odd,
    Usual,
}

impl Clone for Box<dyn Belief> {
    fn clone(&self) -> Self {
        self.boxed_clone()
    }
}
