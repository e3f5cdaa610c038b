# Prometheus alerting rules. They select every job with "tidegate" in its name; the chart's PrometheusRule narrows
# that to its own release. Each description says what to do. `make docs` copies the descriptions, and the comments
# above each `expr`, into docs/guides/troubleshoot.md.
groups:
  - name: tidegate
    rules:
      - alert: TidegateNoGateway
        # Fires when no gateway reports metrics.
        expr: |
          group by (namespace) (tidegate_operator_leader{job=~".*tidegate.*"})
            unless on (namespace) tidegate_max_connections{job=~".*tidegate.*"}
          or on () absent(tidegate_max_connections{job=~".*tidegate.*"})
        for: 3m
        labels: {severity: critical}
        annotations:
          summary: No gateway reports metrics.
          description: >-
            Look at the gateway pods' events and logs. If they run and serve, Prometheus can't reach their admin
            port: check networkPolicy.monitoring. Subscribers resume by themselves once a gateway is back.

      - alert: TidegateNatsDown
        # Fires when a pod has no connection to NATS.
        expr: |
          tidegate_nats_connected{job=~".*tidegate.*"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ or $labels.pod $labels.instance }} has no connection to NATS."
          description: >-
            Subscribers get no events and are sent away, and publishing answers 503. If every pod reports this, look at
            NATS and its volume. If one does, its log names the cause, such as a password or certificate that
            changed. Nothing needs restarting afterwards.

      - alert: TidegateFeedDown
        # Fires when a gateway reaches NATS but can't read a channel.
        expr: |
          count by (namespace, channel) (
            tidegate_feed_up{job=~".*tidegate.*"} == 0
            and on (job, instance) tidegate_nats_connected{job=~".*tidegate.*"} == 1
          )
        for: 3m
        labels: {severity: critical}
        annotations:
          summary: Gateways reach NATS but can't read {{ $labels.channel }}.
          description: >-
            Its subscribers get no events. Its JetStream stream is missing or has no leader, or the gateways' NATS
            user may not read it. See the gateways' logs and `kubectl describe sse`.

      - alert: TidegateSubscribersStarved
        # Fires when a gateway has sent subscribers away in the last five minutes, because it could give them no
        # events.
        expr: |
          sum by (namespace, channel, cause) (increase(tidegate_starved_subscribers_total{job=~".*tidegate.*"}[5m])) > 0
        labels: {severity: warning}
        annotations:
          summary: Subscribers of {{ $labels.channel }} got no events and were sent away ({{ $labels.cause }}).
          description: >-
            They resume by themselves, and the gateways' log line "sending subscribers away" has the error. With
            nats-away, look at NATS and the network to it. With no-leader, the channel's JetStream stream is missing
            or lacks a majority. With no-consumer, NATS refuses a read, as at max_consumers. With no-progress,
            replays get no turn or fail otherwise: look at the load on NATS and the gateways.

      # Resumes that no drain explains. A drain is counted on one pod and its resumes on others, at other scrapes, so
      # it is given a longer window and a margin. The baseline is a median, which earlier rollouts don't move.
      - alert: TidegateReconnectStorm
        # Fires when a channel's resumes in five minutes are over 100, over a tenth of its streams, and over three
        # times its median of the last hour. Resumes that a drain explains don't count.
        expr: |
          sum by (namespace, channel) (increase(tidegate_connects_total{job=~".*tidegate.*", start="resume"}[5m]))
            - 1.5 * (
              sum by (namespace, channel) (increase(tidegate_disconnects_total{job=~".*tidegate.*", reason="draining"}[10m]))
              or 0 * group by (namespace, channel) (tidegate_active_connections{job=~".*tidegate.*"})
            )
            > 100
            > 0.1 * sum by (namespace, channel) (tidegate_active_connections{job=~".*tidegate.*"})
            > 3 * (
              quantile_over_time(0.5,
                sum by (namespace, channel) (increase(tidegate_connects_total{job=~".*tidegate.*", start="resume"}[5m]))[1h:2m] offset 5m
              )
              or 0 * group by (namespace, channel) (tidegate_active_connections{job=~".*tidegate.*"})
            )
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: Subscribers of {{ $labels.channel }} reconnect over three times as often as usual.
          description: >-
            Read the dashboard's disconnects by reason. With `client-closed`, a proxy or the page ends the streams;
            with `token-expired` or `max-age`, those are set too short; with none, gateways are crashing. Raising
            the channel's `retry` eases the load meanwhile. This alert ends by itself once the new rate has been the
            usual for half an hour, mended or not.

      - alert: TidegateStreamsShortened
        # Fires when a channel's streams last under a quarter of their usual time.
        expr: |
          sum by (namespace, channel) (rate(tidegate_stream_duration_seconds_sum{job=~".*tidegate.*"}[10m]))
            / sum by (namespace, channel) (rate(tidegate_stream_duration_seconds_count{job=~".*tidegate.*"}[10m]))
          < 0.25
            * sum by (namespace, channel) (rate(tidegate_stream_duration_seconds_sum{job=~".*tidegate.*"}[6h] offset 1h))
            / sum by (namespace, channel) (rate(tidegate_stream_duration_seconds_count{job=~".*tidegate.*"}[6h] offset 1h))
          and
          sum by (namespace, channel) (increase(tidegate_stream_duration_seconds_count{job=~".*tidegate.*"}[10m])) > 50
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Streams of {{ $labels.channel }} now last {{ $value | humanizeDuration }}, under a quarter of the usual.
          description: >-
            A round figure is a proxy's timeout: find what changed in the ingress, mesh, load balancer or CDN.
            Turn its request timeout off, and keep its idle timeout above the channel's heartbeat. This alert ends
            by itself once short streams are the usual, mended or not.

      - alert: TidegateGaps
        # Fires when a channel has over 10 gaps in ten minutes, and more than one for every 20 connects.
        expr: |
          sum by (namespace, channel, reason) (increase(tidegate_gaps_total{job=~".*tidegate.*"}[10m])) > 10
          and
          sum by (namespace, channel, reason) (increase(tidegate_gaps_total{job=~".*tidegate.*"}[10m]))
            > on (namespace, channel) group_left ()
            0.05 * sum by (namespace, channel) (increase(tidegate_connects_total{job=~".*tidegate.*"}[10m]))
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Subscribers of {{ $labels.channel }} are told of gaps ({{ $labels.reason }}).
          description: >-
            With expired, events go before subscribers are back for them: raise the channel's retention. With
            reset, its JetStream stream was recreated or rolled back: look at NATS's restarts and volumes. With
            unknown, a client sends ids that Tidegate didn't issue.

      - alert: TidegateHeartbeatsMissed
        # Fires when a channel has over 10 missed heartbeats in ten minutes, and more than one for every 20 streams.
        expr: |
          sum by (namespace, channel) (increase(tidegate_heartbeat_misses_total{job=~".*tidegate.*"}[10m]))
            > 10
            > 0.05 * sum by (namespace, channel) (tidegate_active_connections{job=~".*tidegate.*"})
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Subscribers of {{ $labels.channel }} take no bytes, and miss their heartbeats.
          description: >-
            Their events come late. Join the logs' sse_heartbeat_miss with sse_connect by connection. If they share
            an address, a proxy or a network has stopped reading. If they don't, the channel may send more than
            its subscribers can take.

      - alert: TidegateTurningAway
        # Fires when gateways refuse over six requests a minute as `overloaded`, `rate-limited` or `unavailable`.
        expr: |
          sum by (namespace, reason) (
            rate(tidegate_refusals_total{job=~".*tidegate.*", reason=~"overloaded|rate-limited|unavailable"}[5m])
          ) > 0.1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Gateways turn requests away as {{ $labels.reason }}.
          description: >-
            The detail of sse_refused in the gateways' logs names the cause, and the dashboard's last row shows whether
            one namespace is at its share or its quota. Otherwise, with overloaded, add gateways or raise the limit
            that was met: memory, open files, gateway.maxConnections, or a channel's maxSubscribers or maxCalls. With
            rate-limited, it is gateway.maxConnectRate, or a channel's limit for one client, which all who are behind
            a proxy share unless gateway.trustedProxies names it. With unavailable, NATS, a JWKS host or a channel's
            callback doesn't answer.

      # Each gateway is judged apart. Two namespaces that both want everything get 45% each, so the line is below a half.
      # A resource whose capacity is absent, or has shrunk to nothing, is measured against what all namespaces hold. The
      # window is shorter than the wait, so one burst passes. A full cache turns no request away.
      - alert: TidegateNamespaceAtShare
        # Fires when within three minutes, a namespace has held over 40% of one gateway's shared resource, and has
        # been refused more or had streams sent away. A full cache doesn't count.
        expr: |
          max by (namespace, channel_namespace, resource) (
            max_over_time(tidegate_share_used{job=~".*tidegate.*"}[3m])
              / ignoring (channel_namespace) group_left () (
                tidegate_share_capacity{job=~".*tidegate.*"} > 0
                or sum without (channel_namespace) (max_over_time(tidegate_share_used{job=~".*tidegate.*"}[3m]))
              )
              > 0.4
            and
            increase(tidegate_share_refusals_total{job=~".*tidegate.*", resource!~"cached-grants|parked-consumers"}[3m])
              + increase(tidegate_share_evictions_total{job=~".*tidegate.*"}[3m]) > 0
          )
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: >-
            {{ with $labels.channel_namespace }}Namespace {{ . }}{{ else }}Traffic that names no channel{{ end }} holds
            {{ $value | humanizePercentage }} of a gateway's {{ $labels.resource }}, and is being held back.
          description: >-
            Its requests are refused or its streams sent away, so that there is room for other namespaces. Its
            channels' panels on the dashboard, and sse_refused in the gateways' logs, show which channel it is and who
            is calling. If the load is a fault or an attack, tell its team, or give the namespace an SseQuota. If it
            is real, add gateways.

      - alert: TidegateNamespaceAtQuota
        # Fires when a namespace's quota has refused it something in the last three minutes.
        expr: |
          sum by (namespace, channel_namespace, quota) (increase(tidegate_quota_refusals_total{job=~".*tidegate.*"}[3m])) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Namespace {{ $labels.channel_namespace }} is at its quota of {{ $labels.quota }}.
          description: >-
            Gateways refuse what goes beyond it. `kubectl describe ssequota` in that namespace shows the limits, and
            with no SseQuota they are the chart's operator.defaultQuota. Raise the quota, or have its team find what
            has grown. These limits hold for each gateway apart.

      # Calls that were never made count on neither side: a rollout is meant to meet maxCalls. The window is shorter
      # than the wait, so a restart of the app passes.
      - alert: TidegateCallbacksFailing
        # Fires when over five calls to a channel's callback fail or time out in three minutes, and over a tenth of
        # those made.
        expr: |
          sum by (namespace, channel) (increase(tidegate_callbacks_total{job=~".*tidegate.*", outcome=~"failed|timeout"}[3m]))
            > 5
            > 0.1 * sum by (namespace, channel) (increase(tidegate_callbacks_total{job=~".*tidegate.*", outcome!="overloaded"}[3m]))
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Over a tenth of the calls to the callback of {{ $labels.channel }} fail.
          description: >-
            Those subscribers aren't admitted, and open streams end as their grants run out. The gateways' log line
            sse_callback_failed has the cause. If the app can't be reached, look at its Service and at network
            policies in its namespace. If it redirects, exempt the route from its sign-in and HTTPS redirects. If it
            is slow, scale it or raise the callback's timeout. Subscribers come back by themselves.

      - alert: TidegatePresenceDown
        # Fires when a gateway reaches NATS but can't write or read the members of rooms.
        expr: |
          count by (namespace) (
            tidegate_presence_up{job=~".*tidegate.*"} == 0
            and on (job, instance) tidegate_nats_connected{job=~".*tidegate.*"} == 1
          )
        for: 3m
        labels: {severity: warning}
        annotations:
          summary: Gateways reach NATS but can't share who is present.
          description: >-
            Events still flow, but lists of members are out of date. The gateways' logs have the cause: the bucket
            PREFIX-members is missing, full or has no leader, or their NATS user may not publish to
            $KV.PREFIX-members.>. The lists mend themselves afterwards.

      - alert: TidegateFileDescriptors
        # Fires when a gateway uses over 80% of its file descriptors.
        expr: |
          tidegate_open_fds{job=~".*tidegate.*"} / tidegate_max_fds{job=~".*tidegate.*"} > 0.8
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ or $labels.pod $labels.instance }} uses {{ $value | humanizePercentage }} of its file descriptors."
          description: >-
            Each connection takes one, and near the limit new subscribers are sent away. Add gateways, or raise
            the container runtime's hard limit (LimitNOFILE); the gateway raises its soft limit itself.

      - alert: TidegateMemory
        # Fires when a gateway has committed over 70% of its memory limit.
        expr: |
          (
            tidegate_memory_used_bytes{job=~".*tidegate.*"}
              + tidegate_ring_limit_bytes{job=~".*tidegate.*"} - tidegate_ring_bytes{job=~".*tidegate.*"}
          ) / tidegate_memory_limit_bytes{job=~".*tidegate.*"} > 0.7
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ or $labels.pod $labels.instance }} has committed {{ $value | humanizePercentage }} of its memory."
          description: >-
            That counts its cache of recent events as full. At 80% it turns new streams away as overloaded. Add
            gateways, raise gateway.resources.limits.memory, or lower gateway.ringMemory.

      - alert: TidegateNatsDisk
        # Fires when a volume of the bundled NATS has under a tenth left. It needs the kubelet's
        # `kubelet_volume_stats_*`.
        expr: |
          min by (namespace, persistentvolumeclaim) (
            kubelet_volume_stats_available_bytes{persistentvolumeclaim=~"data-.*tidegate.*-nats-[0-9]+"}
              / kubelet_volume_stats_capacity_bytes{persistentvolumeclaim=~"data-.*tidegate.*-nats-[0-9]+"}
          ) < 0.1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: NATS's volume {{ $labels.persistentvolumeclaim }} has {{ $value | humanizePercentage }} left.
          description: >-
            On a full disk NATS stores no event and publishing answers 503. Grow the volume as "Grow the volumes" in
            docs/install.md says, or lower the channels' retention.maxBytes.

      - alert: TidegateChannelStalled
        # Fires when the operator can't apply a channel.
        expr: |
          max by (namespace, channel) (tidegate_channel_stalled{job=~".*tidegate.*"}) == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The operator can't apply {{ $labels.channel }}.
          description: >-
            `kubectl describe sse` gives the cause in the Stalled condition, such as a missing Secret or no room
            in JetStream. The operator tries again by itself once that is mended.

      - alert: TidegateNoOperator
        # Fires when no operator leads.
        expr: |
          group by (namespace) (tidegate_nats_connected{job=~".*tidegate.*"} or tidegate_operator_leader{job=~".*tidegate.*"})
            unless on (namespace) tidegate_operator_leader{job=~".*tidegate.*"} == 1
          or on () absent(tidegate_operator_leader{job=~".*tidegate.*"})
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: No operator leads.
          description: >-
            Events still flow, but changes to channels and their Secrets don't apply, withdrawn publish tokens
            among them. Look at the operator pod's events and log, and at its Lease.
