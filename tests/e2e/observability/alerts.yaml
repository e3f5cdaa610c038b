# For `promtool test rules`. Each check lists every alert that fires at that time, so one with no samples means none.
# An alert counts only if it names its namespace, by which Alertmanager routes it.
rule_files: [rules.yaml]
evaluation_interval: 1m
tests:
  - name: a healthy system raises nothing
    interval: 1m
    input_series:
      - &gateway
        series: tidegate_max_connections{namespace="events", job="tidegate-gateway-admin", instance="a"}
        values: 1000+0x400
      - &operator
        series: tidegate_operator_leader{namespace="events", job="tidegate-operator-admin", instance="o"}
        values: 1+0x400
    promql_expr_test:
      - expr: &firing count by (alertname, channel, reason, cause, channel_namespace, resource, quota) (ALERTS{alertstate="firing", namespace="events"})
        eval_time: 30m

  - name: no gateway reports, and the operator only stands by
    interval: 1m
    input_series:
      - series: tidegate_operator_leader{namespace="events", job="tidegate-operator-admin", instance="o"}
        values: 0+0x20
    promql_expr_test:
      - expr: *firing
        eval_time: 2m
      - expr: *firing
        eval_time: 6m
        exp_samples:
          - {labels: '{alertname="TidegateNoGateway"}', value: 1}
          - {labels: '{alertname="TidegateNoOperator"}', value: 1}

  - name: the operator is gone, while another release's leads
    interval: 1m
    input_series:
      - *gateway
      - series: tidegate_nats_connected{namespace="events", job="tidegate-gateway-admin", instance="a"}
        values: 1+0x20
      - series: tidegate_operator_leader{namespace="other", job="tidegate-operator-admin", instance="o"}
        values: 1+0x20
    promql_expr_test:
      - expr: *firing
        eval_time: 6m
        exp_samples:
          - {labels: '{alertname="TidegateNoOperator"}', value: 1}

  - name: NATS is away for a minute, then for good, which is the fault of no feed, nor of presence
    interval: 1m
    input_series:
      - *gateway
      - *operator
      - series: tidegate_nats_connected{namespace="events", job="tidegate-gateway-admin", instance="a"}
        values: 1 0 1 1 1 0+0x20
      - series: tidegate_feed_up{namespace="events", job="tidegate-gateway-admin", instance="a", channel="shop/orders"}
        values: 1 0 1 1 1 0+0x20
      - series: tidegate_presence_up{namespace="events", job="tidegate-gateway-admin", instance="a"}
        values: 1 0 1 1 1 0+0x20
    promql_expr_test:
      - expr: *firing
        eval_time: 1m
      - expr: *firing
        eval_time: 15m
        exp_samples:
          - {labels: '{alertname="TidegateNatsDown"}', value: 1}

  - name: one feed is down while NATS is connected
    interval: 1m
    input_series:
      - *gateway
      - *operator
      - series: tidegate_nats_connected{namespace="events", job="tidegate-gateway-admin", instance="a"}
        values: 1+0x20
      - series: tidegate_feed_up{namespace="events", job="tidegate-gateway-admin", instance="a", channel="shop/orders"}
        values: 0+0x20
      - series: tidegate_feed_up{namespace="events", job="tidegate-gateway-admin", instance="a", channel="shop/prices"}
        values: 1+0x20
    promql_expr_test:
      - expr: *firing
        eval_time: 2m
      - expr: *firing
        eval_time: 4m
        exp_samples:
          - {labels: '{alertname="TidegateFeedDown", channel="shop/orders"}', value: 1}

  # These two have the chart's scrape interval, and what happens begins at 70m.
  - name: a storm is measured against its channel's own past, and fires within five minutes
    interval: 30s
    input_series:
      - *gateway
      - *operator
      - series: tidegate_active_connections{namespace="events", job="tidegate-gateway-admin", instance="a", channel="shop/big"}
        values: 50000+0x200
      - series: tidegate_connects_total{namespace="events", job="tidegate-gateway-admin", instance="a", channel="shop/big", start="resume"}
        values: 0+150x140 22500+1500x60
      - series: tidegate_active_connections{namespace="events", job="tidegate-gateway-admin", instance="a", channel="shop/always-flapping"}
        values: 300+0x200
      - series: tidegate_connects_total{namespace="events", job="tidegate-gateway-admin", instance="a", channel="shop/always-flapping", start="resume"}
        values: 0+600x200
      - series: tidegate_active_connections{namespace="events", job="tidegate-gateway-admin", instance="a", channel="shop/cut-once"}
        values: 2000+0x200
      - series: tidegate_connects_total{namespace="events", job="tidegate-gateway-admin", instance="a", channel="shop/cut-once", start="resume"}
        values: 0+0x140 2000+0x60
      - series: tidegate_active_connections{namespace="events", job="tidegate-gateway-admin", instance="a", channel="shop/tiny"}
        values: 5+0x200
      - series: tidegate_connects_total{namespace="events", job="tidegate-gateway-admin", instance="a", channel="shop/tiny", start="resume"}
        values: 0+0x140 5+5x60
      - series: tidegate_active_connections{namespace="events", job="tidegate-gateway-admin", instance="a", channel="shop/one-in-fifty"}
        values: 50000+0x200
      - series: tidegate_connects_total{namespace="events", job="tidegate-gateway-admin", instance="a", channel="shop/one-in-fifty", start="resume"}
        values: 0+0x140 1000+0x60
    promql_expr_test:
      - expr: *firing
        eval_time: 70m
      - expr: *firing
        eval_time: 75m
        exp_samples:
          - {labels: '{alertname="TidegateReconnectStorm", channel="shop/big"}', value: 1}
          - {labels: '{alertname="TidegateReconnectStorm", channel="shop/cut-once"}', value: 1}
      - expr: *firing
        eval_time: 85m
        exp_samples:
          - {labels: '{alertname="TidegateReconnectStorm", channel="shop/big"}', value: 1}

  - name: a rollout is no storm, and a crash is one though only new pods count it
    interval: 30s
    input_series:
      - *gateway
      - *operator
      - series: tidegate_active_connections{namespace="events", job="tidegate-gateway-admin", instance="a", channel="shop/rolled"}
        values: 5000+0x140 2000 0 stale
      - series: tidegate_connects_total{namespace="events", job="tidegate-gateway-admin", instance="a", channel="shop/rolled", start="resume"}
        values: 0+0x142 stale
      - series: tidegate_disconnects_total{namespace="events", job="tidegate-gateway-admin", instance="a", channel="shop/rolled", reason="draining"}
        values: 0+0x140 3000 5000 stale
      - series: tidegate_active_connections{namespace="events", job="tidegate-gateway-admin", instance="b", channel="shop/rolled"}
        values: _x141 5000+0x60
      - series: tidegate_connects_total{namespace="events", job="tidegate-gateway-admin", instance="b", channel="shop/rolled", start="resume"}
        values: _x141 0 5000+0x60
      - series: tidegate_active_connections{namespace="events", job="tidegate-gateway-admin", instance="a", channel="shop/crashed"}
        values: 5000+0x140 stale
      - series: tidegate_connects_total{namespace="events", job="tidegate-gateway-admin", instance="a", channel="shop/crashed", start="resume"}
        values: 0+0x140 stale
      - series: tidegate_active_connections{namespace="events", job="tidegate-gateway-admin", instance="b", channel="shop/crashed"}
        values: _x141 5000+0x60
      - series: tidegate_connects_total{namespace="events", job="tidegate-gateway-admin", instance="b", channel="shop/crashed", start="resume"}
        values: _x141 0 5000+0x60
    promql_expr_test:
      - expr: *firing
        eval_time: 71m
      - expr: *firing
        eval_time: 75m
        exp_samples:
          - {labels: '{alertname="TidegateReconnectStorm", channel="shop/crashed"}', value: 1}
      - expr: *firing
        eval_time: 77m
      - expr: *firing
        eval_time: 81m

  - name: one starved subscriber is enough
    interval: 1m
    input_series:
      - *gateway
      - *operator
      - series: tidegate_starved_subscribers_total{namespace="events", job="tidegate-gateway-admin", instance="a", channel="shop/orders", cause="no-leader"}
        values: 0+0x10 1+0x20
      - series: tidegate_starved_subscribers_total{namespace="events", job="tidegate-gateway-admin", instance="a", channel="shop/orders", cause="nats-away"}
        values: 0+0x31
    promql_expr_test:
      - expr: *firing
        eval_time: 10m
      - expr: *firing
        eval_time: 11m
        exp_samples:
          - {labels: '{alertname="TidegateSubscribersStarved", channel="shop/orders", cause="no-leader"}', value: 1}
      - expr: *firing
        eval_time: 17m

  - name: missed heartbeats count against the open streams
    interval: 1m
    input_series:
      - *gateway
      - *operator
      - series: tidegate_active_connections{namespace="events", job="tidegate-gateway-admin", instance="a", channel="shop/stuck"}
        values: 500+0x30
      - series: tidegate_heartbeat_misses_total{namespace="events", job="tidegate-gateway-admin", instance="a", channel="shop/stuck"}
        values: 0+20x30
      - series: tidegate_active_connections{namespace="events", job="tidegate-gateway-admin", instance="a", channel="shop/big"}
        values: 50000+0x30
      - series: tidegate_heartbeat_misses_total{namespace="events", job="tidegate-gateway-admin", instance="a", channel="shop/big"}
        values: 0+20x30
      - series: tidegate_active_connections{namespace="events", job="tidegate-gateway-admin", instance="a", channel="shop/tiny"}
        values: 2+0x30
      - series: tidegate_heartbeat_misses_total{namespace="events", job="tidegate-gateway-admin", instance="a", channel="shop/tiny"}
        values: 0+0x5 2+0x25
    promql_expr_test:
      - expr: *firing
        eval_time: 4m
      - expr: *firing
        eval_time: 12m
        exp_samples:
          - {labels: '{alertname="TidegateHeartbeatsMissed", channel="shop/stuck"}', value: 1}

  - name: streams that lasted half an hour now last a minute, and others always did
    interval: 1m
    input_series:
      - *gateway
      - *operator
      - series: tidegate_stream_duration_seconds_count{namespace="events", job="tidegate-gateway-admin", instance="a", channel="shop/cut"}
        values: 0+10x120 1500+300x40
      - series: tidegate_stream_duration_seconds_sum{namespace="events", job="tidegate-gateway-admin", instance="a", channel="shop/cut"}
        values: 0+18000x161
      - series: tidegate_stream_duration_seconds_count{namespace="events", job="tidegate-gateway-admin", instance="a", channel="shop/brief"}
        values: 0+300x161
      - series: tidegate_stream_duration_seconds_sum{namespace="events", job="tidegate-gateway-admin", instance="a", channel="shop/brief"}
        values: 0+18000x161
    promql_expr_test:
      - expr: *firing
        eval_time: 120m
      - expr: *firing
        eval_time: 145m
        exp_samples:
          - {labels: '{alertname="TidegateStreamsShortened", channel="shop/cut"}', value: 1}

  - name: gaps count against connects, and a burst counts when nobody connects
    interval: 1m
    input_series:
      - *gateway
      - *operator
      - series: tidegate_gaps_total{namespace="events", job="tidegate-gateway-admin", instance="a", channel="shop/short", reason="expired"}
        values: 0+5x30
      - series: tidegate_connects_total{namespace="events", job="tidegate-gateway-admin", instance="a", channel="shop/short", start="resume"}
        values: 0+20x30
      - series: tidegate_gaps_total{namespace="events", job="tidegate-gateway-admin", instance="a", channel="shop/big", reason="expired"}
        values: 0+5x30
      - series: tidegate_connects_total{namespace="events", job="tidegate-gateway-admin", instance="a", channel="shop/big", start="latest"}
        values: 0+1000x30
      - series: tidegate_gaps_total{namespace="events", job="tidegate-gateway-admin", instance="a", channel="shop/wiped", reason="reset"}
        values: 0+0x10 500+0x20
      - series: tidegate_connects_total{namespace="events", job="tidegate-gateway-admin", instance="a", channel="shop/wiped", start="latest"}
        values: 500+0x31
    promql_expr_test:
      - expr: *firing
        eval_time: 2m
      - expr: *firing
        eval_time: 18m
        exp_samples:
          - {labels: '{alertname="TidegateGaps", channel="shop/short", reason="expired"}', value: 1}
          - {labels: '{alertname="TidegateGaps", channel="shop/wiped", reason="reset"}', value: 1}

  - name: overload is the gateways' fault, and bad tokens are not
    interval: 1m
    input_series:
      - *gateway
      - *operator
      - series: tidegate_refusals_total{namespace="events", job="tidegate-gateway-admin", instance="a", channel="shop/orders", reason="overloaded"}
        values: 0+60x30
      - series: tidegate_refusals_total{namespace="events", job="tidegate-gateway-admin", instance="a", channel="shop/orders", reason="unauthorized"}
        values: 0+600x30
      - series: tidegate_refusals_total{namespace="events", job="tidegate-gateway-admin", instance="a", channel="shop/orders", reason="rate-limited"}
        values: 0+60x30
    promql_expr_test:
      - expr: *firing
        eval_time: 5m
      - expr: *firing
        eval_time: 15m
        exp_samples:
          - {labels: '{alertname="TidegateTurningAway", reason="overloaded"}', value: 1}
          - {labels: '{alertname="TidegateTurningAway", reason="rate-limited"}', value: 1}

  - name: one app fails and another is too slow, while a rollout meets its maxCalls
    interval: 1m
    input_series:
      - *gateway
      - *operator
      - series: tidegate_callbacks_total{namespace="events", job="tidegate-gateway-admin", instance="a", channel="shop/orders", outcome="granted"}
        values: 0+100x5 500+0x20
      - series: tidegate_callbacks_total{namespace="events", job="tidegate-gateway-admin", instance="a", channel="shop/orders", outcome="failed"}
        values: 0+0x5 20+20x20
      - series: tidegate_callbacks_total{namespace="events", job="tidegate-gateway-admin", instance="a", channel="shop/chat", outcome="granted"}
        values: 0+100x25
      - series: tidegate_callbacks_total{namespace="events", job="tidegate-gateway-admin", instance="b", channel="shop/chat", outcome="timeout"}
        values: 0+0x5 20+20x20
      - series: tidegate_callbacks_total{namespace="events", job="tidegate-gateway-admin", instance="a", channel="shop/chat", outcome="overloaded"}
        values: 0+5000x25
    promql_expr_test:
      - expr: *firing
        eval_time: 9m
      - expr: *firing
        eval_time: 13m
        exp_samples:
          - {labels: '{alertname="TidegateCallbacksFailing", channel="shop/chat"}', value: 1}
          - {labels: '{alertname="TidegateCallbacksFailing", channel="shop/orders"}', value: 1}

  - name: refusals, calls that were never made, a small share and a rare failure are no failing app
    interval: 1m
    input_series:
      - *gateway
      - *operator
      - series: tidegate_callbacks_total{namespace="events", job="tidegate-gateway-admin", instance="a", channel="shop/orders", outcome="refused"}
        values: 0+100x25
      - series: tidegate_callbacks_total{namespace="events", job="tidegate-gateway-admin", instance="a", channel="shop/orders", outcome="overloaded"}
        values: 0+100x25
      - series: tidegate_callbacks_total{namespace="events", job="tidegate-gateway-admin", instance="a", channel="shop/orders", outcome="failed"}
        values: 0+5x25
      - series: tidegate_callbacks_total{namespace="events", job="tidegate-gateway-admin", instance="a", channel="shop/quiet", outcome="timeout"}
        values: 0+1x25
    promql_expr_test:
      - expr: *firing
        eval_time: 20m

  - name: an app restarts, and fails every call for a minute
    interval: 1m
    input_series:
      - *gateway
      - *operator
      - series: tidegate_callbacks_total{namespace="events", job="tidegate-gateway-admin", instance="a", channel="shop/orders", outcome="granted"}
        values: 0+10x25
      - series: tidegate_callbacks_total{namespace="events", job="tidegate-gateway-admin", instance="a", channel="shop/orders", outcome="failed"}
        values: 0+0x5 500+0x20
    promql_expr_test:
      - expr: *firing
        eval_time: 8m
      - expr: *firing
        eval_time: 11m

  - name: presence is down for a minute, then for good, on one gateway
    interval: 1m
    input_series:
      - *gateway
      - *operator
      - series: tidegate_nats_connected{namespace="events", job="tidegate-gateway-admin", instance="a"}
        values: 1+0x20
      - series: tidegate_presence_up{namespace="events", job="tidegate-gateway-admin", instance="a"}
        values: 1 0 1 1 1 0+0x15
      - series: tidegate_nats_connected{namespace="events", job="tidegate-gateway-admin", instance="b"}
        values: 1+0x20
      - series: tidegate_presence_up{namespace="events", job="tidegate-gateway-admin", instance="b"}
        values: 1+0x20
    promql_expr_test:
      - expr: *firing
        eval_time: 1m
      - expr: *firing
        eval_time: 7m
      - expr: *firing
        eval_time: 9m
        exp_samples:
          - {labels: '{alertname="TidegatePresenceDown"}', value: 1}

  - name: descriptors pass four fifths of their limit
    interval: 1m
    input_series:
      - *gateway
      - *operator
      - series: tidegate_max_fds{namespace="events", job="tidegate-gateway-admin", instance="a"}
        values: 1000+0x30
      - series: tidegate_open_fds{namespace="events", job="tidegate-gateway-admin", instance="a"}
        values: 790+0x10 810+0x20
    promql_expr_test:
      - expr: *firing
        eval_time: 10m
      - expr: *firing
        eval_time: 17m
        exp_samples:
          - {labels: '{alertname="TidegateFileDescriptors"}', value: 1}

  - name: memory passes seven tenths with the rings counted as full, before streams are refused
    interval: 1m
    input_series:
      - *gateway
      - *operator
      - series: tidegate_memory_limit_bytes{namespace="events", job="tidegate-gateway-admin", instance="a"}
        values: 1000+0x30
      - series: tidegate_ring_limit_bytes{namespace="events", job="tidegate-gateway-admin", instance="a"}
        values: 200+0x30
      - series: tidegate_ring_bytes{namespace="events", job="tidegate-gateway-admin", instance="a"}
        values: 50+0x30
      - series: tidegate_memory_used_bytes{namespace="events", job="tidegate-gateway-admin", instance="a"}
        values: 540+0x10 560+0x20
    promql_expr_test:
      - expr: *firing
        eval_time: 10m
      - expr: *firing
        eval_time: 14m
        exp_samples:
          - {labels: '{alertname="TidegateMemory"}', value: 1}

  - name: NATS's volume fills, and another's is not our concern
    interval: 1m
    input_series:
      - *gateway
      - *operator
      - series: kubelet_volume_stats_capacity_bytes{namespace="events", persistentvolumeclaim="data-tidegate-nats-0"}
        values: 1000+0x30
      - series: kubelet_volume_stats_available_bytes{namespace="events", persistentvolumeclaim="data-tidegate-nats-0"}
        values: 110+0x10 90+0x20
      - series: kubelet_volume_stats_capacity_bytes{namespace="events", persistentvolumeclaim="data-postgres-0"}
        values: 1000+0x30
      - series: kubelet_volume_stats_available_bytes{namespace="events", persistentvolumeclaim="data-postgres-0"}
        values: 0+0x30
    promql_expr_test:
      - expr: *firing
        eval_time: 10m
      - expr: *firing
        eval_time: 17m
        exp_samples:
          - {labels: '{alertname="TidegateNatsDisk"}', value: 1}

  - name: the namespace that fills a pool is named, and not the small one that is refused beside it
    interval: 1m
    input_series:
      - *gateway
      - *operator
      - series: tidegate_share_capacity{namespace="events", job="tidegate-gateway-admin", instance="a", resource="subscribers"}
        values: 1000+0x30
      - series: tidegate_share_used{namespace="events", job="tidegate-gateway-admin", instance="a", channel_namespace="shop", resource="subscribers"}
        values: 830+0x30
      - series: tidegate_share_refusals_total{namespace="events", job="tidegate-gateway-admin", instance="a", channel_namespace="shop", resource="subscribers"}
        values: 0+0x9 5+5x20
      - series: tidegate_share_evictions_total{namespace="events", job="tidegate-gateway-admin", instance="a", channel_namespace="shop", resource="subscribers"}
        values: 0+0x30
      - series: tidegate_share_used{namespace="events", job="tidegate-gateway-admin", instance="a", channel_namespace="blog", resource="subscribers"}
        values: 20+0x30
      - series: tidegate_share_refusals_total{namespace="events", job="tidegate-gateway-admin", instance="a", channel_namespace="blog", resource="subscribers"}
        values: 0+0x9 1+1x20
      - series: tidegate_share_evictions_total{namespace="events", job="tidegate-gateway-admin", instance="a", channel_namespace="blog", resource="subscribers"}
        values: 0+0x30
    promql_expr_test:
      - expr: *firing
        eval_time: 13m
      - expr: *firing
        eval_time: 16m
        exp_samples:
          - {labels: '{alertname="TidegateNamespaceAtShare", channel_namespace="shop", resource="subscribers"}', value: 1}

  - name: two namespaces compete for a pool, and both are named
    interval: 1m
    input_series:
      - *gateway
      - *operator
      - series: tidegate_share_capacity{namespace="events", job="tidegate-gateway-admin", instance="a", resource="uploads"}
        values: 1000+0x30
      - series: tidegate_share_used{namespace="events", job="tidegate-gateway-admin", instance="a", channel_namespace="shop", resource="uploads"}
        values: 454+0x30
      - series: tidegate_share_refusals_total{namespace="events", job="tidegate-gateway-admin", instance="a", channel_namespace="shop", resource="uploads"}
        values: 0+5x30
      - series: tidegate_share_evictions_total{namespace="events", job="tidegate-gateway-admin", instance="a", channel_namespace="shop", resource="uploads"}
        values: 0+0x30
      - series: tidegate_share_used{namespace="events", job="tidegate-gateway-admin", instance="a", channel_namespace="blog", resource="uploads"}
        values: 454+0x30
      - series: tidegate_share_refusals_total{namespace="events", job="tidegate-gateway-admin", instance="a", channel_namespace="blog", resource="uploads"}
        values: 0+5x30
      - series: tidegate_share_evictions_total{namespace="events", job="tidegate-gateway-admin", instance="a", channel_namespace="blog", resource="uploads"}
        values: 0+0x30
    promql_expr_test:
      - expr: *firing
        eval_time: 10m
        exp_samples:
          - {labels: '{alertname="TidegateNamespaceAtShare", channel_namespace="shop", resource="uploads"}', value: 1}
          - {labels: '{alertname="TidegateNamespaceAtShare", channel_namespace="blog", resource="uploads"}', value: 1}

  - name: the largest holder of what has no capacity is evicted, and holds little between evictions
    interval: 1m
    input_series:
      - *gateway
      - *operator
      - series: tidegate_share_used{namespace="events", job="tidegate-gateway-admin", instance="a", channel_namespace="shop", resource="backlog"}
        values: 900 0 900 0 900 0 900 0 900 0 900 0 900 0 900 0
      - series: tidegate_share_refusals_total{namespace="events", job="tidegate-gateway-admin", instance="a", channel_namespace="shop", resource="backlog"}
        values: 0+0x30
      - series: tidegate_share_evictions_total{namespace="events", job="tidegate-gateway-admin", instance="a", channel_namespace="shop", resource="backlog"}
        values: 0+3x30
      - series: tidegate_share_used{namespace="events", job="tidegate-gateway-admin", instance="a", channel_namespace="blog", resource="backlog"}
        values: 100+0x30
      - series: tidegate_share_refusals_total{namespace="events", job="tidegate-gateway-admin", instance="a", channel_namespace="blog", resource="backlog"}
        values: 0+0x30
      - series: tidegate_share_evictions_total{namespace="events", job="tidegate-gateway-admin", instance="a", channel_namespace="blog", resource="backlog"}
        values: 0+1x30
    promql_expr_test:
      - expr: *firing
        eval_time: 10m
        exp_samples:
          - {labels: '{alertname="TidegateNamespaceAtShare", channel_namespace="shop", resource="backlog"}', value: 1}

  - name: to hold much in peace is no fault, nor is one burst of refusals, nor a refusal on another gateway
    interval: 1m
    input_series:
      - *gateway
      - *operator
      - series: tidegate_share_capacity{namespace="events", job="tidegate-gateway-admin", instance="a", resource="rings"}
        values: 1000+0x30
      - series: tidegate_share_used{namespace="events", job="tidegate-gateway-admin", instance="a", channel_namespace="shop", resource="rings"}
        values: 830+0x30
      - series: tidegate_share_refusals_total{namespace="events", job="tidegate-gateway-admin", instance="a", channel_namespace="shop", resource="rings"}
        values: 0+0x30
      - series: tidegate_share_evictions_total{namespace="events", job="tidegate-gateway-admin", instance="a", channel_namespace="shop", resource="rings"}
        values: 0+0x30
      - series: tidegate_share_capacity{namespace="events", job="tidegate-gateway-admin", instance="a", resource="uploads"}
        values: 1000+0x30
      - series: tidegate_share_used{namespace="events", job="tidegate-gateway-admin", instance="a", channel_namespace="shop", resource="uploads"}
        values: 830+0x30
      - series: tidegate_share_refusals_total{namespace="events", job="tidegate-gateway-admin", instance="a", channel_namespace="shop", resource="uploads"}
        values: 0+0x4 900+0x25
      - series: tidegate_share_evictions_total{namespace="events", job="tidegate-gateway-admin", instance="a", channel_namespace="shop", resource="uploads"}
        values: 0+0x30
      - series: tidegate_share_capacity{namespace="events", job="tidegate-gateway-admin", instance="b", resource="rings"}
        values: 1000+0x30
      - series: tidegate_share_used{namespace="events", job="tidegate-gateway-admin", instance="b", channel_namespace="shop", resource="rings"}
        values: 10+0x30
      - series: tidegate_share_refusals_total{namespace="events", job="tidegate-gateway-admin", instance="b", channel_namespace="shop", resource="rings"}
        values: 0+5x30
      - series: tidegate_share_evictions_total{namespace="events", job="tidegate-gateway-admin", instance="b", channel_namespace="shop", resource="rings"}
        values: 0+0x30
    promql_expr_test:
      - expr: *firing
        eval_time: 8m
      - expr: *firing
        eval_time: 11m
      - expr: *firing
        eval_time: 20m

  - name: the summary names the namespace, or says that there is none, and a full cache raises nothing
    interval: 1m
    input_series:
      - series: tidegate_share_capacity{namespace="events", job="tidegate-gateway-admin", instance="a", resource="uploads"}
        values: 1000+0x30
      - series: tidegate_share_used{namespace="events", job="tidegate-gateway-admin", instance="a", channel_namespace="shop", resource="uploads"}
        values: 830+0x30
      - series: tidegate_share_refusals_total{namespace="events", job="tidegate-gateway-admin", instance="a", channel_namespace="shop", resource="uploads"}
        values: 0+5x30
      - series: tidegate_share_evictions_total{namespace="events", job="tidegate-gateway-admin", instance="a", channel_namespace="shop", resource="uploads"}
        values: 0+0x30
      - series: tidegate_share_capacity{namespace="events", job="tidegate-gateway-admin", instance="a", resource="sockets"}
        values: 1000+0x30
      - series: tidegate_share_used{namespace="events", job="tidegate-gateway-admin", instance="a", resource="sockets"}
        values: 830+0x30
      - series: tidegate_share_refusals_total{namespace="events", job="tidegate-gateway-admin", instance="a", resource="sockets"}
        values: 0+5x30
      - series: tidegate_share_evictions_total{namespace="events", job="tidegate-gateway-admin", instance="a", resource="sockets"}
        values: 0+0x30
      - series: tidegate_share_capacity{namespace="events", job="tidegate-gateway-admin", instance="a", resource="cached-grants"}
        values: 1000+0x30
      - series: tidegate_share_used{namespace="events", job="tidegate-gateway-admin", instance="a", channel_namespace="shop", resource="cached-grants"}
        values: 830+0x30
      - series: tidegate_share_refusals_total{namespace="events", job="tidegate-gateway-admin", instance="a", channel_namespace="shop", resource="cached-grants"}
        values: 0+5x30
      - series: tidegate_share_evictions_total{namespace="events", job="tidegate-gateway-admin", instance="a", channel_namespace="shop", resource="cached-grants"}
        values: 0+0x30
    alert_rule_test:
      - alertname: TidegateNamespaceAtShare
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning, namespace: events, channel_namespace: shop, resource: uploads}
            exp_annotations:
              summary: Namespace shop holds 83% of a gateway's uploads, and is being held back.
              description: &at_share >-
                Its requests are refused or its streams sent away, so that there is room for other namespaces. Its
                channels' panels on the dashboard, and sse_refused in the gateways' logs, show which channel it is and
                who is calling. If the load is a fault or an attack, tell its team, or give the namespace an SseQuota.
                If it is real, add gateways.
          - exp_labels: {severity: warning, namespace: events, resource: sockets}
            exp_annotations:
              summary: Traffic that names no channel holds 83% of a gateway's sockets, and is being held back.
              description: *at_share

  - name: one namespace stays at its quota, and another meets its own once
    interval: 1m
    input_series:
      - *gateway
      - *operator
      - series: tidegate_quota_refusals_total{namespace="events", job="tidegate-gateway-admin", instance="a", channel_namespace="shop", quota="eventsPerSecond"}
        values: 0+0x4 2+2x25
      - series: tidegate_quota_refusals_total{namespace="events", job="tidegate-gateway-admin", instance="a", channel_namespace="shop", quota="subscribers"}
        values: 0+0x30
      - series: tidegate_quota_refusals_total{namespace="events", job="tidegate-gateway-admin", instance="a", channel_namespace="blog", quota="subscribers"}
        values: 0+0x4 900+0x25
    promql_expr_test:
      - expr: *firing
        eval_time: 8m
      - expr: *firing
        eval_time: 11m
        exp_samples:
          - {labels: '{alertname="TidegateNamespaceAtQuota", channel_namespace="shop", quota="eventsPerSecond"}', value: 1}

  - name: one channel stays stalled, and another is mended
    interval: 1m
    input_series:
      - *gateway
      - *operator
      - series: tidegate_channel_stalled{namespace="events", job="tidegate-operator-admin", instance="o", channel="shop/orders"}
        values: 1+0x20
      - series: tidegate_channel_stalled{namespace="events", job="tidegate-operator-admin", instance="o", channel="shop/prices"}
        values: 1 1 1 stale
    promql_expr_test:
      - expr: *firing
        eval_time: 4m
      - expr: *firing
        eval_time: 6m
        exp_samples:
          - {labels: '{alertname="TidegateChannelStalled", channel="shop/orders"}', value: 1}
