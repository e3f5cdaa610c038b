// The publish form. Its token stays in the field, and is stored nowhere.
import { find } from "./dom.js";
import { explain, request } from "./gateway.js";

const form = find("publish", HTMLFormElement);
const result = find("published", HTMLOutputElement);
let path = "";

/** @param {import("./gateway.js").Channel} channel */
export function offerPublishing(channel) {
  if (channel.path !== path) {
    form.reset();
    result.value = "";
  }
  path = channel.path;
  form.hidden = !channel.publish;
  find("publish-off", HTMLElement).hidden = channel.publish;
}

form.addEventListener("submit", async (event) => {
  event.preventDefault();
  const query = new URLSearchParams();
  for (const name of ["topic", "event"]) {
    const value = find(name, HTMLInputElement).value.trim();
    if (value) query.set(name, value);
  }
  const token = find("publish-token", HTMLInputElement).value.trim();
  result.value = "";
  try {
    const response = await request(`${path}?${query}`, { token, body: find("data", HTMLTextAreaElement).value });
    const { sequence, transient } = await response.json();
    result.value = transient
      ? "Published as a transient event, which isn't stored."
      : `Published as number ${sequence}.`;
    result.classList.remove("failed");
  } catch (error) {
    result.value = explain(error);
    result.classList.add("failed");
  }
});
