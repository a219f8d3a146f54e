# Scrapes one daemon, and sends alerts to an Alertmanager on the same machine.
global:
  scrape_interval: 15s

rule_files:
  - rules.yml

scrape_configs:
  - job_name: probewise
    static_configs:
      - targets: ["127.0.0.1:7452"]

alerting:
  alertmanagers:
    - static_configs:
        - targets: ["127.0.0.1:9093"]
