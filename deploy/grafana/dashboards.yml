apiVersion: 1
providers:
  - name: Farend
    type: file
    options:
      path: /etc/grafana/dashboards
