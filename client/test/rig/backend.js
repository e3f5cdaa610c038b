// One real nats-server and one `tidegate dev` for all tests. Each test has channels of its own.
import assert from "node:assert/strict";
import { createHmac } from "node:crypto";
import { mkdirSync, mkdtempSync, renameSync, rmSync, writeFileSync } from "node:fs";
import { connect } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { freePort, start, until } from "./process.js";

export const ROOT = fileURLToPath(new URL("../../..", import.meta.url));
export const PUBLISH_TOKEN = "publish-token";
export const JWT_ACCESS = { jwt: { secretRef: { name: "keys", key: "hmac" } } };
export const HMAC = "a-secret-that-only-these-tests-use";
const BINARY = join(process.env.CARGO_TARGET_DIR ?? join(ROOT, "target"), "debug/tidegate");

export const scratch = mkdtempSync(join(tmpdir(), "tidegate-client-"));
process.on("exit", () => rmSync(scratch, { recursive: true, force: true, maxRetries: 3 }));
const manifests = join(scratch, "manifests");
const programs = [];
let started;
let channels = 0;

/** Renames into place, so that `dev` never reads half a file. */
function save(name, manifest) {
  writeFileSync(join(scratch, name), typeof manifest === "string" ? manifest : JSON.stringify(manifest));
  renameSync(join(scratch, name), join(manifests, `${name}.yaml`));
}

/** Runs `tidegate dev` or `tidegate gateway` until it is ready. */
export async function serve(args, port, binary = BINARY) {
  const [url, admin] = [port ?? (await freePort()), await freePort()].map((port) => `http://127.0.0.1:${port}`);
  const program = start(binary, [...args, "--listen", new URL(url).host, "--admin-listen", new URL(admin).host]);
  programs.push(program);
  await program.until(async () => (await fetch(`${admin}/readyz`)).ok);
  return { url, admin, program };
}

async function startBackend() {
  mkdirSync(manifests);
  const stringData = { token: PUBLISH_TOKEN, hmac: HMAC };
  save("keys", { apiVersion: "v1", kind: "Secret", metadata: { name: "keys", namespace: "shop" }, stringData });
  const port = await freePort();
  const server = start("nats-server", ["-js", "-a", "127.0.0.1", "-p", port, "-sd", join(scratch, "nats")]);
  programs.push(server);
  await server.until(() => server.output.includes("Server is ready"));
  const nats = `nats://127.0.0.1:${port}`;
  return { nats, ...(await serve(["dev", manifests, "--nats-url", nats, "--data-dir", join(scratch, "dev")])) };
}

export const backend = () => (started ??= startBackend());
export const stopBackend = () => Promise.all(programs.map((program) => program.stop()));

/** A further gateway on the same NATS. */
export async function startGateway(t, port, binary) {
  const gateway = await serve(["gateway", "--nats-url", (await backend()).nats, "--drain-period", "1s"], port, binary);
  t.after(() => gateway.program.stop());
  return gateway;
}

/** The console's entry for a channel, once it is served. */
async function entryOf(path) {
  const { channels } = await (await fetch(`${(await backend()).admin}/console/channels`)).json();
  return channels.find((channel) => channel.path === path);
}

/** Serves a manifest's text, which has the channel `NAMESPACE/NAME`. Gives that channel's path. */
export async function applyManifest(name, text, namespace = "shop") {
  const [{ program }, path] = [await backend(), `/channels/${namespace}/${name}`];
  save(name, text);
  await program.until(() => entryOf(path));
  return path;
}

export async function createChannel(spec = {}, name = `channel-${++channels}`) {
  const { url: origin, nats } = await backend();
  const path = `/channels/shop/${name}`;
  const url = origin + path;
  const listed = () => entryOf(path);

  async function post(suffix, body, status) {
    const headers = { authorization: `Bearer ${PUBLISH_TOKEN}` };
    const response = await fetch(url + suffix, { method: "POST", headers, body });
    assert.equal(response.status, status, await response.text());
  }

  const channel = {
    name,
    path,
    url,
    post,
    subscribers: async () => (await listed()).subscribers,
    /** Each entry is a batch entry, or a number that stands for an event with that data. */
    publish(...entries) {
      const batch = entries.map((entry) => (typeof entry === "number" ? { data: entry } : entry));
      return post("/events", JSON.stringify(batch), 201);
    },
    apply: (change) =>
      save(name, {
        apiVersion: "tidegate.dev/v1alpha1",
        kind: "SseChannel",
        metadata: { name, namespace: "shop" },
        spec: {
          access: { anonymous: true },
          publish: { tokenSecretRef: { name: "keys", key: "token" } },
          retry: "100ms",
          ...spec,
          ...change,
        },
      }),
    /** Deletes the JetStream stream behind the gateway's back, and has `dev` make a new one. */
    async loseStream() {
      const socket = connect(new URL(nats).port, "127.0.0.1");
      socket.write(`CONNECT {}\r\nSUB answer 1\r\nPUB $JS.API.STREAM.DELETE.sse_shop_${name} answer 0\r\n\r\n`);
      let answer = "";
      socket.on("data", (chunk) => (answer += chunk));
      await until(() => answer.includes('"success":true')).finally(() => socket.destroy());
      channel.apply({ retry: "101ms" });
    },
    remove: () => rmSync(join(manifests, `${name}.yaml`)),
  };
  channel.apply();
  await until(listed, async () => `channel ${name}:\n${(await backend()).program.output}`);
  return channel;
}

export function jwt(claims = {}, lifeSeconds = 3600) {
  const now = Math.floor(Date.now() / 1000);
  const signed = [
    { alg: "HS256", typ: "JWT" },
    { sub: "ann", iat: now - 1, exp: now + lifeSeconds, ...claims },
  ]
    .map((part) => Buffer.from(JSON.stringify(part)).toString("base64url"))
    .join(".");
  return `${signed}.${createHmac("sha256", HMAC).update(signed).digest("base64url")}`;
}

/** The numbers from `first` to `last`. */
export const range = (first, last) => Array.from({ length: last - first + 1 }, (_, index) => first + index);
