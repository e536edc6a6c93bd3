# For /etc/grafana/provisioning/datasources/, if Grafana has no Prometheus data source yet.
apiVersion: 1
datasources:
  - name: Prometheus
    uid: fanward-prometheus
    type: prometheus
    access: proxy
    url: http://127.0.0.1:9090
