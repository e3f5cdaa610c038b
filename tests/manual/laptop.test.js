// The tutorial's steps on a laptop and the README's example, by their own commands and on their own ports.
import assert from "node:assert/strict";
import { after, test } from "node:test";
import { stopBrowsers, testIn } from "../../client/test/rig/browser.js";
import { Blocks, terminal } from "./reader.js";
import { Laptop, NOTIFICATION } from "./tutorial.js";

const CHANNEL = "http://127.0.0.1:8080/channels/shop/notifications";
const PUBLISHER = { authorization: "Bearer change-me" };
const BACKENDS = { "server.mjs": "Chromium", "server.py": "Firefox" };

/** Each kind of character that a grant escapes, and some that it doesn't but a URL does. */
const AWKWARD_USERS = [
  "a+b@example.com",
  "auth0|42&x=%41",
  "Zoë van\u00a0Dijk\u3000\ufeff",
  "*.>~2E",
  "\t\u001f\u007f\u0085",
];

after(stopBrowsers);

async function post(url, body, headers) {
  const answer = await fetch(url, { method: "POST", body, headers });
  assert(answer.ok, await answer.text());
}

const notify = (user, text) => post(`http://127.0.0.1:3000/notify?${new URLSearchParams({ user })}`, text);

for (const [script, browser] of Object.entries(BACKENDS)) {
  testIn(browser, `the tutorial with ${script} gives each user their own notifications`, async (t) => {
    const laptop = new Laptop(t);
    await laptop.startChannel();
    await laptop.startBackend(script);
    const [ann, bo] = [await laptop.openTab("ann@example.com"), await laptop.openTab("bo@example.com")];
    await laptop.notifyAnn();
    for (const other of Object.keys(BACKENDS)) laptop.blocks.take(other);
    laptop.blocks.assertAllTaken();

    await post(`${CHANNEL}?topic=user.ann@example.com.inbox`, '{"text":"not escaped"}', PUBLISHER);
    await post(`${CHANNEL}?topic=news`, '{"text":"<b>news</b>"}', PUBLISHER);
    await ann.shows(NOTIFICATION, "<b>news</b>");
    await bo.shows("<b>news</b>");
    await bo.page.close();
    await ann.page.reload();
    await ann.shows(NOTIFICATION, "<b>news</b>");

    for (const user of AWKWARD_USERS) {
      await notify(user, "só for you");
      const tab = await laptop.openTab(user);
      await tab.shows("<b>news</b>", "só for you");
      await tab.page.close();
    }

    // The events go with `make run`, so the page has to start over.
    await laptop.channel.pressCtrlC();
    await laptop.startChannel();
    await notify("ann@example.com", "after a restart");
    await ann.shows("after a restart");
    await Promise.all([laptop.channel.pressCtrlC(), laptop.backend.pressCtrlC()]);
  });
}

test("the README's example shows its event", async (t) => {
  const blocks = new Blocks("README.md", "## An example", "## Speed");
  const [serve, subscribe, publish] = blocks.all.filter(({ kind }) => kind === "sh").map(({ code }) => code);
  await terminal(t, serve).prints("/channels/shop/orders");
  const subscriber = terminal(t, subscribe);
  await subscriber.prints("event: ready");
  await terminal(t, publish).succeeds();
  await subscriber.prints('data: {"order":7}');
});
