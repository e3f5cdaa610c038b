{{/* nats-server's configuration. It holds no password: each $VARIABLE is set by files/start-nats.sh. */}}
{{- define "tidegate.natsConfig" -}}
{{- $nats := .Values.nats -}}
{{- $prefix := .Values.prefix -}}
{{- $publishers := include "tidegate.natsPublishers" . | fromYaml -}}
server_name: $SERVER_NAME
listen: "{{ include "tidegate.listenAddress" . }}:4222"
http: "{{ include "tidegate.natsMonitor" . }}:8222"

jetstream {
  store_dir: "/data"
  max_file_store: $FILE_STORE
  max_memory_store: {{ $nats.memoryStorage }}
  sync_interval: "{{ $nats.syncInterval }}"
}
{{- if gt (int $nats.replicas) 1 }}

cluster {
  name: "{{ include "tidegate.fullname" . }}"
  listen: "{{ include "tidegate.listenAddress" . }}:6222"
  # Clients come back through the Service, since pods' addresses change.
  no_advertise: true
  authorization {user: route, password: $PASSWORD_ROUTE}
  routes: $ROUTES
}
{{- end }}

accounts {
  tidegate {
    jetstream: enabled
    users: [
      {
        user: operator
        password: $PASSWORD_OPERATOR
        permissions {
          publish: ["$JS.API.>", "$KV.{{ $prefix }}-catalog.>"]
          subscribe: ["_TIDEGATE.{{ $prefix }}.operator.>", "$JS.EVENT.ADVISORY.STREAM.*.*"]
        }
      }
      {
        user: gateway
        password: $PASSWORD_GATEWAY
        permissions {
          publish: [
            "{{ $prefix }}.>"
            "_TIDEGATE.{{ $prefix }}.gateway.transient"
            "$KV.{{ $prefix }}-presence.>"
            "$KV.{{ $prefix }}-revocations.>"
            "$KV.{{ $prefix }}-members.>"
            "$JS.API.STREAM.INFO.*"
            "$JS.API.STREAM.MSG.GET.*"
            "$JS.API.DIRECT.GET.*"
            "$JS.API.CONSUMER.CREATE.>"
            "$JS.API.CONSUMER.DELETE.>"
            "$JS.API.CONSUMER.MSG.NEXT.>"
          ]
          subscribe: ["_TIDEGATE.{{ $prefix }}.gateway.>"]
        }
      }
    ]
    exports: [
      {{- range $user, $subjects := $publishers }}
      {service: "{{ $subjects }}", accounts: ["{{ $user }}"]}
      {{- end }}
    ]
  }

  # An account each, since permissions don't cover reply subjects: in the account above, a publisher could have
  # its acknowledgement sent into the catalog.
  {{- range $user, $subjects := $publishers }}
  "{{ $user }}" {
    users: [
      {
        user: "{{ $user }}"
        password: $PASSWORD_{{ $user | upper | replace "-" "_" }}
        permissions {publish: ["{{ $subjects }}"], subscribe: ["_INBOX.>"]}
      }
    ]
    imports: [{service: {account: tidegate, subject: "{{ $subjects }}"}}]
  }
  {{- end }}
}
{{- end }}

{{- define "tidegate.natsMonitor" -}}
{{ if .Values.nats.exposeMonitoring }}{{ include "tidegate.listenAddress" . }}{{ else }}127.0.0.1{{ end }}
{{- end }}

{{/* Takes the query of /healthz. The kubelet can't reach the pod's loopback, so the probe runs inside. */}}
{{- define "tidegate.natsProbe" -}}
exec: {command: [wget, -q, -Y, "off", -O, /dev/null, "http://127.0.0.1:8222/healthz{{ . }}"]}
timeoutSeconds: 5
{{- end }}
