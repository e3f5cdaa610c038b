// A subscription's topics change, and those that stay miss and repeat nothing.
import assert from "node:assert/strict";
import { test } from "node:test";
import { subscribeWithPresence } from "tidegate/presence";
import { oneConnection } from "tidegate/shared";
import { jwt, range, startGateway } from "./rig/backend.js";
import { until } from "./rig/process.js";
import { named, proxied, read } from "./rig/reader.js";
import { RELEASED_BINARY } from "./rig/released.js";
import { enter, hasMembers, ROOMS } from "./rig/rooms.js";
import { scene, suite } from "./rig/scene.js";

const WAYS = {
  stream: {},
  poll: { transport: "poll" },
  "shared stream": { shared: oneConnection() },
  "released gateway": {},
};
const ADDED = { latest: [], snapshot: ["new:2"], earliest: ["new:1", "new:2"] };

suite("changing topics", () => {
  for (const [way, options] of Object.entries(WAYS)) {
    test(`${way}: a topic that stays goes on, and one that is added starts as \`from\` says`, async (t) => {
      const released = way === "released gateway" && (await startGateway(t, undefined, RELEASED_BINARY));
      const each = Object.entries(ADDED).map(async ([from, added]) => {
        const { channel, proxy, url } = await proxied(t);
        if (released) proxy.upstream = released.url;
        const loads = [];
        const reader = read(t, url, {
          ...options,
          from,
          topics: ["mine", "old"],
          load: ({ reason }) => loads.push(reason),
        });
        await reader.reaches("connected");
        await channel.publish(...named("mine:1"));
        await reader.receives(["mine:1"]);
        proxy.stall();
        const release = proxy.holdRequests();
        await channel.publish(...named("new:1", "mine:2", "old:1", "new:2", "mine:3"));
        reader.setTopics(["new", "other", "mine"]);
        reader.setTopics(["new", "mine"]);
        release();
        await reader.reaches("connected");
        const requests = proxy.requests.length;
        reader.setTopics(["mine", "new", "mine"]);
        assert.equal(reader.getState().status, "connected");
        await channel.publish(...named("old:2", "new:3", "mine:4"));
        await reader.receives(["mine:1", ...added, "mine:2", "mine:3", "new:3", "mine:4"]);
        assert.deepEqual([loads, reader.gaps, reader.errors], [["start", "start"], [], []]);
        if (way !== "poll")
          assert.deepEqual([requests, proxy.requests.length], Array(2).fill(from === "latest" ? 2 : 3));
      });
      await Promise.all(each);
    });
  }

  test("wildcards that overlap, and no topics at all, give the state of only what is new", async (t) => {
    const { channel, url } = await proxied(t);
    await channel.publish(...named("a.b:1", "a.c:1", "z:1"));
    const reader = read(t, url, { from: "snapshot", topics: ["a.>"] });
    const expected = ["a.b:1", "a.c:1"];
    for (const [topics, state, live] of [
      [["a.b"], [], ["a.b:2"]],
      [["a.>"], ["a.c:2"], ["a.b:3", "a.c:3"]],
      [[], ["z:3"], ["a.b:4", "a.c:4", "z:4"]],
      [["*.c"], [], ["a.c:5"]],
      [["z"], ["z:5"], ["z:6"]],
    ]) {
      await reader.receives(expected);
      reader.setTopics(topics);
      await reader.reaches("connected");
      const round = live[0].split(":")[1];
      await channel.publish(...named(`a.b:${round}`, `a.c:${round}`, `z:${round}`));
      expected.push(...state, ...live);
    }
    await reader.receives(expected);
  });

  test("a change during the first snapshot, and a cut during the next, lose nothing", async (t) => {
    const { channel, proxy, url } = await proxied(t);
    await channel.publish(...named("new.1:1", "mine.1:1", "new.2:1", "mine.2:1", "new.3:1"));
    proxy.cutAfter = /\nid: .*\n\n/;
    const reader = read(t, url, { from: "snapshot", topics: ["mine.*"], backoff: { baseMs: 1e9, capMs: 1e9 } });
    await reader.reaches("backoff");
    proxy.cutAfter = /\nid: .*\n\n/;
    reader.setTopics(["mine.*", "new.*"]);
    await reader.reaches("backoff");
    await reader.receives(["mine.1:1", "new.1:1"]);
    reader.setTopics(["mine.*", "new.*", "third"]);
    await reader.reaches("connected");
    assert.deepEqual(reader.data.toSorted(), ["mine.1:1", "mine.2:1", "new.1:1", "new.2:1", "new.3:1"]);
  });

  test("of the events that wait for `load`, only those of a removed topic are dropped", async (t) => {
    const { channel, url } = await proxied(t);
    await channel.publish(...named("mine:1", "old:1", "mine:2"));
    const loads = [];
    const load = ({ signal }) => new Promise((done) => (loads.push(done), (signal.onabort = done)));
    const reader = read(t, url, { from: "earliest", topics: ["mine", "old"], load });
    await reader.reaches("connected");
    reader.setTopics(["mine"]);
    await until(() => loads.length === 2);
    assert.deepEqual(reader.data, []);
    loads[1]();
    await reader.receives(["mine:1", "mine:2"]);
  });

  test("while polling, an added topic gets nothing from a backlog of several pages", async (t) => {
    const { channel, url } = await proxied(t);
    const reader = read(t, url, { transport: "poll", topics: ["mine"] });
    await reader.reaches("connected");
    reader.close();
    for (const first of [1, 801])
      await channel.publish(...range(first, first + 799).map((data) => ({ topic: "mine", data })));
    await channel.publish(...named("new:1"), { topic: "mine", data: 1601 });
    reader.setTopics(["mine", "new"]);
    reader.reconnect();
    await reader.receives(range(1, 1601));
  });

  for (const from of ["latest", "snapshot"]) {
    test(`under ${from}, a position that no longer holds is still a gap`, async (t) => {
      const { channel, url } = await proxied(t);
      const reader = read(t, url, { from, topics: ["mine"] });
      await reader.reaches("connected");
      await channel.publish(...named("mine:1", "mine:2", "mine:3"));
      await reader.receives(["mine:1", "mine:2", "mine:3"]);
      reader.close();
      await channel.loseStream();
      await until(() => channel.publish(...named("other:1")).then(() => true));
      reader.setTopics(["mine", "new"]);
      reader.reconnect();
      await until(() => reader.gaps.length && reader.getState().status === "connected");
      await channel.publish(...named("mine:4", "new:1"));
      await reader.receives(["mine:1", "mine:2", "mine:3", "mine:4", "new:1"]);
      assert.deepEqual(reader.gaps, ["reset"]);
    });
  }

  test("a removed room's list goes at once, an added one's comes, and the one that stays never blinks", async (t) => {
    const { channel, url } = await proxied(t, ROOMS);
    await enter(t, channel, "bo", undefined, "room.3");
    const reader = read(
      t,
      url,
      { from: "snapshot", topics: ["room.1", "room.2"], token: jwt() },
      subscribeWithPresence,
    );
    await hasMembers(reader.getState, { "room.1": ["ann"], "room.2": ["ann"] });
    const kept = new Set();
    reader.subscribe(({ presence }) => kept.add(presence["room.1"]?.count));
    reader.setTopics(["room.1", "room.3"]);
    assert.deepEqual(Object.keys(reader.getState().presence), ["room.1"]);
    await hasMembers(reader.getState, { "room.1": ["ann"], "room.3": ["ann", "bo"] });
    reader.setTopics(["room.1", "room.3", "no-room"]);
    await reader.reaches("connected");
    assert.deepEqual([[...kept], reader.errors], [[1], []]);
  });

  test("with `persist`, a reload in the middle of a change resumes it, with the first topics or the last", async (t) => {
    const { channel, proxy, tab } = await scene(t);
    const options = { persist: true, from: "earliest" };
    await tab.follow({ ...options, topics: ["mine"] });
    await channel.publish(...named("new:1", "mine:1"));
    await tab.receives(["mine:1"]);
    proxy.down();
    await tab.run(() => window.subscription.setTopics(["mine", "new"]));
    await channel.publish(...named("mine:2"));
    await tab.page.reload();
    proxy.up();
    await tab.follow({ ...options, topics: ["mine", "new"] });
    await tab.receives(["new:1", "mine:2"]);

    await tab.run(() => window.subscription.setTopics(["mine"]));
    await channel.publish(...named("mine:3"));
    await tab.receives(["new:1", "mine:2", "mine:3"]);
    await tab.page.reload();
    await channel.publish(...named("mine:4"));
    await tab.follow({ ...options, topics: ["mine", "new"] });
    await tab.receives(["new:1", "mine:4"]);
  });

  for (const from of ["latest", "snapshot", "earliest"]) {
    test(`under ${from}, each event of a change has an id that resumes with all of the rest`, async (t) => {
      const { channel, url } = await proxied(t);
      await channel.publish(...named("new.1:1", "mine:1"));
      const reader = read(t, url, { from, topics: ["mine"] });
      await reader.reaches("connected");
      reader.close();
      const before = reader.data.length;
      await channel.publish(...named("mine:2", "mine:3", "new.2:1"));
      const topics = ["mine", "new.*"];
      reader.setTopics(topics);
      reader.reconnect();
      await reader.reaches("connected");
      await channel.publish(...named("mine:4"));
      await until(() => reader.data.includes("mine:4"));
      // Under `latest` an added topic has no position yet, so a resume may bring more of it.
      const due = (data) => data.filter((name) => from !== "latest" || name.startsWith("mine")).sort();
      for (const index of range(before, reader.data.length - 2)) {
        const resumed = read(t, url, { from, topics, lastEventId: reader.events[index].id });
        await resumed.reaches("connected");
        assert.deepEqual([due(resumed.data), resumed.gaps], [reader.data.slice(index + 1).sort(), []]);
      }
      assert.equal(new Set(reader.events.map(({ id }) => id)).size, reader.events.length);
    });
  }

  test("with `persist`, topics that it has left hold no position, and don't disturb a subscription to them", async (t) => {
    const { channel, tab } = await scene(t);
    await tab.follow({ persist: true, topics: ["a"] });
    for (const topics of [["a", "x"], ["a", "y"], ["b"]]) {
      await tab.run((topics) => window.subscription.setTopics(topics), topics);
      await tab.reaches("connected");
    }
    assert.equal(await tab.run(() => sessionStorage.length), 2);
    await tab.follow({ persist: true, topics: ["a"] });
    await channel.publish(...named("a:1"));
    await tab.receives(["a:1"]);
    await channel.publish(...named("b:1"));
    await tab.receives(["a:1", "b:1"]);
    await tab.page.reload();
    await channel.publish(...named("a:2", "b:2"));
    await tab.follow({ persist: true, topics: ["a"] });
    await tab.follow({ persist: true, topics: ["b"] });
    await tab.receives(["a:2", "b:2"]);
  });

  test("with `persist`, a topic that was removed and added again has its history after a reload", async (t) => {
    const { channel, proxy, tab } = await scene(t);
    const options = { persist: true, from: "earliest", topics: ["mine", "back"] };
    await channel.publish(...named("back:1", "mine:1"));
    await tab.follow(options);
    await tab.receives(["back:1", "mine:1"]);
    proxy.down();
    await tab.run(() => [["mine"], ["mine", "back"]].forEach((topics) => window.subscription.setTopics(topics)));
    await tab.page.reload();
    proxy.up();
    await channel.publish(...named("mine:2"));
    await tab.follow(options);
    await tab.receives(["back:1", "mine:2"]);
  });

  test("one topic as a string is that topic, and not its letters", async (t) => {
    const { channel, url } = await proxied(t);
    await channel.publish(...named("a:1", "ab:1", "cd:1", "c:1"));
    const reader = read(t, url, { from: "earliest", topics: "ab" });
    await reader.receives(["ab:1"]);
    reader.setTopics("cd");
    await reader.receives(["ab:1", "cd:1"]);
  });

  test("with `acrossTabs`, a paused tab changes its topics, and then follows the tab that has those", async (t) => {
    const { channel, proxy, tab, newTab } = await scene(t);
    const other = await newTab();
    await other.follow({ user: "ann", topics: ["mine", "new"] });
    await tab.follow({ user: "ann", topics: ["mine"], pauseWhenHidden: true });
    await tab.setVisibility("hidden");
    await channel.publish(...named("new:1", "mine:1"));
    await tab.run(() => window.subscription.setTopics(["mine", "new"]));
    assert.equal((await tab.state()).cause.reason, "hidden");
    await tab.setVisibility("visible");
    await tab.until((_, { transport }) => transport === "tab" && proxy.openCount() === 1);
    await channel.publish(...named("new:2", "mine:2"));
    await tab.receives(["mine:1", "new:2", "mine:2"]);
    await other.receives(["new:1", "mine:1", "new:2", "mine:2"]);
  });
});
