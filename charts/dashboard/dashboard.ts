// Prints the Grafana dashboard. Its rows are the questions of an engineer on call, in the order they come.
import * as dashboard from "@grafana/grafana-foundation-sdk/dashboard";
import { datasource, figure, graph, spread } from "./panels.js";

/** Legends name the pod. The address keeps lines apart where Prometheus knows no pods. */
const POD = "pod, instance";

/** A metric of a whole process. */
const pod = (name: string, more = ""): string => `tidegate_${name}{namespace=~"$namespace"${more}}`;
/** A metric of the chosen channels. */
const channel = (name: string, more = ""): string => pod(name, `, channel=~"$channel"${more}`);
/** A metric of the chosen namespaces. The label `namespace` is Prometheus's, and says where Tidegate is installed. */
const tenant = (name: string): string => pod(name, ', channel_namespace=~"$channel_namespace"');
const sum = (expr: string, by = ""): string => (by ? `sum by (${by}) (${expr})` : `sum(${expr})`);
const rate = (series: string, by = ""): string => sum(`rate(${series}[$__rate_interval])`, by);
const quantile = (q: number, buckets: string, by = "le"): string => `histogram_quantile(${q}, ${rate(buckets, by)})`;
const percentiles = (buckets: string): Record<string, string> => ({
  median: quantile(0.5, buckets),
  p99: quantile(0.99, buckets),
});

const streamsByGateway = sum(pod("active_connections"), POD);
const deliveryLatency = channel("delivery_latency_seconds_bucket");
const unansweredCallbacks = channel("callbacks_total", ', outcome=~"failed|timeout|overloaded"');
/** What callers who have named no channel take is counted with an empty label. */
const named = (expr: string): string =>
  `label_replace(${expr}, "channel_namespace", "(no channel)", "channel_namespace", "")`;
const shareOfCapacity = `${tenant("share_used")} / ignoring (channel_namespace) group_left () (${pod("share_capacity")} > 0)`;
const byResource = (name: string): Record<string, string> => ({
  "{{channel_namespace}} {{resource}}": named(`${rate(tenant(name), "channel_namespace, resource")} > 0`),
});

