image:
  # No image is published: build and push one with `make image`, and name it here.
  repository: tidegate
  # Defaults to the chart's appVersion.
  tag: ""
  # "sha256:…". Wins over the tag.
  digest: ""
  # When the kubelet pulls the image.
  pullPolicy: IfNotPresent

# For every pod, as [{name: SECRET}].
imagePullSecrets: []

# What every object's name starts with. Defaults to RELEASE-tidegate, or RELEASE if that contains "tidegate".
fullnameOverride: ""

# The first segment of every NATS subject, and the start of every JetStream stream's name. Two installs share one NATS
# by different prefixes. A new prefix starts every channel empty.
prefix: sse

# Where browsers reach the gateways, such as https://events.example.com. Channels show it in status.url.
# Defaults to the Ingress's host.
publicUrl: ""

# For every object and pod. The chart's own labels win.
commonLabels: {}

# The address that every pod listens on. On an IPv6 cluster: "[::]", which takes both families. 0.0.0.0 turns into that
# when gateway.service asks for IPv6 or for two families.
listenAddress: 0.0.0.0

crds:
  # The SseChannel and SseQuota CRDs are upgraded with the release and kept when the release goes.
  # Turn this off in a cluster's second release.
  install: true

rbac:
  # The operator's roles and their bindings.
  create: true
  # Lets the built-in `view` role read SseChannels and SseQuotas, and `edit` and `admin` change SseChannels.
  aggregate: true

logs:
  # error, warn, info or debug.
  level: info
  # json or text.
  format: json

tracing:
  # An OTLP collector, such as http://jaeger.observability:4318. Empty: no tracing.
  endpoint: ""
  # http/protobuf (usually port 4318) or grpc (4317).
  protocol: http/protobuf
  # The share of new traces that is kept. A caller's traceparent decides for its own trace.
  sampleRatio: 0.01

gateway:
  # How many gateways run. Ignored under autoscaling, which goes on from the count that it finds.
  replicas: 2
  # How long a stopping pod goes on serving, so that load balancers have dropped it before it drains.
  preStopSeconds: 5
  # The time over which it then sends its subscribers to other gateways.
  drainSeconds: 20
  # How long the uploads of runs get to end, from the start of that. A pod waits only while it has one.
  uploadGraceSeconds: 60
  # How long it may then wait for Prometheus to scrape its last counts, if one has been scraping it. Keep it above
  # the scrape interval. The grace period follows from these four.
  scrapeWaitSeconds: 35
  # Worker threads. 0: the CPU limit rounded up or, with no limit, the node's CPUs.
  workers: 0
  # Open connections a pod. 0: what its file descriptor limit allows.
  maxConnections: 0
  # New streams a second a pod. 0: no limit.
  maxConnectRate: 0
  # Memory for recent events, shared by all channels. Count it in the memory limit.
  ringMemory: 64Mi
  # Networks whose X-Forwarded-For is believed, such as your ingress controller's: [10.0.0.0/8].
  trustedProxies: []
  # A kubernetes.io/tls Secret. With one, the gateways serve HTTPS and HTTP/2 themselves.
  tlsSecret: ""

  service:
    # ClusterIP, NodePort or LoadBalancer.
    type: ClusterIP
    # 0: 80, or 443 with tlsSecret.
    port: 0
    # The Service's annotations.
    annotations: {}
    # SingleStack, PreferDualStack or RequireDualStack. Empty: the cluster's default.
    ipFamilyPolicy: ""
    # Such as [IPv6, IPv4]. Empty: the cluster's default.
    ipFamilies: []
    # For NodePort and LoadBalancer. Local keeps subscribers' addresses.
    externalTrafficPolicy: Cluster
    # For NodePort and LoadBalancer. 0: the cluster chooses.
    nodePort: 0
    # For LoadBalancer: which implementation serves it.
    loadBalancerClass: ""
    # For LoadBalancer: the networks that may connect.
    loadBalancerSourceRanges: []

  autoscaling:
    # Adds a HorizontalPodAutoscaler for the gateways.
    enabled: false
    # The fewest gateways.
    minReplicas: 2
    # The most gateways.
    maxReplicas: 10
    # Percent of the CPU request. 0: don't scale on CPU.
    cpuUtilization: 70
    # Open streams a pod. 0: don't scale on them. Needs a custom metrics adapter that serves
    # tidegate_active_connections summed by pod.
    streamsPerPod: 0
    # Each pod that goes makes its subscribers reconnect, so they go slowly.
    behavior:
      scaleDown:
        stabilizationWindowSeconds: 600
        policies: [{type: Pods, value: 1, periodSeconds: 120}]

  # Each gateway's CPU and memory: see docs/guides/size.md.
  resources:
    requests: {cpu: 250m, memory: 128Mi}
    limits: {memory: 512Mi}
  # More environment variables for the container.
  extraEnv: []
  # More volumes for the pod.
  extraVolumes: []
  # Where the container mounts them.
  extraVolumeMounts: []
  # The pod's annotations.
  podAnnotations: {}
  # More labels for the pod.
  podLabels: {}
  # The pod's node selector.
  nodeSelector: {}
  # The pod's tolerations.
  tolerations: []
  # The pod's affinity.
  affinity: {}
  # The pod's priority class.
  priorityClassName: ""
  # Empty: spread over nodes and, unless `affinity` has a podAntiAffinity, over zones where the nodes name one.
  topologySpreadConstraints: []

