//! Finds stopping thresholds under which held-out verdicts keep the error promise.
//!
//! Every incident is replayed by a model that was fitted without it, far past the usual threshold,
//! noting when each hypothesis first reached each level of log odds. For a given *penalty* on wrong
//! verdicts, each hypothesis then gets the level that earns most. The penalty is raised until a
//! real replay with those thresholds has an error whose binomial upper bound is within δ.

use std::sync::Arc;

use rayon::prelude::*;

use super::Progress;
use super::draft::{Draft, Rule};
use crate::belief::Posterior;
use crate::incident::{Ending, Incident, Terms};
use crate::model::plain_threshold;
use crate::policy::Planner;
use crate::study::backtest::Replayer;
use crate::study::history::History;
use crate::study::stats::share_at_most;

pub const CONFIDENCE: f64 = 0.95;
/// Nats above the plain threshold.
const LEVELS: [f64; 14] = [0.0, 0.5, 1.0, 1.5, 2.25, 3.0, 4.0, 5.5, 7.5, 10.0, 14.0, 20.0, 28.0, 40.0];
/// See [`best_levels`].
const SHARED_BLAME: f64 = 0.15;
/// Evidence costs money, and a threshold that the history only just reached loses verdicts on other
/// data. So each nat makes a verdict worth this much less.
const PRICE_PER_NAT: f64 = 0.003;
/// `max_cost` lets this share of the held-out verdicts be reached.
const WITHIN_COST: f64 = 0.99;

/// How a rule did on held-out incidents.
#[derive(Debug, Clone, Default)]
pub struct Check {
    pub decided: u64,
    pub wrong: u64,
    pub mean_cost: f64,
    /// What each verdict cost, rising.
    costs: Vec<f64>,
}

impl Check {
    pub fn error_bound(&self) -> f64 {
        share_at_most(self.wrong, self.decided, CONFIDENCE)
    }

    /// Too few verdicts say nothing about how dear the next one may be.
    fn cost_of_nearly_all(&self) -> Option<f64> {
        let cost = self.costs.get((self.costs.len() as f64 * WITHIN_COST) as usize)?;
        (*cost > 0.0 && self.costs.len() >= 200).then_some(cost * 1.001)
    }
}

pub struct Calibrator<'a> {
    pub history: &'a History,
    /// Each incident's fold.
    pub folds: &'a [usize],
    /// For each fold, the model made without it.
    pub drafts: Vec<Draft<'a>>,
    pub progress: &'a dyn Progress,
}

/// One incident's firsts, in order of time: a hypothesis, and how many levels it had passed.
struct Trace {
    cause: usize,
    firsts: Vec<(usize, usize)>,
}

