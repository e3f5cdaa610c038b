{{/* How the gateway and the operator reach NATS, bundled or external, and who the bundled one's users are. */}}

{{- define "tidegate.natsSecret" -}}
{{ .Values.nats.existingSecret | default (include "tidegate.name" (list . "nats")) }}
{{- end }}

{{- define "tidegate.natsUrl" -}}
nats://{{ include "tidegate.name" (list . "nats") }}.{{ .Release.Namespace }}.svc:4222
{{- end }}

{{/* A map from each publishing user to the subjects that it reaches. */}}
{{- define "tidegate.natsPublishers" -}}
publisher: "{{ .Values.prefix }}.>"
{{- range .Values.nats.publisherNamespaces }}
publisher-{{ . }}: "{{ $.Values.prefix }}.{{ . }}.>"
{{- end }}
{{- end }}

{{/* Everyone with a password, separated by spaces. */}}
{{- define "tidegate.natsUsers" -}}
operator gateway {{ include "tidegate.natsPublishers" . | fromYaml | keys | sortAlpha | join " " }}
{{- if gt (int .Values.nats.replicas) 1 }} route{{ end }}
{{- end }}

{{/* A render that can't read the cluster would make up new passwords each time, so it leaves them to the operator's pod. */}}
{{- define "tidegate.operatorMakesPasswords" -}}
{{- $wanted := not (or .Values.externalNats.urls .Values.nats.existingSecret (include "tidegate.readsCluster" .)) -}}
{{ if and $wanted .Values.rbac.create .Values.operator.replicas }}true{{ end }}
{{- end }}

{{/* Takes a Kubernetes quantity. */}}
{{- define "tidegate.bytes" -}}
{{- $units := dict "Ki" 0x400 "Mi" 0x100000 "Gi" 0x40000000 "Ti" 0x10000000000 "Pi" 0x4000000000000 "m" 1e-3 "k" 1e3 "M" 1e6 "G" 1e9 "T" 1e12 "P" 1e15 -}}
{{- $unit := regexFind "[A-Za-z]+$" (toString .) -}}
{{ mulf (trimSuffix $unit (toString .)) (get $units $unit | default 1) | int64 }}
{{- end }}

{{/* Takes (list VARIABLE SECRET KEY). */}}
{{- define "tidegate.secretVariable" -}}
- name: {{ index . 0 }}
  valueFrom: {secretKeyRef: {name: {{ index . 1 | quote }}, key: {{ index . 2 }}}}
{{- end }}

{{/* Takes (list $ COMPONENT), and gives a map from a volume's name to its Secret's. */}}
{{- define "tidegate.natsFiles" -}}
{{- $external := (first .).Values.externalNats -}}
{{- $login := index $external (last .) -}}
{{- $files := dict -}}
{{- if $external.urls -}}
{{- with $external.caSecret }}{{ $_ := set $files "nats-ca" . }}{{ end -}}
{{- with $external.clientCertSecret }}{{ $_ := set $files "nats-cert" . }}{{ end -}}
{{- if and $login.secret (eq $login.method "creds") }}{{ $_ := set $files "nats-creds" $login.secret }}{{ end -}}
{{- end -}}
{{ toYaml $files }}
{{- end }}

{{/* Takes (list $ COMPONENT). */}}
{{- define "tidegate.natsEnv" -}}
{{- $ := first . -}}
{{- $external := $.Values.externalNats -}}
{{- $login := index $external (last .) -}}
{{- if not $external.urls -}}
- {name: TIDEGATE_NATS_URL, value: {{ include "tidegate.natsUrl" $ | quote }}}
- {name: TIDEGATE_NATS_USER, value: {{ last . }}}
{{ include "tidegate.secretVariable" (list "TIDEGATE_NATS_PASSWORD" (include "tidegate.natsSecret" $) (last .)) }}
{{- with and (eq (last .) "gateway") (dig "resources" "limits" "memory" "" $.Values.nats) }}
- {name: TIDEGATE_NATS_MEMORY, value: "{{ include "tidegate.bytes" . }}"}
{{- end }}
{{- else -}}
- {name: TIDEGATE_NATS_URL, value: {{ join "," $external.urls | quote }}}
{{- with $external.domain }}
- {name: TIDEGATE_NATS_DOMAIN, value: {{ quote . }}}
{{- end }}
{{- with and (eq (last .) "gateway") $external.memory }}
- {name: TIDEGATE_NATS_MEMORY, value: "{{ include "tidegate.bytes" . }}"}
{{- end }}
{{- if not $login.secret }}
{{- else if eq $login.method "password" }}
{{ include "tidegate.secretVariable" (list "TIDEGATE_NATS_USER" $login.secret "user") }}
{{ include "tidegate.secretVariable" (list "TIDEGATE_NATS_PASSWORD" $login.secret "password") }}
{{- else if eq $login.method "token" }}
{{ include "tidegate.secretVariable" (list "TIDEGATE_NATS_TOKEN" $login.secret "token") }}
{{- else }}
- {name: TIDEGATE_NATS_CREDS, value: /etc/tidegate/nats-creds/nats.creds}
{{- end }}
{{- if $external.caSecret }}
- {name: TIDEGATE_NATS_CA, value: /etc/tidegate/nats-ca/ca.crt}
{{- end }}
{{- if $external.clientCertSecret }}
- {name: TIDEGATE_NATS_CERT, value: /etc/tidegate/nats-cert/tls.crt}
- {name: TIDEGATE_NATS_KEY, value: /etc/tidegate/nats-cert/tls.key}
{{- end }}
{{- end }}
{{- end }}
