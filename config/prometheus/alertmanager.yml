# Sends every alert to Probewise at once, and then on to people as before.
route:
  receiver: people
  routes:
    - receiver: probewise
      group_by: ["..."]
      group_wait: 0s
      group_interval: 10s
      continue: true
    - receiver: people

receivers:
  - name: people
  - name: probewise
    webhook_configs:
      - url: http://127.0.0.1:7452/v1/alertmanager
        send_resolved: true
