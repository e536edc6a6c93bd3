{{- if .Values.podMonitor.enabled }}
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: fanward
  namespace: {{ quote .Release.Namespace }}
  labels: {{- include "fanward.labels" .Values.podMonitor.labels | nindent 4 }}
spec:
  selector:
    matchLabels: {app.kubernetes.io/name: fanward}
  podMetricsEndpoints:
    - port: metrics
      {{- with .Values.podMonitor.interval }}
      interval: {{ . }}
      {{- end }}
      # The dashboards and alerts call a node by `instance`.
      relabelings:
        - {sourceLabels: [__meta_kubernetes_pod_node_name], targetLabel: instance}
{{- end }}
