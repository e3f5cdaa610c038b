// Runs through real proxies. Whatever lasts over a minute runs side by side, so the file takes little more than that.
import assert from "node:assert/strict";
import { request } from "node:http";
import { after, describe, test } from "node:test";
import { setTimeout as delay } from "node:timers/promises";
import { createChannel, PUBLISH_TOKEN, range, stopBackend } from "../../client/test/rig/backend.js";
import { until } from "../../client/test/rig/process.js";
import { stopPrograms } from "./rig/program.js";
import { startProxy, stopProxies } from "./rig/proxies.js";
import { newRun, record } from "./rig/run.js";
import { WRITERS } from "./rig/writers.js";

const STOP_MS = 2000;
/** Longer than the 60 s at which proxies cut. */
const LONG_MS = 68_000;
/** How many tokens a long run has. They are spread evenly over its time. */
const PACES = { busy: 273, silent: 2 };

/** What each proxy does to a run that is one long request. */
const PROXIES = [
  { name: "Traefik", cuts: ["busy", "silent"] },
  { name: "Caddy", cuts: [] },
  { name: "nginx", cuts: ["silent"], buffers: true, speaksHttp10: true },
  { name: "Traefik", tuned: true, cuts: [] },
  { name: "Caddy", tuned: true, cuts: [], passesStop: true },
  { name: "nginx", tuned: true, cuts: [], passesStop: true },
];

after(() => {
  stopPrograms();
  return Promise.all([stopProxies(), stopBackend()]);
});

const channel = await createChannel({ runs: {} });
for (const proxy of PROXIES) proxy.url = (await startProxy(proxy.name, proxy)) + channel.path;
const titleOf = ({ name, tuned }) => `${name} ${tuned ? "with the manual's settings" : "at its defaults"}`;
const atDefaults = PROXIES.filter(({ tuned }) => !tuned);

const tokens = (count) => range(1, count).map((number) => `token ${number}`);
const wire = (data) => data.map((text) => `data: ${text}\n\n`).join("");
const hasStarted = (reader) => reader.text.includes("data: token 1\n");

/** Writes the tokens over `LONG_MS`, and ends the source. */
async function trickle(source, data) {
  const start = performance.now();
  for (const [index, token] of data.entries()) {
    await delay(Math.max(0, start + (LONG_MS * index) / (data.length - 1) - performance.now()));
    source.write(wire([token]));
  }
  source.end();
}

async function assertWhole(reader, data) {
  assert.equal(await until(() => reader.end), "clean");
  assert.deepEqual(reader.text.match(/(?<=^data: )token .*/gm), data);
  assert.match(reader.text, /event: close\n(id: .*\n)?data: .*"reason":"complete"/);
}

/** One streaming POST. Its `outcome` becomes the answer's status and text, or the connection's error. */
function longRequest(run) {
  const headers = { authorization: `Bearer ${PUBLISH_TOKEN}`, "content-type": "text/event-stream" };
  const upload = { source: request(`${run.url}&end=complete`, { method: "POST", headers }), outcome: undefined };
  upload.source.on("error", (error) => (upload.outcome ??= String(error)));
  upload.source.on("response", async (response) => {
    upload.outcome ??= `${response.statusCode} ${await response.toArray().catch(String)}`;
  });
  return upload;
}

/** These come before the long cases, so that nothing else is starting while they are timed. */
describe("Stop reaches a writer whose source is silent", { concurrency: true }, () => {
  for (const [index, proxy] of atDefaults.entries()) {
    for (const [name, write] of Object.entries(WRITERS)) {
      test(`${name}, through ${titleOf(proxy)}`, async (t) => {
        const run = newRun(proxy.url);
        const reader = record(run.readUrl);
        const writer = await write(proxy.url, run);
        writer.source.write(wire(tokens(1)));
        await until(() => hasStarted(reader));
        // Each proxy's Stop falls at another point between two of the writer's requests.
        await delay(3100 + index * 300);
        assert.ok(!writer.hasStopped());
        assert.equal(await run.cancel(), 204);
        const cancelled = performance.now();
        await until(writer.hasStopped);
        const took = Math.round(performance.now() - cancelled);
        t.diagnostic(`Stop took ${took} ms`);
        assert.ok(took < STOP_MS, `Stop took ${took} ms`);
        writer.source.end();
        assert.equal(await writer.end(), "cancelled");
      });
    }
  }
});

