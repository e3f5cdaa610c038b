// The `openai` and `ai` packages read a run with their own parsers.
import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { DefaultChatTransport } from "ai";
import OpenAI from "openai";
import { followRun } from "../dist/run.js";
import { channel } from "../dist/server.js";
import { createChannel, PUBLISH_TOKEN, ROOT } from "./rig/backend.js";
import { until } from "./rig/process.js";
import { listen } from "./rig/relay.js";
import { suite } from "./rig/scene.js";
import { upload } from "./rig/upload.js";

const frame = (chunk) => `data: ${JSON.stringify(chunk)}\n\n`;

const PACKAGES = {
  openai: {
    write: (content) => frame({ object: "chat.completion.chunk", choices: [{ index: 0, delta: { content } }] }),
    text: (chunk) => chunk.choices[0].delta.content,
    open(channel, topic) {
      const client = new OpenAI({ baseURL: channel.url, apiKey: "unused", maxRetries: 0 });
      return client.get("/", { query: { topic, run: "latest", control: "comments" }, stream: true });
    },
  },
  ai: {
    write: (delta) => frame({ type: "text-delta", id: "0", delta }),
    text: (chunk) => chunk.delta,
    open(channel, chatId) {
      const transport = new DefaultChatTransport({
        api: channel.url,
        prepareReconnectToStreamRequest: ({ id }) => ({ api: `${channel.url}?topic=${id}&run=open&control=comments` }),
      });
      return until(() => transport.reconnectToStream({ chatId }));
    },
  },
};

suite("model APIs' parsers", () => {
  for (const [name, { write, text, open }] of Object.entries(PACKAGES)) {
    test(`${name} resumes a run, reads it to its end, and throws for an aborted one`, async () => {
      const channel = await createChannel({ runs: {}, heartbeat: { interval: "1s" } });
      const whole = upload(channel, "whole");
      whole.write(write("one "));
      for await (const chunk of await open(channel, "whole")) {
        assert.equal(text(chunk), "one ");
        break;
      }
      let answer = "";
      for await (const chunk of await open(channel, "whole")) {
        // After a heartbeat.
        if (!answer) setTimeout(() => whole.end(`${write("two")}data: [DONE]\n\n`), 1500);
        answer += text(chunk);
      }
      assert.equal(answer, "one two");

      const cut = upload(channel, "cut");
      cut.write(write("half"));
      answer = "";
      await assert.rejects(async () => {
        for await (const chunk of await open(channel, "cut")) {
          answer += text(chunk);
          cut.destroy();
        }
      });
      assert.equal(answer, "half");
    });
  }

  test("the guide's examples write a model's answer, and read it in each way", async (t) => {
    const guide = readFileSync(join(ROOT, "docs/guides/stream-a-run.md"), "utf8");
    const section = guide.slice(guide.indexOf("### Write it"), guide.indexOf("### Replace"));
    const code = [...section.matchAll(/^```js\n(.*?)^```/gms)].map((match) => match[1].replace(/^import .*/gm, ""));
    const [{ url }, chunk, seen] = [await createChannel({ runs: {} }), { type: "text-start", id: "0" }, []];
    const modelUrl = await listen(t, (_, response) => response.end(frame(chunk)));
    const show = (text) => seen.push(text);
    const imports = { channel, followRun, DefaultChatTransport, OpenAI, console: { log: show } };
    const scope = { ...imports, url, modelUrl, show, token: PUBLISH_TOKEN, turnId: "turn-1", body: "", jwt: "unused" };
    const body = `return (async () => { ${code.join("")} return { transport, chunks }; })()`;
    const { transport, chunks } = await new Function(...Object.keys(scope), body)(...Object.values(scope));
    for (const parsed of [chunks, await transport.reconnectToStream({ chatId: "7" })]) {
      for await (const item of parsed) seen.push(item);
    }
    assert.deepEqual(seen, [JSON.stringify(chunk), "complete", chunk, chunk]);
  });

  test("ai finds nothing to resume when no run is open", async () => {
    const { url } = await createChannel({ runs: {} });
    const prepareReconnectToStreamRequest = () => ({ api: `${url}?topic=t&run=open&control=comments` });
    const transport = new DefaultChatTransport({ api: url, prepareReconnectToStreamRequest });
    assert.equal(await transport.reconnectToStream({ chatId: "t" }), null);
  });
});
