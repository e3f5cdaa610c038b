// The gateway's streams, as readers that we didn't write see them.
import assert from "node:assert/strict";
import { test } from "node:test";
import { createParser } from "eventsource-parser";
import fc from "fast-check";
import { buildSync } from "esbuild";
import { createChannel, ROOT, startGateway } from "./rig/backend.js";
import { scene, suite } from "./rig/scene.js";

const CONTROL = ["ready", "ping", "gap", "reconnect", "close"];
const SYNTAX = ["data:", "id: 9", "event: gap", "retry: 1", ":", '"', "\\", "%", "+", "&", "~", "$", "é", "潮", "🌊"];
const BLANKS = ["\n", "\n\n", "\r", "\r\n", " ", "\t", "\0", "\u0085", "\u2028", "\ufeff"];

const character = fc.string({ unit: "binary", minLength: 1, maxLength: 1 });
const text = (pieces, constraints) =>
  fc.string({ unit: fc.oneof(fc.constantFrom(...pieces), fc.constantFrom(...pieces), character), ...constraints });
const token = text(SYNTAX, { minLength: 1, maxLength: 4 })
  .map((token) => token.replace(/[\p{White_Space}\p{Cc}*>.]/gu, ""))
  .filter(Boolean);
const published = fc.record(
  {
    data: text([...SYNTAX, ...BLANKS], { maxLength: 30 }),
    event: text([...SYNTAX, "a b"], { minLength: 1, maxLength: 5 }).filter((name) => !/\p{Cc}|^\s|\s$/u.test(name)),
    topic: fc.array(token, { minLength: 1, maxLength: 4 }).map((tokens) => tokens.join(".")),
  },
  { requiredKeys: ["data"] },
);

/** Opens a stream. `take(count)` gives its next events, control events apart. */
async function openStream(t, url) {
  const response = await fetch(url, { signal: AbortSignal.timeout(300_000) });
  assert.equal(response.status, 200);
  const reader = response.body.pipeThrough(new TextDecoderStream("utf-8", { fatal: true })).getReader();
  t.after(() => reader.cancel());
  const events = [];
  let readies = 0;
  const parser = createParser({
    onError: assert.fail,
    onEvent(event) {
      if (event.event === "ready") assert.equal(++readies, 1);
      else if (event.event !== "ping") events.push(event);
    },
  });
  async function readUntil(done) {
    while (!done()) parser.feed((await reader.read()).value);
  }
  await readUntil(() => readies);
  return {
    async take(count) {
      await readUntil(() => events.length >= count);
      return events.splice(0);
    },
  };
}

function assertPlain(events, sent, first) {
  assert.deepEqual(
    events.map(({ id, event = "message", data }) => [parseInt(id), event, data]),
    sent.map(({ event = "message", data }, index) => [first + index, event, data.replace(/\r\n?/g, "\n")]),
  );
}

function assertEnveloped(events, sent, first) {
  const opened = events.map(({ id, event = "message", data }) => {
    const { time, ...envelope } = JSON.parse(data);
    assert(Date.parse(time) > 0);
    return [parseInt(id), event, envelope];
  });
  assert.deepEqual(
    opened,
    sent.map(({ topic = "default", event = "message", data }, index) => [first + index, event, { topic, event, data }]),
  );
}

