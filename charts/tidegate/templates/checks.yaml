{{- /* Refuses values that each fit the schema but can't work together. It renders nothing. */}}
{{- $external := .Values.externalNats }}
{{- if $external.urls }}
  {{- if or .Values.nats.publisherNamespaces .Values.nats.existingSecret }}
    {{- fail "nats.publisherNamespaces and nats.existingSecret set up the bundled NATS, which externalNats.urls replaces" }}
  {{- end }}
{{- else }}
  {{- if or $external.gateway.secret $external.operator.secret $external.caSecret $external.clientCertSecret }}
    {{- fail "externalNats names Secrets but no server: set externalNats.urls" }}
  {{- end }}
  {{- if $external.memory }}
    {{- fail "externalNats.memory is for a NATS of your own: set externalNats.urls, or nats.resources.limits.memory instead" }}
  {{- end }}
  {{- if gt (int .Values.operator.defaultReplicas) (int .Values.nats.replicas) }}
    {{- fail "operator.defaultReplicas is above nats.replicas: each copy needs a NATS node" }}
  {{- end }}
{{- end }}
{{- with .Values.gateway.autoscaling }}
  {{- if and .enabled (not .cpuUtilization) (not .streamsPerPod) }}
    {{- fail "gateway.autoscaling needs cpuUtilization or streamsPerPod" }}
  {{- end }}
  {{- if and .enabled (gt (int .minReplicas) (int .maxReplicas)) }}
    {{- fail "gateway.autoscaling.minReplicas is above maxReplicas" }}
  {{- end }}
{{- end }}
{{- with .Values.gateway.service }}
  {{- if and .nodePort (eq .type "ClusterIP") }}
    {{- fail "gateway.service.nodePort needs the type NodePort or LoadBalancer" }}
  {{- end }}
  {{- if and (or .loadBalancerClass .loadBalancerSourceRanges) (ne .type "LoadBalancer") }}
    {{- fail "gateway.service.loadBalancerClass and loadBalancerSourceRanges need the type LoadBalancer" }}
  {{- end }}
  {{- if and (gt (len (.ipFamilies | default list)) 1) (not (hasSuffix "DualStack" (.ipFamilyPolicy | default ""))) }}
    {{- fail "two gateway.service.ipFamilies need the ipFamilyPolicy PreferDualStack or RequireDualStack" }}
  {{- end }}
{{- end }}
{{- if and .Values.ingress.enabled (not .Values.ingress.host) }}
  {{- fail "ingress.enabled needs ingress.host" }}
{{- end }}
{{- if and .Values.httpRoute.enabled (not .Values.httpRoute.parentRefs) }}
  {{- fail "httpRoute.enabled needs httpRoute.parentRefs" }}
{{- end }}
{{- if and .Values.prometheusRule.enabled (not .Values.serviceMonitor.enabled) }}
  {{- fail "prometheusRule.enabled needs serviceMonitor.enabled: the alerts select its jobs" }}
{{- end }}
