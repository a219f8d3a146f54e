# For `promtool test rules`. Every alert must fire for `bad` and stay quiet for `good`.
rule_files:
  - ../../config/prometheus/rules.yml

tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="probewise", instance="good"}', values: 1x60}
      - {series: 'up{job="probewise", instance="bad"}', values: 0x60}
      - {series: 'probewise_ready{instance="good"}', values: 1x60}
      - {series: 'probewise_ready{instance="bad"}', values: 0x60}
      - {series: 'probewise_agents{instance="good"}', values: 3x60}
      - {series: 'probewise_agents{instance="bad"}', values: 0x60}
      - {series: 'probewise_model_delta{model="good"}', values: 0.01x60}
      - {series: 'probewise_model_delta{model="bad"}', values: 0.01x60}
      - {series: 'probewise_model_drifted{model="good"}', values: 0x60}
      - {series: 'probewise_model_drifted{model="bad"}', values: 1x60}
      - {series: 'probewise_alert_groups_lost_total{instance="good", reason="too_large"}', values: 1x60}
      - {series: 'probewise_alert_groups_lost_total{instance="bad", reason="too_large"}', values: 0+1x60}
      - {series: 'probewise_confirmed_total{model="good", verdict="right"}', values: 0+200x60}
      - {series: 'probewise_confirmed_total{model="bad", verdict="right"}', values: 0+10x60}
      - {series: 'probewise_confirmed_total{model="good", verdict="wrong"}', values: 0+1x60}
      - {series: 'probewise_confirmed_total{model="bad", verdict="wrong"}', values: 0+1x60}
      - {series: 'probewise_inconclusive_total{model="good", reason="no_fit"}', values: 0x60}
      - {series: 'probewise_inconclusive_total{model="bad", reason="no_fit"}', values: 0+1x60}
      - {series: 'probewise_probes_sent_total{model="good", probe="p"}', values: 0+10x60}
      - {series: 'probewise_probes_sent_total{model="bad", probe="p"}', values: 0+10x60}
      - {series: 'probewise_probe_failures_total{model="good", probe="p", kind="error"}', values: 0+1x60}
      - {series: 'probewise_probe_failures_total{model="bad", probe="p", kind="error"}', values: 0+9x60}
      - {series: 'probewise_refusals_total{instance="good", limit="max_agents"}', values: 5x60}
      - {series: 'probewise_refusals_total{instance="bad", limit="max_agents"}', values: 0+1x60}
      - {series: 'probewise_notifications_total{instance="good", sink="slack", outcome="failed"}', values: 2x60}
      - {series: 'probewise_notifications_total{instance="bad", sink="slack", outcome="failed"}', values: 0+1x60}
      - {series: 'probewise_last_reload_successful{instance="good"}', values: 1x60}
      - {series: 'probewise_last_reload_successful{instance="bad"}', values: 0x60}
    alert_rule_test:
      - alertname: ProbewiseDown
        eval_time: 40m
        exp_alerts:
          - exp_labels: {severity: critical, instance: bad, job: probewise}
            exp_annotations: {summary: "bad cannot be scraped."}
      - alertname: ProbewiseNotReady
        eval_time: 40m
        exp_alerts:
          - exp_labels: {severity: critical, instance: bad}
            exp_annotations: {summary: "bad cannot store incidents. /readyz says why."}
      - alertname: ProbewiseNoAgents
        eval_time: 40m
        exp_alerts:
          - exp_labels: {severity: critical, instance: bad}
            exp_annotations: {summary: "No agent is connected to bad."}
      - alertname: ProbewiseVerdictsWrong
        eval_time: 40m
        exp_alerts:
          - exp_labels: {severity: critical, model: bad}
            exp_annotations: {summary: "Verdicts of bad are wrong more often than its delta allows."}
      - alertname: ProbewiseModelDrifted
        eval_time: 40m
        exp_alerts:
          - exp_labels: {severity: critical, model: bad}
            exp_annotations: {summary: "Confirmed incidents no longer bear out the calibration of bad. Fit it again."}
      - alertname: ProbewiseAlertsLost
        eval_time: 40m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad, reason: too_large}
            exp_annotations: {summary: "Alerts sent to bad go undiagnosed. Its log says why."}
      - alertname: ProbewiseModelMisfits
        eval_time: 40m
        exp_alerts:
          - exp_labels: {severity: warning, model: bad}
            exp_annotations: {summary: "Readings keep fitting no hypothesis of bad."}
      - alertname: ProbewiseProbeFailing
        eval_time: 40m
        exp_alerts:
          - exp_labels: {severity: warning, model: bad, probe: p}
            exp_annotations: {summary: "Most runs of p in bad give no reading."}
      - alertname: ProbewiseRefusing
        eval_time: 40m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad, limit: max_agents}
            exp_annotations: {summary: "bad has reached max_agents."}
      - alertname: ProbewiseNotificationsFailing
        eval_time: 40m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad, sink: slack, outcome: failed}
            exp_annotations: {summary: "bad cannot notify slack."}
      - alertname: ProbewiseReloadRejected
        eval_time: 40m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad}
            exp_annotations: {summary: "bad runs on an earlier configuration. Its log says why."}