const rows = {
  "Is it healthy?": [
    figure("Gateways", "Gateways that report metrics.", "short", `count(${pod("max_connections")}) or vector(0)`, [
      "red",
      [1, "orange"],
      [2, "green"],
    ]),
    figure(
      "Pods without NATS",
      "They keep their streams open, but pass no events.",
      "short",
      sum(`1 - ${pod("nats_connected")}`),
      ["green", [1, "red"]],
    ),
    figure(
      "Feeds down",
      "A gateway can't read a channel that has subscribers.",
      "short",
      sum(`1 - ${channel("feed_up")}`),
      ["green", [1, "red"]],
      "No feeds",
    ),
    figure(
      "Leading operators",
      "With none, changes to channels wait.",
      "short",
      `${sum(pod("operator_leader"))} or vector(0)`,
      ["red", [1, "green"]],
    ),
    figure(
      "Stalled channels",
      "kubectl describe sse gives the cause.",
      "short",
      sum(pod("operator_channels", ', state="stalled"')),
      ["green", [1, "orange"]],
    ),
    figure(
      "Delivery p99",
      "From JetStream storing an event to a gateway sending it.",
      "s",
      quantile(0.99, deliveryLatency),
      ["green", [0.5, "orange"], [2, "red"]],
    ),
    graph(
      "Channels",
      "As the operator sees them. An unreadable one was written by a newer version than a gateway's.",
      "short",
      {
        "{{state}}": sum(pod("operator_channels"), "state"),
        "stalled: {{channel}}": `max by (channel) (${channel("channel_stalled")})`,
        unreadable: `max(${pod("unreadable_channels")})`,
      },
    ),
    graph("Reconciles", "The operator's work. Errors are retried.", "ops", {
      "{{result}}": rate(pod("reconciles_total"), "result"),
    }),
    graph("Recoveries", "Neither loses an event, but both delay some.", "ops", {
      "NATS reconnects": rate(pod("nats_reconnects_total")),
      "feed restarts": rate(channel("feed_restarts_total")),
    }),
  ],
  "Who is connected?": [
    graph("Gateways over time", "A rollout is a run of draining gateways.", "short", {
      serving: sum(`1 - ${pod("draining")}`),
      draining: sum(pod("draining")),
    })
      .span(24)
      .height(5),
    graph("Open streams by channel", "The ten busiest.", "short", {
      "{{channel}}": `topk(10, ${sum(channel("active_connections"), "channel")})`,
    }),
    graph("Open streams by gateway", "Streams stay where they landed, so a new gateway fills slowly.", "short", {
      "{{pod}}": sum(channel("active_connections"), POD),
    }),
    graph("Connects", "A resume brings an event id. Many of them mean that streams are being cut.", "ops", {
      "{{start}}": rate(channel("connects_total"), "start"),
    }),
    graph("Disconnects", "client-closed is also a proxy's doing.", "ops", {
      "{{reason}}": rate(channel("disconnects_total"), "reason"),
    }),
    spread(
      "Stream lifetimes",
      "Counted when a stream ends. A sharp band is a proxy's timeout.",
      rate(channel("stream_duration_seconds_bucket"), "le"),
    ),
    graph("Heartbeats", "A miss is a heartbeat that was due while the subscriber took no bytes.", "ops", {
      sent: rate(channel("heartbeats_total")),
      missed: rate(channel("heartbeat_misses_total")),
    }),
  ],
  "Are events flowing, and how late?": [
    graph("Events in", "Read counts HTTP and NATS publishers alike, while a channel has subscribers.", "ops", {
      "published over HTTP": rate(channel("published_events_total")),
      "read from JetStream": sum(`max by (channel) (rate(${channel("received_events_total")}[$__rate_interval]))`),
    }),
    graph("Deliveries", "One event to one subscriber. The ten busiest channels.", "ops", {
      "{{channel}}": `topk(10, ${rate(channel("deliveries_total"), "channel")})`,
    }),
    graph("Bytes sent", "To subscribers.", "Bps", { "{{pod}}": rate(channel("sent_bytes_total"), POD) }),
    graph(
      "Publish latency",
      "Until JetStream has acknowledged. A dot leads to its trace.",
      "s",
      percentiles(channel("publish_duration_seconds_bucket")),
      { exemplars: true },
    ).span(12),
    graph(
      "Delivery latency",
      "It includes any skew between NATS's clock and a gateway's. A dot leads to its trace.",
      "s",
      percentiles(deliveryLatency),
      { exemplars: true },
    ).span(12),
  ],
  "Who misses them?": [
    graph("Gaps", "Subscribers who were told that events may be lost.", "ops", {
      "{{channel}} {{reason}}": `${rate(channel("gaps_total"), "channel, reason")} > 0`,
    }).noValue("No gaps"),
    graph("Refusals", "Requests that were turned away. One for an unknown channel has no channel.", "ops", {
      "{{channel}} {{reason}}": `${rate(channel("refusals_total"), "channel, reason")} > 0`,
    }).noValue("No refusals"),
    graph("Starved subscribers", "They were owed events, got none, and were told to reconnect.", "ops", {
      "{{cause}}": rate(channel("starved_subscribers_total"), "cause"),
    }),
    graph("Lagging readers", "They fell behind the cache of recent events, and catch up from JetStream.", "short", {
      "{{channel}}": `topk(10, ${sum(channel("lagging_readers"), "channel")})`,
    }),
    graph("Replays", "Subscribers who were sent past events, and the reads of JetStream that they shared.", "ops", {
      replays: rate(channel("replays_total")),
      "history reads": rate(channel("history_reads_total")),
    }),
    graph("History read", "Past events that JetStream sent: what replays cost NATS. The ten busiest channels.", "ops", {
      "{{channel}}": `topk(10, ${rate(channel("history_messages_total"), "channel")})`,
    }),
  ],
  "Do callbacks and presence work?": [
    graph("Callbacks", "Calls to apps. Refused is the app's 401 or 403. An overloaded one was never made.", "ops", {
      "{{outcome}}": rate(channel("callbacks_total"), "outcome"),
    }).noValue("No callbacks"),
    graph("Unanswered callbacks", "They admit nobody. The log's sse_callback_failed has the cause.", "ops", {
      "{{channel}} {{outcome}}": `${rate(unansweredCallbacks, "channel, outcome")} > 0`,
    }).noValue("None"),
    graph("Callback latency", "How long apps take to answer, at p99. The ten slowest channels.", "s", {
      "{{channel}}": `topk(10, ${quantile(0.99, channel("callback_duration_seconds_bucket"), "le, channel")})`,
    }).noValue("No callbacks"),
    graph("Members", "A subject counts once for each topic and gateway. The ten largest channels.", "short", {
      "{{channel}}": `topk(10, ${sum(channel("presence_members"), "channel")})`,
    })
      .span(12)
      .noValue("No presence"),
    graph("Presence down", "1 while a gateway can't write or read the members in NATS.", "short", {
      "{{pod}}": `1 - ${pod("presence_up")}`,
    })
      .span(12)
      .max(1)
      .noValue("No presence"),
  ],
  "How near are the limits?": [
    graph("Connections", "Open streams, of the connections that a gateway admits.", "percentunit", {
      "{{pod}}": `${streamsByGateway} / ${sum(pod("max_connections"), POD)}`,
    }).max(1),
    graph("File descriptors", "Open, of the process's limit.", "percentunit", {
      "{{pod}}": `${pod("open_fds")} / ${pod("max_fds")}`,
    }).max(1),
    graph(
      "Memory committed",
      "Of the limit, with the cache of recent events counted as full. At 80% new streams are turned away.",
      "percentunit",
      {
        "{{pod}}": `(${pod("memory_used_bytes")} + ${pod("ring_limit_bytes")} - ${pod("ring_bytes")}) / ${pod("memory_limit_bytes")}`,
      },
    )
      .max(1)
      .noValue("No memory limit"),
    graph(
      "Ring memory",
      "The cache of recent events. Full is normal. It is too small only if readers lag.",
      "percentunit",
      {
        "{{pod}}": `${pod("ring_bytes")} / ${pod("ring_limit_bytes")}`,
      },
    ).max(1),
    graph("Memory", "Resident. Socket buffers count toward a pod's limit too.", "bytes", {
      "{{pod}}": pod("resident_memory_bytes"),
    }),
    graph("Dropped log lines", "Lines are dropped when nothing takes them, so that delivery never waits.", "ops", {
      "{{pod}}": rate(pod("dropped_logs_total"), POD),
    }),
    graph("Reconcile time", "Of one channel.", "s", percentiles(pod("reconcile_duration_seconds_bucket"))).span(24),
  ],
  "Which namespace uses what?": [
    graph(
      "Shared resources",
      "What a namespace holds of each, on the gateway where it holds most. The twenty largest.",
      "percentunit",
      {
        "{{channel_namespace}} {{resource}}": named(
          `topk(20, max by (channel_namespace, resource) (${shareOfCapacity}) > 0)`,
        ),
      },
    )
      .span(12)
      .max(1)
      .noValue("Nothing is held"),
    graph("Workers' time", "1 is one thread kept busy. All gateways together, and the ten busiest.", "short", {
      "{{channel_namespace}}": named(`topk(10, ${rate(tenant("worker_seconds_total"), "channel_namespace")})`),
    }).span(12),
    graph(
      "Refused a share",
      "The namespace had its share, or nothing was left.",
      "ops",
      byResource("share_refusals_total"),
    )
      .span(6)
      .noValue("No refusals"),
    graph("Waits for a share", "Whoever holds least goes first.", "ops", byResource("share_waits_total"))
      .span(6)
      .noValue("No waits"),
    graph(
      "Evictions",
      "Streams that were told to reconnect, to free what they held.",
      "ops",
      byResource("share_evictions_total"),
    )
      .span(6)
      .noValue("No evictions"),
    graph("Refused by a quota", "By the field of the namespace's SseQuota.", "ops", {
      "{{channel_namespace}} {{quota}}": `${rate(tenant("quota_refusals_total"), "channel_namespace, quota")} > 0`,
    })
      .span(6)
      .noValue("No refusals"),
  ],
};

