// The list of events, newest first. It stays small and cheap however fast the channel is.
import { find, span } from "./dom.js";

/** @typedef {import("./tail.js").TailEvent | { gap: string }} Entry */

const MAX_ROWS = 200;
const MAX_CHARACTERS = 4000;
const DRAW_EVERY_MS = 100;

const list = find("events", HTMLOListElement);
const pause = find("pause", HTMLButtonElement);
/** @type {Entry[]} */
let pending = [];

/** @param {Entry} entry */
function row(entry) {
  const item = document.createElement("li");
  if ("gap" in entry) {
    item.append(span("gap", `Gap (${entry.gap}): events may be missing here`));
    return item;
  }
  const { id, topic, event, data, time, encoding, by } = entry;
  item.append(span("time", new Date(time).toLocaleTimeString([], { hourCycle: "h23" })));
  item.append(span("topic", topic), span("name", event));
  if (by) item.append(span("by", `by ${by}`));
  if (encoding) item.append(span("note", encoding));
  item.append(span("id", id ?? "transient"), span("data", data.slice(0, MAX_CHARACTERS)));
  if (data.length > MAX_CHARACTERS) item.append(span("note", `and ${data.length - MAX_CHARACTERS} more characters`));
  return item;
}

/** @param {Entry} entry */
export function addEntry(entry) {
  if (pending.push(entry) > MAX_ROWS) pending.shift();
}

export function clearEntries() {
  pending = [];
  list.replaceChildren();
}

setInterval(() => {
  if (pause.ariaPressed === "true" || !pending.length) return;
  list.prepend(...pending.splice(0).reverse().map(row));
  while (list.childElementCount > MAX_ROWS) list.lastElementChild?.remove();
}, DRAW_EVERY_MS);
pause.addEventListener("click", () => (pause.ariaPressed = String(pause.ariaPressed !== "true")));
find("clear", HTMLButtonElement).addEventListener("click", clearEntries);
