//! The engine's metrics. Labels come from model files and never from clients.

use metrics::{Counter, Gauge, Histogram, counter, gauge, histogram};

use super::core::{Load, Measure};
use crate::incident::Reason;
use crate::model::Model;
use crate::store::{Record, State};

/// Handles are looked up once, since a lookup costs more than the rest of a probe's bookkeeping.
/// That also exports every counter from 0, so `increase()` sees the first event.
pub struct ModelMetrics {
    pub open: Gauge,
    probes: Vec<ProbeMetrics>,
    ended: [Counter; 3],
    reasons: [Counter; Reason::ALL.len()],
    causes: Vec<Counter>,
    /// By component, in a map.
    suspects: Vec<Counter>,
    /// In a map: missed, and held.
    confirmed_suspects: Option<[Counter; 2]>,
    /// Right, wrong, and without a verdict.
    confirmed: [Counter; 3],
    paid_cost: Histogram,
    latency: Histogram,
}

struct ProbeMetrics {
    /// A gauge only because the facade's counters cannot add fractions. It is exported as a counter.
    paid_cost: Gauge,
    sent: Counter,
    shared: Counter,
    latency: Histogram,
    failures: [Counter; 4],
}

pub struct CoreMetrics {
    agents: Gauge,
    queued: Gauge,
    in_flight: Gauge,
    discarded: Counter,
}

impl CoreMetrics {
    pub fn new() -> Self {
        Self {
            agents: gauge!("probewise_agents"),
            queued: gauge!("probewise_queue_depth"),
            in_flight: gauge!("probewise_probes_in_flight"),
            discarded: counter!("probewise_results_discarded_total"),
        }
    }

    pub fn set_load(&self, load: Load) {
        self.agents.set(load.agents as f64);
        self.queued.set(load.queued as f64);
        self.in_flight.set(load.in_flight as f64);
    }

    pub fn count_discarded(&self) {
        self.discarded.increment(1);
    }
}

impl ModelMetrics {
    pub fn new(model: &Model) -> Self {
        let name = || model.name.clone();
        let by = |metric: &'static str, label: &'static str, value: &'static str| counter!(metric, "model" => name(), label => value);
        let probes = model.probes.iter().map(|probe| {
            let labels = [("model", name()), ("probe", probe.name.clone())];
            let failures = |kind| counter!("probewise_probe_failures_total", "model" => name(), "probe" => probe.name.clone(), "kind" => kind);
            ProbeMetrics {
                paid_cost: gauge!("probewise_paid_cost_total", &labels),
                sent: counter!("probewise_probes_sent_total", &labels),
                shared: counter!("probewise_probes_shared_total", &labels),
                latency: histogram!("probewise_probe_latency_seconds", &labels),
                failures: ["error", "unusable", "silence", "agent_lost"].map(failures),
            }
        });
        let causes = model
            .hypotheses
            .iter()
            .map(|h| counter!("probewise_verdicts_total", "model" => name(), "cause" => h.name.clone()));
        let components = model.as_map().map_or(&[][..], |map| &model.hypotheses[map.all()]);
        let suspects = components
            .iter()
            .map(|h| counter!("probewise_suspects_total", "model" => name(), "component" => h.name.clone()));
        Self {
            open: gauge!("probewise_open_incidents", "model" => name()),
            probes: probes.collect(),
            ended: [State::Decided, State::Inconclusive, State::Cancelled]
                .map(|state| by("probewise_incidents_total", "state", state.name())),
            reasons: Reason::ALL.map(|reason| by("probewise_inconclusive_total", "reason", reason.name())),
            causes: causes.collect(),
            suspects: suspects.collect(),
            confirmed_suspects: model
                .as_map()
                .map(|_| ["missed", "held"].map(|truth| by("probewise_confirmed_suspects_total", "truth", truth))),
            confirmed: ["right", "wrong", "undecided"]
                .map(|verdict| by("probewise_confirmed_total", "verdict", verdict)),
            paid_cost: histogram!("probewise_incident_paid_cost", "model" => name()),
            latency: histogram!("probewise_decision_latency_seconds", "model" => name()),
        }
    }

    /// Exports what the model file declares. Only for current models.
    pub fn declare(model: &Model) {
        gauge!("probewise_model_delta", "model" => model.name.clone()).set(model.delta);
        for probe in &model.probes {
            gauge!("probewise_probe_declared_cost", "model" => model.name.clone(), "probe" => probe.name.clone())
                .set(probe.cost);
        }
    }

    pub fn count(&self, model: &Model, measure: Measure) {
        match measure {
            Measure::Sent { probe, sharers } => {
                self.probes[probe].sent.increment(1);
                self.probes[probe].shared.increment(sharers as u64 - 1);
                self.probes[probe].paid_cost.increment(model.probes[probe].cost * sharers as f64);
            }
            Measure::Took { probe, seconds } => self.probes[probe].latency.record(seconds),
            Measure::Failed { probe, kind } => self.probes[probe].failures[kind as usize].increment(1),
            Measure::LearnedCosts(costs) => {
                for (probe, cost) in model.probes.iter().zip(costs) {
                    let labels = [("model", model.name.clone()), ("probe", probe.name.clone())];
                    gauge!("probewise_probe_learned_cost", &labels).set(cost);
                }
            }
        }
    }

    pub fn ended(&self, model: &Model, record: &Record) {
        let state = match record.state {
            State::Running => return,
            State::Decided => 0,
            State::Inconclusive => 1,
            State::Cancelled => 2,
        };
        self.ended[state].increment(1);
        self.paid_cost.record(record.paid_cost);
        self.latency.record(record.latency().unwrap_or(0.0));
        if let Some(reason) = record.reason {
            self.reasons[reason as usize].increment(1);
        }
        record.causes().filter_map(|name| model.hypothesis(name)).for_each(|cause| self.causes[cause].increment(1));
        let suspects = record.suspects.iter().filter_map(|suspect| model.hypothesis(&suspect.component));
        suspects.filter_map(|component| self.suspects.get(component)).for_each(|counter| counter.increment(1));
    }

    pub fn confirmed(&self, model: &Model, record: &Record) {
        let verdict = if record.has_firm_verdict() { usize::from(!record.is_borne_out(model)) } else { 2 };
        self.confirmed[verdict].increment(1);
        if let Some(counters) = self.confirmed_suspects.as_ref().filter(|_| !record.suspects.is_empty()) {
            counters[usize::from(record.held_the_truth())].increment(1);
        }
    }
}
