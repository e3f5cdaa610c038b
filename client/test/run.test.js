// Runs, as our client and a bare `EventSource` follow them.
import assert from "node:assert/strict";
import { test } from "node:test";
import { followRun } from "../dist/run.js";
import { backend, createChannel, range, startGateway } from "./rig/backend.js";
import { until } from "./rig/process.js";
import { startProxy } from "./rig/proxy.js";
import { FAST, scene, suite } from "./rig/scene.js";
import { cancel, upload } from "./rig/upload.js";

const lines = (channel, topic) => upload(channel, topic, "text/plain");

/** The data that it gave, and then its outcome or its error's reason. */
async function readAll(run, each = () => undefined, events = run) {
  const seen = [];
  try {
    for await (const { data } of events) await each(seen.push(data));
  } catch (error) {
    return [...seen, `threw ${error.reason ?? error.name}`];
  }
  return [...seen, run.outcome];
}

suite("runs", () => {
  for (const transport of ["stream", "poll"]) {
    test(`by ${transport}, a loop outlives a cut connection and tells each ending from the others`, async (t) => {
      const [channel, proxy] = await Promise.all([createChannel({ runs: {} }), startProxy(t, (await backend()).url)]);
      const options = { topic: "t", transport, backoff: FAST };
      let run = followRun(proxy.url + channel.path, options);
      let body = lines(channel, "t");
      body.write("1\n");
      const goOn = (count) => count === 1 && (proxy.cut(), body.end("2\n{not JSON"));
      assert.deepEqual(await readAll(run, goOn), ["1", "2", "{not JSON", "complete"]);
      assert.deepEqual(await readAll(followRun(channel.url, { ...options, run: "open" })), ["none"]);

      (body = lines(channel, "t")).write("3\n");
      assert.deepEqual(await readAll((run = run.next()), () => cancel(channel, "t")), ["3", "cancelled"]);
      (body = lines(channel, "t")).write("4\n");
      run = run.next();
      assert.deepEqual(await readAll(run, () => body.destroy(), run.toStream()), ["4", "threw aborted"]);
    });
  }

  test("a run that retention has cut into is an error, and a signal stops the reader", async (t) => {
    const channel = await createChannel({ runs: {}, retention: { maxEvents: 3 } });
    await channel.post("/runs?topic=t", range(1, 9).join("\n"), 201);
    const { url } = await startGateway(t);
    assert.deepEqual(await readAll(followRun(url + channel.path, { topic: "t" })), ["threw gap"]);
    const signal = AbortSignal.timeout(200);
    assert.deepEqual(await readAll(followRun(channel.url, { topic: "u", signal })), ["threw TimeoutError"]);
  });

  test("a bare EventSource stops by itself after the end", async (t) => {
    const { channel, tab } = await scene(t, { runs: {} });
    await channel.post("/runs?topic=t", "1\n2", 201);
    const seen = await tab.run(
      (url) =>
        new Promise((resolve) => {
          const [source, seen] = [new EventSource(url), []];
          for (const name of ["message", "close"]) source.addEventListener(name, ({ data }) => seen.push(data));
          source.onerror = () => source.readyState === EventSource.CLOSED && resolve(seen);
        }),
      `${channel.path}?topic=t&run=latest`,
    );
    assert.deepEqual(seen, ["1", "2", '{"reason":"complete"}']);
  });

  for (const transport of ["stream", "poll"]) {
    test(`by ${transport}, a run is read by its id: ended, or awaited across a cut`, async (t) => {
      const [channel, proxy] = await Promise.all([createChannel({ runs: {} }), startProxy(t, (await backend()).url)]);
      const follow = (id) =>
        followRun(proxy.url + channel.path, { topic: "t", run: `id:${id}`, transport, backoff: FAST });
      const write = (id, body) => channel.post(`/runs/${id}?topic=t&end=complete`, body, 200);
      await write("turn-1", "1\n2");
      const awaited = readAll(follow("turn-3"));
      const resumes = () =>
        proxy.requests.filter(({ url }) => /\.until\d+\.next$/.test(url.searchParams.get("lastEventId")));
      await until(() => proxy.requests[0]?.ready || resumes().length);
      const before = resumes().length;
      await until(() => resumes().length > before || proxy.cut());
      await write("turn-2", "3");
      await write("turn-3", "4\n5");
      assert.deepEqual(await awaited, ["4", "5", "complete"]);
      const first = follow("turn-1");
      assert.deepEqual(await readAll(first), ["1", "2", "complete"]);
      assert.deepEqual(await readAll(first.next()), ["3", "complete"]);
    });

    test(`by ${transport}, the wait for an id that never comes ends in an error`, async () => {
      const channel = await createChannel({ runs: { idleTimeout: "1s" } });
      assert.deepEqual(await readAll(followRun(channel.url, { topic: "t", run: "id:no", transport })), ["threw gap"]);
    });
  }
});
