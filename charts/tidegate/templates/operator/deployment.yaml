{{- $this := list . "operator" }}
{{- $operator := .Values.operator }}
{{- $files := include "tidegate.natsFiles" $this | fromYaml }}
{{- $copies := $operator.defaultReplicas | default (ternary .Values.nats.replicas 1 (empty .Values.externalNats.urls)) -}}
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "tidegate.metadata" $this | nindent 2 }}
spec:
  replicas: {{ int $operator.replicas }}
  selector:
    matchLabels:
      {{- include "tidegate.selector" $this | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "tidegate.podLabels" $this | nindent 8 }}
      {{- with $operator.podAnnotations }}
      annotations:
        {{- toYaml . | nindent 8 }}
      {{- end }}
    spec:
      serviceAccountName: {{ include "tidegate.name" $this }}
      automountServiceAccountToken: true
      {{- include "tidegate.podSettings" $this | nindent 6 }}
      {{- if include "tidegate.operatorMakesPasswords" . }}
      initContainers:
        - name: passwords
          {{- include "tidegate.containerSettings" $this | nindent 10 }}
          args: {{ concat (list "passwords" (include "tidegate.natsSecret" .)) (include "tidegate.natsUsers" . | splitList " ") | toJson }}
      {{- end }}
      containers:
        - name: operator
          {{- include "tidegate.containerSettings" $this | nindent 10 }}
          args: [operator]
          ports:
            - {name: admin, containerPort: 8081}
          env:
            {{- include "tidegate.env" $this | nindent 12 }}
            - {name: TIDEGATE_LEASE_NAMESPACE, value: {{ .Release.Namespace | quote }}}
            - {name: TIDEGATE_LEASE_NAME, value: {{ include "tidegate.name" $this }}}
            - {name: TIDEGATE_DEFAULT_REPLICAS, value: "{{ int $copies }}"}
            {{- with $operator.namespaces }}
            - {name: TIDEGATE_NAMESPACES, value: {{ join "," . | quote }}}
            {{- end }}
            {{- with include "tidegate.heldBinding" . }}
            - {name: TIDEGATE_HOLD_BINDING, value: {{ quote . }}}
            {{- end }}
            {{- with $operator.defaultQuota }}
            {{- $pairs := list }}
            {{- /* Through JSON, since a template prints a million as 1e+06. */}}
            {{- range $field, $value := . }}{{ $pairs = append $pairs (printf "%s=%s" $field (toJson $value | trimAll "\"")) }}{{ end }}
            - {name: TIDEGATE_DEFAULT_QUOTA, value: {{ join "," $pairs | quote }}}
            {{- end }}
            {{- range $kind, $quotas := dict "STORAGE" $operator.storageQuota "MEMORY" $operator.memoryQuota }}
            {{- $pairs := list }}
            {{- range $namespace, $size := $quotas }}{{ $pairs = append $pairs (printf "%s=%s" $namespace $size) }}{{ end }}
            {{- with $pairs }}
            - {name: TIDEGATE_{{ $kind }}_QUOTA, value: {{ join "," . | quote }}}
            {{- end }}
            {{- end }}
            {{- with $operator.allowSources }}
            - {name: TIDEGATE_ALLOW_SOURCE, value: {{ join "," . | quote }}}
            {{- end }}
            {{- with $operator.allowCallbacks }}
            - {name: TIDEGATE_ALLOW_CALLBACKS, value: {{ join "," . | quote }}}
            {{- end }}
            {{- with include "tidegate.publicUrl" . }}
            - {name: TIDEGATE_PUBLIC_URL, value: {{ quote . }}}
            {{- end }}
            {{- with $operator.extraEnv }}
            {{- toYaml . | nindent 12 }}
            {{- end }}
          {{- include "tidegate.probes" . | nindent 10 }}
          {{- include "tidegate.volumeMounts" (list $operator $files) | nindent 10 }}
      {{- include "tidegate.volumes" (list $operator $files) | nindent 6 }}
