# Sends every alert to Probewise at once. People hear of it a little later, unless a verdict has explained it by then.
route:
  receiver: people
  routes:
    # These alerts exist only for the rule below.
    - receiver: nobody
      matchers: [alertname="ProbewiseExplains"]
    - receiver: probewise
      group_by: ["..."]
      group_wait: 0s
      group_interval: 10s
      continue: true
    # This wait has to outlast a diagnosis.
    - receiver: people
      group_wait: 30s

# With `inhibit = true` on its sink, Probewise names each component whose failure a verdict explains. Your own alerts
# need a label `component` with the name that the map uses.
inhibit_rules:
  - source_matchers: [alertname="ProbewiseExplains"]
    target_matchers: [probewise_incident=""]
    equal: [component]

receivers:
  - name: nobody
  - name: people
  - name: probewise
    webhook_configs:
      - url: http://127.0.0.1:7452/v1/alertmanager
        send_resolved: true
