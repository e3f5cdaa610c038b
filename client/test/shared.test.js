// Many subscriptions on one connection.
import assert from "node:assert/strict";
import { execFile } from "node:child_process";
import { readFileSync } from "node:fs";
import { test } from "node:test";
import { setTimeout as delay } from "node:timers/promises";
import { promisify } from "node:util";
import { subscribeWithPresence } from "tidegate/presence";
import { followRun } from "tidegate/run";
import { oneConnection } from "tidegate/shared";
import { backend, createChannel, jwt, JWT_ACCESS, range, ROOT, startGateway } from "./rig/backend.js";
import { becomes, until } from "./rig/process.js";
import { allConnected, proxied, read } from "./rig/reader.js";
import { RELEASED_BINARY } from "./rig/released.js";
import { hasMembers, ROOMS } from "./rig/rooms.js";
import { suite } from "./rig/scene.js";
import { upload } from "./rig/upload.js";

const shared = oneConnection();
const readEach = (t, url, topics, options) =>
  topics.map((topic) => read(t, url, { shared, topics: [topic], ...options }));
const sizes = (proxy) => proxy.shared().map(({ body }) => Object.keys(JSON.parse(body).subscriptions).length);
const assertUnbroken = ({ statuses, metrics, errors, gaps }) =>
  assert.deepEqual([statuses, metrics, errors, gaps], [["connecting", "connected"], ["connected"], [], []]);

/** Publishes one event to each reader's topic, and checks that each has had one for every round so far. */
async function round(channel, readers, topics, number) {
  await channel.publish(...topics.map((topic) => ({ topic, data: number })));
  await Promise.all(readers.map((reader) => reader.receives(range(1, number))));
}

