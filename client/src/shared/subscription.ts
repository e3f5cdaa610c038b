// A subscription's side of sharing: where its streams go, and when the multiplexer may expect the next.
import type { Options, Sharing } from "../options.js";
import type { Connect, Sink, Source } from "../source.js";
import { carry, type Subscriber } from "./carry.js";
import type { Exchange } from "./exchange.js";
import { newId, type Gateway } from "./messages.js";

/** How long the others wait for a subscription's function `token`. */
const TOKEN_MS = 300;
/** A page that wakes reconnects each of its subscriptions within this time of the first. */
const WAKE_MS = 110;

/** Nothing for a URL that a proxy rewrites, since its route for sharing can't be known. */
function routeOf(url: URL, { withCredentials }: Pick<Options, "withCredentials">): [Gateway, string] | undefined {
  const [, prefix, channel] = /^(.*)\/channels\/([^/]+\/[^/]+)$/.exec(url.pathname) ?? [];
  if (!channel) return undefined;
  const elsewhere = url.origin !== globalThis.location?.origin;
  return [
    { url: `${url.origin}${prefix}/channels/-/stream`, withCredentials: elsewhere && !!withCredentials },
    channel,
  ];
}

export function connectShared(
  exchange: Exchange,
  url: URL,
  sink: Sink,
  connect: Connect,
  options: Parameters<Sharing["open"]>[3],
): Source {
  const route = routeOf(url, options);
  if (!route) return connect(sink);
  const [gateway, channel] = route;
  const release = exchange.hold();
  const subscriber: Subscriber = { exchange, gateway, channel, options, owner: newId(), unproven: false };
  const expect = (from: number, withinMs: number, owner = subscriber.owner): void =>
    exchange.send({ type: "expect", gateway, owner, from, until: from + withinMs, retry: subscriber.retry });

  const state: Sink["state"] = (change) => {
    const { status, attempt = 0, nextAttemptAt, transport } = change;
    if (status === "connecting") {
      expect(Date.now(), transport === "poll" ? 0 : TOKEN_MS);
    } else if (status === "backoff") {
      subscriber.retry = { since: Date.now(), attempt };
      expect(nextAttemptAt ?? 0, TOKEN_MS);
    } else if (status) {
      subscriber.retry = undefined;
    }
    sink.state(change);
  };
  const source = connect({ ...sink, state }, (attempt) => carry(subscriber, attempt));
  return {
    reconnect(force) {
      if (force) subscriber.retry = undefined;
      else expect(Date.now(), WAKE_MS, "wake");
      source.reconnect(force);
    },
    stop() {
      source.stop();
      expect(0, 0);
      release();
    },
  };
}
