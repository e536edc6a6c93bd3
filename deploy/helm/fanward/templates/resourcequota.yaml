{{- if .Values.resourceQuota.enabled }}
# GKE admits a critical priority class outside kube-system only if a quota covers it.
apiVersion: v1
kind: ResourceQuota
metadata:
  name: fanward
  namespace: {{ quote .Release.Namespace }}
  labels: {{- include "fanward.labels" dict | nindent 4 }}
spec:
  # The quota only has to exist, so it is more than any cluster needs.
  hard: {pods: 1M}
  scopeSelector:
    matchExpressions:
      - scopeName: PriorityClass
        operator: In
        values: [{{ required "resourceQuota.enabled needs a priorityClassName" .Values.priorityClassName | quote }}]
{{- end }}
