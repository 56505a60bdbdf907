global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

# To be paged, name your Alertmanager:
# alerting:
#   alertmanagers:
#     - static_configs:
#         - targets: ["alertmanager:9093"]

scrape_configs:
  # The alerts and the dashboard select this job's name.
  - job_name: gridclear
    static_configs:
      # Every replica's --metrics-listen. This is the one in compose.yml.
      - targets: ["gridclear:9464"]
