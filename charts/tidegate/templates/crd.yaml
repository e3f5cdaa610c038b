{{- /* A template, since Helm never upgrades what stands in crds/. Deleting a CRD deletes its resources, so it is kept. */}}
{{- if .Values.crds.install }}
{{- $annotations := dict "helm.sh/resource-policy" "keep" "argocd.argoproj.io/sync-options" "Delete=false" }}
{{- $labels := include "tidegate.labels" (list . "crd") | fromYaml }}
{{- range $file := list "files/ssechannel.yaml" "files/ssequota.yaml" }}
---
{{ merge ($.Files.Get $file | fromYaml) (dict "metadata" (dict "annotations" $annotations "labels" $labels)) | toYaml }}
{{- end }}
{{- end }}
