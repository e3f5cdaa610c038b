// React Native, whose `fetch` has no body stream. Its stand-in is the same whatwg-fetch, in Node.
import assert from "node:assert/strict";
import { execFile } from "node:child_process";
import { test } from "node:test";
import { fileURLToPath } from "node:url";
import { promisify } from "node:util";
import { jwt } from "./rig/backend.js";
import { proxied } from "./rig/reader.js";
import { enter, ROOMS } from "./rig/rooms.js";
import { suite } from "./rig/scene.js";
import { upload } from "./rig/upload.js";

const APP = fileURLToPath(new URL("rig/native-app.js", import.meta.url));

suite("React Native", () => {
  test("events, presence and runs are polled at once, and only a fetch that streams opens a stream", async (t) => {
    const publish = { tokenSecretRef: { name: "keys", key: "token" }, subscribers: { topics: ["notes"] } };
    const { channel, proxy, url } = await proxied(t, { ...ROOMS, runs: {}, publish });
    await enter(t, channel, "bo");
    upload(channel, "job", "text/plain").end("1\n2\n");
    const { stdout, stderr } = await promisify(execFile)("node", [APP, JSON.stringify({ url, token: jwt() })], {
      timeout: 60_000,
    });
    const { metrics, ...seen } = JSON.parse(stdout);
    assert.deepEqual(seen, {
      note: "hello",
      members: 1,
      run: ["1", "2"],
      named: "hello",
      streamed: ["hello", "stream"],
    });
    assert.deepEqual([[...new Set(metrics)], stderr], [["connected poll"], ""]);
    const streams = proxy.requests.filter(({ headers }) => headers.accept === "text/event-stream");
    assert.deepEqual(streams, [proxy.requests.at(-1)]);
  });
});
