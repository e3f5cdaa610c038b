// A named run, written and read with plain HTTP.
import { PUBLISH_TOKEN } from "../../../client/test/rig/backend.js";

const authorization = `Bearer ${PUBLISH_TOKEN}`;
let runs = 0;

/** A run that hasn't started, on a topic of its own in the channel at `channelUrl`. */
export function newRun(channelUrl) {
  const [topic, id] = [`chat.${++runs}`, `turn-${runs}`];
  const url = `${channelUrl}/runs/${id}?topic=${topic}`;
  const readUrl = `${channelUrl}?topic=${topic}&run=id:${id}`;
  return {
    topic,
    id,
    url,
    readUrl,
    /** Gives the answer's fields and its `status`. */
    async post(body, query = {}, type = "text/event-stream") {
      const headers = { authorization, "content-type": type };
      const response = await fetch(`${url}&${new URLSearchParams(query)}`, { method: "POST", headers, body });
      return { ...(await response.json()), status: response.status };
    },
    cancel: async () => (await fetch(url, { method: "DELETE", headers: { authorization } })).status,
  };
}

/** Collects a response's body in `text` as it comes. `end` becomes "clean", or the error that cut it. */
export function record(url, headers) {
  const body = { text: "", end: undefined };
  const read = async () => {
    const response = await fetch(url, { headers });
    if (!response.ok) throw new Error(`${response.status} ${await response.text()}`);
    for await (const text of response.body.pipeThrough(new TextDecoderStream())) body.text += text;
    return "clean";
  };
  read().then(
    (end) => (body.end = end),
    (error) => (body.end = error),
  );
  return body;
}
