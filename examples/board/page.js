// All that is live on the page: three channels, on one connection. view.js draws it.
import { subscribe } from "tidegate";
import { subscribeWithPresence } from "tidegate/presence";
import { followRun } from "tidegate/run";
import { oneConnection } from "tidegate/shared";
import * as view from "./view.js";

/** @import { Card, Notification } from "./team.js" */

const channels = await (await fetch("/channels")).text();
const user = await view.pickUser();
let project = view.projects.value;

/** @type {(path: string, options?: { body?: object, signal?: AbortSignal }) => Promise<any>} */
async function api(path, { body, signal } = {}) {
  const request = { method: body ? "POST" : "GET", headers: { "x-user": user }, body: JSON.stringify(body), signal };
  const response = await fetch(`/api/${path}?project=${project}`, request);
  if (!response.ok) throw new Error(await response.text());
  return response.json();
}

const shared = oneConnection({ acrossTabs: user });
const token = () => api("token");

subscribe(`${channels}/inbox`, {
  shared,
  token,
  topics: [`user.${user}`],
  from: "earliest",
  onEvent: ({ data }) => view.showNotification(/** @type {Notification} */ (data)),
  onGap: view.clearNotifications, // what is still kept comes again
});

const topics = () => [`cards.${project}`, `typing.${project}`];
const board = subscribeWithPresence(`${channels}/projects`, {
  shared,
  token,
  topics: topics(),
  load: async ({ signal }) => view.showBoard(await api("cards", { signal })),
  // A page can put anything in a typing mark, so only the topic and `by` are believed.
  onEvent({ topic, data, by }) {
    if (topic.startsWith("cards.")) view.showCard(/** @type {Card} */ (data));
    else if (by && by !== user) view.showTyping(by);
  },
});
board.subscribe(({ status, presence }) => view.showPresence(status, presence[`cards.${project}`]?.members ?? []));

view.projects.onchange = () => {
  project = view.projects.value;
  view.clearProject();
  board.setTopics(topics());
};

let markedAt = -Infinity;
view.newCard.oninput = () => {
  if (performance.now() - markedAt < 1000) return;
  markedAt = performance.now();
  board.publish(`typing.${project}`, {}).catch(() => {}); // the next mark replaces one that is lost
};

view.onSubmit(view.newCard, (text) => api("cards", { body: { text } }));
view.onMove((id, column) => api("moves", { body: { id, column } }));

view.onSubmit(view.question, async (text) => {
  const id = await api("questions", { body: { text } });
  view.answer.replaceChildren();
  const run = followRun(`${channels}/assistant`, { shared, token, topic: `answers.${user}`, run: `id:${id}` });
  for await (const { data } of run) view.answer.append(data);
});
