// The chat example, with its model, its app and a browser.
import assert from "node:assert/strict";
import { join } from "node:path";
import { test } from "node:test";
import { createChannel, PUBLISH_TOKEN, ROOT, startGateway } from "./rig/backend.js";
import { newProfile } from "./rig/browser.js";
import { becomes, freePort, start, until } from "./rig/process.js";
import { suite } from "./rig/scene.js";

const WHOLE = /^(This answer is stored as it comes, so it goes on after a reload, and shows in a second tab\. ){4}$/;

const texts = (page, selector) => page.locator(selector).allTextContents();
const outcomes = (page, ...expected) => becomes(() => texts(page, "small"), expected);

/** Returns once the answer has begun to show. */
async function ask(page, question) {
  const turn = (await texts(page, "article")).length;
  await page.fill("[name=question]", question);
  await page.click("[name=ask]");
  await until(async () => (await texts(page, "article p"))[turn]);
}

suite("the chat example", () => {
  test("its answers survive a reload and a gateway's death, show in a second tab, and can be stopped", async (t) => {
    const [PORT, MODEL_PORT, gatewayPort] = [await freePort(), await freePort(), await freePort()];
    const channel = await createChannel({ runs: {}, cors: { allowedOrigins: [`http://127.0.0.1:${PORT}`] } });
    const gateway = await startGateway(t, gatewayPort);
    const env = { ...process.env, PORT, MODEL_PORT, CHANNEL: gateway.url + channel.path, PUBLISH_TOKEN, WORD_MS: 50 };
    const [model, app] = ["model", "server"].map((name) =>
      start("node", [join(ROOT, `examples/chat/${name}.mjs`)], { env }),
    );
    t.after(() => Promise.all([model.stop(), app.stop()]));
    await app.until(() => model.output.includes("listening") && app.output.includes("open"));
    const profile = await newProfile(t);
    const [first, second] = [await profile.newPage(), await profile.newPage()];
    await first.goto(`http://127.0.0.1:${PORT}/#one`);
    await second.goto(first.url());

    await ask(first, "reloaded");
    await first.reload();
    for (const page of [first, second]) await outcomes(page, "complete");

    await ask(first, "stopped");
    await second.click("[name=stop]");
    await outcomes(first, "complete", "cancelled");
    await model.until(() => model.output.includes("was stopped"));

    await ask(first, "killed");
    await gateway.program.stop("SIGKILL");
    await outcomes(first, "complete", "cancelled", "writing");
    await startGateway(t, gatewayPort);
    await outcomes(first, "complete", "cancelled", "complete");
    const answers = await texts(first, "article p");
    assert.deepEqual(
      answers.map((answer) => WHOLE.test(answer)),
      [true, false, true],
    );

    await second.reload();
    await outcomes(second, "complete", "cancelled", "complete");
    assert.deepEqual(await texts(second, "h2"), ["reloaded", "stopped", "killed"]);
    assert.deepEqual(await texts(second, "article p"), answers);
  });
});