describe("through", { concurrency: true }, () => {
  for (const proxy of atDefaults) {
    for (const [name, write] of Object.entries(WRITERS)) {
      describe(`${titleOf(proxy)}, ${name}`, { concurrency: true }, () => {
        for (const [pace, count] of Object.entries(PACES)) {
          test(`delivers each token of a long, ${pace} run once`, async () => {
            const run = newRun(proxy.url);
            const reader = record(run.readUrl);
            const writer = await write(proxy.url, run);
            await Promise.all([trickle(writer.source, tokens(count)), until(() => hasStarted(reader))]);
            assert.equal(await writer.end(), "complete");
            await assertWhole(reader, tokens(count));
          });
        }

        test("delivers a burst of 3 MB, which is more than nginx takes in a request", async () => {
          const run = newRun(proxy.url);
          const data = tokens(300).map((token) => token.padEnd(10_000, "."));
          const writer = await write(proxy.url, run);
          writer.source.end(wire(data));
          assert.equal(await writer.end(), "complete");
          await assertWhole(record(run.readUrl), data);
        });
      });
    }
  }

  for (const proxy of PROXIES) {
    describe(titleOf(proxy), { concurrency: true }, () => {
      for (const [pace, count] of Object.entries(PACES)) {
        const isCut = proxy.cuts.includes(pace);
        const fate = isCut ? "is cut after a minute, and a repeat completes the run" : "lasts over a minute";
        test(`one long, ${pace} request ${fate}`, async () => {
          const run = newRun(proxy.url);
          const [reader, upload] = [record(run.readUrl), longRequest(run)];
          const written = trickle(upload.source, tokens(count));
          await delay(50_000);
          assert.equal(upload.outcome, undefined);
          assert.equal(hasStarted(reader), !proxy.buffers);
          await written;
          const outcome = await until(() => upload.outcome);
          if (isCut) {
            assert.doesNotMatch(outcome, /^200/);
            const { events, end } = await run.post("");
            assert.ok(events < count && end === null, `${events} events, and the end ${end}`);
            assert.equal((await run.post(wire(tokens(count)), { end: "complete" })).status, 200);
          } else assert.match(outcome, /^200/);
          await assertWhole(reader, tokens(count));
        });
      }

      test(`one long request learns of Stop ${proxy.passesStop ? "while it is open" : "only at its end"}`, async () => {
        const run = newRun(proxy.url);
        const [reader, upload] = [record(run.readUrl), longRequest(run)];
        upload.source.write(wire(tokens(1)));
        if (!proxy.buffers) await until(() => hasStarted(reader));
        assert.equal(await run.cancel(), 204);
        if (!proxy.passesStop) {
          await delay(10_000);
          assert.equal(upload.outcome, undefined);
          upload.source.end();
        }
        assert.match(await until(() => upload.outcome), /^409 .*"end":"cancelled"/);
        upload.source.destroy();
      });

      test(`a reader with control=none ${proxy.speaksHttp10 ? "is refused" : "sees an aborted run cut"}`, async () => {
        const run = newRun(proxy.url);
        await run.post(wire(tokens(1)));
        const reader = record(`${run.readUrl}&control=none`);
        await until(() => hasStarted(reader) || reader.end);
        assert.equal((await run.post("", { offset: 1, end: "aborted" })).end, "aborted");
        assert.match(String(await until(() => reader.end)), proxy.speaksHttp10 ? /400 .*HTTP\/1\.1/ : /terminated/);
      });
    });
  }
});