operator:
  # How many operators run. One leads, the others stand by. Events flow without any.
  replicas: 1
  # The namespaces whose channels it serves, with a Role in each. Empty: all, with a ClusterRole.
  namespaces: []
  # Copies of a channel's events, where the channel doesn't say. 0: one a bundled NATS node, or 1.
  defaultReplicas: 0
  # Existing JetStream streams that channels may serve through `source`, as NAMESPACE:STREAM.
  allowSources: []
  # The namespaces whose channels may use `access.callback`. All channels share the gateways' host, so these can ask
  # for any cookie that browsers send to it: name only those that you trust with them.
  allowCallbacks: []
  # The quota of each namespace that has no SseQuota, with the same fields, such as
  # {channels: 10, storage: 1Gi, subscribers: 20000, eventsPerSecond: 500, bytesPerSecond: 5Mi}.
  defaultQuota: {}
  # The most that each namespace's JetStream streams may reserve on all their replicas, such as {"*": 1Gi, shop: 5Gi}.
  # It holds beside any other quota, and the lower one counts.
  storageQuota: {}
  # The same, for those with Memory storage alone.
  memoryQuota: {}

  # Each operator's CPU and memory.
  resources:
    requests: {cpu: 20m, memory: 64Mi}
    limits: {memory: 256Mi}
  # These ten mean the same as under `gateway`.
  extraEnv: []
  extraVolumes: []
  extraVolumeMounts: []
  podAnnotations: {}
  podLabels: {}
  nodeSelector: {}
  tolerations: []
  affinity: {}
  priorityClassName: ""
  topologySpreadConstraints: []

# The bundled NATS. It is left out when externalNats.urls is set.
nats:
  # The image. It needs a shell and wget, as the alpine variant has.
  image:
    repository: docker.io/library/nats
    tag: 2.15.3-alpine
    digest: ""
    pullPolicy: IfNotPresent
  # 1 or 3. Choose at install: events don't move between a single server and a cluster.
  replicas: 1
  storage:
    # A volume a node, in Mi, Gi or Ti. Channels reserve their retention.maxBytes from nine tenths of it.
    # To raise it later, see "Grow the volumes" in docs/install.md.
    size: 10Gi
    # Empty: the cluster's default.
    className: ""
  # For channels with `storage: Memory`. Count it in the memory limit.
  memoryStorage: 256Mi
  # How often events are forced to disk: a duration, or `always` for before each acknowledgement.
  syncInterval: 2m
  # Each namespace here gets a user, publisher-NAMESPACE, who reaches its channels alone.
  # The user `publisher` reaches every channel.
  publisherNamespaces: []
  # A Secret with a password under each user's name: operator, gateway, publisher, each publisher-NAMESPACE and,
  # for three nodes, route. Empty: they are made up once, and kept.
  existingSecret: ""
  # Opens the monitoring port, 8222, to other pods. It asks for no login, and lists every JetStream stream and user.
  exposeMonitoring: false

  # Each NATS server's CPU and memory. Gateways refuse publishes that would fill the memory limit. 1Gi is for about
  # 90 channels in steady use: see "Memory" in docs/nats.md.
  resources:
    requests: {cpu: 100m, memory: 256Mi}
    limits: {memory: 1Gi}
  # These ten mean the same as under `gateway`.
  extraEnv: []
  extraVolumes: []
  extraVolumeMounts: []
  podAnnotations: {}
  podLabels: {}
  nodeSelector: {}
  tolerations: []
  affinity: {}
  priorityClassName: ""
  topologySpreadConstraints: []

