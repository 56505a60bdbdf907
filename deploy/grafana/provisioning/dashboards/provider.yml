apiVersion: 1
providers:
  - name: gridclear
    type: file
    options:
      path: /etc/grafana/provisioning/dashboards
