{{- if .Values.prometheusRule.enabled }}
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: fanward
  namespace: {{ quote .Release.Namespace }}
  labels: {{- include "fanward.labels" .Values.prometheusRule.labels | nindent 4 }}
spec: {{- include "fanward.file" (dict "root" . "path" "files/alerts.yaml") | trim | nindent 2 }}
{{- end }}
