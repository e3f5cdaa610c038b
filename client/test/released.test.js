// A rollout: the last release's client and ours each move from that release's gateway to ours, and back.
import assert from "node:assert/strict";
import { test } from "node:test";
import { subscribeWithPresence } from "tidegate/presence";
import { followRun } from "tidegate/run";
import { backend, createChannel, jwt, range, startGateway } from "./rig/backend.js";
import { until } from "./rig/process.js";
import { startProxy } from "./rig/proxy.js";
import { RELEASED_BINARY, releasedClient } from "./rig/released.js";
import { enter, hasMembers, ROOMS } from "./rig/rooms.js";
import { FAST, suite } from "./rig/scene.js";
import { upload } from "./rig/upload.js";

const clients = { "the last release's client": await releasedClient(), ours: { subscribeWithPresence, followRun } };

/** A proxy that leads to a gateway of the last release. `swap` cuts its requests, and leads to the other gateway. */
async function rollout(t, spec) {
  const channel = await createChannel(spec);
  const gateways = [await startGateway(t, undefined, RELEASED_BINARY), await backend()];
  const proxy = await startProxy(t, gateways[0].url);
  function swap() {
    proxy.upstream = gateways.reverse()[0].url;
    proxy.cut();
  }
  return { channel, url: proxy.url + channel.path, swap };
}

suite("the last release", () => {
  for (const [name, client] of Object.entries(clients)) {
    for (const transport of ["stream", "poll"]) {
      test(`by ${transport}, ${name} has every event once, and the room's members, on either gateway`, async (t) => {
        const { channel, url, swap } = await rollout(t, ROOMS);
        await enter(t, channel, "bo");
        const seen = [];
        const room = client.subscribeWithPresence(url, {
          topics: ["room.1"],
          token: jwt(),
          transport,
          backoff: FAST,
          openTimeoutMs: 60_000,
          onEvent: ({ data }) => seen.push(data),
          onError: (error) => seen.push(error),
        });
        t.after(room.close);
        await until(() => room.getState().status === "connected");
        for (const round of range(0, 2)) {
          if (round > 0) swap();
          await channel.publish(...range(round * 10 + 1, round * 10 + 10).map((data) => ({ topic: "room.1", data })));
          await until(() => seen.length >= round * 10 + 10);
          await hasMembers(room.getState, { "room.1": transport === "stream" ? ["ann", "bo"] : ["bo"] });
        }
        assert.deepEqual(seen, range(1, 30));
      });

      test(`by ${transport}, ${name} follows a run from one gateway to the other and back`, async (t) => {
        const { channel, url, swap } = await rollout(t, { runs: {} });
        const run = client.followRun(url, { topic: "t", transport, backoff: FAST, openTimeoutMs: 60_000 });
        const [body, seen] = [upload(channel, "t", "text/plain"), []];
        body.write("1\n");
        for await (const { data } of run) {
          if (seen.push(data) < 3) {
            swap();
            body.write(`${seen.length + 1}\n`);
          } else body.end();
        }
        assert.deepEqual([...seen, run.outcome], ["1", "2", "3", "complete"]);
      });
    }
  }
});