# A NATS of your own, with JetStream.
externalNats:
  # 2.11 or later, such as [tls://nats.example.com:4222].
  urls: []
  # The JetStream domain, where the urls are leaf nodes and JetStream runs elsewhere.
  domain: ""
  # The memory that one server has for Tidegate. Gateways refuse publishes that would fill it: see "Memory" in docs/nats.md.
  # Empty: they bound only idempotency keys and topics, as for 1Gi.
  memory: ""
  # How the gateways sign in. `method` says which keys the Secret holds: `password` (`user` and `password`), `token`
  # (`token`) or `creds` (`nats.creds`). No Secret: no credentials.
  gateway: {method: password, secret: ""}
  # How the operator signs in, in the same form.
  operator: {method: password, secret: ""}
  # A Secret whose ca.crt signed the server's certificate. Empty: the public authorities.
  caSecret: ""
  # A kubernetes.io/tls Secret, where the server asks for a client certificate.
  clientCertSecret: ""

# For every pod; it meets the restricted Pod Security Standard. A field that is null is left out.
podSecurityContext:
  runAsNonRoot: true
  runAsUser: 65532
  runAsGroup: 65532
  fsGroup: 65532
  fsGroupChangePolicy: OnRootMismatch
  seccompProfile: {type: RuntimeDefault}

# The same for every container.
containerSecurityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: {drop: [ALL]}

# Leaves runAsUser, runAsGroup and fsGroup out, for OpenShift to assign. Unlike null, it works from any parent chart.
platformAssignsUser: false

# A node drain takes one gateway, and one node of a three-node NATS, at a time.
disruptionBudgets: true

# Routes /channels on a host to the gateways.
ingress:
  # Adds the Ingress.
  enabled: false
  # The IngressClass. Empty: the cluster's default.
  className: ""
  # Such as events.example.com.
  host: ""
  # A kubernetes.io/tls Secret for the host. Empty: plain HTTP.
  tlsSecret: ""
  # Merged over the chart's own, which turn ingress-nginx's buffering off and admit the largest batch.
  annotations: {}

# The same through the Gateway API.
httpRoute:
  # Adds the HTTPRoute.
  enabled: false
  # The Gateways to attach to, such as [{name: public, namespace: gateways}].
  parentRefs: []
  # Such as [events.example.com].
  hostnames: []
  # A stream is one long response, and 0s means no timeout. Empty leaves the field out, for a Gateway that refuses it.
  requestTimeout: 0s
  # The HTTPRoute's annotations.
  annotations: {}

# Limits who may connect to the release's pods, and not where they connect. Each list holds NetworkPolicy peers.
networkPolicy:
  # Adds the NetworkPolicies.
  enabled: false
  # To the gateways' public port. Empty: anyone.
  subscribers: []
  # To the admin ports, which serve metrics and the console. Empty: pods of the release's namespace.
  monitoring: []
  # To the bundled NATS, besides the gateways, the operator and nats.publisherNamespaces.
  publishers: []

# For the Prometheus Operator.
serviceMonitor:
  # Adds the ServiceMonitor.
  enabled: false
  # How often Prometheus scrapes.
  interval: 30s
  # The labels that your Prometheus selects ServiceMonitors by.
  labels: {}

# The alerts. They need serviceMonitor, whose job names they select.
prometheusRule:
  # Adds the PrometheusRule.
  enabled: false
  # The labels that your Prometheus selects rules by.
  labels: {}
  # Names of alerts to leave out.
  disabled: []

# A ConfigMap for Grafana's dashboard sidecar.
dashboard:
  # Adds the ConfigMap.
  enabled: false
  # The labels that the sidecar selects by.
  labels: {grafana_dashboard: "1"}
  # The ConfigMap's annotations.
  annotations: {}
