// Runs a snippet of the guide on gaps, with an API whose answers its test gives.
import { subscribe } from "tidegate";
import { follow } from "../../../examples/gap/follow.js";
import { channel } from "./record.js";

window.answers = [];
window.reloads = 0;
window.run = (code, position) => {
  const names = {
    follow,
    subscribe,
    position,
    url: `${location.origin}${channel}?topic=default`,
    fetch: async () => Response.json(...window.answers.shift()),
    render: (orders) => (window.shown = JSON.stringify([...orders.values()])),
    apply: (event) => (window.shown = event.data),
    location: { href: location.href, reload: () => window.reloads++ },
  };
  new Function(...Object.keys(names), code)(...Object.values(names));
};
