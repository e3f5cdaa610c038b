// The React hook, under StrictMode, and the Vue composable. Both must behave alike.
import assert from "node:assert/strict";
import { test } from "node:test";
import { createElement } from "react";
import { renderToString as renderReact } from "react-dom/server";
import { useSubscription as useReact } from "tidegate/react";
import { useSubscription as useVue } from "tidegate/vue";
import { createSSRApp, effectScope } from "vue";
import { renderToString as renderVue } from "vue/server-renderer";
import { createChannel, jwt, JWT_ACCESS, range } from "./rig/backend.js";
import { until } from "./rig/process.js";
import { scene, suite } from "./rig/scene.js";

async function render(tab, props, status = "connected") {
  await tab.run((props) => window.render(props), props);
  await tab.until((_, state) => state.label === props.label && state.status === status);
}

suite("bindings", () => {
  for (const framework of ["react", "vue"]) {
    test(`${framework}: one connection follows the props, and ends with the component`, async (t) => {
      const { channel, proxy, tab } = await scene(t, {}, framework);
      await render(tab, { label: "a", topics: ["eu"] });
      await channel.publish({ topic: "eu", data: 1 });
      await tab.receives(["a1"]);
      await render(tab, { label: "b", topics: ["eu"] });
      await channel.publish({ topic: "eu", data: 2 });
      await tab.receives(["a1", "b2"]);
      assert.equal(proxy.requests.length, 1);

      await render(tab, { label: "c", topics: ["us"], from: "earliest" });
      await channel.publish({ topic: "eu", data: 3 }, { topic: "us", data: 4 });
      await tab.receives(["a1", "b2", "c4"]);
      await tab.page.getByText("close").click();
      await tab.reaches("closed");
      await channel.publish({ topic: "us", data: 5 });
      await tab.page.getByText("reconnect").click();
      await tab.receives(["a1", "b2", "c4", "c5"]);

      await render(tab, { label: "d", off: true }, "closed");
      await until(() => proxy.openCount() === 0);
      await render(tab, { label: "e" });
      await tab.run(() => window.render(null));
      await until(() => proxy.openCount() === 0);
    });

    test(`${framework}: a topic that stays loses nothing while the others change`, async (t) => {
      const { channel, tab } = await scene(t, {}, framework);
      await render(tab, { label: "", topics: ["mine", "p0"] });
      for (const data of range(1, 100)) {
        const topics = ["mine", `p${Math.ceil(data / 20)}`];
        const changing = data % 20 === 10 && tab.run((props) => window.render(props), { label: "", topics });
        await Promise.all([changing, channel.publish({ topic: "mine", data })]);
      }
      const { data, gaps } = await tab.until(({ data }) => data.includes("100"));
      assert.deepEqual([data.map(Number), gaps], [range(1, 100), []]);
    });

    test(`${framework}: no change of an option loses an event, and another user starts afresh`, async (t) => {
      const { channel, proxy, tab } = await scene(t, { access: JWT_ACCESS }, framework);
      let props = { label: "", topics: ["mine"], token: jwt() };
      await render(tab, props);
      const changes = [
        { events: ["message", "other"] },
        { from: "earliest" },
        { persist: true },
        { user: "ann" },
        { pauseWhenHidden: true },
        { withCredentials: true },
        { query: "?topic=extra" },
        { tokenByFunction: true },
        { tokenByFunction: false },
        { user: undefined, transport: "poll" },
      ];
      for (const [index, change] of changes.entries()) {
        proxy.stall();
        await channel.publish({ topic: "mine", data: index });
        await render(tab, (props = { ...props, ...change }));
        await tab.receives(range(0, index).map(String));
      }
      await render(tab, { ...props, label: "bo", user: "bo", persist: false });
      const all = range(0, changes.length - 1);
      await tab.receives([...all.map(String), ...all.map((data) => `bo${data}`)]);
    });

    test(`${framework}: a new token keeps the position`, async (t) => {
      const { channel, proxy, tab } = await scene(t, { access: JWT_ACCESS }, framework);
      await render(tab, { label: "a", token: jwt() });
      proxy.stall();
      await channel.publish(1);
      const token = jwt({ jti: "second" });
      await render(tab, { label: "b", token });
      await tab.receives(["b1"]);
      assert.equal(proxy.requests.at(-1).headers.authorization, `Bearer ${token}`);
    });

    test(`${framework}: a function \`token\` that comes after a 401 is tried`, async (t) => {
      const { channel, tab } = await scene(t, { access: JWT_ACCESS }, framework);
      await render(tab, { label: "a" }, "closed");
      await render(tab, { label: "b", token: jwt(), tokenByFunction: true });
      await channel.publish(1);
      await tab.receives(["b1"]);
    });
  }

  test("rendering on a server shows `connecting`, and connects to nothing", async () => {
    const { url } = await createChannel();
    const calls = [];
    const options = { fetch: async (url) => calls.push(url) };
    const Status = () => useReact(url, options).status;
    assert.equal(renderReact(createElement(Status)), "connecting");
    const setup = () => {
      const { state } = useVue(url, options);
      return () => state.value.status;
    };
    assert.equal(await renderVue(createSSRApp({ setup })), "connecting");
    await new Promise(setImmediate);
    assert.deepEqual(calls, []);
  });

  test("vue: outside a component it lives as long as its effect scope", async (t) => {
    const channel = await createChannel();
    const scope = effectScope();
    t.after(() => scope.stop());
    const { state } = scope.run(() => useVue(channel.url));
    await until(() => state.value.status === "connected");
    assert.equal(await channel.subscribers(), 1);
    scope.stop();
    await until(async () => (await channel.subscribers()) === 0);
  });
});
