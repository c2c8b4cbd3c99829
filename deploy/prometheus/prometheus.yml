global:
  scrape_interval: 5s
  evaluation_interval: 5s

rule_files:
  - rules.yml

alerting:
  alertmanagers:
    - static_configs:
        - targets: ["alertmanager:9093"]

scrape_configs:
  - job_name: farend
    authorization:
      credentials_file: /run/secrets/prometheus.token
    static_configs:
      - targets: ["collector-1:8400", "collector-2:8400"]
