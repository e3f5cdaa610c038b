// The console, as the gateway's admin port serves it.
import assert from "node:assert/strict";
import { exec } from "node:child_process";
import { test } from "node:test";
import { startApp } from "./rig/app.js";
import { backend, createChannel, jwt, JWT_ACCESS, PUBLISH_TOKEN, range, startGateway } from "./rig/backend.js";
import { newProfile } from "./rig/browser.js";
import { until } from "./rig/process.js";
import { enter, ROOMS } from "./rig/rooms.js";
import { suite } from "./rig/scene.js";

async function openConsole(t, channel, options = {}, admin) {
  const origin = admin ?? (await backend()).admin;
  const page = await (await newProfile(t, options)).newPage();
  const strays = [];
  page.on("request", (request) => request.url().startsWith(origin) || strays.push(request.url()));
  page.on("console", (message) => /Content.Security.Policy/.test(message.text()) && strays.push(message.text()));
  t.after(() => assert.deepEqual(strays, []));
  const response = await page.goto(`${origin}/#shop/${channel.name}`);
  const shows = (selector, expected) =>
    until(async () => {
      assert.deepEqual(await page.locator(selector).allTextContents(), expected);
      return true;
    });
  const press = (name) => page.getByRole("button", { name, exact: true }).click();
  return { page, response, shows, press };
}

const output = (command, env) =>
  new Promise((resolve) => exec(command, { env: { ...process.env, ...env } }, (_, stdout) => resolve(stdout)));

