// The app: it pipes each answer into a run that is named after its turn. See docs/guides/stream-a-run.md.
import { readFile } from "node:fs/promises";
import { createServer } from "node:http";
import { text } from "node:stream/consumers";
// In your own app, this is "tidegate/server".
import { channel } from "../../client/dist/server.js";

const { CHANNEL = "http://127.0.0.1:8080/channels/shop/jobs", PUBLISH_TOKEN = "change-me" } = process.env;
const { PORT = "3000", MODEL_PORT = "3001" } = process.env;
const MAX_QUESTION_BYTES = 4000;
const jobs = channel(CHANNEL, { token: PUBLISH_TOKEN });

/** @type {Record<string, [file: string, type: string]>} */
const FILES = {
  "/": ["index.html", "text/html"],
  "/page.js": ["page.js", "text/javascript"],
  "/example.css": ["../browser/example.css", "text/css"],
  "/tidegate/index.js": ["../../client/dist/index.js", "text/javascript"],
  "/tidegate/run.js": ["../../client/dist/run.js", "text/javascript"],
};

/**
 * Resolves when the answer is complete, or somebody has stopped it.
 * @param {string} chat
 * @param {string} id
 * @param {string} question
 */
function answer(chat, id, question) {
  return jobs.writeRun(`chat.${chat}`, id, async (signal) => {
    // This stands for saving the turn in your database. The page needs only its id to read the answer.
    await jobs.publish(`turns.${chat}`, { id, question }, { key: `${chat}.${id}` });
    const body = JSON.stringify({ stream: true, messages: [{ role: "user", content: question }] });
    return fetch(`http://127.0.0.1:${MODEL_PORT}/v1/chat/completions`, { method: "POST", body, signal });
  });
}

createServer(async (request, response) => {
  // A real app checks here that the chat is its user's, and gives the page a JWT for its topics.
  const [, chat, id] = /^\/chats\/([\w-]{1,64})\/([\w-]{1,64})$/.exec(request.url ?? "") ?? [];
  const file = FILES[request.url ?? ""];
  try {
    if (chat && id && request.method === "PUT") {
      if (Number(request.headers["content-length"]) <= MAX_QUESTION_BYTES) await answer(chat, id, await text(request));
      else response.writeHead(413).write("The question is too long");
    } else if (chat && id && request.method === "DELETE") await jobs.cancelRun(`chat.${chat}`, id);
    else if (request.url === "/channel") response.write(CHANNEL);
    else if (file) response.setHeader("content-type", file[1]).write(await readFile(new URL(file[0], import.meta.url)));
    else response.statusCode = 404;
  } catch (error) {
    response.writeHead(502, { "content-type": "text/plain" }).write(String(error));
  }
  response.end();
}).listen(Number(PORT), "127.0.0.1", () => console.log(`open http://127.0.0.1:${PORT}`));
