// `tidegate/server`: publishing, signing and writing runs.
import assert from "node:assert/strict";
import { PassThrough } from "node:stream";
import { test } from "node:test";
import { setTimeout as delay } from "node:timers/promises";
import { inspect } from "node:util";
import { jwtVerify } from "jose";
import OpenAI from "openai";
import { TidegateError } from "../dist/index.js";
import { followRun } from "../dist/run.js";
import { channel as connect, signToken } from "../dist/server.js";
import { applyManifest, backend, createChannel, PUBLISH_TOKEN, range, startGateway } from "./rig/backend.js";
import { freePort, until } from "./rig/process.js";
import { listen, startRelay } from "./rig/relay.js";
import { suite } from "./rig/scene.js";

const token = PUBLISH_TOKEN;
const TYPING = { transient: { topics: ["typing"] } };
const words = (first, last) => range(first, last).map(String);
const never = new Promise(() => undefined);
const bytes = (text) => new TextEncoder().encode(text);

async function setUp(spec) {
  const channel = await createChannel({ runs: {}, ...spec });
  return { channel, jobs: connect(channel.url, { token }) };
}

/** Each event's data, after its name if it has one, and then how the run ended. */
async function stored(channel, id, topic = "t") {
  const [run, seen] = [followRun(channel.url, { topic, run: `id:${id}` }), []];
  try {
    for await (const { event, data } of run) seen.push(event === "message" ? data : `${event}=${data}`);
  } catch (error) {
    return [...seen, error.reason];
  }
  return [...seen, run.outcome];
}

async function* slowly(items, ms) {
  for (const item of items) yield await delay(ms, item);
}

const hasEvents = (jobs, count) => until(async () => (await jobs.listRuns("t")).runs[0]?.events >= count);

