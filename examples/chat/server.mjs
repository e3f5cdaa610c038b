// The app: it pipes the model's answer into a run, and keeps nothing itself. See docs/guides/stream-a-run.md.
import { readFile } from "node:fs/promises";
import { createServer } from "node:http";
import { text } from "node:stream/consumers";

const { CHANNEL = "http://127.0.0.1:8080/channels/shop/jobs", PUBLISH_TOKEN = "change-me" } = process.env;
const { PORT = "3000", MODEL_PORT = "3001" } = process.env;
const authorization = `Bearer ${PUBLISH_TOKEN}`;

/** @type {Record<string, [file: string, type: string]>} */
const FILES = {
  "/": ["index.html", "text/html"],
  "/page.js": ["page.js", "text/javascript"],
  "/example.css": ["../browser/example.css", "text/css"],
  "/tidegate/index.js": ["../../client/dist/index.js", "text/javascript"],
  "/tidegate/run.js": ["../../client/dist/run.js", "text/javascript"],
};

/**
 * Gives the gateway's status: 201 at the answer's end, or 409 when somebody has stopped it.
 * @param {string} runs
 * @param {string} question
 */
async function answer(runs, question) {
  const upstream = new AbortController();
  try {
    const model = await fetch(`http://127.0.0.1:${MODEL_PORT}/v1/chat/completions`, {
      method: "POST",
      body: JSON.stringify({ stream: true, messages: [{ role: "user", content: question }] }),
      signal: upstream.signal,
    });
    if (!model.ok) return 502;
    const headers = { authorization, "content-type": "text/event-stream" };
    const upload = { method: "POST", headers, body: model.body, duplex: "half" };
    return (await fetch(runs, upload)).status;
  } finally {
    upstream.abort();
  }
}

createServer(async (request, response) => {
  // A real app checks here that the chat is its user's, and gives the page a token for that topic.
  const chat = /^\/chats\/([\w-]{1,64})$/.exec(request.url ?? "")?.[1];
  const runs = `${CHANNEL}/runs?topic=chat.${chat}`;
  const file = FILES[request.url ?? ""];
  try {
    if (chat && request.method === "POST") response.statusCode = await answer(runs, await text(request));
    else if (chat && request.method === "DELETE")
      response.statusCode = (await fetch(runs, { method: "DELETE", headers: { authorization } })).status;
    else if (request.url === "/channel") response.write(CHANNEL);
    else if (file) response.setHeader("content-type", file[1]).write(await readFile(new URL(file[0], import.meta.url)));
    else response.statusCode = 404;
  } catch (error) {
    console.error(String(error));
    response.statusCode = 502;
  }
  response.end();
}).listen(Number(PORT), "127.0.0.1", () => console.log(`open http://127.0.0.1:${PORT}`));
