{{- if .Values.rbac.create }}
{{- $this := list . "operator" }}
{{- $account := include "tidegate.name" $this }}
{{- /* The empty namespace stands for the whole cluster. */}}
{{- range $namespace := .Values.operator.namespaces | default (list "") }}
{{- $kind := ternary "ClusterRole" "Role" (empty $namespace) }}
{{- $metadata := dict "name" (printf "%s:operator" (include "tidegate.clusterName" $)) "labels" (include "tidegate.labels" $this | fromYaml) }}
{{- with $namespace }}{{ $_ := set $metadata "namespace" . }}{{ end }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $kind }}
metadata:
  {{- toYaml $metadata | nindent 2 }}
rules:
  # Patching a channel sets its finalizer.
  - apiGroups: [tidegate.dev]
    resources: [ssechannels]
    verbs: [list, watch, patch]
  - apiGroups: [tidegate.dev]
    resources: [ssequotas]
    verbs: [list, watch]
  - apiGroups: [tidegate.dev]
    resources: [ssechannels/status, ssequotas/status]
    verbs: [patch]
  # Channels name Secrets, and follow their changes.
  - apiGroups: [""]
    resources: [secrets]
    verbs: [get, list, watch]
  # A namespace's UID tells its streams from those of an earlier one of its name.
  - apiGroups: [""]
    resources: [namespaces]
    verbs: [get]
  - apiGroups: [events.k8s.io]
    resources: [events]
    verbs: [create]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $kind }}Binding
metadata:
  {{- toYaml $metadata | nindent 2 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: {{ $kind }}, name: {{ quote $metadata.name }}}
subjects:
  - {kind: ServiceAccount, name: {{ $account }}, namespace: {{ quote $.Release.Namespace }}}
{{- end }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  {{- include "tidegate.metadata" $this | nindent 2 }}
rules:
  # RBAC can't limit `create` to a name.
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    verbs: [create]
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    resourceNames: [{{ $account }}]
    verbs: [get, patch]
  {{- if include "tidegate.operatorMakesPasswords" . }}
  - apiGroups: [""]
    resources: [secrets]
    resourceNames: [{{ include "tidegate.natsSecret" . }}]
    verbs: [get, patch]
  {{- end }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  {{- include "tidegate.metadata" $this | nindent 2 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: {{ $account }}}
subjects:
  - {kind: ServiceAccount, name: {{ $account }}, namespace: {{ quote .Release.Namespace }}}
{{- end }}