suite("a backend's publishing", () => {
  test("an event and a batch are stored once although their answers were lost", async (t) => {
    const channel = await createChannel();
    const relay = await startRelay(t, channel, (number) => ["lose", { status: 503 }, undefined, "hang"][number]);
    const jobs = connect(relay.url, { token: `\ufeff${token}\r\n`, timeoutMs: 1000 });
    assert.deepEqual(await jobs.publish("a", { n: 1 }, { event: "made" }), {
      sequence: 1,
      duplicate: true,
      topic: "a",
    });
    const receipts = await jobs.publishBatch([{ topic: "b", data: "\ufeffx\r\n", key: "ключ" }, { data: null }]);
    assert.deepEqual(
      receipts.map(({ sequence }) => sequence),
      [2, 3],
    );
    assert.equal((await jobs.publish("b", "again", { key: "ключ" })).duplicate, true);
    assert.deepEqual(await jobs.publishBatch([]), []);
    const { events } = await (await fetch(`${channel.url}/events?from=earliest`)).json();
    assert.deepEqual(
      events.map(({ topic, event, data }) => [topic, event, data]),
      [
        ["a", "made", '{"n":1}'],
        ["b", "message", "\ufeffx\r\n"],
        ["default", "message", "null"],
      ],
    );
  });

  test("a transient event's receipt says so, and has the sequence 0", async () => {
    const { jobs } = await setUp(TYPING);
    const sent = { sequence: 0, duplicate: false, topic: "typing", transient: true };
    const mark = { topic: "typing", data: 1, key: "same" };
    assert.deepEqual(await jobs.publish("typing", 1), sent);
    assert.deepEqual(await jobs.publishBatch([mark, mark]), [sent, sent]);
    const kept = { sequence: 1, duplicate: false, topic: "a" };
    assert.deepEqual(await jobs.publishBatch([mark, { topic: "a", data: 2 }]), [sent, kept]);
  });

  test("a transient event whose answer was lost is sent again, unless retryForMs is 0", async (t) => {
    const channel = await createChannel(TYPING);
    const { url, requests } = await startRelay(t, channel, (number) => ["lose", undefined, "lose"][number]);
    const { transient, duplicate } = await connect(url, { token }).publish("typing", 1);
    assert.deepEqual([transient, duplicate, requests.length], [true, false, 2]);
    await assert.rejects(connect(url, { token, retryForMs: 0 }).publish("typing", 1), { reason: "gave-up" });
    assert.equal(requests.length, 3);
  });

  test("half a surrogate pair is published as U+FFFD", async () => {
    const { channel, jobs } = await setUp();
    await jobs.publishBatch([{ data: "\ude00😀\ud83d" }]);
    const { events } = await (await fetch(`${channel.url}/events?from=earliest`)).json();
    assert.equal(events[0].data, "\ufffd😀\ufffd");
  });

  test("Retry-After is honoured, retries end, and a lasting refusal isn't repeated", async (t) => {
    const channel = await createChannel();
    const limited = { status: 429, headers: { "retry-after": "1" } };
    const { url, requests } = await startRelay(t, channel, (number) => [limited, { status: 408 }][number]);
    await connect(url, { token }).publish("a", 1);
    assert(requests[1].at - requests[0].at >= 1000);
    await assert.rejects(connect(url, { token: "wrong" }).publish("a", 1), { status: 401 });
    assert.equal(requests.length, 4);
    const nowhere = connect(`http://127.0.0.1:${await freePort()}/channels/a/b`, { token, retryForMs: 400 });
    await assert.rejects(nowhere.publish("a", 1), { reason: "gave-up", message: /try [23]: .*ECONNREFUSED/ });
  });

  test("bad input is refused by name, and no error has the token", async (t) => {
    const channel = await createChannel();
    const echo = await startRelay(t, channel, () => ({ status: 403, json: { detail: "Bearer s3cret is bad" } }));
    const jobs = connect(echo.url, { token: "s3cret" });
    for (const [call, message] of [
      [() => jobs.publish("a", 1), /Bearer \[token\] is bad/],
      [() => connect(channel.url, { token: "s3cret\nmore" }), /one line of ASCII/],
      [() => connect(channel.url, {}), /publish token/],
      [() => connect(`${channel.url}?token=s3cret`, { token }), /no parameters/],
      [() => connect("s3cret", { token }), /starts with http/],
      [() => jobs.publish("a", undefined), /can't be undefined/],
      [() => jobs.publish("a", bytes("x")), /can't be bytes/],
      [() => jobs.writeRun(undefined, "1", []), /topic must be/],
      [() => jobs.cancelRun("t", ".."), /run's id/],
      [() => jobs.writeRun("t", "1", [], { resume: true }), /must be a function/],
      [() => signToken({ subject: "ann" }), /key must be/],
      [() => signToken({ key: "s3cret", subject: "ann", expiresIn: "1h" }), /expiresIn must be/],
      ...["sub", "iat", "exp"].map((name) => [
        () => signToken({ key: "s3cret", subject: "ann", claims: { [name]: 1 } }),
        new RegExp(`claims can't have ${name}`),
      ]),
      [() => jobs.publish("a", 1, { key: "\ud83d" }), /half a surrogate pair/],
    ]) {
      const error = await (async () => call())().catch((error) => error);
      assert.match(error.message, message);
      assert.doesNotMatch(inspect(error), /s3cret/);
    }
  });

  test("a JWT is signed with a key's exact bytes, and grants its user's topic", async () => {
    const file = Buffer.from("\ufeffa-key-that-was-saved-on-windows-ü\r\n");
    const metadata = { name: "signed", namespace: "shop" };
    const jwt = { secretRef: { name: "signed", key: "key" }, topics: ["user.{sub}"], audience: "shop" };
    const manifests = [
      { apiVersion: "v1", kind: "Secret", metadata, data: { key: file.toString("base64") } },
      { apiVersion: "tidegate.dev/v1alpha1", kind: "SseChannel", metadata, spec: { access: { jwt } } },
    ];
    const path = await applyManifest("signed", manifests.map((one) => JSON.stringify(one)).join("\n---\n"));
    const { url } = await backend();
    const status = async (signed, topic) => (await fetch(`${url}${path}/events?topic=${topic}&token=${signed}`)).status;
    for (const key of [file, file.toString()]) {
      const signed = await signToken({ key, subject: "zoë", claims: { aud: "shop" }, expiresIn: 90 });
      assert.deepEqual([await status(signed, "user.zoë"), await status(signed, "user.bob")], [200, 403]);
      const { payload } = await jwtVerify(signed, file);
      assert.equal(payload.exp - payload.iat, 90);
    }
  });
});

suite("a backend's runs", () => {
  test("an event stream keeps its names and lines, wherever its bytes are cut", async () => {
    const { channel, jobs } = await setUp();
    const body = bytes(
      "\ufeffevent: message_start\r\ndata: é😀\r\n\r\n: note\nid: 7\nretry: 5\nevent: ping\ndata: {}\n\n" +
        "event: dropped\n\ndata:  a\rdata\rdata:b\r\rdata: last\n",
    );
    const expected = ["message_start=é😀", "app.ping={}", " a\n\nb", "last", "complete"];
    assert.deepEqual(await jobs.writeRun("t", "whole", new Response(body)), { events: 4, end: "complete" });
    await jobs.writeRun(
      "t",
      "bytes",
      Array.from(body, (byte) => Uint8Array.of(byte)),
    );
    await channel.post("/runs/raw?topic=t&end=complete", new Blob([body], { type: "text/event-stream" }), 200);
    await jobs.writeRun("t", "buffer", Buffer.from(body));
    for (const id of ["whole", "bytes", "raw", "buffer"]) assert.deepEqual(await stored(channel, id), expected);
  });

  test("each item of an iterable is one event, and its text forges no field", async () => {
    const { channel, jobs } = await setUp();
    const items = ["a\n\nevent: x\rdata: b\n", "", " c", { data: 1 }, { event: "done", data: { ok: true } }];
    const expected = ["a\n\nevent: x\ndata: b\n", "", " c", '{"data":1}', 'done={"ok":true}', "complete"];
    for (const [id, source] of [items, slowly(items, 1), ReadableStream.from(items)].entries()) {
      await jobs.writeRun("t", `${id}`, source);
      assert.deepEqual(await stored(channel, id), expected);
    }
    assert.deepEqual(await jobs.writeRun("t", "empty", []), { events: 0, end: "complete" });
    const page = await jobs.listRuns("t", { limit: 3 });
    const older = await jobs.listRuns("t", { before: page.before });
    assert.deepEqual(
      [page, older].map(({ runs }) => runs.map(({ id }) => id)),
      [["empty", "2", "1"], ["0"]],
    );
  });

  test("a source that fails leaves its earlier events in an aborted run", async (t) => {
    const { channel, jobs } = await setUp({ limits: { maxEventSize: "1Ki" } });
    const upstream = await listen(t, ({ url }, response) => {
      response.writeHead(url === "/refused" ? 529 : 200).write("data: a\n\n");
      if (url === "/cut") setTimeout(() => response.destroy(), 300);
      if (url === "/json") response.write('{"error":{"code":503}}');
      if (url === "/inside") response.end("data: b\ndata: {");
    });
    const path = (path) => (signal) => fetch(upstream + path, { signal });
    function* throws() {
      yield "a";
      throw new Error("out of tokens");
    }
    for (const [id, source, message, before = ["a"]] of [
      ["refused", path("/refused"), /HTTP 529/, []],
      ["cut", path("/cut"), /terminated/],
      ["json", path("/json"), /line 3 is no field/],
      ["inside", path("/inside"), /ends inside line 4/],
      ["throws", throws(), /out of tokens/],
      ["rejects", () => Promise.reject(new Error("no model")), /no model/, []],
      ["string", () => "text", /iterable object/, []],
      ["plain", new Response("Overloaded\n"), /text\/plain/, []],
      ["empty", new Response("", { headers: { "content-type": "application/json" } }), /application\/json/, []],
      ["none", new Response(null, { status: 204 }), /HTTP 204/, []],
      ["forged", ["a", { event: "x\ndata: y", data: "" }], /line break/],
      ["large", ["a", "x".repeat(2000), "b"], /1024|1 ?Ki/],
      [
        "endless",
        (function* () {
          yield bytes("data: a\n\ndata: ");
          for (;;) yield new Uint8Array(2 ** 20);
        })(),
        /8 MiB/,
      ],
    ]) {
      await assert.rejects(jobs.writeRun("t", id, source), (error) => {
        assert.match(error.message, message);
        return error instanceof TidegateError;
      });
      assert.deepEqual(await stored(channel, id), [...before, "aborted"], id);
    }
  });

  test("what is no source is a TypeError, and starts no run", async () => {
    const { jobs } = await setUp();
    for (const source of ["text", undefined, null, 7, {}]) {
      await assert.rejects(jobs.writeRun("t", "1", source), TypeError);
    }
    assert.deepEqual((await jobs.listRuns("t")).runs, []);
  });

  test("the raw response of the openai package shows the faults that its chunks hide", async (t) => {
    const { channel, jobs } = await setUp();
    const endings = { whole: "", cut: 'data: {"n', error: '{"error":{"code":503}}\n' };
    const upstream = await listen(t, ({ url }, response) => {
      response.writeHead(200, { "content-type": "Text/Event-Stream; charset=utf-8" });
      response.end(`data: {}\n\n${endings[url.split("/")[1]]}`);
    });
    for (const id of Object.keys(endings)) {
      const openai = new OpenAI({ baseURL: `${upstream}/${id}`, apiKey: "none" });
      const source = (signal) => openai.chat.completions.create({ stream: true }, { signal }).asResponse();
      await jobs.writeRun("t", id, source).catch(({ reason }) => assert.equal(reason, "source"));
      assert.deepEqual(await stored(channel, id), ["{}", id === "whole" ? "complete" : "aborted"]);
    }
  });

  test("writers that a quota slows go on for as long as their runs advance", async () => {
    const [apiVersion, metadata] = ["tidegate.dev/v1alpha1", { name: "slowed", namespace: "slowed" }];
    const publish = { tokenSecretRef: { name: "slowed", key: "token" } };
    const manifests = [
      { apiVersion: "v1", kind: "Secret", metadata, stringData: { token } },
      { apiVersion, kind: "SseQuota", metadata, spec: { eventsPerSecond: 20 } },
      { apiVersion, kind: "SseChannel", metadata, spec: { access: { anonymous: true }, publish, runs: {} } },
    ];
    const path = await applyManifest("slowed", manifests.map((one) => JSON.stringify(one)).join("\n---\n"), "slowed");
    const url = (await backend()).url + path;
    await connect(url, { token }).publishBatch(range(1, 1000).map((data) => ({ data })));
    const jobs = connect(url, { token, timeoutMs: 1500, retryForMs: 2000 });
    const topics = ["a", "b", "c", "d"];
    await Promise.all(topics.map((topic) => jobs.writeRun(topic, "1", words(1, 25))));
    for (const topic of topics) assert.deepEqual(await stored({ url }, 1, topic), [...words(1, 25), "complete"]);
  });

  test("a writer gives up on a run that stands still, although the gateway says how far it is", async (t) => {
    const { channel } = await setUp();
    const { url } = await startRelay(t, channel, (_, { body }) => (body.includes("data") ? never : undefined));
    const jobs = connect(url, { token, timeoutMs: 500, retryForMs: 1000 });
    await assert.rejects(jobs.writeRun("t", "1", ["a"]), { reason: "gave-up" });
  });

  test("Stop reaches a silent upstream within 2 s, also before it has answered", async (t) => {
    const { channel, jobs } = await setUp();
    const open = new Set();
    const upstream = await listen(t, ({ url }, response) => {
      open.add(response.on("close", () => open.delete(response)));
      if (url === "/silent") response.write("data: a\n\n");
    });
    const node = new PassThrough();
    const cases = [
      ["mute", 0, (signal) => fetch(`${upstream}/mute`, { signal }), () => !open.size],
      ["silent", 1, () => fetch(`${upstream}/silent`), () => !open.size],
      ["node", 0, node, () => node.destroyed],
      [
        "stuck",
        1,
        async function* () {
          yield "a";
          await never;
        },
        () => true,
      ],
    ];
    for (const [id, events, source, isReleased] of cases) {
      const written = jobs.writeRun("t", id, source);
      await until(async () => (await jobs.listRuns("t")).runs[0].id === id);
      await delay(300);
      const began = performance.now();
      await jobs.cancelRun("t", id);
      assert.deepEqual(await written, { events, end: "cancelled" });
      await until(isReleased);
      assert(performance.now() - began < 2000, id);
      assert.equal((await stored(channel, id)).at(-1), "cancelled");
    }
  });

  test("after a Stop before the start, the source is never called, or is let go", async () => {
    const { jobs } = await setUp();
    await jobs.cancelRun("t", "1");
    let calls = 0;
    assert.deepEqual(await jobs.writeRun("t", "1", () => [calls++]), { events: 0, end: "cancelled" });
    assert.equal(calls, 0);
    await jobs.writeRun("t", "1", new Response(new ReadableStream({ cancel: () => void calls++ })));
    await until(() => calls === 1);
  });

  test("the app's signal aborts the run and its source", async () => {
    const { channel, jobs } = await setUp();
    const app = new AbortController();
    let inner;
    async function* source(signal) {
      inner = signal;
      yield "a";
      await never;
    }
    const written = jobs.writeRun("t", "1", source, { signal: app.signal });
    await hasEvents(jobs, 1);
    app.abort(new Error("shutting down"));
    await assert.rejects(written, /shutting down/);
    assert(inner.aborted);
    assert.deepEqual(await stored(channel, 1), ["a", "aborted"]);
    await assert.rejects(jobs.writeRun("t", "1", ["a"]), { reason: "aborted" });
  });

  test("a silent run outlives its idle timeout, and tokens share requests", async (t) => {
    const { channel } = await setUp({ runs: { idleTimeout: "2s" } });
    const { url, requests } = await startRelay(t, channel);
    async function* source() {
      yield* slowly(words(1, 200), 2);
      yield await delay(3200, "201");
    }
    await connect(url, { token }).writeRun("t", "1", source);
    assert.deepEqual(await stored(channel, 1), [...words(1, 201), "complete"]);
    const bodies = requests.map(({ body }) => String(body));
    assert.deepEqual(bodies.slice(0, 2), [":\n", "data: 1\n\n"]);
    const busy = requests.slice(1, bodies.indexOf(""));
    assert(busy.length <= (busy.at(-1).at - busy[0].at) / 50 + 3, `${busy.length} requests`);
  });

  test("a fast source is held back, and its bodies stay small", async (t) => {
    const { channel, jobs } = await setUp();
    let release;
    const held = new Promise((resolve) => (release = resolve));
    const { url, requests } = await startRelay(t, channel, (number) => (number === 1 ? held : undefined));
    let made = 0;
    function* source() {
      while (made < 2000) yield `${made++}`.padEnd(1000, "€");
    }
    const written = connect(url, { token }).writeRun("t", "1", source);
    await until(() => made > 500);
    await delay(300);
    assert(made < 700, `${made} were made`);
    release();
    assert.deepEqual(await written, { events: 2000, end: "complete" });
    assert(Math.max(...requests.map(({ body }) => body.length)) <= 384 * 1024);
    assert.equal((await jobs.listRuns("t")).runs[0].events, 2000);

    await connect(url, { token }).writeRun("t", "2", words(1, 2500));
    assert.equal(Math.max(...requests.map(({ body }) => String(body).split("\n\n").length - 1)), 1000);
  });

  test("no event is lost or repeated when every answer is lost once, the last one too", async (t) => {
    const { channel } = await setUp();
    const takenOver = { status: 409, json: { conflict: "taken-over", events: 0, end: null } };
    const faults = ["lose", { status: 502 }, takenOver, undefined];
    const { url } = await startRelay(t, channel, (number) => faults[number % 4]);
    const result = await connect(url, { token }).writeRun("t", "1", slowly(words(1, 60), 20));
    assert.deepEqual(result, { events: 60, end: "complete" });
    assert.deepEqual(await stored(channel, 1), [...words(1, 60), "complete"]);
  });

  test("a run outlives its gateway's SIGKILL", async (t) => {
    const { channel, jobs } = await setUp();
    const port = await freePort();
    const gateway = await startGateway(t, port);
    const written = connect(gateway.url + channel.path, { token }).writeRun("t", "1", slowly(words(1, 200), 10));
    await hasEvents(jobs, 20);
    await gateway.program.stop("SIGKILL");
    assert.equal((await jobs.listRuns("t")).runs[0].end, null);
    await startGateway(t, port);
    assert.deepEqual(await written, { events: 200, end: "complete" });
    assert.deepEqual(await stored(channel, 1), [...words(1, 200), "complete"]);
  });

  test("a retried worker goes on from the start or from where the run is, but never with another answer", async () => {
    const { channel, jobs } = await setUp();
    const dieAfterThree = (id) => channel.post(`/runs/${id}?topic=t`, "1\n2\n3\n", 200);
    const done = { events: 5, end: "complete" };
    await dieAfterThree("again");
    await assert.rejects(jobs.writeRun("t", "again", ["1", "other", "3", "4"]), { reason: "differs" });
    await assert.rejects(jobs.writeRun("t", "again", ["1"]), { reason: "short" });
    await assert.rejects(jobs.writeRun("t", "second", ["1"]), { reason: "topic-busy" });
    assert.deepEqual(await jobs.writeRun("t", "again", slowly(words(1, 5), 60)), done);
    assert.deepEqual(await jobs.writeRun("t", "again", slowly(words(1, 5), 60)), done);
    await assert.rejects(jobs.writeRun("t", "again", words(1, 6)), { reason: "ended" });

    await dieAfterThree("resumed");
    assert.deepEqual(await jobs.writeRun("t", "resumed", (_, has) => words(has + 1, 5), { resume: true }), done);
    assert.deepEqual(await jobs.writeRun("t", "resumed", () => assert.fail(), { resume: true }), done);
    for (const id of ["again", "resumed"]) assert.deepEqual(await stored(channel, id), [...words(1, 5), "complete"]);
  });

  test("a retried worker goes on past what retention has taken only with resume", async (t) => {
    const { channel } = await setUp({ retention: { maxEvents: 30 } });
    const other = (await startGateway(t)).url + channel.path;
    await channel.post("/runs/1?topic=t", words(1, 20).join("\n"), 200);
    // This takes the run over, so that its id is among what is kept.
    await channel.post("/runs/1?topic=t&offset=19", words(20, 40).join("\n"), 200);
    const jobs = connect(other, { token });
    await assert.rejects(jobs.writeRun("t", "1", words(101, 150)), { reason: "expired" });
    const rest = (_, has) => words(has + 1, 42);
    assert.deepEqual(await jobs.writeRun("t", "1", rest, { resume: true }), { events: 42, end: "complete" });
    const { events } = await (await fetch(`${channel.url}/events?from=earliest`)).json();
    assert.deepEqual(
      events.slice(-3).map(({ data }) => data),
      words(40, 42),
    );
  });

  test("a writer passes over expired events only if its own lost request can have stored them", async (t) => {
    const { channel, jobs } = await setUp();
    const expired = (events) => ({ status: 409, json: { conflict: "expired", events, end: null } });
    for (const [topic, faults, outcome, end] of [
      ["own", ["lose", expired(1)], "complete", "complete"],
      ["first-try", [expired(1)], "expired", null],
      ["more", ["lose", expired(9)], "expired", null],
    ]) {
      const { url } = await startRelay(t, channel, (number) => faults[number - 1]);
      const written = connect(url, { token }).writeRun(topic, "1", words(1, 3));
      const result = await written.catch((error) => error);
      assert.deepEqual([result.end ?? result.reason, (await jobs.listRuns(topic)).runs[0].end], [outcome, end]);
    }
    assert.deepEqual(await stored(channel, 1, "own"), [...words(1, 3), "complete"]);
  });

  test("a writer leaves a run that was taken over, and aborts one that has lost events", async (t) => {
    const { channel, jobs } = await setUp();
    for (const [conflict, end] of [
      ["taken-over", null],
      ["offset", "aborted"],
    ]) {
      const refusal = { status: 409, json: { conflict, events: 0, end: null } };
      const { url } = await startRelay(t, channel, (number) => (number === 2 ? refusal : undefined));
      const written = connect(url, { token }).writeRun(conflict, "1", slowly(words(1, 9), 60));
      await assert.rejects(written, { reason: conflict });
      assert.equal((await jobs.listRuns(conflict)).runs[0].end, end);
    }
  });
});
