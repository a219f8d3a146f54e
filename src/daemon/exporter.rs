//! The Prometheus recorder: buckets, help texts and upkeep. `docs/metrics.md` lists the same metrics.

use std::time::Duration;

use anyhow::Result;
use metrics::{counter, describe_counter, describe_gauge, describe_histogram, gauge};
use metrics_exporter_prometheus::{Matcher, PrometheusBuilder, PrometheusHandle};

const COUNTERS: &[(&str, &str)] = &[
    ("incidents_total", "Incidents that have ended, by how."),
    ("verdicts_total", "Decided incidents, by cause."),
    ("inconclusive_total", "Inconclusive incidents, by reason."),
    ("confirmed_total", "Incidents with a confirmed cause, by whether the verdict was right, wrong or undecided."),
    ("incidents_resumed_total", "Incidents taken over from an earlier run or another replica."),
    ("suspects_total", "Endings of a map that left a component suspect."),
    ("confirmed_suspects_total", "First confirmations of incidents with suspects, by whether those held the truth."),
    ("probes_sent_total", "Probe requests sent to agents."),
    ("probes_shared_total", "Probe requests saved because incidents shared one."),
    ("probe_failures_total", "Probe requests that gave no reading, by kind."),
    ("results_discarded_total", "Results that were late, repeated, unknown or from the wrong agent."),
    ("alerts_total", "Alerts from Alertmanager, by what became of them."),
    ("alert_groups_lost_total", "Groups of alerts that could not be read, by reason."),
    ("notifications_total", "Attempts to notify a sink, by outcome."),
    ("refusals_total", "Calls and connections refused, by the limit that was reached."),
    ("access_denied_total", "Requests refused for their credential or origin."),
    ("reloads_total", "Reloads, by result."),
    ("rounds_total", "Rounds of checks that a monitored map has started."),
    ("round_checks_total", "Checks that were run outside any incident: in rounds, and to follow an outage."),
    ("outages_total", "Outages that rounds have found and announced."),
    ("store_errors_total", "Commits that failed."),
];

const GAUGES: &[(&str, &str)] = &[
    ("paid_cost_total", "Cost of the probes sent, in the model's unit."),
    ("open_incidents", "Incidents running in this daemon."),
    ("agents", "Connected agent streams."),
    ("queue_depth", "Probe requests waiting for an agent or for room at their target."),
    ("probes_in_flight", "Probe requests at agents."),
    ("probe_declared_cost", "A probe's cost in its model file."),
    ("probe_learned_cost", "Seconds spent per usable reading, for models with learn_costs."),
    ("model_delta", "The largest share of wrong verdicts that a model allows."),
    ("model_drifted", "1 while confirmed incidents refute a model's calibration."),
    ("model_lower_bound_cost", "The leading term of the lower bound on a model's mean cost at its delta."),
    ("notices_stranded", "Notices that wait for a sink that is no longer configured."),
    ("store_lag_seconds", "How long the oldest change has been waiting to be stored."),
    ("ready", "1 while new incidents are accepted."),
    ("last_reload_successful", "0 if the last reload was rejected."),
    ("build_info", "Always 1, with the version as a label."),
];

const HISTOGRAMS: &[(&str, &str)] = &[
    ("incident_paid_cost", "What ended incidents paid, in the model's unit."),
    ("decision_latency_seconds", "Time from the opening of an incident to its end."),
    ("probe_latency_seconds", "Time from sending a probe request to its answer or deadline."),
    ("store_commit_seconds", "Time that a group commit takes."),
];

/// Installs the process's recorder.
pub fn install() -> Result<PrometheusHandle> {
    let steps = |decades: std::ops::RangeInclusive<i32>| -> Vec<f64> {
        decades
            .flat_map(|decade| ["1", "2.5", "5"].map(|step| format!("{step}e{decade}").parse().unwrap_or(0.0)))
            .collect()
    };
    let handle = PrometheusBuilder::new()
        .set_buckets(&steps(-3..=2))?
        // Costs come in any unit, so their buckets span more.
        .set_buckets_for_metric(Matcher::Full("probewise_incident_paid_cost".into()), &steps(-3..=5))?
        .install_recorder()?;
    COUNTERS.iter().for_each(|(name, help)| describe_counter!(format!("probewise_{name}"), *help));
    GAUGES.iter().for_each(|(name, help)| describe_gauge!(format!("probewise_{name}"), *help));
    HISTOGRAMS.iter().for_each(|(name, help)| describe_histogram!(format!("probewise_{name}"), *help));
    for name in ["incidents_resumed_total", "store_errors_total"] {
        counter!(format!("probewise_{name}")).increment(0);
    }
    ["success", "failure"]
        .into_iter()
        .for_each(|result| counter!("probewise_reloads_total", "result" => result).increment(0));
    gauge!("probewise_last_reload_successful").set(1);
    gauge!("probewise_build_info", "version" => env!("CARGO_PKG_VERSION")).set(1);
    Ok(handle)
}

pub fn render(handle: &PrometheusHandle) -> String {
    // Paid cost only ever rises, but the facade's counters take whole numbers only.
    handle.render().replacen("# TYPE probewise_paid_cost_total gauge", "# TYPE probewise_paid_cost_total counter", 1)
}

/// Folds samples into their buckets. Without this they pile up for as long as nobody scrapes.
pub async fn keep_up(handle: PrometheusHandle) {
    loop {
        tokio::time::sleep(Duration::from_secs(2)).await;
        handle.run_upkeep();
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn every_metric_is_documented() {
        let page = include_str!("../../docs/metrics.md");
        for (name, _) in [super::COUNTERS, super::GAUGES, super::HISTOGRAMS].concat() {
            assert!(page.contains(&format!("`probewise_{name}`")), "{name}");
        }
    }
}
