// The guide on gaps: examples/gap, and the snippets on the page itself.
import assert from "node:assert/strict";
import { test } from "node:test";
import { setTimeout as delay } from "node:timers/promises";
import { Blocks } from "../../tests/manual/reader.js";
import { testInBoth } from "./rig/browser.js";
import { becomes, until } from "./rig/process.js";
import { scene, suite } from "./rig/scene.js";

async function open(t) {
  const { channel, proxy, tab } = await scene(t, {}, "gap");
  const shown = () => tab.run(() => window.shown.join(" "));
  const loads = () => tab.run(() => window.loads.length);
  const page = {
    loads,
    beginsLoad: (count) => becomes(loads, count),
    finishLoad: (count) => tab.run((count) => window.loads[count - 1].resolve(`state-${count}`), count),
    failLoad: (count) => tab.run((count) => window.loads[count - 1].reject(new Error("no API")), count),
    shows: (text) => becomes(shown, text),
  };
  await page.beginsLoad(1);
  return { channel, proxy, page };
}

suite("a plain EventSource that handles gaps", () => {
  testInBoth("events wait for the load, and a cut resumes without another", async (t) => {
    const { channel, proxy, page } = await open(t);
    await channel.publish(1);
    proxy.cut();
    await until(() => proxy.requests[1]?.ready);
    await page.finishLoad(1);
    await channel.publish(2);
    await page.shows("state-1 1 2");
    assert.equal(await page.loads(), 1);
  });

  testInBoth(
    "after a gap it loads only once it has a new position, though it is cut right after the gap",
    async (t) => {
      const { channel, proxy, page } = await open(t);
      await channel.publish(1);
      await page.finishLoad(1);
      await page.shows("state-1 1");
      const release = proxy.holdRequests();
      proxy.cutNow(/event: gap\n.*\n\n/);
      await channel.loseStream();
      await until(() => proxy.requests.length === 2);
      assert.equal(await page.loads(), 1);
      await page.shows("state-1 1");
      release();
      await page.beginsLoad(2);
      assert.equal(proxy.requests[1].headers["last-event-id"], undefined);
      await channel.publish(2);
      await page.finishLoad(2);
      await page.shows("state-2 2");
    },
  );

  testInBoth("it starts over without the position that its URL had", async (t) => {
    const { channel, proxy, profile } = await scene(t, {}, "blank");
    const page = await profile.newPage();
    await page.goto(`${proxy.url}/gap?channel=${channel.path}#topic=default&lastEventId=nonsense`);
    await until(() => proxy.requests.length === 2);
    assert.equal(proxy.requests[1].url.search, "?topic=default");
  });

  testInBoth("a load from before a gap is dropped", async (t) => {
    const { channel, page } = await open(t);
    await channel.publish(1);
    await channel.loseStream();
    await page.beginsLoad(2);
    await page.finishLoad(2);
    await page.finishLoad(1);
    await channel.publish(2);
    await page.shows("state-2 2");
  });

  testInBoth("it starts over after a failed load and after a 502, and stops at `close`", async (t) => {
    const { channel, proxy, page } = await open(t);
    await page.failLoad(1);
    await page.beginsLoad(2);
    proxy.down();
    await until(() => proxy.requests.length === 3);
    proxy.up();
    await page.failLoad(2);
    await page.beginsLoad(3);
    await page.finishLoad(3);
    await page.shows("state-3");
    channel.remove();
    await until(() => proxy.openCount() === 0);
    await delay(3500);
    assert.equal(proxy.requests.length, 4);
  });
});

suite("the snippets of the guide on gaps", () => {
  const snippet = (words) => new Blocks("docs/guides/handle-gaps.md").take(words, "js").replace(/^import .*\n/, "");
  const shows = (tab, value) => becomes(() => tab.run(() => window.shown), JSON.stringify(value));

  for (const [name, words] of Object.entries({ follow: "follow(url, {", "the client": "subscribe(url" })) {
    test(`with ${name}, an event replaces its order, and a gap loads again until the API answers`, async (t) => {
      const { channel, tab } = await scene(t, {}, "snippet");
      const answers = [[[{ id: 7, is: "new" }]], [{ error: "down" }, { status: 500 }], [[{ id: 8 }]]];
      await tab.run(([code, answers]) => ((window.answers = answers), window.run(code)), [snippet(words), answers]);
      await shows(tab, [{ id: 7, is: "new" }]);
      await channel.publish({ data: { id: 7, is: "paid" } });
      await shows(tab, [{ id: 7, is: "paid" }]);
      await channel.loseStream();
      await shows(tab, [{ id: 8 }]);
    });
  }

  for (const [name, cause] of Object.entries({
    "a gap": ({ channel }) => channel.loseStream(),
    "a 502": ({ proxy }) => proxy.down(),
  })) {
    test(`a rendered page gets what followed its position, and reloads after ${name}`, async (t) => {
      const { channel, proxy, tab } = await scene(t, {}, "snippet");
      const { lastEventId } = await (await fetch(`${channel.url}/events`)).json();
      await channel.publish(1);
      await tab.run(([code, position]) => window.run(code, position), [snippet("reloadSoon"), lastEventId]);
      await shows(tab, 1);
      await cause({ channel, proxy });
      await until(() => tab.run(() => window.reloads));
    });
  }
});
