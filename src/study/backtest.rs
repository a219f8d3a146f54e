//! Replays history through a model: each probe gives its next unread value.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::sync::Arc;

use rayon::prelude::*;

use super::drive::drive_watched;
use super::history::{History, Labelled, Readings, find};
use super::simulate::Tally;
use crate::belief::{self, Belief};
use crate::incident::{Ending, Incident, Offer, Terms};
use crate::model::{Causes, Model, Moments, ProbeSet, Score};
use crate::policy::Planner;

/// Hypotheses that count as the shortlist of an incident without a verdict.
pub const SHORTLIST: usize = 3;

/// A model, with its probes and hypotheses matched to a history's columns and causes.
pub struct Replayer {
    planner: Arc<Planner>,
    /// For each of the model's probes.
    pub columns: Vec<Option<usize>>,
    /// For each of the history's causes, which may be several like `a + b`.
    pub hypotheses: Vec<Option<Causes>>,
}

#[derive(Default)]
pub struct Backtest {
    pub tally: Tally,
    /// For each cause of the history.
    pub confusion: Vec<Outcomes>,
    /// Incidents without a verdict whose cause was on the shortlist.
    pub shortlisted: u64,
    /// The cost of every value in the history that the model has a probe for.
    pub cost_of_everything: f64,
    /// By probe, how many values its family cannot take, and why not the first.
    pub unusable: BTreeMap<Arc<str>, (u64, String)>,
    pub probes: Vec<Earnings>,
}

/// How the incidents of one cause ended.
#[derive(Debug, Clone, Default)]
pub struct Outcomes {
    /// By a verdict's causes, in the model's order: how often it was right, and how often wrong.
    pub verdicts: BTreeMap<Causes, [u64; 2]>,
    pub inconclusive: u64,
}

#[derive(Debug, Clone, Copy, Default)]
pub struct Earnings {
    pub readings: u64,
    /// How far its readings raised the logarithm of the true cause's probability.
    pub nats: f64,
}

impl Replayer {
    pub fn new(planner: Arc<Planner>, history: &History) -> Self {
        let model = planner.model();
        let columns =
            model.probes.iter().map(|probe| find(&probe.name, history.probes.iter().map(String::as_str))).collect();
        let hypotheses = history.causes.iter().map(|cause| model.causes(cause)).collect();
        Self { columns, hypotheses, planner }
    }

    pub fn model(&self) -> &Model {
        self.planner.model()
    }

    /// Runs one incident. `number` varies the seed.
    ///
    /// Where probes are related, a row is a moment: once a probe is read again, the rows before are gone.
    /// A probe whose cell is empty cannot be had in that moment.
    pub fn replay(
        &self,
        labelled: &Labelled,
        number: usize,
        terms: Terms,
        mut watch: impl FnMut(&Incident),
    ) -> (Incident, (Ending, f64)) {
        let model = self.model();
        let none = Readings::default();
        let column = |probe: usize| self.columns[probe].map_or(&none, |column| &labelled.columns[column]);
        let mut unread = Vec::from_iter((0..model.probes.len()).map(|probe| column(probe).iter()));
        let mut incident =
            Incident::new(self.planner.clone(), Terms { seed: terms.seed.wrapping_add(number as u64), ..terms });
        let moments = RefCell::new(Moments::new(model.probes.len()));
        let has_gaps = model.relations().is_some() && labelled.columns.iter().any(|it| it.height() > it.values().len());
        let watch = |incident: &Incident, offer: &mut Offer| {
            watch(incident);
            if has_gaps {
                let is_gap = |probe: usize| column(probe).is_gap(moments.borrow().of_next(probe));
                offer.served =
                    ProbeSet::matching(model.probes.len(), |probe| !(model.is_related(probe) && is_gap(probe)));
            }
        };
        let end = drive_watched(&mut incident, watch, |probe, _| {
            let now = if model.relations().is_some() { moments.borrow().of_next(probe) } else { 0 };
            let mut left = unread[probe].by_ref().skip_while(|&(row, _)| row < now);
            let (row, reading) = left.find_map(|(row, value)| Some((row, model.accept(probe, value).ok()?)))?;
            (row == now || !model.is_related(probe)).then(|| {
                moments.borrow_mut().note(probe);
                (reading, model.probes[probe].cost)
            })
        });
        (incident, end)
    }

    pub fn backtest(&self, history: &History, terms: Terms, progress: impl Fn(u64)) -> Backtest {
        let model = self.model();
        let mut result = Backtest {
            confusion: vec![Outcomes::default(); history.causes.len()],
            probes: vec![Earnings::default(); model.probes.len()],
            ..Backtest::default()
        };
        const CHUNK: usize = 256;
        for (chunk, incidents) in history.incidents.chunks(CHUNK).enumerate() {
            let replay = |(index, labelled)| self.replay(labelled, chunk * CHUNK + index, terms, |_| ());
            let ends: Vec<_> = incidents.par_iter().enumerate().map(replay).collect();
            incidents
                .iter()
                .zip(ends)
                .for_each(|(labelled, (incident, end))| self.add(&mut result, labelled, &incident, end));
            progress(incidents.len() as u64);
        }
        result
    }

    fn add(&self, result: &mut Backtest, labelled: &Labelled, incident: &Incident, end: (Ending, f64)) {
        let model = self.model();
        let belief = incident.belief();
        let truth = self.hypotheses[labelled.cause].as_deref().unwrap_or_default();
        let values = |probe: usize| self.columns[probe].map_or(&[][..], |column| labelled.columns[column].values());
        let is_right = model.bears_out(belief.claim(), truth, |probe| !values(probe).is_empty());
        result.tally.add(incident, end, if is_right { Score::Right } else { Score::Wrong });
        let outcomes = &mut result.confusion[labelled.cause];
        if end.0 == Ending::Decided {
            let mut named = Causes::from(belief.claim());
            named.sort_unstable();
            outcomes.verdicts.entry(named).or_default()[usize::from(!is_right)] += 1;
        } else {
            outcomes.inconclusive += 1;
            let ranking = belief.ranking(model, SHORTLIST);
            let is_listed = |cause: &usize| ranking.iter().any(|(hypothesis, _)| hypothesis == cause);
            result.shortlisted += u64::from(!truth.is_empty() && truth.iter().all(is_listed));
        }

        for (index, probe) in model.probes.iter().enumerate() {
            result.cost_of_everything += probe.cost * values(index).len() as f64;
            for why in values(index).iter().filter_map(|value| model.accept(index, value).err()) {
                result.unusable.entry(probe.name.clone()).or_insert_with(|| (0, why.to_string())).0 += 1;
            }
        }
        // Floored, so that one incident that went far astray does not outweigh all the others.
        let status = |belief: &dyn Belief| {
            let of = |&cause: &usize| belief.odds().map_or(0.0, |odds| odds.probability(cause).max(1e-3).ln());
            truth.iter().map(of).sum::<f64>()
        };
        let mut belief = belief::after(model, incident.terms(), &[]);
        for step in incident.steps() {
            let before = status(&*belief);
            belief.count(model, &[*step]);
            result.probes[step.probe].readings += 1;
            result.probes[step.probe].nats += status(&*belief) - before;
        }
    }
}
