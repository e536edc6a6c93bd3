# A whole configuration for one node. The alerts expect `fanward` in the name of the job.
global:
  scrape_interval: 15s
  evaluation_interval: 15s
rule_files:
  - alerts.yaml
scrape_configs:
  - job_name: fanward
    static_configs:
      - targets: ["127.0.0.1:9465"]
