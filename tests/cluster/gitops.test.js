// `helm template | kubectl apply`, where no guard of the chart's can read the cluster.
import assert from "node:assert/strict";

import { documented, eventually, shell } from "./rig/commands.js";
import { scenario } from "./rig/release.js";
import { Traffic } from "./rig/traffic.js";

scenario("a release that is rendered and applied", "gitops", (release) => {
  const passwords = async () => (await release.get("secret/tidegate-nats")).data;
  const refuses = (pod) =>
    eventually(`${pod} refuses to start`, async () =>
      (await release.kubectl(`logs ${pod}`)).includes("nats.replicas is 3, but the volumes were made for 1"),
    );
  const followTheManual = (words) =>
    shell(documented("docs/guides/gitops.md", words).replace("-n tidegate", `-n ${release.namespace}`));
  let traffic;
  return {
    async "a channel is served"() {
      await release.sync();
      await release.settled();
      traffic = await Traffic.start(release, await release.channel("orders"));
    },

    async "passwords outlast a sync and the operator's pod"() {
      const before = await passwords();
      assert.equal(new Set(Object.values(before)).size, 3);
      await release.sync();
      await release.drain((await release.pods("operator"))[0]);
      await release.settled();
      assert.deepEqual(await passwords(), before);
    },

    async "a new size is refused, and NATS isn't told of it"() {
      const before = await release.get("configmap/tidegate-nats");
      await assert.rejects(release.sync(["nats.storage.size=2Gi"]), /StatefulSet.*is invalid/);
      assert.deepEqual((await release.get("configmap/tidegate-nats")).data, before.data);
    },

    async "synced up to three, the new nodes refuse to start and the old one serves on"() {
      await traffic.undisturbedBy(async () => {
        await assert.rejects(release.sync(["nats.replicas=3"]), /tidegate-nats-layout.*immutable/);
        await refuses("tidegate-nats-1");
        await refuses("tidegate-nats-2");
      });
    },

    async "restarted with no record of the install, the old node refuses by its volume alone"() {
      await release.kubectl("delete configmap/tidegate-nats-layout");
      await release.sync(["nats.replicas=3"]);
      await release.kubectl("delete pod/tidegate-nats-0");
      await refuses("tidegate-nats-0");
    },

    async "back at one, every event is there"() {
      await followTheManual("configmap/tidegate-nats-layout");
      await release.sync();
      await release.settled();
      await traffic.check();
      await traffic.checkHistory();
    },

    async "the manual's way to turn the autoscaler on keeps the count"() {
      await release.sync(["gateway.replicas=3"]);
      await followTheManual("last-applied");
      await release.sync(["gateway.autoscaling.enabled=true"]);
      assert.equal((await release.get("deployment/tidegate-gateway")).spec.replicas, 3);
    },
  };
});
