{{/*
The objects have fixed names, not the release's. A cluster runs one release, because the sensors
of two would share each node's state directory.
*/}}

{{/* The label that every object has, added to the labels that are given. */}}
{{- define "fanward.labels" -}}
{{ toYaml (merge (dict "app.kubernetes.io/name" "fanward") (default dict .)) }}
{{- end }}

{{- define "fanward.image" -}}
{{- if .Values.image.digest -}}
{{ .Values.image.repository }}@{{ .Values.image.digest }}
{{- else -}}
{{ .Values.image.repository }}:{{ .Values.image.tag | default .Chart.AppVersion }}
{{- end -}}
{{- end }}

{{/* A file of the chart. Helm itself gives empty text for a file that is missing. */}}
{{- define "fanward.file" -}}
{{ .root.Files.Get .path | required (printf "the chart lacks %s; use it from a whole checkout, or from `helm package`" .path) }}
{{- end }}

{{/* The variables that the chart gives to the sensor. */}}
{{- define "fanward.env" -}}
- {name: FANWARD_POLICY, value: /etc/fanward/policy}
- {name: FANWARD_HOST_ROOT, value: /host}
- {name: FANWARD_METRICS_LISTEN, value: "0.0.0.0:9466"}
- name: FANWARD_NODE_NAME
  valueFrom: {fieldRef: {fieldPath: spec.nodeName}}
{{- if .Values.kubernetes.enabled }}
- {name: FANWARD_KUBERNETES, value: "true"}
- {name: FANWARD_NAMESPACE_RULE_LIMIT, value: "{{ int64 .Values.kubernetes.namespaceRuleLimit }}"}
{{- end }}
{{- with .Values.webhookSecret }}
{{- if .name }}
- name: FANWARD_WEBHOOK
  valueFrom: {secretKeyRef: {name: {{ quote .name }}, key: {{ quote .key }}}}
{{- end }}
{{- end }}
{{- end }}

{{/* Refuses the mistakes that the schema cannot explain. */}}
{{- define "fanward.check" -}}
{{- $usesEtcd := false }}
{{- range $extra := .Values.extraEnv }}
  {{- range include "fanward.env" $ | fromYamlArray }}
    {{- if eq .name $extra.name }}
      {{- fail (printf "the chart sets %s itself; remove it from extraEnv" .name) }}
    {{- end }}
  {{- end }}
  {{- if eq $extra.name "FANWARD_ETCD" }}
    {{- $usesEtcd = true }}
  {{- end }}
{{- end }}
{{- range .Values.extraArgs }}
  {{- if regexMatch "^--etcd(=|$)" . }}
    {{- $usesEtcd = true }}
  {{- end }}
{{- end }}
{{- if and $usesEtcd .Values.kubernetes.enabled }}
  {{- fail "the sensor cannot use both etcd and the API server; set kubernetes.enabled to false" }}
{{- end }}
{{- if hasKey (default dict .Values.podLabels) "app.kubernetes.io/name" }}
  {{- fail "the DaemonSet selects its pods by app.kubernetes.io/name; remove it from podLabels" }}
{{- end }}
{{- end }}
