# Alerts about Probewise itself. They assume that its scrape job is `probewise`.
groups:
  - name: probewise
    rules:
      - alert: ProbewiseDown
        expr: up{job="probewise"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot be scraped."

      - alert: ProbewiseNotReady
        expr: probewise_ready == 0 or probewise_store_lag_seconds > 10
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot store incidents. /readyz says why."

      - alert: ProbewiseNoAgents
        expr: probewise_agents == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "No agent is connected to {{ $labels.instance }}."

      # Two standard deviations above what delta allows, so that chance alone seldom fires it.
      - alert: ProbewiseVerdictsWrong
        expr: |
          sum by (model) (increase(probewise_confirmed_total{verdict="wrong"}[7d]))
            > 1 + model:probewise_allowed_wrong:7d + 2 * sqrt(model:probewise_allowed_wrong:7d)
        labels: {severity: critical}
        annotations:
          summary: "Verdicts of {{ $labels.model }} are wrong more often than its delta allows."

      - record: model:probewise_allowed_wrong:7d
        expr: |
          sum by (model) (increase(probewise_confirmed_total{verdict!="undecided"}[7d]))
            * max by (model) (probewise_model_delta)

      - alert: ProbewiseModelDrifted
        expr: max by (model) (probewise_model_drifted) == 1
        labels: {severity: critical}
        annotations:
          summary: "Confirmed incidents no longer bear out the calibration of {{ $labels.model }}. Fit it again."

      - alert: ProbewiseModelMisfits
        expr: sum by (model) (increase(probewise_inconclusive_total{reason="no_fit"}[1h])) > 3
        labels: {severity: warning}
        annotations:
          summary: "Readings keep fitting no hypothesis of {{ $labels.model }}."

      - alert: ProbewiseProbeFailing
        expr: |
          sum by (model, probe) (rate(probewise_probe_failures_total[15m]))
            / sum by (model, probe) (rate(probewise_probes_sent_total[15m])) > 0.5
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Most runs of {{ $labels.probe }} in {{ $labels.model }} give no reading."

      - alert: ProbewiseRefusing
        expr: increase(probewise_refusals_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has reached {{ $labels.limit }}."

      - alert: ProbewiseAlertsLost
        expr: |
          increase(probewise_alert_groups_lost_total[10m]) > 0
            or increase(probewise_alerts_total{outcome=~"invalid|truncated"}[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "Alerts sent to {{ $labels.instance }} go undiagnosed. Its log says why."

      - alert: ProbewiseNotificationsFailing
        expr: rate(probewise_notifications_total{outcome!="delivered"}[10m]) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot notify {{ $labels.sink }}."

      - alert: ProbewiseReloadRejected
        expr: probewise_last_reload_successful == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} runs on an earlier configuration. Its log says why."
