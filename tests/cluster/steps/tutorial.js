// The tutorial's steps on a cluster, with the laptop's backend and tabs still open.
import assert from "node:assert/strict";

import { Blocks, terminal } from "../../manual/reader.js";
import { CLUSTER_STEP, Laptop, NOTIFICATION, TUTORIAL } from "../../manual/tutorial.js";
import { eventually, shell } from "../rig/commands.js";
import { IMAGES } from "../rig/release.js";

const blocks = new Blocks(TUTORIAL, CLUSTER_STEP);
const follow = (words) => shell(blocks.take(words).replaceAll("registry.example.com", IMAGES));

/** The tabs stay connected through the forwarded port until the test ends. */
export async function moveToTheCluster(t) {
  const laptop = new Laptop(t);
  await laptop.startChannel();
  await laptop.startBackend("server.mjs");
  const [ann, bo] = [await laptop.openTab("ann@example.com"), await laptop.openTab("bo@example.com")];
  await laptop.notifyAnn();
  await ann.shows(NOTIFICATION);

  // images.sh has run `make image`, and run.sh has brought the image to the cluster.
  blocks.take("docker push");
  await follow("helm install");
  await follow("kubectl apply");
  await laptop.channel.pressCtrlC();
  await terminal(t, blocks.take("port-forward")).prints("Forwarding");
  await ann.shows();
  await laptop.notifyAnn();
  await follow("run news");
  await ann.shows(NOTIFICATION, "Hello from a pod");
  await bo.shows("Hello from a pod");
}

export async function goToProduction(release) {
  await follow("helm upgrade");
  assert.equal((await release.get("ingresses")).items[0].spec.rules[0].host, "events.example.com");
  await follow("create secret");
  blocks.assertAllTaken();

  const publishesWith = (
    token,
  ) => `kubectl -n shop run backend --rm --attach --restart=Never --image=${IMAGES}/tidegate:0.1.0 \
--overrides "$(kubectl create --dry-run=client -o json -f - <<'POD'
apiVersion: v1
kind: Pod
metadata: {name: backend, namespace: shop}
spec:
  containers:
    - name: backend
      image: ${IMAGES}/tidegate:0.1.0
      args: [publish, $(PUBLISH_URL), hello, --token, "${token}"]
${blocks.take("PUBLISH_URL", "yaml").replace(/^(?=.)/gm, "      ")}POD
)"`;
  await eventually("a backend with those settings publishes", () => shell(publishesWith("$(PUBLISH_TOKEN)")));
  await assert.rejects(shell(publishesWith("change-me")), /terminated|401/);
}
