// Draws the page, and knows nothing of Tidegate. Text goes in only as text, never as markup.
import { COLUMNS, PROJECTS, USERS } from "./team.js";

/** @import { Card, Notification } from "./team.js" */

const [MAX_NOTIFICATIONS, TYPING_MS] = [50, 3000];
const byId = (/** @type {string} */ id) => /** @type {HTMLElement} */ (document.getElementById(id));

/** @type {(tag: string, properties: object, ...children: (Node | string)[]) => HTMLElement} */
function make(tag, properties, ...children) {
  const element = Object.assign(document.createElement(tag), properties);
  element.append(...children);
  return element;
}

export const projects = /** @type {HTMLSelectElement} */ (byId("projects"));
export const [newCard, question, answer] = [byId("new-card"), byId("question"), byId("answer")];
const lists = COLUMNS.map((name) => make("ul", { ariaLabel: name }));
projects.append(...[...PROJECTS].map(([id, name]) => new Option(name, id)));
byId("board").append(...lists.map((list) => make("section", {}, make("h2", {}, list.ariaLabel ?? ""), list)));

/** The name is in the address, so each tab has its own. With none, this waits for a link to leave the page.
 * @returns {Promise<string>} */
export async function pickUser() {
  const user = new URLSearchParams(location.search).get("user") ?? "";
  byId("names").append(...[...USERS].map(([id, name]) => make("a", { href: `?user=${id}` }, name)));
  byId("user").append(USERS.get(user) ?? "");
  byId(USERS.has(user) ? "app" : "sign-in").hidden = false;
  return USERS.has(user) ? user : new Promise(() => {});
}

/** An event may be older than what was loaded, so the newer version of a card stays.
 * @param {Card} card */
export function showCard({ id, text, column, version }) {
  const old = document.getElementById(id);
  if (Number(old?.dataset.version) >= version) return;
  const arrows = [column - 1, column + 1]
    .filter((to) => COLUMNS[to])
    .map((to) => make("button", { value: to, ariaLabel: `Move “${text}” to ${COLUMNS[to]}` }, to < column ? "←" : "→"));
  const item = make("li", { id }, make("span", {}, text), ...arrows);
  item.dataset.version = String(version);
  const focused = old?.contains(document.activeElement);
  old?.remove();
  lists[column]?.append(item);
  if (focused) arrows.at(-1)?.focus();
}

/** @param {Card[]} cards */
export function showBoard(cards) {
  for (const list of lists) list.replaceChildren();
  cards.sort((a, b) => a.version - b.version).forEach(showCard);
}

export const clearProject = () => [...lists, byId("typing")].forEach((element) => element.replaceChildren());
export const clearNotifications = () => byId("notifications").replaceChildren();

/** @param {Notification} notification */
export function showNotification({ text, project }) {
  byId("notifications").prepend(make("li", {}, make("span", {}, text), make("small", {}, PROJECTS.get(project) ?? "")));
  byId("notifications").children[MAX_NOTIFICATIONS]?.remove();
}

/** A mark goes away by itself, since word that the user has stopped could be lost.
 * @param {string} user */
export function showTyping(user) {
  const mark = make("span", { id: `typing-${user}` }, `${USERS.get(user)} is typing…`);
  document.getElementById(mark.id)?.remove();
  byId("typing").append(mark);
  setTimeout(() => mark.remove(), TYPING_MS);
}

/** @type {(status: string, members: readonly { subject: string }[]) => void} */
export function showPresence(status, members) {
  byId("status").textContent = byId("status").className = status;
  byId("members").replaceChildren(...members.map(({ subject }) => make("li", {}, USERS.get(subject) ?? subject)));
}

/** @param {Promise<unknown>} action */
function report(action) {
  byId("problem").textContent = "";
  return action.catch((error) => (byId("problem").textContent = error.message));
}

/** Empties the form's input, and puts the text back if `send` fails.
 * @type {(form: HTMLElement, send: (text: string) => Promise<unknown>) => void} */
export function onSubmit(form, send) {
  const input = /** @type {HTMLInputElement} */ (form.querySelector("input"));
  form.onsubmit = (event) => {
    event.preventDefault();
    const text = input.value;
    const sent = send(text);
    input.value = "";
    report(sent);
    sent.catch(() => (input.value ||= text));
  };
}

/** @param {(id: string | undefined, column: number) => Promise<unknown>} move */
export function onMove(move) {
  byId("board").onclick = ({ target }) => {
    if (target instanceof HTMLButtonElement) report(move(target.parentElement?.id, Number(target.value)));
  };
}
