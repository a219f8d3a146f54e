//! Replays history through a model: each probe gives its next unread value.

use std::collections::BTreeMap;
use std::sync::Arc;

use rayon::prelude::*;

use super::drive::drive;
use super::history::{History, Labelled, find};
use super::simulate::Tally;
use crate::incident::{Ending, Incident, Posterior, Terms};
use crate::model::Model;
use crate::policy::Planner;

/// Hypotheses that count as the shortlist of an incident without a verdict.
pub const SHORTLIST: usize = 3;

/// A model, with its probes and hypotheses matched to a history's columns and causes.
pub struct Replayer {
    planner: Arc<Planner>,
    /// For each of the model's probes.
    pub columns: Vec<Option<usize>>,
    /// For each of the history's causes.
    pub hypotheses: Vec<Option<usize>>,
}

#[derive(Default)]
pub struct Backtest {
    pub tally: Tally,
    /// For each cause of the history: a count for each verdict, and last for none.
    pub confusion: Vec<Vec<u64>>,
    /// Incidents without a verdict whose cause was on the shortlist.
    pub shortlisted: u64,
    /// The cost of every value in the history that the model has a probe for.
    pub cost_of_everything: f64,
    /// By probe, how many values its family cannot take, and why not the first.
    pub unusable: BTreeMap<Arc<str>, (u64, String)>,
    pub probes: Vec<Earnings>,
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
        let hypotheses = history.causes.iter().map(|cause| model.hypothesis(cause)).collect();
        Self { columns, hypotheses, planner }
    }

    pub fn model(&self) -> &Model {
        self.planner.model()
    }

    /// Runs one incident. `number` varies the seed.
    pub fn replay(&self, labelled: &Labelled, number: usize, terms: Terms) -> (Incident, (Ending, f64)) {
        let probes = &self.model().probes;
        let mut unread: Vec<_> =
            self.columns.iter().map(|column| column.map_or(&[][..], |c| &labelled.values[c]).iter()).collect();
        let mut incident =
            Incident::new(self.planner.clone(), Terms { seed: terms.seed.wrapping_add(number as u64), ..terms });
        let end = drive(&mut incident, |probe| {
            let reading = unread[probe].find_map(|value| probes[probe].likelihoods.accept(value).ok())?;
            Some((reading, probes[probe].cost))
        });
        (incident, end)
    }

    pub fn backtest(&self, history: &History, terms: Terms, progress: impl Fn(u64)) -> Backtest {
        let model = self.model();
        let mut result = Backtest {
            confusion: vec![vec![0; model.hypotheses.len() + 1]; history.causes.len()],
            probes: vec![Earnings::default(); model.probes.len()],
            ..Backtest::default()
        };
        const CHUNK: usize = 256;
        for (chunk, incidents) in history.incidents.chunks(CHUNK).enumerate() {
            let replay = |(index, labelled)| self.replay(labelled, chunk * CHUNK + index, terms);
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
        let (model, truth) = (self.model(), self.hypotheses[labelled.cause]);
        result.tally.add(incident, end, truth);
        let is_decided = end.0 == Ending::Decided;
        result.confusion[labelled.cause]
            [if is_decided { incident.posterior().leader() } else { model.hypotheses.len() }] += 1;
        let is_listed =
            incident.posterior().ranking(SHORTLIST).iter().any(|&(hypothesis, _)| Some(hypothesis) == truth);
        result.shortlisted += u64::from(!is_decided && is_listed);

        for (probe, values) in model
            .probes
            .iter()
            .zip(&self.columns)
            .filter_map(|(probe, &column)| Some((probe, &labelled.values[column?])))
        {
            result.cost_of_everything += probe.cost * values.len() as f64;
            for why in values.iter().filter_map(|value| probe.likelihoods.accept(value).err()) {
                result.unusable.entry(probe.name.clone()).or_insert_with(|| (0, why.to_string())).0 += 1;
            }
        }
        // Floored, so that one incident that went far astray does not outweigh all the others.
        let standing = |posterior: &Posterior| truth.map_or(0.0, |truth| posterior.probability(truth).max(1e-3).ln());
        let mut posterior = Posterior::prior(model);
        for step in incident.steps() {
            let before = standing(&posterior);
            posterior.update(model, step.probe, step.reading);
            result.probes[step.probe].readings += 1;
            result.probes[step.probe].nats += standing(&posterior) - before;
        }
    }
}
