// Follows one channel across reconnects. EventSource won't do: it can neither send a token in a
// header nor listen to every event name. The npm client would need a build step.
import { explain, Refusal, request } from "./gateway.js";

/**
 * @typedef {object} TailEvent
 * @property {string} [id] A transient event has none.
 * @property {string} topic
 * @property {string} event
 * @property {string} data
 * @property {string} time
 * @property {string} [encoding]
 * @property {string} [by] The user id of the subscriber who published it.
 * @property {true} [transient]
 *
 * @typedef {object} Listener
 * @property {(event: TailEvent, live: boolean) => void} event
 * @property {(reason: string) => void} gap
 * @property {(status: "connecting" | "connected" | "backoff" | "closed" | "locked", cause: string) => void} state
 */

const OPEN_TIMEOUT_MS = 10_000;

/**
 * Reads only what a gateway writes with the envelope on: LF line ends, and one line of data an event.
 * @param {ReadableStream<BufferSource>} body
 * @returns {AsyncGenerator<Partial<Record<string, string>>>}
 */
async function* blocks(body) {
  const reader = body.pipeThrough(new TextDecoderStream()).getReader();
  let rest = "";
  for (let chunk = await reader.read(); !chunk.done; chunk = await reader.read()) {
    const complete = (rest + chunk.value).split("\n\n");
    rest = complete.pop() ?? "";
    for (const block of complete) {
      yield Object.fromEntries(block.split("\n").map((line) => /^(\w*): ?(.*)$/s.exec(line)?.slice(1) ?? []));
    }
  }
}

/**
 * Runs until `stop` aborts or the gateway refuses for good.
 * @param {string} path
 * @param {URLSearchParams} filter
 * @param {string} token
 * @param {Listener} listener
 * @param {AbortSignal} stop
 */
export async function tail(path, filter, token, listener, stop) {
  const query = new URLSearchParams([...filter, ["envelope", "json"]]);
  for (let failures = 0; !stop.aborted; failures++) {
    const attempt = new AbortController();
    const hangUp = () => attempt.abort();
    let watchdog = setTimeout(hangUp, OPEN_TIMEOUT_MS);
    let heartbeatMs = 0;
    let retryMs = 0;
    let cause = "The stream ended.";
    listener.state("connecting", "");
    try {
      const signal = AbortSignal.any([stop, attempt.signal]);
      const { body } = await request(`${path}?${query}`, { token, accept: "text/event-stream", signal });
      for await (const { id, event, data, retry } of body ? blocks(body) : []) {
        if (stop.aborted) return;
        const fields = data ? JSON.parse(data) : {};
        if (id) query.set("lastEventId", id);
        if (retry) retryMs = Number(retry);
        if ("topic" in fields) listener.event({ ...fields, id }, heartbeatMs > 0);
        else if (event === "gap") listener.gap(fields.reason);
        else if (event === "reconnect") cause = `The gateway asked for a reconnect: ${fields.reason}.`;
        else if (event === "close") return listener.state("closed", `The gateway closed the stream: ${fields.reason}.`);
        else if (event === "ready") {
          heartbeatMs = fields.heartbeatMs;
          failures = 0;
          listener.state("connected", "");
        }
        clearTimeout(watchdog);
        watchdog = setTimeout(hangUp, 2 * heartbeatMs || OPEN_TIMEOUT_MS);
      }
    } catch (error) {
      if (stop.aborted) return;
      cause = explain(error);
      if (error instanceof Refusal && error.final) return listener.state("closed", cause);
    } finally {
      clearTimeout(watchdog);
      hangUp();
    }
    if (stop.aborted) return;
    listener.state("backoff", cause);
    const backoffMs = Math.random() * Math.min(30_000, 1000 * 2 ** failures);
    await new Promise((resolve) => setTimeout(resolve, Math.max(retryMs, backoffMs)));
  }
}
