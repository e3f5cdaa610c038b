// A new user's way, by the commands of the manual and the chart's notes, with the chart's defaults.
import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { once } from "node:events";
import { createServer } from "node:net";
import { after, it } from "node:test";

import { stopBrowsers } from "../../client/test/rig/browser.js";
import { documented, env, eventually, shell } from "./rig/commands.js";
import { CHART, IMAGES, Release } from "./rig/release.js";
import { Traffic } from "./rig/traffic.js";
import { findWhyUsersGetNoEvents } from "./steps/troubleshooting.js";
import { goToProduction, moveToTheCluster } from "./steps/tutorial.js";

after(stopBrowsers);

async function freePort() {
  const server = createServer().listen(0, "127.0.0.1");
  await once(server, "listening");
  const { port } = server.address();
  await once(server.close(), "close");
  return port;
}

/** The last command follows the channel for ever, and another forwards a port. */
async function followTheNotes(notes) {
  const blocks = notes.split("\n\n").filter((block) => /^(TOKEN=|kubectl |curl )/.test(block));
  const script = blocks.join("\n").replaceAll("8080", await freePort());
  const child = spawn("sh", ["-ec", script], { env: { ...env, no_proxy: "*" }, detached: true });
  let [said, ended] = ["", false];
  for (const stream of [child.stdout, child.stderr]) stream.on("data", (text) => (said += text));
  child.on("exit", () => (ended = true));
  try {
    await eventually("the notes' event arrives", async () => ended || said.includes("data: Hello, world"));
    assert.match(said, /data: Hello, world/);
  } finally {
    if (!ended || said.includes("Forwarding")) process.kill(-child.pid, "SIGKILL");
  }
}

it("a release's life, as the manual tells it", (t) => {
  const release = new Release("tidegate");
  const passwords = async () => (await release.get("secret/tidegate-nats")).data;
  let traffic;
  return release.steps(t, {
    "the tutorial moves from a laptop to the cluster": () => moveToTheCluster(t),
    "the steps for troubleshooting find what is wrong": () => findWhyUsersGetNoEvents(t),

    async "the tutorial goes to production"() {
      await goToProduction(release);
      await shell(
        "kubectl apply -f examples/orders.yaml; kubectl -n shop wait --for=condition=Ready sse/orders --timeout=2m",
      );
      await release.settled();
      traffic = await Traffic.start(release, "/channels/shop/orders");
    },

    async "the chart's notes deliver a first event"() {
      await followTheNotes(await release.helm("get notes tidegate"));
    },

    async "helm test passes an event, and leaves nothing behind"() {
      assert.match(await release.helm("test tidegate"), /Phase: +Succeeded/);
      const left = "pods,secrets,ssechannels --selector=app.kubernetes.io/component=test";
      await eventually("the test's objects have gone", async () => (await release.get(left)).items.length === 0);
    },

    async "no other pod reaches NATS's monitoring port"() {
      const [{ status }] = await release.pods("nats");
      const reach = (port) =>
        release.kubectl(`exec traffic --container=publisher -- nc ${status.podIP} ${port} -e true`);
      await reach(4222);
      await assert.rejects(reach(8222), /refused/);
    },

    async "after an uninstall and a new install, subscribers go on where they were"() {
      const before = await passwords();
      await shell("helm uninstall tidegate --namespace tidegate");
      await eventually("the pods have gone", async () => (await release.pods()).length === 0);
      await release.helm(
        `install tidegate ${CHART} --set=image.repository=${IMAGES}/tidegate --set=gateway.drainSeconds=1`,
      );
      await release.settled();
      assert.deepEqual(await passwords(), before);
      await traffic.check();
      await traffic.checkHistory();
    },

    async "the manual's way to remove everything leaves nothing"() {
      await shell(documented("docs/guides/uninstall.md", "delete crd"));
      const left =
        "all,secrets,configmaps,persistentvolumeclaims,clusterroles --selector=app.kubernetes.io/name=tidegate";
      await eventually("everything has gone", async () => (await release.get(left)).items.length === 0);
      await release.kubectl("delete namespace tidegate shop --wait=false");
    },
  });
});
