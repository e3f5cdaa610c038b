import assert from "node:assert/strict";
import { homedir } from "node:os";

import { startApp } from "./rig/app.js";
import { eventually } from "./rig/commands.js";
import { CHART, IMAGES, scenario } from "./rig/release.js";
import { Traffic } from "./rig/traffic.js";

const CACHE = `${process.env.XDG_CACHE_HOME || `${homedir()}/.cache`}/tidegate`;
const upgrade = `upgrade tidegate ${CHART} --set=image.repository=${IMAGES}/tidegate`;

/** `name` is that of a release's image, and of its source in the cache. */
function upgradeFrom(name, release) {
  const passwords = async () => (await release.get("secret/tidegate-nats")).data;
  let traffic;
  return {
    async "that release's chart and image serve a channel"() {
      await release.install([`image.repository=${IMAGES}/${name}`], `${CACHE}/${name}/${CHART}`);
      await release.settled();
      traffic = await Traffic.start(release, await release.channel("orders"));
    },

    async "its values alone, without the new defaults, render this chart"() {
      assert.match(await release.helm(`${upgrade} --reuse-values --dry-run=server`), /"readOnlyRootFilesystem":true/);
    },

    async "the upgrade keeps every event and every password"() {
      const before = await passwords();
      await release.helm(`${upgrade} --reset-then-reuse-values --set=nats.publisherNamespaces={shop}`);
      await release.settled();
      for (const { spec } of await release.pods()) assert.doesNotMatch(spec.containers[0].image, /-release:/);
      await traffic.check();
      await traffic.checkHistory();
      const { "publisher-shop": added, ...kept } = await passwords();
      assert.deepEqual(kept, before);
      assert.equal(atob(added).length, 32);
    },
  };
}

scenario("an upgrade from the first release", "upgrade-first", (release) => upgradeFrom("first-release", release));

scenario("an upgrade from the last release", "upgrade", (release) => {
  const readiness = async () =>
    (await release.get("ssechannel/chat")).status.conditions?.find(({ type }) => type === "Ready");
  /** The channel `chat` on each gateway's own address. */
  const chats = async () =>
    (await release.pods("gateway")).map(
      ({ status }) => `http://${status.podIP}:8080/channels/${release.namespace}/chat`,
    );
  const wget = (session, url) => ["wget", "-q", "-O-", `--header=Cookie:other=1;session=${session}`, url];
  const ask = async (session, url) => JSON.parse(await release.kubectl(["exec app --", ...wget(session, url)]));
  return {
    ...upgradeFrom("last-release", release),

    async "a channel with a callback is closed while its namespace isn't allowed one"() {
      const spec = { access: { callback: await startApp(release) }, presence: { topics: ["room.*"] } };
      await release.create({
        apiVersion: "tidegate.dev/v1alpha1",
        kind: "SseChannel",
        metadata: { name: "chat" },
        spec,
      });
      await eventually("its status says why", async () => (await readiness()).reason === "CallbackNotAllowed");
      for (const chat of await chats()) await assert.rejects(ask("ann", `${chat}/events`), /HTTP\/1.1 503/);
    },

    async "once it is allowed, the app's Service decides by a cookie"() {
      await release.helm(`${upgrade} --reset-then-reuse-values --set=operator.allowCallbacks={${release.namespace}}`);
      await eventually("the channel is ready", async () => (await readiness()).status === "True");
      for (const chat of await chats()) {
        assert.deepEqual((await ask("ann", `${chat}/events`)).events, []);
        await assert.rejects(ask("stranger", `${chat}/events`), /HTTP\/1.1 401/);
        await assert.rejects(ask("ann", `${chat}/events?topic=office`), /HTTP\/1.1 403/);
      }
    },

    async "both gateways list the members of both, and NATS refuses them nothing"() {
      const [names, urls] = [["ann", "bo"], await chats()];
      for (const url of urls) await eventually("the room is listed", () => ask("ann", `${url}/presence?topic=room.1`));
      const join = (name, index) => ({ name, command: wget(name, `${urls[index]}?topic=room.1&presence=true`) });
      await release.startPod("members", names.map(join));
      for (const [index, name] of names.entries()) {
        const { members } = await eventually(`${name}'s gateway counts two`, async () => {
          const room = await ask(name, `${urls[index]}/presence?topic=room.1`);
          return room.count === 2 && room;
        });
        assert.deepEqual(
          members.sort((a, b) => a.subject.localeCompare(b.subject)),
          names.map((name) => ({ subject: name, info: { name } })),
        );
        await eventually(`${name} is told of the other`, async () =>
          (await release.kubectl(`logs members --container=${name}`)).includes(`"subject":"${names[1 - index]}"`),
        );
      }
      assert.doesNotMatch(await release.kubectl("logs tidegate-nats-0"), /violation/i);
    },
  };
});
