// A subscription in this process, with a record of what it is told.
import assert from "node:assert/strict";
import { subscribe } from "tidegate";
import { backend, createChannel } from "./backend.js";
import { until } from "./process.js";
import { startProxy } from "./proxy.js";
import { FAST } from "./scene.js";

/** A channel behind a proxy. `url` leads through the proxy. */
export async function proxied(t, spec) {
  const [channel, proxy] = await Promise.all([createChannel(spec), startProxy(t, (await backend()).url)]);
  return { channel, proxy, url: proxy.url + channel.path };
}

/** `statuses` has each change of status. */
export function read(t, url, options, open = subscribe) {
  const seen = { events: [], data: [], gaps: [], errors: [], metrics: [], statuses: [] };
  const subscription = open(url, {
    backoff: FAST,
    openTimeoutMs: 60_000,
    onEvent: (event) => (seen.events.push(event), seen.data.push(event.data)),
    onGap: (reason) => seen.gaps.push(reason),
    onError: (error) => seen.errors.push(error),
    onMetric: ({ type }) => seen.metrics.push(type),
    ...options,
  });
  t.after(subscription.close);
  subscription.subscribe(({ status }) => status === seen.statuses.at(-1) || seen.statuses.push(status));
  const describe = () => JSON.stringify({ ...seen, events: undefined, state: subscription.getState() }).slice(-2000);
  return {
    ...subscription,
    ...seen,
    reaches: (status) => until(() => subscription.getState().status === status, describe),
    /** Waits for as many events as expected, and checks that their data is exactly that. */
    async receives(expected) {
      await until(() => seen.data.length >= expected.length, describe);
      assert.deepEqual(seen.data, expected);
    },
  };
}

export const allConnected = (readers) => Promise.all(readers.map((reader) => reader.reaches("connected")));

/** Batch entries from names such as `a.b:1`, which are also their data. */
export const named = (...names) => names.map((name) => ({ topic: name.split(":")[0], data: JSON.stringify(name) }));
