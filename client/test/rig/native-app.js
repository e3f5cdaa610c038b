// An app that runs in a process of its own with React Native's globals, and prints what it has seen.
import { becomeReactNative } from "./native.js";

const { url, token } = JSON.parse(process.argv[2]);
const { TextDecoder } = globalThis;
const streaming = await becomeReactNative();
const { subscribe } = await import("tidegate");
const { subscribeWithPresence } = await import("tidegate/presence");
const { followRun } = await import("tidegate/run");
const { oneConnection } = await import("tidegate/shared");

const seen = { metrics: [] };
const onMetric = ({ type, transport }) => seen.metrics.push(`${type} ${transport}`);
const options = { token, from: "earliest", shared: oneConnection({ acrossTabs: "ann" }), streamRetryMs: 1, onMetric };

async function first(subscription) {
  for await (const { data } of subscription) return data;
}

const notes = subscribe(url, { ...options, topics: ["notes"] });
await notes.publish("notes", "hello");
seen.note = await first(notes);

// Expo adds it, and leaves `fetch` as it is.
globalThis.TextDecoder = TextDecoder;
const room = subscribeWithPresence(url, { ...options, topics: ["room.1"] });
seen.members = await new Promise((resolve) =>
  room.subscribe(({ presence }) => presence["room.1"] && resolve(presence["room.1"].count)),
);
room.close();

seen.run = [];
for await (const { data } of followRun(url, {
  token,
  shared: options.shared,
  topic: "job",
  signal: new AbortController().signal,
}))
  seen.run.push(data);
seen.named = await first(subscribe(url, { ...options, topics: ["notes"], fetch }));

const streamed = subscribe(url, { ...options, topics: ["notes"], fetch: streaming, onMetric: undefined });
seen.streamed = [await first(streamed), streamed.getState().transport];
console.log(JSON.stringify(seen));
