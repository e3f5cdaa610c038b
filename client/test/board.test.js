// The board example, started as `make board` starts it.
import assert from "node:assert/strict";
import { once } from "node:events";
import { connect, createServer } from "node:net";
import { join } from "node:path";
import { test } from "node:test";
import { range, ROOT } from "./rig/backend.js";
import { newProfile, testInBoth } from "./rig/browser.js";
import { becomes, freePort, start, until } from "./rig/process.js";
import { suite } from "./rig/scene.js";

const MARKUP = '<img src="x" onerror="document.title=1"><b>bold</b>';

const freePorts = async () => ({
  PORT: await freePort(),
  GATEWAY_PORT: await freePort(),
  CONSOLE_PORT: await freePort(),
});

function launch(t, ports) {
  const program = start("node", [join(ROOT, "examples/board/start.mjs")], { env: { ...process.env, ...ports } });
  t.after(() => program.stop("SIGTERM"));
  return program;
}

async function startBoard(t) {
  const ports = await freePorts();
  const program = launch(t, ports);
  const [, url] = await program.until(() => /Open (\S+)/.exec(program.stdout));
  const request = (user, path, body) =>
    fetch(`${url}api/${path}`, { method: body ? "POST" : "GET", headers: { "x-user": user }, body });
  return {
    ports,
    program,
    url,
    request,
    add: (user, project, text) => request(user, `cards?project=${project}`, JSON.stringify({ text })),
    /** A request to the gateway with the user's own JWT. */
    async asSubscriber(user, path, body) {
      const headers = { authorization: `Bearer ${await (await request(user, "token?project=website")).json()}` };
      const method = body ? "POST" : "GET";
      return fetch(`http://127.0.0.1:${ports.GATEWAY_PORT}/channels/team/${path}`, { method, headers, body });
    },
  };
}

/** Signs in by picking a name. It uses only what Playwright's and Puppeteer's pages have in common. */
async function openTab(profile, { url, ports }, user) {
  const page = await profile.newPage();
  const [open, paths] = [new Set(), new Set()];
  page.on("request", (request) => {
    const { port, pathname } = new URL(request.url());
    const publishes = request.method() !== "GET" && pathname === "/channels/team/projects/events";
    if (Number(port) !== ports.GATEWAY_PORT || publishes) return;
    open.add(request);
    paths.add(pathname);
  });
  for (const ending of ["requestfinished", "requestfailed"]) page.on(ending, (request) => open.delete(request));
  const texts = (selector) => page.$$eval(selector, (all) => all.map(({ textContent }) => textContent));
  const tab = {
    page,
    texts,
    shows: (selector, ...expected) => becomes(() => texts(selector), expected),
    async submit(form, text) {
      await page.type(`${form} input`, text);
      await page.keyboard.press("Enter");
    },
    switchTo: (project) => (page.selectOption ?? page.select).call(page, "#projects", project),
    /** Beside its typing marks, the tab has asked the gateway only for shared connections, and one is open. */
    hasOneStream: () => becomes(() => [open.size, ...paths], [1, "/channels/-/stream"]),
  };
  await page.goto(url);
  await page.waitForSelector(`#names a[href$=${user}]`);
  await page.click(`#names a[href$=${user}]`);
  await tab.shows("#status", "connected");
  return tab;
}

const column = (name) => `#board [aria-label="${name}"] span`;

const isListening = (port) => {
  const socket = connect(port, "127.0.0.1");
  return once(socket, "connect").then(
    () => !!socket.destroy(),
    () => false,
  );
};