impl Calibrator<'_> {
    /// A rule that meets `delta`, if the history can show that for any.
    pub fn calibrate(&self, delta: f64) -> Option<(Rule, Check)> {
        let (causes, plain) = (self.history.causes.len(), plain_threshold(delta));
        if share_at_most(0, self.history.incidents.len() as u64, CONFIDENCE) > delta {
            return None;
        }
        let rule = |levels: &[usize]| {
            let thresholds =
                levels.iter().map(|&level| LEVELS.get(level).map_or(f64::INFINITY, |nats| plain + nats)).collect();
            Rule { delta, thresholds, max_cost: None }
        };
        let far = rule(&vec![LEVELS.len() - 1; causes]);
        let traces = self.replay("exploring", &far, |index, incident, _| self.trace(index, incident, plain));

        let mut last = None;
        for penalty in
            std::iter::successors(Some(0.5), |penalty| Some(penalty * 1.1)).take_while(|penalty| penalty * delta < 5.0)
        {
            let levels = best_levels(&traces, causes, penalty);
            // Each raised threshold was put just above a wrong verdict, and so hides some error.
            let hidden = levels.iter().filter(|level| (1..LEVELS.len()).contains(*level)).count() as u64 / 2;
            let passes = |wrong, decided| share_at_most(wrong + hidden, decided, CONFIDENCE) <= delta;
            // A replay is dear, so it is spent only on thresholds that are new and look close.
            let (wrong, decided) = verdicts(&traces, &levels);
            if last.as_ref() == Some(&levels) || !passes(wrong / 2, decided) {
                continue;
            }
            let mut rule = rule(last.insert(levels));
            let check = self.check(&rule);
            if !passes(check.wrong, check.decided) {
                continue;
            }
            rule.max_cost = check.cost_of_nearly_all();
            let capped = self.check(&rule);
            let is_kept = passes(capped.wrong, capped.decided);
            return Some(if is_kept { (rule, capped) } else { (Rule { max_cost: None, ..rule }, check) });
        }
        None
    }

    pub fn check(&self, rule: &Rule) -> Check {
        let ends = self.replay("checking", rule, |index, incident, ending| {
            let is_wrong = incident.belief().leader() != self.history.incidents[index].cause;
            (incident.paid(), (ending == Ending::Decided).then_some(is_wrong))
        });
        let mut costs: Vec<f64> = ends.iter().filter(|(_, verdict)| verdict.is_some()).map(|&(paid, _)| paid).collect();
        costs.sort_by(f64::total_cmp);
        Check {
            decided: costs.len() as u64,
            wrong: ends.iter().filter(|(_, verdict)| *verdict == Some(true)).count() as u64,
            mean_cost: ends.iter().map(|(paid, _)| paid).sum::<f64>() / ends.len().max(1) as f64,
            costs,
        }
    }

    /// Replays each incident with the model of its fold. A fold that leaves two causes inseparable
    /// has no model, and its incidents add no support.
    fn replay<T: Send>(
        &self,
        stage: &'static str,
        rule: &Rule,
        keep: impl Fn(usize, &Incident, Ending) -> T + Sync,
    ) -> Vec<T> {
        self.progress.begin(stage, self.history.incidents.len());
        let replayer =
            |draft: &Draft| Some(Replayer::new(Arc::new(Planner::new(draft.model(rule).ok()?)), self.history));
        let replayers: Vec<_> = self.drafts.par_iter().map(replayer).collect();
        let one = |(index, labelled)| {
            let replayer: &Replayer = Option::as_ref(&replayers[self.folds[index]])?;
            let (incident, (ending, _)) = replayer.replay(labelled, index, Terms::offline(replayer.model()));
            self.progress.step();
            Some(keep(index, &incident, ending))
        };
        self.history.incidents.par_iter().enumerate().filter_map(one).collect()
    }

    fn trace(&self, index: usize, incident: &Incident, plain: f64) -> Trace {
        let model = incident.model();
        let (mut posterior, mut passed, mut firsts) =
            (Posterior::prior(model), vec![0; model.hypotheses.len()], Vec::new());
        for step in [None].into_iter().chain(incident.steps().iter().map(Some)) {
            step.inspect(|step| posterior.update(model, step.probe, step.reading));
            let leader = posterior.leader();
            let now = LEVELS.partition_point(|nats| plain + nats < posterior.log_odds(leader));
            if now > passed[leader] && !posterior.fits_nothing() {
                passed[leader] = now;
                firsts.push((leader, now));
            }
        }
        Trace { cause: self.history.incidents[index].cause, firsts }
    }
}

/// How many traces would end in a wrong verdict, and in any.
fn verdicts(traces: &[Trace], levels: &[usize]) -> (u64, u64) {
    traces.iter().fold((0, 0), |(wrong, decided), trace| {
        match trace.firsts.iter().find(|&&(hypothesis, passed)| passed > levels[hypothesis]) {
            Some(&(hypothesis, _)) => (wrong + u64::from(hypothesis != trace.cause), decided + 1),
            None => (wrong, decided),
        }
    })
}

/// For each hypothesis, the level at which right verdicts less penalised wrong ones are most, or one
/// past the levels if no level earns anything.
fn best_levels(traces: &[Trace], causes: usize, penalty: f64) -> Vec<usize> {
    // Incidents that passed each level, by hypothesis: wrong ones, then right ones.
    let mut passing = vec![[[0.0; 2]; LEVELS.len()]; causes];
    for trace in traces {
        let mut counted = vec![0; causes];
        for &(hypothesis, passed) in &trace.firsts {
            let from = std::mem::replace(&mut counted[hypothesis], passed);
            passing[hypothesis][from..passed]
                .iter_mut()
                .for_each(|level| level[usize::from(hypothesis == trace.cause)] += 1.0);
        }
    }
    // A hypothesis with no wrong verdict at some level may only have been lucky, so each is also
    // charged a share of what the typical one has there.
    let typical: [f64; LEVELS.len()] =
        std::array::from_fn(|level| passing.iter().map(|own| own[level][0]).sum::<f64>() / causes as f64);
    let best = |passing: &[[f64; 2]; LEVELS.len()]| {
        let earnings = |level: usize| {
            passing[level][1] * (1.0 - PRICE_PER_NAT * LEVELS[level])
                - penalty * (passing[level][0] + SHARED_BLAME * typical[level])
        };
        let top = (0..LEVELS.len()).min_by(|&a, &b| earnings(b).total_cmp(&earnings(a))).unwrap_or(0);
        if earnings(top) > 0.0 { top } else { LEVELS.len() }
    };
    passing.iter().map(best).collect()
}
