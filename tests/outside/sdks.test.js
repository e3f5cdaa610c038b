// The vendors' SDKs read runs with the examples of docs/guides/read-with-an-sdk.md.
import assert from "node:assert/strict";
import { join } from "node:path";
import { after, describe, test } from "node:test";
import { createChannel, jwt, JWT_ACCESS, ROOT, stopBackend } from "../../client/test/rig/backend.js";
import { until } from "../../client/test/rig/process.js";
import { launch, PYTHON, script, stopPrograms } from "./rig/program.js";
import { newRun, record } from "./rig/run.js";
import { BARE_ERROR, FORMATS, startVendor, WORDS } from "./rig/vendors.js";

const KEYS = { OPENAI_API_KEY: "vendor-key", ANTHROPIC_API_KEY: "vendor-key", GEMINI_API_KEY: "vendor-key" };
const node = launch(process.execPath, [script("read.js")], KEYS);
const python = launch(PYTHON, [script("read.py")], { ...KEYS, PYTHONPATH: join(ROOT, "examples/sdks") });
const SDKS = [
  ["openai for Python", python, "openai"],
  ["anthropic for Python", python, "anthropic"],
  ["google-genai", python, "gemini"],
  ["openai for JavaScript", node, "openai"],
  ["@anthropic-ai/sdk", node, "anthropic"],
  ["@google/genai", node, "gemini"],
  ["ai", node, "ai"],
];

const vendor = await startVendor();
const channel = await createChannel({ access: JWT_ACCESS, runs: {}, heartbeat: { interval: "1s" } });
const tokenFor = (run) => jwt({ topics: [run.topic] });
let jobs = 0;

after(() => {
  stopPrograms();
  return stopBackend();
});

function startJob(program, format, url, token) {
  const job = ++jobs;
  const reports = () => program.reports.filter((report) => report.job === job);
  const items = () => reports().flatMap(({ item }) => item ?? []);
  const text = () => items().map(FORMATS[format].text).join("");
  const ending = () => reports().find(({ end }) => end);
  program.send({ job, format, url, token });
  return {
    async shows(expected) {
      await program.until(() => text() === expected || ending());
      assert.deepEqual({ text: text(), ending: ending() }, { text: expected, ending: undefined });
    },
    async result() {
      const { end, error } = await program.until(ending);
      return { end, error, items: items(), text: text() };
    },
  };
}

describe("a run with control=none", { concurrency: true }, () => {
  for (const [name, program, format] of SDKS) {
    const { events, half, isLast } = FORMATS[format];
    const [head, tail] = [events.slice(0, half).join(""), events.slice(half).join("")];
    const headText = WORDS.slice(0, 3).join("");
    const read = (run, token = tokenFor(run)) => startJob(program, format, `${run.readUrl}&control=none`, token);

    async function fromVendor() {
      const result = await startJob(program, format, `${vendor.url}/${format}`).result();
      assert.equal(result.end, "clean", result.error);
      assert.equal(result.text, WORDS.join(""));
      assert.ok(isLast(result.items.at(-1)));
      return result;
    }

    /** An open run, and a reader that has yielded the first half of it. */
    async function halfRead() {
      const run = newRun(channel.url);
      const reader = read(run);
      assert.equal((await run.post(head)).events, half);
      await reader.shows(headText);
      return { run, reader };
    }

    /** Both a reader that was there and one that comes later get an error, and before it only words that were sent. */
    async function assertRaises(run, reader) {
      for (const { end, error, text } of [await reader.result(), await read(run).result()]) {
        assert.equal(end, "raised");
        assert.match(error, /terminated|fetch failed|Connection ?error|RemoteProtocolError/i);
        assert.ok(headText.startsWith(text), text);
      }
    }

    describe(`read by ${name}`, { concurrency: true }, () => {
      test("yields the vendor's items after it has ended", async () => {
        const run = newRun(channel.url);
        assert.equal((await run.post(head + tail, { end: "complete" })).end, "complete");
        assert.deepEqual(await read(run).result(), await fromVendor());
      });

      test("yields the vendor's items as they come, and nothing for heartbeats", async () => {
        const { run, reader } = await halfRead();
        const wire = record(`${run.readUrl}&control=none`, { authorization: `Bearer ${tokenFor(run)}` });
        // An event's own two line ends, and then three heartbeats.
        await until(() => wire.text.endsWith("\n".repeat(5)));
        assert.equal((await run.post(tail, { offset: half, end: "complete" })).end, "complete");
        assert.deepEqual(await reader.result(), await fromVendor());
      });

      test("raises if the writer aborts it", async () => {
        const { run, reader } = await halfRead();
        assert.equal((await run.post("", { offset: half, end: "aborted" })).end, "aborted");
        await assertRaises(run, reader);
      });

      for (const [fault, rest] of [
        ["a bare JSON error", BARE_ERROR],
        ["half a line", tail.slice(0, tail.indexOf("{") + 5)],
      ]) {
        test(`raises if the vendor's stream ended with ${fault}`, async () => {
          const { run, reader } = await halfRead();
          assert.equal((await run.post(rest, { offset: half, end: "complete" })).status, 400);
          await assertRaises(run, reader);
        });
      }

      test("ends without an error and without the vendor's last item if it is cancelled", async () => {
        const { run, reader } = await halfRead();
        assert.equal(await run.cancel(), 204);
        for (const { end, error, text, items } of [await reader.result(), await read(run).result()]) {
          assert.equal(end, "clean", error);
          assert.equal(text, headText);
          assert.ok(!items.some(isLast));
        }
      });

      test("is asked for with the subscriber token, and not with the vendor's key from the environment", async () => {
        const path = `/${format}/${encodeURIComponent(name)}`;
        await startJob(program, format, vendor.url + path, "subscriber-token").result();
        const { method, headers } = vendor.requests.find(({ url }) => url === path);
        assert.deepEqual([method, headers.authorization], ["GET", "Bearer subscriber-token"]);
        assert.doesNotMatch(JSON.stringify(headers), /vendor-key/);
      });

      test("raises if the subscriber token is wrong", async () => {
        const run = newRun(channel.url);
        await run.post(head + tail, { end: "complete" });
        const { end, error, items } = await read(run, "wrong").result();
        assert.deepEqual({ end, items }, { end: "raised", items: [] });
        assert.match(error, /401/);
      });
    });
  }
});