suite("the board example", () => {
  testInBoth("two users work together, each on one connection, and a switch of projects loses nothing", async (t) => {
    const [board, profile] = await Promise.all([startBoard(t), newProfile(t)]);
    const [ann, bo] = [await openTab(profile, board, "ann"), await openTab(profile, board, "bo")];
    for (const tab of [ann, bo]) await becomes(async () => (await tab.texts("#members li")).sort(), ["Ann", "Bo"]);

    // Typing marks show by their sender, in the other's tab alone.
    await until(async () => {
      await bo.page.type("#new-card input", " ");
      return (await ann.texts("#typing"))[0] === "Bo is typing…";
    });
    assert.deepEqual(await bo.texts("#typing"), [""]);

    // A mark that is dressed as a card is no card, and markup is text.
    const forged = JSON.stringify({ id: "forged", text: "forged", column: 0, version: 99 });
    assert.equal((await board.asSubscriber("bo", "projects?topic=typing.website", forged)).status, 202);
    await bo.submit("#new-card", MARKUP);
    for (const tab of [ann, bo]) await tab.shows(column("To do"), MARKUP);
    await ann.shows("#notifications span", `Bo added “${MARKUP}”`);
    assert.deepEqual(await ann.texts("img, li b"), []);
    const stored = await (await board.asSubscriber("ann", "projects/events?from=earliest")).json();
    assert.deepEqual(
      stored.events.map(({ topic }) => topic),
      ["cards.website"],
    );

    // The focus follows a card, so the keyboard moves it twice.
    await ann.page.bringToFront();
    await ann.page.focus("#board button");
    for (const name of ["Doing", "Done"]) {
      await ann.page.keyboard.press("Enter");
      for (const tab of [ann, bo]) await tab.shows(column(name), MARKUP);
    }
    await bo.shows("#board span", MARKUP);
    await ann.shows("#typing", "");

    // The answer comes on the same connection, and outlives a switch.
    await ann.submit("#question", "How far are we?");
    await until(async () => (await ann.texts("#answer"))[0]);
    await ann.hasOneStream();
    await ann.switchTo("mobile");
    await ann.shows("#members li", "Ann");
    await ann.shows(
      "#answer",
      "I am a script, so I can only count cards. Website has 0 in To do, 0 in Doing, 1 in Done.",
    );
    assert.deepEqual(await ann.texts("#board span"), []);

    // Each switch starts amid Bo's cards. Half of them aren't waited for.
    const cards = range(1, 48).map(String);
    for (const round of range(0, 7)) {
      const adding = (async () => {
        for (const text of cards.slice(round * 6, round * 6 + 6)) await board.add("bo", "mobile", text);
      })();
      await Promise.all([adding, ann.switchTo(round % 2 ? "mobile" : "website")]);
      if (round % 4 < 2) await ann.shows("#status", "connected");
    }
    await ann.shows("#board span", ...cards);
    await ann.shows("#notifications span", ...[MARKUP, ...cards].map((text) => `Bo added “${text}”`).reverse());
    assert.deepEqual(await bo.texts("#board span"), [MARKUP]);
    for (const tab of [ann, bo]) await tab.hasOneStream();
  });

  test("it refuses bad requests, bounds its cards, and lets a page publish only typing marks", async (t) => {
    const board = await startBoard(t);
    const { id } = await (await board.add("ann", "website", "first")).json();
    for (const [status, user, path, body] of [
      [401, "nobody", "cards?project=website"],
      [404, "ann", "cards?project=__proto__"],
      [404, "ann", "typing?project=website", "{}"],
      [400, "ann", "cards?project=website", "{"],
      [400, "ann", "cards?project=website", "null"],
      [400, "ann", "cards?project=website", '{"text":" "}'],
      [400, "ann", "cards?project=website", JSON.stringify({ text: "x".repeat(201) })],
      [413, "ann", "cards?project=website", "x".repeat(5000)],
      [404, "ann", "moves?project=mobile", JSON.stringify({ id, column: 1 })],
      [400, "ann", "moves?project=website", JSON.stringify({ id, column: "length" })],
      [200, "ann", "questions?project=website", '{"text":"one"}'],
      [409, "ann", "questions?project=website", '{"text":"at a time"}'],
    ]) {
      assert.equal((await board.request(user, path, body)).status, status, `${path} ${body}`);
    }

    const added = await Promise.all(range(1, 101).map((n) => board.add("ann", "mobile", `card ${n}`)));
    assert.deepEqual(
      added.map(({ status }) => status).filter((status) => status !== 200),
      [409],
    );

    const refused = {
      "projects?topic=cards.website": 403,
      "inbox?topic=user.ann": 401,
      "assistant?topic=answers.ann": 401,
    };
    for (const [path, status] of Object.entries(refused)) {
      assert.equal((await board.asSubscriber("ann", path, "{}")).status, status, path);
    }
  });

  test("Ctrl-C stops the app, the gateway and NATS", async (t) => {
    const { program, ports } = await startBoard(t);
    const all = [...Object.values(ports), Number(/nats:\/\/127\.0\.0\.1:(\d+)/.exec(program.stdout)[1])];
    assert.deepEqual(await Promise.all(all.map(isListening)), [true, true, true, true]);
    await program.stop("SIGINT");
    assert.deepEqual(await Promise.all(all.map(isListening)), [false, false, false, false]);
  });

  test("a port in use is named, with the way to choose another", async (t) => {
    const ports = await freePorts();
    const squatter = createServer().listen(ports.GATEWAY_PORT, "127.0.0.1");
    t.after(() => squatter.close());
    const program = launch(t, ports);
    await until(() => program.ended);
    assert.equal(
      program.output,
      `Port ${ports.GATEWAY_PORT} is in use. Choose another: make board GATEWAY_PORT=NUMBER\n`,
    );
  });
});
