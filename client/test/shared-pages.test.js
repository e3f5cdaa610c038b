// One connection in browsers: for a React tree, across origins, and for all tabs.
import assert from "node:assert/strict";
import { test } from "node:test";
import { createChannel, jwt, JWT_ACCESS, range } from "./rig/backend.js";
import { testInBoth } from "./rig/browser.js";
import { becomes, until } from "./rig/process.js";
import { startProxy } from "./rig/proxy.js";
import { scene, suite } from "./rig/scene.js";
import { windowScene } from "./rig/window.js";

const TOPICS = ["a", "b", "c"];

/** Three tabs of one user, each with a topic of its own. The first leads. */
async function threeTabs(t, make = scene) {
  const made = await make(t);
  const tabs = [made.tab ?? (await made.newTab()), await made.newTab(), await made.newTab()];
  for (const [index, tab] of tabs.entries()) {
    await tab.follow({ one: { acrossTabs: "ann" }, topics: [TOPICS[index]] });
  }
  const carries = (count) =>
    becomes(async () => [await made.channel.subscribers(), made.proxy.openCount()], [count, 1]);
  await carries(3);
  const publish = (data) => made.channel.publish(...TOPICS.map((topic) => ({ topic, data })));
  return { ...made, tabs, carries, publish };
}

const allReceive = (tabs, expected) => Promise.all(tabs.map((tab) => tab.receives(expected)));

async function assertUnbroken(tab) {
  const { metrics, errors } = await tab.seen();
  assert.deepEqual([metrics.map(({ type }) => type), errors], [["connected"], []]);
}

suite("one connection in a page", () => {
  test("one React render that changes three hooks causes one reconnect, and so does a wake", async (t) => {
    const { channel, proxy, tab } = await scene(t, {}, "react-shared");
    for (const project of [1, 2]) {
      await tab.run((project) => window.render(project), project);
      await tab.until(({ log }) => log.filter((line) => line === `${project} connected`).length === 3);
      assert.equal(proxy.requests.length, project);
    }
    await channel.publish({ topic: "b.1", data: 1 }, { topic: "b.2", data: 2 });
    await tab.receives([2]);
    await tab.setVisibility("visible");
    await tab.until(({ log }) => log.filter((line) => line === "2 connected").length === 6);
    assert.equal(proxy.requests.length, 3);
  });

  test("to another origin, cookies go only with the subscriptions that ask for them, with no preflight", async (t) => {
    const { channel, proxy, profile, tab } = await scene(t, { cors: { allowedOrigins: ["*"] } });
    const access = { jwt: { ...JWT_ACCESS.jwt, cookie: "session" } };
    const secret = await createChannel({ access, cors: { allowedOrigins: [proxy.url], allowCredentials: true } });
    const other = await startProxy(t, proxy.upstream);
    await profile.addCookies([{ name: "session", value: jwt(), url: other.url }]);
    await tab.follow({ one: {}, url: other.url + channel.path });
    await tab.follow({ one: {}, url: other.url + secret.path, withCredentials: true });
    await channel.publish(1);
    await tab.receives([1]);
    await secret.publish(2);
    await tab.receives([1, 2]);
    assert.deepEqual(
      other.requests.map(({ shared, headers }) => [shared, !!headers.cookie]),
      [
        [true, false],
        [true, true],
      ],
    );
  });

  testInBoth("tabs with different topics share one connection, and outlive a leader that closes", async (t) => {
    const { proxy, tabs, carries, publish } = await threeTabs(t);
    await publish(1);
    await allReceive(tabs, [1]);
    proxy.stall();
    await publish(2);
    await tabs[0].page.close();
    await allReceive(tabs.slice(1), [1, 2]);
    await carries(2);
    await assertUnbroken(tabs[2]);
    await tabs[2].page.close();
    await carries(1);
    await publish(3);
    await tabs[1].receives([1, 2, 3]);
    await assertUnbroken(tabs[1]);
  });

  test("a leader that hangs is replaced, a tab that hangs is sent only so much, and both catch up", async (t) => {
    const { channel, profile, tabs, carries, publish } = await threeTabs(t);
    async function hang({ page }) {
      const devtools = await profile.newCDPSession(page);
      await devtools.send("Debugger.enable");
      const paused = new Promise((resolve) => devtools.once("Debugger.paused", resolve));
      await devtools.send("Debugger.pause");
      await Promise.race([paused, page.evaluate(() => undefined)]);
      return () => devtools.send("Debugger.resume");
    }
    const resumeGuest = await hang(tabs[2]);
    for (const first of [1, 16, 31]) {
      await channel.publish(
        ...range(first, first + 14).map((n) => ({ topic: "c", data: `${n}${" ".repeat(200_000)}` })),
      );
    }
    await carries(2);
    await resumeGuest();
    await tabs[2].receives(range(1, 45));
    await assertUnbroken(tabs[2]);

    const resumeLeader = await hang(tabs[0]);
    await publish(46);
    await tabs[1].receives([46]);
    await resumeLeader();
    await carries(3);
    await publish(47);
    await allReceive(tabs.slice(0, 2), [46, 47]);
    await tabs[2].receives(range(1, 47));
  });

  test("a leader whose timers are held back, as a hidden tab's are, makes another tab's change at once", async (t) => {
    const { tabs, carries, publish } = await threeTabs(t);
    await tabs[0].run(() => void (window.setTimeout = () => 0));
    await tabs[2].run(() => window.subscription.setTopics(["a", "c"]));
    await tabs[2].reaches("connected");
    await carries(3);
    await publish(1);
    await tabs[2].receives([1, 1]);
  });

  test("a leader that the browser freezes hands over first, and catches up when it thaws", async (t) => {
    const { tabs, carries, publish } = await threeTabs(t, windowScene);
    await tabs[0].freeze();
    await publish(1);
    await allReceive(tabs.slice(1), [1]);
    await carries(2);
    await tabs[0].thaw();
    await tabs[0].receives([1]);
    await carries(3);
  });

  test("another user's tab, and one without Web Locks, each have a connection of their own", async (t) => {
    const { channel, proxy, tab, newTab } = await scene(t);
    const [other, lockless] = [await newTab(), await newTab()];
    await lockless.run(() => delete Navigator.prototype.locks);
    await tab.follow({ one: { acrossTabs: "ann" } });
    await other.follow({ one: { acrossTabs: "bo" } });
    await lockless.follow({ one: { acrossTabs: "ann" } });
    await channel.publish(1);
    await allReceive([tab, other, lockless], [1]);
    await until(() => proxy.openCount() === 3);
    assert.equal(proxy.shared().length, 3);
  });
});
