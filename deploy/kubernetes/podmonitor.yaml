# `cargo xtask manifests` makes this file from deploy/helm/fanward.
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: fanward
  namespace: "fanward"
  labels:
    app.kubernetes.io/name: fanward
spec:
  selector:
    matchLabels: {app.kubernetes.io/name: fanward}
  podMetricsEndpoints:
    - port: metrics
      # The dashboards and alerts call a node by `instance`.
      relabelings:
        - {sourceLabels: [__meta_kubernetes_pod_node_name], targetLabel: instance}
