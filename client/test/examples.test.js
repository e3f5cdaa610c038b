// The browser examples, as their own server serves them.
import assert from "node:assert/strict";
import { once } from "node:events";
import { after, before, test } from "node:test";
import { server } from "../scripts/examples.js";
import { until } from "./rig/process.js";
import { scene, suite } from "./rig/scene.js";

async function openExample(t, name, prepare) {
  const spec = { cors: { allowedOrigins: ["*"] }, retry: "10m", transient: { topics: ["typing"] } };
  const { channel, proxy, tab } = await scene(t, spec);
  const { page } = tab;
  await prepare?.(channel);
  await page.goto(`http://127.0.0.1:${server.address().port}/${name}/?url=${proxy.url}${channel.path}`);
  await page.locator("[role=status].connected").waitFor();
  const lists = (expected) =>
    until(async () => {
      assert.deepEqual(await page.locator("li").allInnerTexts(), expected);
      return true;
    });
  return { channel, proxy, page, lists };
}

suite("browser examples", () => {
  before(() => once(server.listen(0, "127.0.0.1"), "listening"));
  after(() => server.close().closeAllConnections());

  test("the plain page lists events", async (t) => {
    const { channel, lists } = await openExample(t, "plain");
    await channel.publish(1, { topic: "eu", data: { a: "<b>" } });
    await lists(['eu: {"a":"<b>"}', "default: 1"]);
  });

  test("the React banner counts down, and its button reconnects", async (t) => {
    const { channel, proxy, page, lists } = await openExample(t, "react");
    proxy.cut();
    await channel.publish(1);
    const banner = /Retry 1 in (\d+) s\. Showing data from/;
    const seconds = async () => Number(banner.exec(await page.getByRole("status").innerText())[1]);
    const first = await until(seconds);
    await until(async () => (await seconds()) < first);
    await page.getByRole("button", { name: "Reconnect" }).click();
    await lists(["default: 1"]);
    await page.getByText("Live.").waitFor();
  });

  test("the Vue page follows the topic that is typed", async (t) => {
    const { channel, proxy, page, lists } = await openExample(t, "vue");
    await page.getByLabel("Topic").fill("eu");
    await page.getByLabel("Topic").blur();
    await until(() => proxy.requests.length === 2);
    await page.locator("[role=status].connected").waitFor();
    await channel.publish({ topic: "us", data: 1 }, { topic: "eu", data: 2 });
    await lists(["eu: 2"]);
  });

  for (const name of ["react", "vue"]) {
    test(`the ${name} page gives each transient event a row of its own`, async (t) => {
      const { channel, page, lists } = await openExample(t, name);
      const rows = [];
      for (const topic of ["typing", "typing", "eu", "typing", "typing"]) {
        const oldest = rows.length ? await page.locator("li").last().elementHandle() : undefined;
        await channel.post(`?topic=${topic}`, String(rows.length), topic === "eu" ? 201 : 202);
        rows.unshift(`${topic}: ${rows.length}`);
        await lists(rows);
        // Rows with one key would trade their elements.
        if (oldest) assert.equal(await oldest.innerText(), "typing: 0");
      }
    });
  }

  test("the Redux store holds each topic's last value", async (t) => {
    const earlier = ["b", "a", "b", "c", "a"].map((topic, data) => ({ topic, data }));
    const { channel, lists } = await openExample(t, "redux", (channel) => channel.publish(...earlier));
    await lists(["a: 4", "c: 3", "b: 2"]);
    await channel.publish({ topic: "b", data: 5 });
    await lists(["b: 5", "a: 4", "c: 3"]);
  });
});
