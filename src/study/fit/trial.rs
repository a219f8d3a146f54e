//! Replays each incident with a model that was fitted without it.

use std::sync::Arc;

use rayon::prelude::*;

use super::Progress;
use super::check::{End, Validation};
use super::draft::{Drafter, Rule, Without};
use super::levels::{First, LEVELS, NEVER, Trace, Traces};
use super::plan::Plan;
use super::series::FOLDS;
use crate::incident::{Ending, Incident, Terms};
use crate::model::{Calibration, plain_threshold};
use crate::policy::Planner;
use crate::study::backtest::Replayer;

/// An exploring replay ends after this many readings, or one of each probe. Verdicts hardly come later.
const EXPLORED: usize = 250;
/// So many causes are left out in turn, each with so many of its incidents.
const LEFT_OUT: (usize, usize) = (50, 40);

pub struct Trial<'a> {
    drafter: &'a Drafter<'a>,
    plan: &'a Plan<'a>,
    /// For each fold, of the model made without it. A fold that leaves two causes inseparable has
    /// none, and its incidents add no support.
    planners: Vec<Option<Planner>>,
    progress: &'a dyn Progress,
}

/// How often a cause that the model lacked got a verdict all the same.
pub struct LeftOut {
    pub cause: usize,
    pub incidents: u64,
    pub verdicts: u64,
}

impl<'a> Trial<'a> {
    pub fn new(drafter: &'a Drafter, plan: &'a Plan, progress: &'a dyn Progress) -> Self {
        let planner = |fold| drafter.draft(plan, Without::Fold(fold)).model().ok().map(Planner::new);
        Self { drafter, plan, planners: (0..FOLDS).into_par_iter().map(planner).collect(), progress }
    }

    /// Replays every `stride`th incident as far as the last level.
    pub fn explore(&self, stride: usize) -> Traces {
        let request = self.drafter.request;
        let causes = self.drafter.history.causes.len();
        let plain = plain_threshold(request.delta);
        let far = Rule {
            delta: request.delta,
            thresholds: vec![plain + LEVELS[NEVER - 1]; causes],
            max_cost: None,
            is_proven: false,
        };
        let traces = self.replay("exploring", &far, stride, |replayer, index, terms| {
            let truth = self.drafter.history.incidents[index].cause;
            let mut firsts = Vec::<First>::new();
            let watch = |incident: &Incident| {
                let belief = incident.belief();
                let cause = incident.belief().claim()[0];
                let passed = LEVELS.partition_point(|nats| plain + nats < plain_threshold(belief.doubt()));
                if passed > firsts.iter().rfind(|first| first.cause == cause).map_or(0, |first| first.passed)
                    && !belief.odds().is_some_and(|odds| odds.fits_nothing())
                {
                    firsts.push(First { cause, passed, is_right: belief.claim() == [truth], paid: incident.paid() });
                }
            };
            let terms = Terms { max_probes: EXPLORED.max(self.plan.columns.len()) as u32, ..terms };
            let paid = replayer.replay(&self.drafter.history.incidents[index], index, terms, watch).0.paid();
            Trace { truth, firsts, paid }
        });
        Traces::new(traces, causes, request.all_clear)
    }

    /// Replays every incident just as the daemon would run it, at the model's δ or else at `delta`.
    pub fn check(&self, rule: &Rule, delta: Option<f64>) -> Validation {
        let ends = self.replay("checking", rule, 1, |replayer, index, terms| {
            let labelled = &self.drafter.history.incidents[index];
            let terms = Terms { delta: delta.unwrap_or(terms.delta), ..terms };
            let (incident, (ending, _)) = replayer.replay(labelled, index, terms, |_| ());
            let verdict = (incident.belief().claim()[0], incident.belief().claim() == [labelled.cause]);
            End {
                truth: labelled.cause,
                verdict: (ending == Ending::Decided).then_some(verdict),
                paid: incident.paid(),
            }
        });
        Validation::of(ends, self.drafter.request.all_clear)
    }

    /// Fits a model without each cause in turn, and shows it that cause's incidents.
    pub fn leave_out(&self, rule: &Rule) -> Vec<LeftOut> {
        let history = self.drafter.history;
        let counts = &self.drafter.layout.counts;
        let faults = (0..counts.len()).filter(|&cause| Some(cause) != self.drafter.request.all_clear);
        let causes = Vec::from_iter(faults.step_by(counts.len().div_ceil(LEFT_OUT.0)));
        self.progress.begin("leaving causes out", causes.len());
        let one = |cause: usize| {
            let mut rule = rule.clone();
            rule.thresholds.remove(cause);
            let planner = Planner::new(self.drafter.draft(self.plan, Without::Cause(cause)).model().ok()?);
            let replayer = self.replayer(&planner, &rule);
            let own = history
                .incidents
                .iter()
                .filter(|incident| incident.cause == cause)
                .step_by(counts[cause].div_ceil(LEFT_OUT.1));
            let is_decided = |(number, labelled)| {
                replayer.replay(labelled, number, Terms::offline(replayer.model()), |_| ()).1.0 == Ending::Decided
            };
            let ends: Vec<bool> = own.enumerate().map(is_decided).collect();
            self.progress.step();
            Some(LeftOut {
                cause,
                incidents: ends.len() as u64,
                verdicts: ends.iter().filter(|&&is_decided| is_decided).count() as u64,
            })
        };
        causes.into_par_iter().filter_map(one).collect()
    }

    fn replay<T: Send>(
        &self,
        stage: &'static str,
        rule: &Rule,
        stride: usize,
        run: impl Fn(&Replayer, usize, Terms) -> T + Sync,
    ) -> Vec<T> {
        let folds = &self.drafter.layout.folds;
        // Causes may take turns in the file, so a plain stride could meet only one of them.
        let chosen = Vec::from_iter(
            (0..folds.len()).filter(|&index| (index as f64 * 0.618_033_988_749_895).fract() * (stride as f64) < 1.0),
        );
        self.progress.begin(stage, chosen.len());
        let replayers: Vec<_> =
            self.planners.iter().map(|planner| Some(self.replayer(planner.as_ref()?, rule))).collect();
        let one = |index: usize| {
            self.progress.step();
            let replayer = replayers[folds[index]].as_ref()?;
            Some(run(replayer, index, Terms::offline(replayer.model())))
        };
        chosen.into_par_iter().filter_map(one).collect()
    }

    fn replayer(&self, planner: &Planner, rule: &Rule) -> Replayer {
        let calibration =
            Calibration::on_trial(rule.delta, self.drafter.request.policy, rule.thresholds.clone(), rule.max_cost);
        Replayer::new(Arc::new(planner.with_calibration(calibration)), self.drafter.history)
    }
}
