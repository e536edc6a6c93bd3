{{- /*
Helm never upgrades the files of a chart's crds directory, so the definitions are a template.
Deleting a definition deletes all its resources, so they stay when the release is removed.
*/}}
{{- if and .Values.kubernetes.enabled .Values.crds.install }}
{{- $text := include "fanward.file" (dict "root" . "path" "files/crds.yaml") }}
{{- $added := dict
  "annotations" (dict "helm.sh/resource-policy" "keep")
  "labels" (include "fanward.labels" dict | fromYaml) }}
{{- range regexSplit "(?m)^---$" $text -1 }}
{{- with fromYaml . }}
{{- if .Error }}
  {{- fail (printf "files/crds.yaml: %s" .Error) }}
{{- end }}
---
{{ toYaml (merge . (dict "metadata" $added)) }}
{{- end }}
{{- end }}
{{- end }}
