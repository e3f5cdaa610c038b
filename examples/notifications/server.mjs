// The backend of docs/tutorial.md: it signs each user's JWT, and publishes their notifications.
import { readFile } from "node:fs/promises";
import { createServer } from "node:http";
import { text } from "node:stream/consumers";
import { SignJWT } from "jose";

const LOCAL = "http://127.0.0.1:8080/channels/shop/notifications";
const {
  PUBLISH_URL = LOCAL,
  SUBSCRIBE_URL = LOCAL,
  PUBLISH_TOKEN = "change-me",
  JWT_KEY = "change-me-to-32-or-more-random-bytes",
} = process.env;

/** @param {string} userId */
function signJwt(userId) {
  return new SignJWT({ sub: userId })
    .setProtectedHeader({ alg: "HS256" })
    .setIssuedAt()
    .setExpirationTime("1h")
    .sign(Buffer.from(JWT_KEY));
}

/** @param {string} userId */
function escapeSegment(userId) {
  return userId.replace(/[.*>~\p{White_Space}\p{Cc}]/gu, (character) =>
    Buffer.from(character).toString("hex").toUpperCase().replace(/../g, "~$&"),
  );
}

/** @type {(userId: string, text: string) => Promise<string>} */
async function notify(userId, text) {
  const query = new URLSearchParams({ topic: `user.${escapeSegment(userId)}.inbox` });
  const response = await fetch(`${PUBLISH_URL}?${query}`, {
    method: "POST",
    headers: { Authorization: `Bearer ${PUBLISH_TOKEN}` },
    body: JSON.stringify({ text }),
  });
  if (!response.ok) throw new Error(await response.text());
  return response.text();
}

/** @param {import("node:http").IncomingMessage} request */
async function answer(request) {
  const { pathname, searchParams } = new URL(request.url ?? "/", "http://app");
  // This stands in for your sign-in. A real app takes the user from its session, and never from the URL.
  const user = searchParams.get("user") ?? "guest";
  const file = (/** @type {string} */ name) => readFile(new URL(name, import.meta.url), "utf8");
  switch (`${request.method} ${pathname}`) {
    case "GET /":
      return { type: "text/html", body: await file("page.html") };
    case "GET /page.js":
      return { type: "text/javascript", body: await file("page.js") };
    case "GET /subscription":
      return { type: "application/json", body: JSON.stringify({ url: SUBSCRIBE_URL, jwt: await signJwt(user) }) };
    case "POST /notify":
      return { type: "application/json", body: await notify(user, await text(request)) };
  }
}

createServer((request, response) => {
  answer(request).then(
    (found) => response.writeHead(found ? 200 : 404, { "content-type": found?.type ?? "text/plain" }).end(found?.body),
    (error) => response.writeHead(502, { "content-type": "text/plain" }).end(`${error.cause ?? error}\n`),
  );
}).listen(3000, "127.0.0.1", () => console.log("Running on http://127.0.0.1:3000"));