suite("the console", () => {
  test("it lists channels with their subscribers, tails by topic, and shows payloads as text", async (t) => {
    const [channel, other] = [await createChannel(), await createChannel()];
    const { page, response, shows, press } = await openConsole(t, channel);
    assert.match(response.headers()["content-security-policy"], /default-src 'self'/);
    await shows("#state", ["Live"]);
    await shows(`a[href="#shop/${channel.name}"] .count`, ["1"]);
    const markup = '<img src="x" onerror="throw 1">\n\n<b>\u2028';
    await channel.publish({ topic: "<i.eu", event: "<script>", data: markup }, { topic: "us", data: "plain" });
    await shows("#events .data", ["plain", markup]);
    await shows("#events .name", ["message", "<script>"]);
    assert.equal(await page.locator("#events :not(li, span)").count(), 0);

    await page.getByLabel("Topics").fill("*.eu nothing");
    await page.getByLabel("Start from").selectOption("earliest");
    await press("Follow");
    await shows("#events .topic", ["<i.eu"]);

    await page.getByRole("link", { name: new RegExp(`${other.name}\\b`) }).click();
    await shows("#name", [`shop/${other.name}`]);
    await shows("#events li", []);
    await shows(`a[href="#shop/${channel.name}"] .count`, ["0"]);
    other.remove();
    await shows("#nothing", [`There is no channel shop/${other.name}.`]);
  });

  test("a flood is counted and plotted, and only the newest rows are kept", async (t) => {
    const channel = await createChannel();
    const { page, shows, press } = await openConsole(t, channel);
    await shows("#state", ["Live"]);
    await press("Pause");
    await channel.publish(...range(1, 900));
    await shows("#total", ["900"]);
    await shows("#events li", []);
    await press("Pause");
    await shows("#events .data", range(701, 900).reverse().map(String));
    await until(async () => /,0( |$)/.test(await page.locator("#plot-line").getAttribute("points")));
    assert(Number(await page.locator("#peak").innerText()) > 0);
  });

  test("it publishes with the right token only, whatever origins the channel allows", async (t) => {
    const channel = await createChannel({ cors: { allowedOrigins: ["https://app.example.com"] } });
    const { page, shows, press } = await openConsole(t, channel);
    await shows("#state", ["Live"]);
    await page.getByLabel("Topic", { exact: true }).fill("eu");
    await page.getByLabel("Data").fill("héllo");
    await page.getByLabel("Publish token").fill("wrong");
    await press("Publish");
    await page.locator("#published.failed", { hasText: "token" }).waitFor();
    await page.getByLabel("Publish token").fill(` ${PUBLISH_TOKEN} `);
    await press("Publish");
    await shows("#published", ["Published as number 1."]);
    await shows("#events :is(.topic, .data)", ["eu", "héllo"]);
    channel.apply({ publish: undefined });
    await page.locator("#publish-off").waitFor();
  });

  test("a transient event is published and listed as such, and leaves the position and the counts alone", async (t) => {
    const channel = await createChannel({ transient: { topics: ["typing"] } });
    const { page, shows, press } = await openConsole(t, channel, { viewport: { width: 360, height: 740 } });
    await shows("#state", ["Live"]);
    await page.getByLabel("Topic", { exact: true }).fill("typing");
    await page.getByLabel("Data").fill("mark");
    await page.getByLabel("Publish token").fill(PUBLISH_TOKEN);
    await press("Publish");
    await shows("#published", ["Published as a transient event, which isn't stored."]);
    await shows("#events :is(.id, .data)", ["transient", "mark"]);
    await shows("#transient, #total", ["0", "1"]);
    assert.equal(await page.evaluate(() => document.documentElement.scrollWidth), 360);

    channel.apply({ maintenance: { retry: "1s" } });
    await shows("#state", ["Reconnecting"]);
    await channel.publish(1);
    channel.apply();
    await shows("#events :is(.data, .gap)", ["1", "mark"]);
    await shows("#transient, #total", ["1", "1"]);
  });

  test("an event that a subscriber has published shows its sender, as text", async (t) => {
    const channel = await createChannel({
      access: { jwt: { ...JWT_ACCESS.jwt, topics: [">"] } },
      publish: { tokenSecretRef: { name: "keys", key: "token" }, subscribers: { topics: ["typing", "notes"] } },
      transient: { topics: ["typing"] },
    });
    const { page, shows, press } = await openConsole(t, channel);
    await page.getByLabel("Subscriber token").fill(jwt());
    await press("Follow");
    await shows("#state", ["Live"]);
    const sub = '<img src="x" onerror="throw 1">';
    const headers = { authorization: `Bearer ${jwt({ sub })}` };
    const body = JSON.stringify(["typing", "notes"].map((topic) => ({ topic, data: topic })));
    assert.equal((await fetch(`${channel.url}/events`, { method: "POST", headers, body })).status, 201);
    await channel.publish(1);
    await until(async () => (await page.locator("#events li").count()) === 3);
    await shows("#events .by", [`by ${sub}`, `by ${sub}`]);
    assert.equal(await page.locator("#events :not(li, span)").count(), 0);
  });

  test("a protected channel shows only what a pasted token may read, and no snippet holds the token", async (t) => {
    const channel = await createChannel({ access: { jwt: { ...JWT_ACCESS.jwt, topics: ["user.{sub}"] } } });
    const { page, shows, press } = await openConsole(t, channel);
    await shows("#state", ["Paste a token to follow"]);
    await page.getByLabel("Subscriber token").fill("forged");
    await press("Follow");
    await shows("#state", ["Closed"]);
    assert.match(await page.locator("#tail-problem").innerText(), /^Refused: .*(token|JWT)/);
    const token = jwt();
    await page.getByLabel("Subscriber token").fill(token);
    await press("Follow");
    await shows("#state", ["Live"]);
    await channel.publish({ topic: "user.bob", data: 1 }, { topic: "user.ann", data: 2 });
    await shows("#events .data", ["2"]);
    for (const language of ["client", "eventSource", "curl"]) {
      await page.locator("#language").selectOption(language);
      const snippet = await page.locator("#snippet").innerText();
      assert(/token/i.test(snippet) && !snippet.includes(token), snippet);
    }
  });

  test("it shows a topic's members as text, to a token that may read them, and doesn't become one", async (t) => {
    const [channel, other] = [await createChannel(ROOMS), await createChannel()];
    const { page, shows, press } = await openConsole(t, channel, { viewport: { width: 360, height: 740 } });
    await shows(".trait", ["Needs a token", "Has presence"]);
    const [subject, info] = ['<img src="x" onerror="throw 1">', { name: `<script>throw 2</script>${"x".repeat(500)}` }];
    await enter(t, channel, subject, info);
    await page.getByLabel("Members of").fill("room.1");
    await press("Show");
    await page.locator("#room-problem", { hasText: "Refused" }).waitFor();
    await page.getByLabel("Token to ask with").fill(PUBLISH_TOKEN);
    await press("Show");
    await shows("#members span", [subject, JSON.stringify(info)]);
    assert.equal(await page.locator("#members :not(li, span)").count(), 0);
    assert.equal(await page.evaluate(() => document.documentElement.scrollWidth), 360);

    await page.getByLabel("Token to ask with").clear();
    await page.getByLabel("Subscriber token").fill(jwt());
    await press("Show");
    await shows("#member-count", ["1 here"]);
    await enter(t, channel, "bo");
    await shows("#member-count", ["2 here"]);
    await page.goto(page.url().replace(channel.name, other.name));
    await page.locator("#presence").waitFor({ state: "hidden" });
    await shows("#members li", []);
  });

  test("a channel with a callback is tailed by token or by cookie, and its snippets send cookies", async (t) => {
    const sessions = new Map([
      ["Bearer t1", { topics: ["by-token"] }],
      ["session=s1", { topics: ["by-cookie"] }],
    ]);
    const channel = await createChannel({ access: await startApp(t, sessions) });
    await channel.publish({ topic: "by-token", data: 1 }, { topic: "by-cookie", data: 2 });
    const { page, shows, press } = await openConsole(t, channel);
    await shows(".trait", ["Asks the app"]);
    await shows("#state", ["Closed"]);
    await page.getByLabel("Start from").selectOption("earliest");
    await page.getByLabel("Subscriber token").fill("t1");
    await press("Follow");
    await shows("#events .data", ["1"]);
    await page.getByLabel("Subscriber token").clear();
    await page.context().addCookies([{ name: "session", value: "s1", url: channel.url.replace(channel.path, "") }]);
    await press("Follow");
    await shows("#events .data", ["2"]);

    for (const language of ["client", "eventSource"]) {
      await page.locator("#language").selectOption(language);
      assert.match(await page.locator("#snippet").innerText(), /withCredentials: true/);
    }
    await page.locator("#language").selectOption("curl");
    const curl = `${await page.locator("#snippet").textContent()} --max-time 2`;
    assert.match(await output(curl, { COOKIE: "session=s1" }), /data: 2\n/);
  });

  test("the snippets that it copies run, whatever the topic holds", async (t) => {
    const channel = await createChannel();
    const { page, shows, press } = await openConsole(t, channel, {
      permissions: ["clipboard-read", "clipboard-write"],
    });
    const topic = `it's"$HOME\\`;
    await channel.publish({ topic, data: 42 });
    await page.getByLabel("Topics").fill(topic);
    await page.getByLabel("Start from").selectOption("earliest");
    await press("Follow");
    await shows("#events .data", ["42"]);
    const copy = async (language) => {
      await page.locator("#language").selectOption(language);
      await page.locator("#copy").click();
      const shown = await page.locator("#snippet").textContent();
      await until(async () => (await page.evaluate(() => navigator.clipboard.readText())) === shown);
      return shown;
    };

    assert.match(await output(`${await copy("curl")} --max-time 3`), /data: 42\n/);
    const exit = "const log = console.log; console.log = (data) => (log(`${data}`), process.exit());";
    const node = 'node --experimental-eventsource --input-type=module -e "$APP"';
    for (const language of ["client", "eventSource"]) {
      assert.equal(await output(node, { APP: `${exit}\n${await copy(language)}` }), "42\n");
    }
  });

  test("the tail shows that it is reconnecting, then resumes and marks a gap", async (t) => {
    const channel = await createChannel({ retention: { maxEvents: 2 } });
    const { shows } = await openConsole(t, channel);
    const outage = async (...events) => {
      await shows("#state", ["Live"]);
      channel.apply({ maintenance: { retry: "1s" } });
      await shows("#state", ["Reconnecting"]);
      await channel.publish(...events);
      channel.apply();
    };
    await outage(1);
    await shows("#events .data", ["1"]);
    await outage(2, 3, 4, 5);
    await shows("#events .gap", ["Gap (expired): events may be missing here"]);
  });

  test("it fits a phone, and says when its gateway is gone", async (t) => {
    const channel = await createChannel({}, "a-channel-with-a-name-that-is-far-too-long-for-a-phone");
    const gateway = await startGateway(t);
    const { page, shows } = await openConsole(t, channel, { viewport: { width: 360, height: 740 } }, gateway.admin);
    await shows("#state", ["Live"]);
    await channel.publish({ topic: "t".repeat(200), data: "x".repeat(5000) });
    await shows("#events .note", ["and 1000 more characters"]);
    assert.equal(await page.evaluate(() => document.documentElement.scrollWidth), 360);
    await gateway.program.stop();
    await shows("#catalog-problem", ["The gateway can't be reached."]);
  });

  test("the public port doesn't serve it", async () => {
    const { url } = await backend();
    for (const path of ["/console/main.js", "/console/channels"]) assert.equal((await fetch(url + path)).status, 404);
  });
});