suite("the wire", () => {
  test("any payload, name and topic comes back from eventsource-parser, live and replayed", async (t) => {
    const channel = await createChannel();
    const plain = await openStream(t, channel.url);
    const enveloped = await openStream(t, `${channel.url}?envelope=json`);
    const history = [];
    const property = fc.asyncProperty(published, fc.array(published, { minLength: 1 }), async (single, batch) => {
      const { data, ...query } = single;
      // A body's first byte-order mark names its encoding, so one that is data needs another before it.
      await channel.post(`?${new URLSearchParams(query)}`, data.startsWith("\ufeff") ? `\ufeff${data}` : data, 201);
      await channel.publish(...batch);
      const sent = [single, ...batch];
      const first = history.length + 1;
      history.push(...sent);
      const got = await Promise.all([plain.take(sent.length), enveloped.take(sent.length)]);
      assertPlain(got[0], sent, first);
      assertEnveloped(got[1], sent, first);
    });
    await fc.assert(property, { seed: 20_261_221, numRuns: 150 });

    const replay = async (query, count) => (await openStream(t, `${channel.url}?from=earliest&${query}`)).take(count);
    assertPlain(await replay("", history.length), history, 1);
    assertEnveloped(await replay("envelope=json", history.length), history, 1);
    for (const { topic, event } of history.filter(({ topic, event }) => topic && event).slice(0, 25)) {
      const matching = history.filter((other) => other.topic === topic && other.event === event);
      const events = await replay(new URLSearchParams({ topic, event, envelope: "json" }), matching.length);
      assert.deepEqual(
        events.map(({ data }) => JSON.parse(data).data),
        matching.map(({ data }) => data),
      );
    }
  });

  test("the client's splitter reads what eventsource-parser does, wherever the bytes are cut", async () => {
    const { outputFiles } = buildSync({ entryPoints: [`${ROOT}/client/src/blocks.ts`], write: false, format: "esm" });
    const { createSplitter } = await import(`data:text/javascript,${encodeURIComponent(outputFiles[0].text)}`);
    const channel = await createChannel();
    await channel.publish(...fc.sample(published, { seed: 20_270_102, numRuns: 60 }));
    let bytes = Buffer.alloc(0);
    for await (const chunk of (await fetch(`${channel.url}?from=earliest`)).body) {
      if (/\nevent: ready\n.*\n.*\n\n$/.test((bytes = Buffer.concat([bytes, chunk])))) break;
    }
    const expected = [];
    createParser({ onEvent: (event) => expected.push(event) }).feed(bytes.toString());
    assert.equal(expected.length, 61);
    const property = fc.property(fc.integer({ min: 1, max: 200 }), (size) => {
      const split = createSplitter();
      const blocks = [];
      for (let at = 0; at < bytes.length; at += size) blocks.push(...split(bytes.subarray(at, at + size)));
      assert.deepEqual(
        blocks.slice(1).map(({ id, event, data }) => ({ id, event, data })),
        expected,
      );
    });
    fc.assert(property, { seed: 20_270_102, numRuns: 40, examples: [[1]] });
  });

  test("the id is the last line of every block that has one", async () => {
    for (const [mode, query, beat] of [
      ["Event", "", "event: ping data: {}"],
      ["Comment", "&envelope=json", ": ping"],
    ]) {
      const channel = await createChannel({ heartbeat: { interval: "1s", mode } });
      await channel.publish({ event: "named", data: "hello\nworld" }, 2);
      let text = "";
      for await (const chunk of (await fetch(`${channel.url}?from=earliest${query}`)).body) {
        if (/ping\n[^]*\n\n/.test((text += Buffer.from(chunk)))) break;
      }
      const blocks = text.split("\n\n").slice(1, 5);
      assert.deepEqual(
        blocks.map((block) => /\nid: (\d+)-\w+$/.exec(block)?.[1]),
        ["1", "2", "2", "2"],
      );
      assert.equal(blocks[3].split("\n").slice(0, -1).join(" "), beat);
    }
  });

  test("a name that could forge a field or a control event is refused", async () => {
    const channel = await createChannel();
    for (const event of [...CONTROL, "a\ndata: b", "a\rb", "a\0"]) {
      await channel.post(`?${new URLSearchParams({ event })}`, "1", 400);
      await channel.post("/events", JSON.stringify([{ event, data: 1 }]), 400);
    }
  });

  test("Chromium's own EventSource resumes by itself across a gateway's restart and its crash", async (t) => {
    const { channel, tab } = await scene(t, { cors: { allowedOrigins: ["*"] } });
    let gateway = await startGateway(t);
    await tab.run((url) => {
      const source = new EventSource(url);
      source.onmessage = ({ data }) => window.seen.data.push(data);
      source.addEventListener("named", ({ data }) => window.seen.data.push(`named ${data}`));
      for (const name of ["ready", "gap"]) source.addEventListener(name, () => window.seen.log.push(name));
    }, gateway.url + channel.path);
    await tab.until(({ log }) => log.length);
    await channel.publish({ data: " two\nlines\n" }, { data: "" }, { event: "named", data: 1 });
    const expected = [" two\nlines\n", "", "named 1"];
    await tab.receives(expected);

    for (const signal of ["SIGTERM", "SIGKILL"]) {
      await gateway.program.stop(signal);
      await channel.publish({ data: `during ${signal}` });
      gateway = await startGateway(t, new URL(gateway.url).port);
      await channel.publish({ data: `after ${signal}` });
      expected.push(`during ${signal}`, `after ${signal}`);
      await tab.receives(expected);
    }
    assert(!(await tab.seen()).log.includes("gap"));
  });
});
