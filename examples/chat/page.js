// Shows each turn of a chat, whichever tab asked for it. An answer is read by its turn's id, ended or not.
import { subscribe } from "tidegate";
import { followRun } from "tidegate/run";

const chat = (location.hash ||= `#${crypto.randomUUID()}`).slice(1);
const form = /** @type {HTMLFormElement} */ (document.querySelector("form"));
const main = /** @type {HTMLElement} */ (document.querySelector("main"));
const channel = await (await fetch("channel")).text();

/**
 * @param {"PUT" | "DELETE"} method
 * @param {string} turn
 * @param {string} [body]
 */
async function tellApp(method, turn, body) {
  const response = await fetch(`chats/${chat}/${turn}`, { method, body }).catch(() => undefined);
  form.problem.value = response ? await response.text() : "The app can't be reached";
}

form.addEventListener("submit", (event) => {
  event.preventDefault();
  void tellApp("PUT", crypto.randomUUID(), form.question.value);
});

/** @param {{ id: string, question: string }} turn */
async function show({ id, question }) {
  const article = main.appendChild(document.createElement("article"));
  const add = (/** @type {string} */ tag) => article.appendChild(document.createElement(tag));
  const [heading, answer, outcome] = [add("h2"), add("p"), add("small")];
  [heading.textContent, outcome.textContent] = [question, "writing"];
  [form.ask.disabled, form.stop.disabled] = [true, false];
  form.stop.onclick = () => tellApp("DELETE", id);
  try {
    const run = followRun(channel, { topic: `chat.${chat}`, run: `id:${id}` });
    for await (const { data } of run) {
      if (data !== "[DONE]") answer.append(JSON.parse(data).choices[0].delta.content ?? "");
    }
    outcome.textContent = run.outcome ?? "";
  } catch (error) {
    outcome.textContent = `cut short: ${/** @type {Error} */ (error).message}`;
  }
  [form.ask.disabled, form.stop.disabled] = [false, true];
}

// After a gap the turns come again from the first.
const turns = subscribe(channel, { topics: [`turns.${chat}`], from: "earliest", onGap: () => main.replaceChildren() });
for await (const { data } of turns) await show(/** @type {{ id: string, question: string }} */ (data));
