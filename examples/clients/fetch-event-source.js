import { fetchEventSource } from "@microsoft/fetch-event-source";

const url = "http://127.0.0.1:8080/channels/default/demo";
const show = (/** @type {string} */ text) => document.getElementById("events")?.append(text, "\n");
let position = "";
let retryMs = 2000;

for (let stopped = false; !stopped;) {
  const attempt = new AbortController();
  const hangUp = () => attempt.abort();
  let watchdog = setTimeout(hangUp, 35_000);
  await fetchEventSource(url, {
    signal: attempt.signal,
    headers: { "last-event-id": position },
    openWhenHidden: true,
    async onopen(response) {
      stopped = [400, 401, 403, 404, 431].includes(response.status);
      if (!response.ok) throw new Error(await response.text());
    },
    onmessage({ id, event, data, retry }) {
      clearTimeout(watchdog);
      watchdog = setTimeout(hangUp, 35_000);
      position = id || position;
      retryMs = retry ?? retryMs;
      if (event === "gap") show("events were lost");
      else if (event === "close") stopped = true;
      else if (!event && data) show(data);
    },
    onerror(error) {
      throw error; // The loop retries, and the library doesn't.
    },
  }).catch(console.warn);
  clearTimeout(watchdog);
  await new Promise((resolve) => setTimeout(resolve, retryMs));
}
