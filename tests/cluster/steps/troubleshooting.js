// The steps for "Users get no events", on the tutorial's channel. They must find each fault that is planted here.
import assert from "node:assert/strict";
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";

import { Blocks, terminal } from "../../manual/reader.js";

const PUBLIC = "https://events.example.com";
/** The tutorial has forwarded this port. */
const FORWARDED = "http://127.0.0.1:8080";
const CHANNEL = `${FORWARDED}/channels/shop/notifications`;

export async function findWhyUsersGetNoEvents(t) {
  const blocks = new Blocks("docs/guides/troubleshoot.md", "## Users get no events", "## A JWT is refused");
  const folder = mkdtempSync(join(tmpdir(), "tidegate-on-call-"));
  t.after(() => rmSync(folder, { recursive: true }));
  const run = (commands) => terminal(t, commands, folder).succeeds();
  const publish = async (topic, token) =>
    (await fetch(`${CHANNEL}?topic=${topic}&token=${token}`, { method: "POST", body: "{}" })).status;
  assert.equal(await publish("user.ann@example.com.inbox", "change-me"), 201);
  assert.equal(await publish("news", "out-of-date"), 401);

  assert.match(await run(blocks.take("describe sse")), /Status: +True\s+Type: +Ready/);

  const probes = blocks.take("tidegate probe").replace(PUBLIC, "http://tidegate-gateway.tidegate");
  const probed = await run(blocks.take("create secret") + probes + blocks.take("delete sse/probe"));
  assert.equal(probed.match(/published an event, and received it/g).length, 2);

  const preflight = blocks.take("OPTIONS").replace(PUBLIC, FORWARDED);
  assert.match(await run(preflight), /403[^]*is not in the channel's cors.allowedOrigins/);
  const allowed = await run(preflight.replace("https://app.example.com", "http://localhost:3000"));
  assert.match(allowed, /204[^]*access-control-allow-origin/);

  assert.match(await run(blocks.take(">gateways.log")), /1 POST unauthorized: /);
  const lines = await run(blocks.take("--arg who"));
  assert.match(lines, /"topics":"news user.ann@example~2Ecom.>"/);
  assert.doesNotMatch(lines, /bo@example/);

  const stored = await run(blocks.take("stream subjects"));
  assert.match(stored, /sse.shop.notifications.user.ann@example\.com.inbox/);
  assert.match(stored, /Your order has shipped/);
  blocks.assertAllTaken();
}
