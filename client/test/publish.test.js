// Subscribers publish, and transient events reach those who can take them now.
import assert from "node:assert/strict";
import { test } from "node:test";
import { TidegateError } from "tidegate";
import { EventSource } from "tidegate/eventsource";
import { oneConnection } from "tidegate/shared";
import { jwt, JWT_ACCESS } from "./rig/backend.js";
import { becomes, until } from "./rig/process.js";
import { allConnected, proxied, read } from "./rig/reader.js";
import { releasedScript } from "./rig/released.js";
import { scene, suite } from "./rig/scene.js";

const CHAT = {
  access: JWT_ACCESS,
  transient: { topics: ["typing"] },
  publish: { tokenSecretRef: { name: "keys", key: "token" }, subscribers: { topics: ["typing", "notes"] } },
};

suite("publishing and transient events", () => {
  test("what a subscriber publishes comes back as it was, with its sender, on the token in hand", async (t) => {
    const { url } = await proxied(t, CHAT);
    let calls = 0;
    const reader = read(t, url, {
      topics: ["notes", "typing"],
      events: ["note", "message"],
      token: () => (calls++, jwt()),
    });
    await reader.reaches("connected");
    const note = () => reader.publish("notes", "text", { event: "note", key: "k" });
    assert.deepEqual(
      [await note(), await note()],
      [false, true].map((duplicate) => ({ sequence: 1, duplicate, topic: "notes" })),
    );
    await reader.receives(["text"]);
    assert.deepEqual(await reader.publish("typing", { at: 1 }), {
      sequence: null,
      duplicate: false,
      topic: "typing",
      transient: true,
    });
    await reader.publish("typing");
    await reader.receives(["text", { at: 1 }, null]);
    const [stored, { id, sequence, by, transient }] = reader.events;
    assert.deepEqual([stored.event, stored.by, stored.transient], ["note", "ann", undefined]);
    assert.deepEqual([id, sequence, by, transient, calls], [stored.id, 1, "ann", true, 1]);
  });

  test("a 401 brings one fresh token for all that wait, and any other failure is thrown with no retry", async (t) => {
    const { proxy, url } = await proxied(t, CHAT);
    const asked = [];
    const writer = read(t, url, { token: ({ refresh }) => (asked.push(refresh), refresh ? jwt() : jwt({}, -3600)) });
    writer.close();
    await Promise.all([writer.publish("typing", 1), writer.publish("typing", 2)]);
    assert.deepEqual(asked, [false, true]);

    const failure = (topic) => writer.publish(topic, 1).then(assert.fail, (error) => error);
    const refused = await failure("orders");
    assert(refused instanceof TidegateError);
    assert.deepEqual([refused.reason, refused.status], ["forbidden", 403]);
    assert.match(refused.message, /orders/);
    proxy.down();
    assert.deepEqual({ ...(await failure("typing")) }, { name: "TidegateError", reason: "http", status: 502 });
    assert.equal(proxy.requests.length, 6);
  });

  test("a transient event is dropped while the app loads or its loop is busy", async (t) => {
    const { channel, url } = await proxied(t, CHAT);
    let loaded;
    const loading = read(t, url, {
      shared: oneConnection(),
      token: jwt(),
      load: () => new Promise((done) => (loaded = done)),
    });
    const looping = read(t, url, { shared: oneConnection(), token: jwt(), onEvent: undefined });
    const witness = read(t, url, { shared: oneConnection(), token: jwt() });
    await allConnected([loading, looping, witness]);
    const loop = looping[Symbol.asyncIterator]();
    const first = loop.next();
    await witness.publish("typing", 1);
    assert.equal((await first).value.data, 1);
    await witness.publish("typing", 2);
    await witness.receives([1, 2]);
    await channel.publish(3);
    await witness.receives([1, 2, 3]);
    loaded();
    await loading.receives([3]);
    assert.equal((await loop.next()).value.data, 3);
  });

  test("a transient event that both connections bring while the set changes is handed over once", async (t) => {
    const { channel, proxy, url } = await proxied(t, CHAT);
    /** Holds back the second connection's bytes, which the gateway already sends. */
    let release;
    const held = new Promise((resolve) => (release = resolve));
    const lagging = async (address, init) => {
      const response = await fetch(address, init);
      if (address.endsWith("/stream") && proxy.shared().length === 2) await held;
      return response;
    };
    const options = { shared: oneConnection(), token: jwt(), fetch: lagging };
    const reader = read(t, url, options);
    await reader.reaches("connected");
    const late = read(t, url, options);
    await until(() => proxy.shared()[1].ready);
    await becomes(channel.subscribers, 3);
    await reader.publish("typing", 1);
    await reader.receives([1]);
    release();
    await late.receives([1]);
    await channel.publish(2);
    await reader.receives([1, 2]);
  });

  test("a transient event doesn't take the id of a comment heartbeat that it arrives with", async (t) => {
    const { channel, url } = await proxied(t, { ...CHAT, heartbeat: { interval: "1s", mode: "Comment" } });
    let text = "";
    /** Passes the stream on only once it has both, in one chunk. */
    async function joining(address, init) {
      const response = await fetch(address, init);
      const transform = (chunk, out) =>
        /transient.*\n\n/.test((text += Buffer.from(chunk))) && out.enqueue(Buffer.from(text));
      return init.method
        ? response
        : new Response(response.body.pipeThrough(new TransformStream({ transform })), response);
    }
    const reader = read(t, url, { topics: ["typing"], token: jwt(), fetch: joining });
    await until(() => text.includes("event: ready"));
    await channel.publish(1);
    await until(() => text.includes(": ping\nid: 1-"));
    await reader.publish("typing", 2);
    await reader.receives([2]);
    assert.deepEqual([reader.events[0].transient, reader.events[0].sequence], [true, 1]);
  });

  test("the drop-in EventSource dispatches a transient event, with the last id", async (t) => {
    const { channel, url } = await proxied(t, CHAT);
    const source = new EventSource(`${url}?envelope=json`, { token: jwt() });
    t.after(() => source.close());
    const seen = [];
    source.onmessage = ({ data, lastEventId }) => seen.push({ ...JSON.parse(data), lastEventId });
    await until(() => source.readyState === source.OPEN);
    await channel.publish(1);
    await until(() => seen.length);
    await read(t, url, { token: jwt() }).publish("typing", 2);
    const { data, by, transient, lastEventId } = await until(() => seen[1]);
    assert.deepEqual([data, by, transient, lastEventId], ["2", "ann", true, seen[0].lastEventId]);
  });

  for (const [name, sharing] of Object.entries({
    acrossTabs: { user: "ann" },
    oneConnection: { one: { acrossTabs: "ann" } },
  })) {
    test(`with ${name}, a tab that doesn't lead publishes, and every tab gets the transient event`, async (t) => {
      const { channel, proxy, tab, newTab } = await scene(t, CHAT);
      const other = await newTab();
      for (const each of [tab, other]) await each.follow({ ...sharing, token: jwt() });
      await becomes(proxy.openCount, 1);
      await other.run(() => window.subscription.publish("typing", 1));
      for (const each of [tab, other]) await each.receives([1]);
      await channel.publish(2);
      for (const each of [tab, other]) await each.receives([1, 2]);
    });
  }

  test("a tab of the last release follows ours, and passes over its transient events", async (t) => {
    const { channel, proxy, tab, newTab } = await scene(t, CHAT);
    await tab.follow({ user: "ann", token: jwt() });
    const old = await newTab();
    await old.page.addScriptTag({ content: await releasedScript() });
    await old.run(
      ([url, token]) => {
        const { subscribe, acrossTabs } = window.Released;
        window.subscription = subscribe(url, {
          shared: acrossTabs("ann"),
          token,
          onEvent: ({ data }) => window.seen.data.push(data),
        });
      },
      [channel.path, jwt()],
    );
    await until(async () => (await old.state()).transport === "tab" && proxy.openCount() === 1);
    await tab.run(() => window.subscription.publish("typing", 1));
    await tab.receives([1]);
    await channel.publish(2);
    await Promise.all([tab.receives([1, 2]), old.receives([2])]);
  });

  for (const framework of ["react", "vue"]) {
    test(`${framework}: the hook publishes with its latest token`, async (t) => {
      const { tab } = await scene(t, CHAT, framework);
      for (const [index, sub] of ["ann", "bo"].entries()) {
        await tab.run((props) => window.render(props), { label: sub, token: jwt({ sub }) });
        await tab.until(({ metrics }) => metrics.length > index);
        await tab.page.getByText("publish").click();
        await tab.until(({ events }) => events.length > index);
      }
      assert.deepEqual(
        (await tab.seen()).events.map(({ by }) => by),
        ["ann", "bo"],
      );
    });
  }
});
