// When the client connects again, and when it doesn't. Waits are checked on a stopped clock.
import assert from "node:assert/strict";
import { test } from "node:test";
import { startGateway } from "./rig/backend.js";
import { testInBoth } from "./rig/browser.js";
import { until } from "./rig/process.js";
import { FAST, scene, suite } from "./rig/scene.js";

const waitOf = ({ nextAttemptAt, at }) => nextAttemptAt - at;
const backoffOf = async (tab, attempt) =>
  (await tab.until((_, state) => state.status === "backoff" && state.attempt === attempt)).states.at(-1);

/** Default backoff, on a stopped clock, with every dice roll at a half. */
async function steadyScene(t, spec) {
  const made = await scene(t, spec);
  await made.tab.stopClock();
  await made.tab.run(() => void (Math.random = () => 0.5));
  return made;
}

suite("reconnecting", () => {
  test("502s are retried under a ceiling that doubles from 1 s to 30 s, and only `ready` resets it", async (t) => {
    const { channel, proxy, tab } = await steadyScene(t);
    proxy.down();
    await tab.run(() => window.follow({}));
    for (const [index, wait] of [500, 1000, 2000, 4000, 8000, 15_000, 15_000].entries()) {
      const state = await backoffOf(tab, index + 1);
      assert.deepEqual([waitOf(state), state.cause.status, proxy.requests.length], [wait, 502, index + 1]);
      if (index === 6) {
        proxy.up();
        proxy.cutAfter = /retry: \d+\n\n?/;
      }
      await tab.advance(wait);
    }
    assert.equal(waitOf(await backoffOf(tab, 8)), 15_000);
    await tab.advance(15_000);
    const connected = await tab.reaches("connected");
    assert.deepEqual([connected.attempt, connected.cause, connected.nextAttemptAt], [0, null, null]);
    assert.equal(connected.lastHeardAt, connected.at);

    await tab.advance(700);
    proxy.cut();
    await channel.publish(1);
    assert.equal(waitOf(await backoffOf(tab, 1)), 500);
    await tab.advance(500);
    await tab.receives([1]);
    const { metrics } = await tab.until(({ metrics }) => metrics.length === 11);
    assert.deepEqual(
      metrics.slice(6).map(({ type, attempt, reason, durationMs }) => [type, attempt, reason, durationMs]),
      [
        ["failed", 6, "http", 0],
        ["failed", 7, "network", 0],
        ["connected", 8, undefined, 0],
        ["disconnected", 0, "network", 700],
        ["connected", 1, undefined, 0],
      ],
    );
    assert.deepEqual(
      metrics.map(({ delayMs }) => delayMs),
      [500, 1000, 2000, 4000, 8000, 15_000, 15_000, 15_000, undefined, 500, undefined],
    );
  });

  test("each connection tells the time to its first event, once", async (t) => {
    const { channel, proxy, tab } = await steadyScene(t);
    await tab.run(() => window.follow({ onFirstEvent: (metric) => window.seen.log.push(metric) }));
    await tab.reaches("connected");
    await tab.advance(700);
    await channel.publish(1, 2);
    await tab.receives([1, 2]);
    const release = proxy.holdRequests();
    proxy.cut();
    await channel.publish(3);
    await tab.advance(waitOf(await backoffOf(tab, 1)) + 40);
    release();
    await tab.receives([1, 2, 3]);
    assert.deepEqual((await tab.seen()).log, [
      { transport: "stream", durationMs: 700, attempt: 0 },
      { transport: "stream", durationMs: 40, attempt: 1 },
    ]);
  });

  test("the stream's `retry:` is the least it waits", async (t) => {
    const { proxy, tab } = await steadyScene(t, { retry: "20s" });
    await tab.follow();
    proxy.cut();
    assert(waitOf(await backoffOf(tab, 1)) >= 10_000);
  });

  test("Retry-After is honoured as seconds or a date, and waking doesn't cut it short", async (t) => {
    const { proxy, tab } = await steadyScene(t);
    proxy.answer = { status: 429, headers: { "retry-after": "90" } };
    await tab.run(() => window.follow({}));
    assert.equal(waitOf(await backoffOf(tab, 1)), 90_500);
    await tab.setVisibility("visible");
    await tab.advance(90_000);
    assert.equal((await tab.state()).attempt, 1);

    proxy.answer = { status: 503, headers: { "retry-after": new Date(1e9 + 200_000).toUTCString() } };
    await tab.run(() => window.subscription.reconnect());
    assert.equal(waitOf(await backoffOf(tab, 2)), 111_000);
    assert.equal(proxy.requests.length, 2);
  });

  test("maintenance sends the client away for as long as the gateway says", async (t) => {
    const { channel, tab } = await steadyScene(t);
    await tab.follow();
    channel.apply({ maintenance: { retry: "10m" } });
    const state = await backoffOf(tab, 1);
    assert.equal(state.cause.reason, "maintenance");
    assert(waitOf(state) >= 300_000);
  });

  test("a login page in place of the stream is retried; past the limit it gives up until asked again", async (t) => {
    const { proxy, tab } = await scene(t);
    proxy.answer = { status: 200, headers: { "content-type": "text/html" } };
    const { cause } = await tab.follow({ backoff: { baseMs: 10, retries: 2 } }, "closed");
    assert.equal(cause.reason, "gave-up");
    assert.match(cause.message, /2 retries.*text\/html/);
    assert.equal(proxy.requests.length, 3);
    proxy.up();
    await tab.run(() => window.subscription.reconnect());
    await tab.reaches("connected");
  });

  test("400 and 404 are final, and carry the gateway's words", async (t) => {
    const { proxy, tab } = await scene(t);
    const bad = await tab.follow({ topics: ["a b"] }, "closed");
    assert.equal(bad.cause.status, 400);
    assert.match(bad.cause.message, /a b/);
    const missing = await tab.follow({ url: "/channels/shop/missing/" }, "closed");
    assert.deepEqual([missing.cause.status, missing.cause.reason], [404, "not-found"]);
    assert.match(missing.cause.message, /missing/);
    assert.deepEqual(
      (await tab.seen()).errors.map(({ status }) => status),
      [400, 404],
    );
    assert.equal(proxy.requests.length, 2);
  });

  test("a 431 is final, since the same headers would get it again", async (t) => {
    const { proxy, tab } = await scene(t);
    proxy.answer = { status: 431 };
    const { cause } = await tab.follow({ backoff: { ...FAST, retries: 2 } }, "closed");
    assert.deepEqual([cause.reason, cause.status, proxy.requests.length], ["http", 431, 1]);
  });

  test("`close` is final, and a loop throws its reason after the events before it", async (t) => {
    const { channel, proxy, tab } = await scene(t);
    await channel.publish(1);
    await tab.follow({ onEvent: undefined, from: "earliest" });
    channel.remove();
    assert.equal((await tab.reaches("closed")).cause.reason, "channel-deleted");
    const looped = await tab.run(async () => {
      const looped = [];
      try {
        for await (const { data } of window.subscription) looped.push(data);
      } catch (error) {
        return [...looped, error.reason];
      }
    });
    assert.deepEqual(looped, [1, "channel-deleted"]);
    assert.equal(proxy.requests.length, 1);
  });

  test("close() stops everything, and reconnect() goes on from there", async (t) => {
    const { channel, proxy, tab } = await steadyScene(t);
    await tab.follow();
    await tab.run(() => window.subscription.close());
    await until(() => proxy.openCount() === 0);
    await channel.publish(1);
    await tab.setVisibility("visible");
    await tab.advance(600_000);
    assert.deepEqual([(await tab.state()).status, proxy.requests.length], ["closed", 1]);
    await tab.run(() => window.subscription.reconnect());
    await tab.receives([1]);
  });

  test("a stalled stream is given up at twice the heartbeat", async (t) => {
    const { channel, proxy, tab } = await steadyScene(t, { heartbeat: { interval: "40s" } });
    const { lastHeardAt } = await tab.follow();
    proxy.stall();
    await channel.publish(1);
    await tab.advance(79_999);
    assert.equal((await tab.state()).status, "connected");
    await tab.advance(1);
    const state = await backoffOf(tab, 1);
    assert.deepEqual([state.cause.reason, state.lastHeardAt], ["silent", lastHeardAt]);
    await tab.advance(waitOf(state));
    await tab.receives([1]);
    assert.equal((await tab.state()).transport, "stream");
  });

  test("heartbeats alone keep a stream alive", async (t) => {
    const { proxy, tab } = await steadyScene(t, { heartbeat: { interval: "1s", mode: "Comment" } });
    await tab.follow();
    for (let beat = 0; beat < 3; beat++) {
      await tab.advance(1500);
      await until(() => tab.run(() => window.subscription.getState().lastHeardAt === Date.now()));
    }
    assert.equal(proxy.requests.length, 1);
  });

  testInBoth("a draining gateway hands the client to another with nothing lost", async (t) => {
    const { channel, proxy, tab } = await scene(t);
    const [staying, leaving] = [proxy.upstream, await startGateway(t)];
    proxy.upstream = leaving.url;
    await tab.follow();
    await channel.publish(1);
    proxy.upstream = staying;
    await Promise.all([leaving.program.stop("SIGTERM"), channel.publish(2)]);
    await channel.publish(3);
    await tab.receives([1, 2, 3]);
    assert((await tab.seen()).states.some(({ cause }) => cause?.reason === "draining"));
  });
});
