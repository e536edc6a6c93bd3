{{- $files := dict }}
{{- range $pack, $enabled := .Values.packs }}
  {{- if $enabled }}
    {{- $text := include "fanward.file" (dict "root" $ "path" (printf "files/packs/%s.yaml" $pack)) }}
    {{- $_ := set $files (printf "pack-%s.yaml" $pack) $text }}
  {{- end }}
{{- end }}
{{- range $name, $text := .Values.policy.files }}
  {{- if or (eq $name "base.yaml") (hasKey $files $name) }}
    {{- fail (printf "the chart writes %s itself; use another name in policy.files" $name) }}
  {{- end }}
  {{- $_ := set $files $name $text }}
{{- end }}
{{- $systemNamespaces := append (default list .Values.policy.systemNamespaces) .Release.Namespace | uniq }}
apiVersion: v1
kind: ConfigMap
metadata:
  name: fanward-policy
  namespace: {{ quote .Release.Namespace }}
  labels: {{- include "fanward.labels" dict | nindent 4 }}
data:
  # Every key that ends in .yaml is part of the policy.
  base.yaml: |
    version: 1
    default_mode: {{ .Values.policy.defaultMode }}
    # With the sensor's own namespace here, no rule blocks a sensor while another runs beside it.
    system_namespaces: {{ toJson $systemNamespaces }}
    {{- with .Values.policy.groups }}
    groups: {{- toYaml . | nindent 6 }}
    {{- end }}
  {{- with $files }}
  {{- toYaml . | nindent 2 }}
  {{- end }}