suite("one connection", () => {
  test("events, presence and a run of three channels take one request, under a path prefix", async (t) => {
    const { channel, proxy } = await proxied(t);
    const [rooms, jobs] = await Promise.all([createChannel(ROOMS), createChannel({ runs: {} })]);
    const base = proxy.url + (proxy.prefix = "/live/v1");
    const plain = read(t, base + channel.path, { shared });
    const token = () => delay(50, jwt());
    const room = read(t, base + rooms.path, { shared, topics: ["room.1"], token }, subscribeWithPresence);
    const run = followRun(base + jobs.path, { shared, topic: "t" });
    const first = run[Symbol.asyncIterator]().next();
    await hasMembers(room.getState, { "room.1": ["ann"] });
    upload(jobs, "t", "text/plain").end("1\n2\n");
    const lines = [(await first).value.data];
    for await (const { data } of run) lines.push(data);
    assert.deepEqual([lines, run.outcome], [["1", "2"], "complete"]);
    await channel.publish(1);
    await plain.receives([1]);
    assert.deepEqual([sizes(proxy), proxy.requests.length], [[3], 1]);
    assert.match(proxy.requests[0].headers["content-type"], /^text\/plain/);

    const none = followRun(base + jobs.path, { shared, topic: "t", run: "open" });
    assert.deepEqual([(await none[Symbol.asyncIterator]().next()).done, none.outcome], [true, "none"]);
    room.close();
    await becomes(() => Promise.all([channel.subscribers(), rooms.subscribers(), proxy.openCount()]), [1, 0, 1]);
    assertUnbroken(plain);
  });

  test("changes that come together cause one reconnect, which the others don't notice", async (t) => {
    const { channel, proxy, url } = await proxied(t);
    let loads = 0;
    const still = read(t, url, { shared, topics: ["a"], load: () => loads++ });
    const [b, c, d] = readEach(t, url, ["b", "c", "d"]);
    await allConnected([still, b, c, d]);
    const release = proxy.holdRequests();
    b.setTopics(["b", "x"]);
    c.setTopics(["y"]);
    d.close();
    const added = readEach(t, url, ["e", "f"]);
    await until(() => proxy.shared().length === 2);
    await round(channel, [still], ["a", "b"], 1);
    release();
    await allConnected([b, c, ...added]);
    await round(channel, [still, b], ["a", "b"], 2);
    await becomes(proxy.openCount, 1);
    assert.deepEqual([sizes(proxy), loads], [[4, 5], 1]);
    assertUnbroken(still);
  });

  test("a cut, an outage and a drain each end in one connection that all come back on", async (t) => {
    const { channel, proxy, url } = await proxied(t);
    const gateway = await startGateway(t);
    proxy.upstream = gateway.url;
    const topics = ["a", "b", "c", "d"];
    const readers = readEach(t, url, topics, { backoff: { baseMs: 400, capMs: 400 } });
    await allConnected(readers);
    proxy.cut();
    await round(channel, readers, topics, 1);
    assert.deepEqual(sizes(proxy), [4, 4]);

    proxy.down();
    await until(() => readers.every(({ getState }) => getState().attempt === 2));
    assert.equal(readers[0].getState().cause.status, 502);
    proxy.up();
    await round(channel, readers, topics, 2);
    const before = proxy.shared().length;
    proxy.upstream = (await backend()).url;
    await gateway.program.stop("SIGTERM");
    await round(channel, readers, topics, 3);
    assert.deepEqual(sizes(proxy), Array(before + 1).fill(4));
    assert(proxy.requests.every(({ method }) => method !== "GET"));
  });

  test("one that is refused, or keeps retrying, has its own ending and leaves the connection alone", async (t) => {
    const { channel, proxy, url } = await proxied(t);
    const [secret, closed] = await Promise.all([
      createChannel({ access: JWT_ACCESS }),
      createChannel({ maintenance: { retry: "50ms" } }),
    ]);
    const asked = [];
    const token = ({ refresh }) => (asked.push(refresh) < 3 ? "bad" : jwt());
    const good = read(t, url, { shared });
    const [missing, stranger, away] = ["/channels/shop/none", secret.path, closed.path].map((path) =>
      read(t, proxy.url + path, { shared }),
    );
    await until(() => away.getState().attempt >= 4);
    assert.deepEqual(
      [missing, stranger].map(({ errors }) => errors.map(({ reason, status }) => [reason, status])),
      [[["not-found", 404]], [["unauthorized", 401]]],
    );
    assert.match(missing.errors[0].message, /no channel shop\/none/);
    assert.equal(away.getState().cause.reason, "maintenance");
    assert.deepEqual([...new Set(sizes(proxy).slice(1))], [1]);

    const late = read(t, proxy.url + secret.path, { shared, token });
    closed.apply({ maintenance: undefined });
    await allConnected([away, late]);
    await becomes(proxy.openCount, 1);
    await round(channel, [good], ["a"], 1);
    assert.deepEqual(asked, [false, true, true]);
    assertUnbroken(good);
  });

  test("a JWT is renewed with no break, for the price of one reconnect", async (t) => {
    const { channel, proxy, url } = await proxied(t, { access: JWT_ACCESS });
    const token = ({ refresh }) => jwt({}, refresh ? 3600 : 3);
    const readers = [read(t, url, { shared, token }), read(t, url, { shared, token: jwt() })];
    await allConnected(readers);
    await until(() => proxy.shared()[1]?.ready && proxy.openCount() === 1);
    await round(channel, readers, ["a"], 1);
    assert.deepEqual(sizes(proxy), [2, 2]);
    readers.forEach(assertUnbroken);
  });

  test("where maxStreamsPerClient has no room for an overlap, the old connection goes first", async (t) => {
    const { channel, proxy, url } = await proxied(t, { limits: { maxStreamsPerClient: 3 } });
    const readers = readEach(t, url, ["a", "b"]);
    await allConnected(readers);
    await allConnected(readEach(t, url, ["c"]));
    await round(channel, readers, ["a", "b"], 1);
    await becomes(proxy.openCount, 1);
    assert.deepEqual(sizes(proxy), [2, 3, 3]);
    readers.forEach(assertUnbroken);
  });

  test("one that is at its connectsPerMinute stays on the old connection while the others change", async (t) => {
    const [{ channel, proxy, url }, strict] = [
      await proxied(t),
      await createChannel({ limits: { connectsPerMinute: 1 } }),
    ];
    const [stays] = readEach(t, proxy.url + strict.path, ["a"]);
    const [changes] = readEach(t, url, ["b"]);
    await allConnected([stays, changes]);
    for (const topic of ["c", "d", "e", "f"]) {
      changes.setTopics([topic]);
      await changes.reaches("connected");
    }
    await round(channel, [changes], ["f"], 1);
    assertUnbroken(stays);
    await round(strict, [stays], ["a"], 1);
  });

  test("when the new connection fails, the old one goes on until the move succeeds", async (t) => {
    const { channel, proxy, url } = await proxied(t);
    const [stays, goes] = readEach(t, url, ["a", "b"]);
    await allConnected([stays, goes]);
    proxy.answer = { status: 503 };
    goes.close();
    await until(() => proxy.shared().length === 2);
    await round(channel, [stays], ["a"], 1);
    proxy.up();
    await becomes(channel.subscribers, 1);
    await round(channel, [stays], ["a"], 2);
    assertUnbroken(stays);
  });

  test("one whose app has stopped reading leaves its backlog on the server, and holds up no other", async (t) => {
    const { channel, url } = await proxied(t);
    const [quick] = readEach(t, url, ["quick"]);
    const slow = read(t, url, { shared, topics: ["slow"], onEvent: undefined });
    await allConnected([quick, slow]);
    for (const first of [1, 16]) {
      await channel.publish(
        ...range(first, first + 14).map((n) => ({ topic: "slow", data: `${n}${" ".repeat(200_000)}` })),
      );
    }
    await becomes(channel.subscribers, 1);
    await round(channel, [quick], ["quick"], 1);
    const taken = [];
    for await (const { data } of slow) if (taken.push(data) === 30) break;
    assert.deepEqual(taken, range(1, 30));
    assertUnbroken(quick);
  });

  test("past 32 subscriptions, or the limit of a body, a further connection opens", async (t) => {
    const { channel, proxy, url } = await proxied(t);
    const topics = range(1, 33).map(String);
    const readers = readEach(t, url, topics);
    await allConnected(readers);
    await round(channel, readers, topics, 1);
    readers.forEach(({ close }) => close());
    await allConnected(readEach(t, `${url}?padding=${"x".repeat(50_000)}`, ["a", "b", "c"]));
    assert.deepEqual(
      [sizes(proxy).slice(0, 2).sort(), sizes(proxy).slice(2).sort()],
      [
        [1, 32],
        [1, 2],
      ],
    );
  });

  test("a replaced fetch carries only its own subscriptions, and its Authorization still counts", async (t) => {
    const { proxy, url } = await proxied(t);
    const secret = await createChannel({ access: JWT_ACCESS });
    const authorization = `Bearer ${jwt()}`;
    const signed = (url, init) => fetch(url, { ...init, headers: { ...init.headers, authorization } });
    const readers = [
      ...readEach(t, url, ["a"]),
      ...readEach(t, url, ["b", "c"], { fetch: signed }),
      ...readEach(t, proxy.url + secret.path, ["d"], { fetch: signed }),
    ];
    await allConnected(readers);
    const requests = proxy.shared().map(({ headers }, index) => [sizes(proxy)[index], !!headers.authorization]);
    assert.deepEqual(requests.sort(), [
      [1, false],
      [3, true],
    ]);
    readers.forEach(assertUnbroken);
  });

  test("behind a proxy that buffers they poll, and share again once it stops", async (t) => {
    const { channel, proxy, url } = await proxied(t);
    proxy.buffer = "body";
    const readers = readEach(t, url, ["a", "b"], { openTimeoutMs: 700, streamRetryMs: 200 });
    const over = (transport) =>
      readers.every(({ getState }) => getState().transport === transport && !getState().cause);
    await until(() => over("poll"));
    await round(channel, readers, ["a", "b"], 1);
    proxy.buffer = undefined;
    await until(() => over("stream") && proxy.openCount() === 1);
    await round(channel, readers, ["a", "b"], 2);
  });

  test("the manual's examples of changing topics, sharing and publishing run as they are written", async (t) => {
    const publish = { tokenSecretRef: { name: "keys", key: "token" }, subscribers: { topics: ["typing.>"] } };
    const { channel, proxy, url } = await proxied(t, {
      ...ROOMS,
      runs: {},
      publish,
      transient: { topics: ["typing.>"] },
    });
    upload(channel, "chat.7", "text/plain").end("An answer\n");
    const page = readFileSync(`${ROOT}/docs/client.md`, "utf8");
    const examples = ["One connection", "Changing topics", "Publishing"].map(
      (heading) => new RegExp(`^## ${heading}\n.*?^\`\`\`js\n(.*?)^\`\`\``, "ms").exec(page)[1],
    );
    const app = `
      const [inbox, boards, jobs] = Array(3).fill("${url}");
      const [token, user, onEvent] = ["${jwt()}", { id: "ann" }, () => undefined];
      ${examples.join("")}
      process.exit();`;
    const { stdout, stderr } = await promisify(execFile)("node", ["--input-type=module", "-e", app], {
      cwd: `${ROOT}/client`,
      timeout: 60_000,
    });
    assert.deepEqual([stdout, stderr, sizes(proxy)[0]], ["An answer\ntrue\n", "", 3]);
  });

  for (const obstacle of ["the last release", 405, 502, "reset"]) {
    test(`where sharing meets ${obstacle}, each connects by itself with no error, and they share later`, async (t) => {
      const { channel, proxy, url } = await proxied(t);
      if (obstacle === "the last release") proxy.upstream = (await startGateway(t, undefined, RELEASED_BINARY)).url;
      else proxy.refuseShared = obstacle;
      const readers = readEach(t, url, ["a", "b"], { streamRetryMs: 300 });
      await allConnected(readers);
      await until(() => proxy.shared().length >= 2);
      await round(channel, readers, ["a", "b"], 1);
      Object.assign(proxy, { upstream: (await backend()).url, refuseShared: undefined });
      await until(() => proxy.shared().at(-1).ready && proxy.openCount() === 1);
      await round(channel, readers, ["a", "b"], 2);
      assert.equal(proxy.requests.filter(({ method }) => method === "GET").length, 2);
      readers.forEach(assertUnbroken);
    });
  }

  for (const [from, seed] of [
    ["latest", 1],
    ["earliest", 2],
    ["snapshot", 3],
  ]) {
    test(`under ${from}, random changes of topics and cuts agree with a ledger (seed ${seed})`, async (t) => {
      let state = seed * 7919;
      const random = (below) => (state = (state * 48_271) % 2_147_483_647) % below;
      const TOPICS = ["mine", "a.x", "a.y", "b.x", "b.y"];
      const PATTERNS = { "a.x": /a\.x/, "a.>": /a\./, "*.y": /\.y/, "b.*": /b\./ };
      const { channel, proxy, url } = await proxied(t, { retry: "10ms" });
      /** What was published, by topic, and for each topic that is followed, what has come since it was added. */
      const ledger = Object.fromEntries(TOPICS.map((topic) => [topic, 0]));
      const stays = new Map([["mine", { before: 0, got: [] }]]);
      const faults = [];

      function check(topic, { before, got }) {
        const wrongStart = from === "earliest" ? got[0] > 1 : from === "latest" && got[0] <= before;
        if (wrongStart || got.some((n, index) => n !== got[0] + index)) faults.push(`${topic} has ${got}`);
      }
      const publish = (topics) => channel.publish(...topics.map((topic) => ({ topic, data: ++ledger[topic] })));
      const onEvent = ({ topic, data }) => stays.get(topic)?.got.push(data) ?? faults.push(`${topic} isn't followed`);
      const changing = read(t, url, { shared, from, topics: ["mine"], onEvent });
      const [steady] = readEach(t, url, ["mine"]);
      await allConnected([changing, steady]);

      for (let step = 0; step < 120; step++) {
        await publish([TOPICS[random(5)], TOPICS[random(5)]]);
        const action = random(12);
        if (action === 0) proxy.cut();
        else if (action === 1) proxy.cutNow(/\nid: \d.*\n\n/);
        else if (action < 5) {
          const patterns = Object.keys(PATTERNS).filter(() => random(2));
          const all = random(8) === 0;
          for (const topic of TOPICS.slice(1)) {
            const wanted = all || patterns.some((pattern) => PATTERNS[pattern].test(topic));
            if (wanted && !stays.has(topic)) stays.set(topic, { before: ledger[topic], got: [] });
            if (wanted || !stays.has(topic)) continue;
            check(topic, stays.get(topic));
            stays.delete(topic);
          }
          changing.setTopics(all ? [] : ["mine", ...patterns]);
        }
        await delay(random(25));
      }
      await changing.reaches("connected");
      await publish(TOPICS);
      await until(
        () => [...stays].every(([topic, { got }]) => got.at(-1) === ledger[topic]),
        () => JSON.stringify([...stays]),
      );
      for (const [topic, stay] of stays) check(topic, stay);
      assert.deepEqual([faults, changing.gaps, changing.errors], [[], [], []]);
      assert.deepEqual(stays.get("mine").got, range(1, ledger.mine));
      await steady.receives(range(1, ledger.mine));
    });
  }
});
