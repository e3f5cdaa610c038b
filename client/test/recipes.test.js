// The recipes for clients that we didn't write, each with its real library.
import assert from "node:assert/strict";
import { describe, test } from "node:test";
import { setTimeout as delay } from "node:timers/promises";
import { backend, createChannel, startGateway } from "./rig/backend.js";
import { testIn } from "./rig/browser.js";
import { until } from "./rig/process.js";
import { startProxy } from "./rig/proxy.js";
import { go, okhttp, page, python } from "./rig/recipes.js";
import "./rig/scene.js";

const ANY_PAGE = { cors: { allowedOrigins: ["*"] } };

const RECIPES = [
  { name: "EventSource", run: page("eventsource.html"), browsers: ["Chromium", "Firefox"] },
  { name: "htmx", run: page("htmx.html"), browsers: ["Chromium", "Firefox"], lineEnd: "", reloads: true },
  { name: "fetch-event-source", run: page("fetch-event-source"), browsers: ["Chromium", "Firefox"] },
  { name: "r3labs/sse", run: go },
  { name: "OkHttp", run: okhttp, ignoresComments: true },
  { name: "sseclient-py", run: python, ignoresComments: true },
];

/** In an event's data, in its id's sequence and in its tag, and before the empty line that ends it. */
const CUTS = [/hello/, /again.*\nid: \d/, /again.*\nid: \d+-\w\w/, /again.*\nid: \S+\n/];

/** Starts a recipe, and keeps what it ought to have shown. */
async function follow(t, { run, lineEnd = "\n" }, channel, origin) {
  const { shown, program } = await run(t, origin + channel.path);
  let expected = "";
  return {
    program,
    async publish(...texts) {
      await channel.publish(...texts.map((data) => ({ data })));
      expected += texts.map((text) => text + lineEnd).join("");
    },
    expect: (change) => (expected = change(expected)),
    async isExact() {
      const brief = (text) => JSON.stringify(text.replace(/(潮)+/g, (run) => `潮×${run.length}`));
      await until(
        async () => (await shown()) === expected,
        async () => `${brief(expected)}, with ${brief(await shown())}\n${program?.output.slice(-1000) ?? ""}`,
      );
    },
  };
}

async function survivesBreaks(t, recipe) {
  const channel = await createChannel(ANY_PAGE);
  let gateway = await startGateway(t);
  const { port } = new URL(gateway.url);
  await channel.publish(...Array(9).fill({ event: "unheard", data: "" }));
  const client = await follow(t, recipe, { ...channel, path: `${channel.path}?lastEventId=9` }, gateway.url);
  await client.publish("first", " two\nlines", "潮".repeat(40_000));
  await client.isExact();

  for (const [signal, downMs] of [
    ["SIGTERM", 0],
    ["SIGKILL", 5000],
  ]) {
    await Promise.all([gateway.program.stop(signal), client.publish(`at ${signal}`)]);
    await client.publish("with no gateway");
    await delay(downMs);
    gateway = await startGateway(t, port);
    await client.publish(`after ${signal}`);
    await client.isExact();
  }

  await gateway.program.stop();
  const proxy = await startProxy(t, (await backend()).url, port);
  await client.publish("through a proxy");
  await client.isExact();
  for (const cut of CUTS) {
    proxy.cutNow(cut);
    await client.publish("hello world\nagain");
    await until(() => !proxy.cutAfter);
    await client.publish("after a cut");
    await client.isExact();
  }

  const before = proxy.requests.length;
  proxy.down();
  await client.publish("behind a 502");
  await until(() => proxy.requests.length > before);
  proxy.up();
  await client.isExact();
}

