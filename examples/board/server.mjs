// Serves the page's files, and checks each request before it reaches a route of app.mjs.
import { readFile } from "node:fs/promises";
import { createServer } from "node:http";
import { extname } from "node:path";
import { json } from "node:stream/consumers";
import { boards, CHANNELS, refuse, routes } from "./app.mjs";
import { USERS } from "./team.js";

/** @import { IncomingMessage } from "node:http" */

const MAX_BODY_BYTES = 4096;
/** @type {Record<string, string>} */
const TYPES = { ".css": "text/css", ".js": "text/javascript" };
const FILES = new Map([["/", "index.html"]]);
for (const file of ["board.css", "page.js", "view.js", "team.js"]) FILES.set(`/${file}`, file);
for (const name of ["index", "presence", "run", "shared"])
  FILES.set(`/tidegate/${name}.js`, `../../client/dist/${name}.js`);

/** @type {(request: IncomingMessage) => Promise<Record<string, unknown>>} */
async function readBody(request) {
  const length = Number(request.headers["content-length"] ?? refuse(411, "The body needs a Content-Length"));
  if (length > MAX_BODY_BYTES) refuse(413, "The body is too long");
  return Object(await json(request).catch(() => refuse(400, "The body isn't JSON")));
}

/** @type {(request: IncomingMessage) => Promise<[type: string, body: string | Buffer]>} */
async function answer(request) {
  const [path = "", query] = (request.url ?? "").split("?");
  const file = FILES.get(path);
  if (file) return [TYPES[extname(file)] ?? "text/html", await readFile(new URL(file, import.meta.url))];
  if (path === "/channels") return ["text/plain", CHANNELS];

  const route = routes[`${request.method} ${path}`] ?? refuse(404, "There is no such route");
  // Stands in for a sign-in: the app believes this header. A real one takes the user from its session.
  const user = String(request.headers["x-user"]);
  if (!USERS.has(user)) refuse(401, "Pick a name first");
  const project = new URLSearchParams(query).get("project") ?? "";
  const cards = boards.get(project) ?? refuse(404, "There is no such project");
  const body = request.method === "POST" ? await readBody(request) : {};
  return ["application/json", JSON.stringify(await route({ user, project, cards, body }))];
}

export const server = createServer(async (request, response) => {
  const [type, body] = await answer(request).catch((error) => {
    response.statusCode = error.refusal ?? 500;
    return ["text/plain", error.message];
  });
  response.setHeader("content-type", `${type}; charset=utf-8`).setHeader("cache-control", "no-store").end(body);
});
