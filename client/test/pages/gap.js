// The guide's pattern for a plain EventSource. Each load waits in `loads` until its test settles it.
import { follow } from "../../../examples/gap/follow.js";
import { channel } from "./record.js";

window.loads = [];
window.shown = [];
follow(channel + location.hash.replace("#", "?"), {
  load: () => new Promise((resolve, reject) => window.loads.push({ resolve, reject })),
  show: (state) => (window.shown = [state]),
  apply: (event) => window.shown.push(event.data),
});
