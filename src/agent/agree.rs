//! Finds where agent files and a model disagree, before an incident does.

use super::AgentFile;
use crate::model::{Family, Model, Probe};
use crate::probes::kinds::Kind;
use crate::probes::net::BAD_CERTIFICATE;
use crate::probes::outcome::Yield;

/// Errors make a probe useless or misleading; warnings lose evidence.
#[derive(Default)]
pub struct Disagreements {
    pub errors: Vec<String>,
    pub warnings: Vec<String>,
}

pub fn disagreements(models: &[Model], agents: &[AgentFile]) -> Disagreements {
    let mut found = Disagreements::default();
    if models.is_empty() || agents.is_empty() {
        return found;
    }
    for model in models {
        for probe in &model.probes {
            let mut serving =
                agents.iter().filter_map(|agent| Some((agent, agent.probes.get(&*probe.name)?))).peekable();
            if serving.peek().is_none() {
                found.errors.push(format!("no agent serves the probe `{}` of model `{}`", probe.name, model.name));
            }
            for (agent, kind) in serving {
                compare(
                    probe,
                    model.minds_unseen,
                    &**kind,
                    &format!("probe `{}` of model `{}` and agent `{}`", probe.name, model.name, agent.name),
                    &mut found,
                );
            }
        }
    }
    for agent in agents {
        for name in agent.probes.keys().filter(|name| models.iter().all(|model| model.probe(name).is_none())) {
            found.warnings.push(format!("agent `{}` has the probe `{name}`, which no model uses", agent.name));
        }
    }
    found
}

fn compare(probe: &Probe, is_open: bool, kind: &dyn Kind, pair: &str, found: &mut Disagreements) {
    let fate = if is_open { "fit no cause" } else { "are lost" };
    let family = probe.likelihoods.family();
    let yields = kind.yields(&probe.name);
    let (fits, reads) = match (&yields, family) {
        (Yield::Family(name, categories), _) => {
            (*name == family.name() && categories == family.categories(), "another model's family")
        }
        (Yield::Categories(_) | Yield::AnyCategory, _) => (matches!(family, Family::Categorical(_)), "a category"),
        (_, Family::Categorical(_)) => (false, "a number"),
        (Yield::Flag, _) => (matches!(family, Family::Bernoulli | Family::Histogram(_)), "0 or 1"),
        (Yield::Seconds, _) => (!matches!(family, Family::Bernoulli | Family::Poisson), "seconds"),
        (Yield::Number, _) => (true, "a number"),
    };
    if !fits {
        return found.errors.push(format!(
            "{pair}: the agent reads {reads}, but the family is {}; change that, or the agent's `read`",
            family.name()
        ));
    }
    if let Yield::Categories(possible) = &yields {
        let listed = family.categories();
        for name in listed.iter().filter(|name| !possible.contains(&&***name)) {
            found.errors.push(format!("{pair}: the agent never reads `{name}`, only {}", possible.join(", ")));
        }
        // A bad certificate is seldom among a model's causes, and an open model says so when it meets one.
        let is_covered = |name: &str| is_open && name == BAD_CERTIFICATE || listed.iter().any(|l| **l == *name);
        let unlisted: Vec<&str> = possible.iter().copied().filter(|name| !is_covered(name)).collect();
        if !unlisted.is_empty() {
            found.warnings.push(format!(
                "{pair}: the model lacks the categories {}, so those readings {fate}",
                unlisted.join(", ")
            ));
        }
    }
    if yields == Yield::Seconds && !probe.likelihoods.times_out() {
        let bias = if is_open { "" } else { " and the rest look too fast" };
        found
            .warnings
            .push(format!("{pair}: without a `timeout_rate`, refusals and the slowest readings {fate}{bias}"));
    }
    if let Some(interval) =
        kind.fresh_after().filter(|interval| *interval > probe.min_interval && probe.max_uses != Some(1))
    {
        let interval = humantime::format_duration(interval);
        found.errors.push(format!(
            "{pair}: a new sample comes only every {interval}; set `min_interval = \"{interval}\"` or `max_uses = 1`"
        ));
    }
}