async function heedsControlEvents(t, recipe) {
  const channel = await createChannel({ ...ANY_PAGE, heartbeat: { interval: "1s", mode: "Comment" } });
  const proxy = await startProxy(t, (await backend()).url);
  const streams = () => proxy.requests.filter(({ ready }) => ready);
  const client = await follow(t, recipe, { ...channel, path: `${channel.path}?topic=default` }, proxy.url);
  await until(() => streams().length);
  await client.publish("first");
  await channel.publish({ topic: "other", data: "" });
  proxy.cutNow(/: ping\nid: 2-\w+\n\n/);
  const { url, headers } = await until(() => streams()[1]);
  assert.equal(
    parseInt(headers["last-event-id"] ?? url.searchParams.get("lastEventId")),
    recipe.ignoresComments ? 1 : 2,
  );
  await client.isExact();

  await channel.loseStream();
  client.expect((text) => (recipe.reloads ? "" : `${text}events were lost\n`));
  await client.isExact();
  await until(() => !recipe.reloads || streams()[2]);
  await client.publish("second");
  await client.isExact();

  const before = proxy.requests.length;
  channel.remove();
  await until(() => proxy.openCount() === 0);
  if (client.program) await until(() => client.program.ended);
  else await delay(1500);
  assert.equal(proxy.requests.length, before);
}

async function keepsItsPosition(t, recipe) {
  const channel = await createChannel({ ...ANY_PAGE, transient: { topics: ["typing"] } });
  const proxy = await startProxy(t, (await backend()).url);
  const client = await follow(t, recipe, channel, proxy.url);
  await until(() => proxy.requests.some(({ ready }) => ready));
  await client.publish("first");
  await client.isExact();
  await channel.post("?topic=typing", "mark", 202);
  client.expect((text) => `${text}mark${recipe.lineEnd ?? "\n"}`);
  await client.isExact();
  proxy.cut();
  await client.publish("second");
  await client.isExact();
  const { url, headers } = await until(() => proxy.requests.filter(({ ready }) => ready)[1]);
  assert.equal(parseInt(headers["last-event-id"] ?? url.searchParams.get("lastEventId")), 1);
}

async function outwaitsHeartbeats(t, recipe) {
  const [channel, proxy] = [await createChannel(ANY_PAGE), await startProxy(t, (await backend()).url)];
  const client = await follow(t, recipe, channel, proxy.url);
  await until(() => proxy.requests.some(({ ready }) => ready));
  const began = Date.now();
  await client.publish("first");
  await client.isExact();
  proxy.stall();
  await client.publish("second");
  await client.isExact();
  assert(Date.now() - began >= 30_000, "it gave up on a stream within two heartbeats");
}

function declare({ name, browsers }, title, body) {
  if (!browsers) test(`${name} ${title}`, body);
  for (const browser of browsers ?? []) testIn(browser, `${name} ${title}`, body);
}

// They all wait on timers.
describe("recipes", { concurrency: 15 }, () => {
  for (const recipe of RECIPES) {
    const once = { ...recipe, browsers: recipe.browsers?.slice(0, 1) };
    declare(once, "gives up a dead stream, but not within two heartbeats", (t) => outwaitsHeartbeats(t, recipe));
  }
  for (const recipe of RECIPES) {
    const title = "is exact across a drain, a kill, 5 s with no gateway, cuts and a 502";
    declare(recipe, title, (t) => survivesBreaks(t, recipe));
  }
  for (const recipe of RECIPES) {
    const once = { ...recipe, browsers: recipe.browsers?.slice(0, 1) };
    declare(once, "shows no heartbeat, hears of a gap, and stops at `close`", (t) => heedsControlEvents(t, recipe));
    declare(once, "shows a transient event, and resumes from the id before it", (t) => keepsItsPosition(t, recipe));
  }
  for (const recipe of RECIPES.filter(({ browsers }) => !browsers)) {
    declare(recipe, "stops at a 431", async (t) => {
      const [channel, proxy] = [await createChannel(), await startProxy(t, (await backend()).url)];
      proxy.answer = { status: 431 };
      const { program } = await follow(t, recipe, channel, proxy.url);
      await until(() => program.ended || proxy.requests.length > 1);
      assert.equal(proxy.requests.length, 1);
    });
  }
});
