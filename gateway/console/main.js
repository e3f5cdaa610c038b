// Ties the console together: keeps the catalog fresh, and tails the channel that the address names.
import { listChannels } from "./channels.js";
import { find, show, span } from "./dom.js";
import { addEntry, clearEntries } from "./events.js";
import { explain, request } from "./gateway.js";
import { offerMembers } from "./members.js";
import { offerPublishing } from "./publish.js";
import { countEvent, countTransient, resetRate } from "./rate.js";
import { offerSnippet } from "./snippet.js";
import { tail } from "./tail.js";

const REFRESH_MS = 1000;
const STATES = {
  connecting: "Connecting",
  connected: "Live",
  backoff: "Reconnecting",
  closed: "Closed",
  locked: "Paste a token to follow",
};
const ACCESS = { anonymous: "Anonymous", jwt: "Needs a token", callback: "Asks the app", closed: "Serves nobody" };
/** The kinds of access that take a token, and what to paste. @type {Partial<Record<string, string>>} */
const TOKEN_HINTS = { jwt: "Paste a JWT", callback: "One that the app takes, or none to use this host's cookies" };

const form = find("filter", HTMLFormElement);
/** @type {import("./gateway.js").Catalog | undefined} */
let catalog;
/** @type {import("./gateway.js").Channel | undefined} */
let selected;
/** @type {AbortController | undefined} */
let tailing;
let filter = new URLSearchParams();

/** @type {import("./tail.js").Listener} */
const listener = {
  event(event, live) {
    addEntry(event);
    if (event.transient) countTransient();
    else countEvent(live);
  },
  gap: (gap) => addEntry({ gap }),
  state(status, cause) {
    find("state", HTMLElement).dataset.status = status;
    show("state", STATES[status]);
    show("tail-problem", cause);
  },
};

function follow() {
  tailing?.abort();
  if (!selected) return;
  tailing = new AbortController();
  // A topic may hold a comma, but never whitespace.
  const topics = find("topics", HTMLInputElement).value.match(/\S+/g) ?? [];
  const from = find("from", HTMLSelectElement).value;
  filter = new URLSearchParams(topics.map((topic) => ["topic", topic]));
  if (from !== "latest") filter.set("from", from);
  clearEntries();
  resetRate();
  const token = TOKEN_HINTS[selected.access] ? find("jwt", HTMLInputElement).value.trim() : "";
  if (selected.access === "jwt" && !token) listener.state("locked", "");
  else void tail(selected.path, filter, token, listener, tailing.signal);
}

function draw() {
  if (!catalog) return;
  const name = location.hash.slice(1) || (selected ?? catalog.channels[0])?.channel || "";
  const before = selected;
  selected = catalog.channels.find(({ channel }) => channel === name);
  listChannels(catalog.channels, name);
  if (selected?.channel !== before?.channel) form.reset();
  if (selected?.channel !== before?.channel || selected?.access !== before?.access) follow();
  offerMembers(selected);

  find("channel", HTMLElement).hidden = !selected;
  find("nothing", HTMLElement).hidden = !!selected;
  show("nothing", name ? `There is no channel ${name}.` : "No channels yet. Apply an SseChannel, and it appears here.");
  if (!selected) return;
  show("name", name);
  show("subscribers", selected.subscribers);
  const traits = [ACCESS[selected.access]];
  if (selected.presence) traits.push("Has presence");
  if (selected.maintenance) traits.push("In maintenance");
  find("traits", HTMLElement).replaceChildren(...traits.map((trait) => span("trait", trait)));
  find("jwt-field", HTMLElement).hidden = !TOKEN_HINTS[selected.access];
  find("jwt", HTMLInputElement).placeholder = TOKEN_HINTS[selected.access] ?? "";
  offerPublishing(selected);
  offerSnippet(catalog, selected, filter);
}

async function refresh() {
  try {
    catalog = await (await request("/console/channels")).json();
    catalog?.channels.sort((a, b) => a.channel.localeCompare(b.channel));
    show("catalog-problem", "");
  } catch (error) {
    show("catalog-problem", explain(error));
  }
  setTimeout(refresh, REFRESH_MS);
  draw();
}

form.addEventListener("submit", (event) => {
  event.preventDefault();
  follow();
  draw();
});
addEventListener("hashchange", draw);
void refresh();
