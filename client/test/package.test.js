// The packed package in a project of its own, and the backend examples that run beside it.
import assert from "node:assert/strict";
import { execFile } from "node:child_process";
import { cpSync, mkdirSync, readFileSync, symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { before, test } from "node:test";
import { promisify } from "node:util";
import { gzipSync } from "node:zlib";
import { build, transform } from "esbuild";
import { backend, createChannel, PUBLISH_TOKEN, ROOT, scratch, startGateway } from "./rig/backend.js";
import { start } from "./rig/process.js";
import { startProxy } from "./rig/proxy.js";
import { suite } from "./rig/scene.js";

const PYTHON = process.env.EXAMPLES_PYTHON ?? "python3";
const modules = join(ROOT, "client/node_modules");
const project = join(scratch, "project");

const run = async (command, args, env) =>
  (await promisify(execFile)(command, args, { cwd: project, env: { ...process.env, ...env }, timeout: 300_000 }))
    .stdout;

const TYPED_APP = `
import { subscribe, TidegateError, type ChannelEvent, type State } from "tidegate";
import { EventSource as DropIn } from "tidegate/eventsource";
import { subscribeWithPresence, type Member } from "tidegate/presence";
import { usePresence, useSubscription } from "tidegate/react";
import { createResumableStreamContext } from "tidegate/resumable-stream";
import { followRun } from "tidegate/run";
import { channel, signToken } from "tidegate/server";
import { oneConnection } from "tidegate/shared";
import type * as theirs from "resumable-stream";
import { acrossTabs } from "tidegate/tabs";
import { usePresence as useVuePresence, useSubscription as useVue } from "tidegate/vue";

const orders = subscribe<{ order: number }>("/orders", { shared: acrossTabs("ann"), onEvent: (e) => e.data.order.toFixed() });
for await (const event of orders) event satisfies ChannelEvent<{ order: number }>;
subscribe("/text", { parse: String, onEvent: (e) => e.data.trim(), onError: (e) => e instanceof TidegateError });
orders.on("created", (e) => [e.id.trim(), e.sequence.toFixed(), e.by?.trim(), e.transient]);
orders.setTopics(["eu"]);
(await orders.publish("typing", { at: 1 }, { event: "mark", key: "k" })).sequence?.toFixed();
await useSubscription("/orders", { shared: oneConnection({ acrossTabs: "ann" }) }).publish("typing");
followRun("/jobs", { topic: "t", shared: oneConnection() });
useSubscription("/orders") satisfies State;
useVue(() => "/orders").state.value satisfies State;
subscribeWithPresence("/rooms").getState().presence["room.1"]?.members?.[0] satisfies Member | undefined;
usePresence<unknown, { name: string }>("/rooms").presence["room.1"]?.members?.[0]?.info?.name.trim();
useVuePresence("/rooms").state.value.presence["room.1"]?.count.toFixed();
// @ts-expect-error Only a subscription with presence has lists.
orders.getState().presence;
const source: EventSource = new DropIn("/orders", { withCredentials: true });
new DropIn(source.url).addEventListener("created", (e) => e.lastEventId);
// @ts-expect-error There is no such start.
subscribe("/orders", { from: "yesterday" });
// @ts-expect-error An order has no such field.
orders.on("created", (e) => e.data.price);

const jobs = channel("http://gateway/channels/a/b", { token: await signToken({ key: "k", subject: "ann" }) });
(await jobs.writeRun("t", "1", (signal) => fetch("/model", { signal }))).end satisfies "complete" | "cancelled";
await jobs.writeRun("t", "2", async function* (_, stored) { yield stored.toFixed(); }, { resume: true });
await jobs.writeRun("t", "3", ["a", { event: "done", data: 1 }]);
// @ts-expect-error A string would be one event for each character.
await jobs.writeRun("t", "4", "text");
followRun("/jobs", { topic: "t", run: "id:1" });
createResumableStreamContext satisfies typeof theirs.createResumableStreamContext;
({}) as theirs.ResumableStreamContext satisfies ReturnType<typeof createResumableStreamContext>;
`;

suite("the package", () => {
  before(async () => {
    mkdirSync(project);
    writeFileSync(join(project, "package.json"), '{ "type": "module" }');
    const tarball = await run("npm", ["pack", "--silent", "--ignore-scripts", join(ROOT, "client")]);
    await run("npm", ["install", "--offline", "--no-audit", `./${tarball.trim()}`]);
    cpSync(join(ROOT, "examples/backend"), project, { recursive: true });
  });

  test("its core is under 7,000 bytes, minified and gzipped", async (t) => {
    const source = readFileSync(join(project, "node_modules/tidegate/dist/index.js"), "utf8");
    assert.doesNotMatch(source, /^import /m);
    const { length } = gzipSync((await transform(source, { minify: true, format: "esm" })).code, { level: 9 });
    t.diagnostic(`${length} bytes`);
    assert(length < 7000, `${length} bytes`);
  });

  test("an app's bundle has the code for presence only if it uses it", async () => {
    for (const binding of ["react", "vue"]) {
      for (const name of ["useSubscription", "usePresence"]) {
        const stdin = { contents: `export { ${name} } from "tidegate/${binding}";`, resolveDir: project };
        const { outputFiles } = await build({
          stdin,
          bundle: true,
          write: false,
          format: "esm",
          minify: true,
          external: [binding],
        });
        assert.equal(/app\.presence|joined/.test(outputFiles[0].text), name === "usePresence", `${binding} ${name}`);
      }
    }
  });

  test("an app's bundle has the code for one connection only if it uses it", async () => {
    for (const entry of ["", "/react", "/vue", "/presence", "/run", "/tabs", "/eventsource", "/shared"]) {
      const stdin = { contents: `export * from "tidegate${entry}";`, resolveDir: project };
      const { outputFiles } = await build({
        stdin,
        bundle: true,
        write: false,
        format: "esm",
        external: ["react", "vue"],
      });
      assert.equal(outputFiles[0].text.includes("/channels/-/stream"), entry === "/shared", entry);
    }
  });

  test("its types check under strict", async () => {
    symlinkSync(join(modules, "vue"), join(project, "node_modules/vue"));
    cpSync(join(modules, "resumable-stream"), join(project, "node_modules/resumable-stream"), { recursive: true });
    // Its types name the Redis clients, which it leaves to the app to install.
    writeFileSync(join(project, "redis.d.ts"), 'declare module "ioredis" { export class Redis { status: string } }');
    writeFileSync(join(project, "app.ts"), TYPED_APP);
    const flags = ["--strict", "--noEmit", "--module", "nodenext", "--target", "es2022", "--skipDefaultLibCheck"];
    assert.equal(
      await run(join(modules, ".bin/tsc"), [...flags, "app.ts", "redis.d.ts"]).catch((error) => error.stdout),
      "",
    );
  });

  test("one call follows a channel in Node, and close() lets the process end", async () => {
    const channel = await createChannel();
    await channel.publish({ data: { hello: "tide" } });
    const app = `
      import { subscribe } from "tidegate";
      const { close } = subscribe("${channel.url}?from=earliest", ({ data }) => (console.log(data.hello), close()));`;
    assert.equal(await run("node", ["--input-type=module", "-e", app]), "tide\n");
  });

  test("the examples of the backend's reference run as they are written, and let the process end", async () => {
    const channel = await createChannel({ runs: {} });
    const page = readFileSync(join(ROOT, "docs/reference/server-js.md"), "utf8");
    const app = [...page.matchAll(/^```js\n(.*?)^```/gms)].map((match) => match[1]).join("");
    const env = { TIDEGATE_CHANNEL_URL: channel.url, TIDEGATE_PUBLISH_TOKEN: PUBLISH_TOKEN, JWT_KEY: "a-key" };
    const printed = [...app.matchAll(/console\.log\(.*\/\/ (.*)/g)].map((match) => `${match[1]}\n`);
    assert(printed.length > 3);
    assert.equal(await run("node", ["--input-type=module", "-e", app], env), printed.join(""));
  });

  test("in Node a failed connection says why", async (t) => {
    const { subscribe } = await import("tidegate");
    const { url, program } = await startGateway(t);
    await program.stop();
    const options = { backoff: { retries: 0 }, onError() {} };
    await assert.rejects(subscribe(`${url}/channels/a/b`, options)[Symbol.asyncIterator]().next(), /ECONNREFUSED/);
  });

  test("a URL that can't be a channel's throws at once", async () => {
    const { subscribe } = await import("tidegate");
    assert.throws(() => subscribe("localhost:8080/channels/a/b"), /starts with http/);
    assert.throws(() => subscribe("/channels/a/b"), /Invalid URL/);
  });

  test("every backend example publishes once though run twice, and every consumer gets it all", async (t) => {
    const { url, nats } = await backend();
    const [channel, proxy] = [await createChannel(), await startProxy(t, url)];
    const env = {
      CHANNEL_URL: channel.url,
      PUBLISH_TOKEN,
      NATS_URL: nats,
      CHANNEL_SUBJECT: `sse.shop.${channel.name}`,
    };
    const consume = (command, file, CHANNEL_URL) => {
      const program = start(command, [file], { cwd: project, env: { ...process.env, CHANNEL_URL } });
      t.after(() => program.stop());
      return program;
    };
    const orders = ({ output }) => [...output.matchAll(/order[": ]+(\d)/g)].map((match) => match[1]).join("");
    const resuming = [
      consume("node", "consume.mjs", proxy.url + channel.path),
      consume(PYTHON, "consume.py", proxy.url + channel.path),
    ];
    const curl = consume("sh", "consume.sh", channel.url);

    await run("sh", ["publish.sh"], env);
    for (const program of resuming) await program.until(() => orders(program) === "123");
    proxy.down();
    await run("sh", ["publish.sh"], env);
    for (const file of ["publish.py", "publish_nats.py", "publish.mjs"]) {
      for (let time = 0; time < 2; time++) await run(file.endsWith(".py") ? PYTHON : "node", [file], env);
    }
    proxy.up();
    await channel.publish({ topic: "orders.eu", event: "created", data: { order: 7 } });
    for (const program of [...resuming, curl]) {
      await program.until(() => orders(program).endsWith("7"));
      assert.equal(orders(program), "1234567");
    }
  });
});
