# For /etc/grafana/provisioning/dashboards/. `path` is where the package puts the dashboards.
apiVersion: 1
providers:
  - name: fanward
    folder: fanward
    type: file
    options:
      path: /usr/share/fanward/dashboards/grafana