function choice(label: string, series: string): dashboard.QueryVariableBuilder {
  return new dashboard.QueryVariableBuilder(label)
    .datasource(datasource)
    .query(`label_values(${series}, ${label})`)
    .refresh(dashboard.VariableRefresh.OnTimeRangeChanged)
    .sort(dashboard.VariableSort.AlphabeticalAsc)
    .multi(true)
    .includeAll(true)
    .allValue(".*")
    .current({ text: "All", value: "$__all" });
}

const board = new dashboard.DashboardBuilder("Tidegate")
  .uid("tidegate")
  .tags(["tidegate", "sse"])
  .time({ from: "now-1h", to: "now" })
  .refresh("30s")
  .tooltip(dashboard.DashboardCursorSync.Crosshair)
  .withVariable(new dashboard.DatasourceVariableBuilder("datasource").type("prometheus"))
  .withVariable(choice("namespace", "tidegate_nats_connected").description("Where Tidegate is installed"))
  .withVariable(choice("channel", pod("active_connections")))
  .withVariable(
    choice("channel_namespace", pod("worker_seconds_total")).description("The namespaces that the last row shows"),
  );

let id = 0;
for (const [question, panels] of Object.entries(rows)) {
  board.withRow(new dashboard.RowBuilder(question).id(++id));
  for (const panel of panels) board.withPanel(panel.id(++id));
}
console.log(JSON.stringify(board.build(), null, 2));
