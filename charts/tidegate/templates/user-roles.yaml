{{- if .Values.rbac.aggregate }}
{{- $verbs := dict "view" (list "get" "list" "watch") "edit" (list "create" "update" "patch" "delete" "deletecollection") }}
{{- range $role, $verbs := $verbs }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ include "tidegate.clusterName" $ }}:{{ $role }}
  labels:
    {{- include "tidegate.labels" (list $ "crd") | nindent 4 }}
    rbac.authorization.k8s.io/aggregate-to-{{ $role }}: "true"
rules:
  - apiGroups: [tidegate.dev]
    {{- /* `edit` and `admin` include `view`, so they read a quota too. None of the three may change one. */}}
    resources: [ssechannels{{ if eq $role "view" }}, ssequotas{{ end }}]
    verbs: {{ toJson $verbs }}
{{- end }}
{{- end }}
