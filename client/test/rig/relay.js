// Servers for the tests of a backend's writer: an upstream, and a proxy that loses or refuses whole requests.
import { once } from "node:events";
import { createServer } from "node:http";
import { buffer } from "node:stream/consumers";

export async function listen(t, handler) {
  const server = createServer(handler);
  await once(server.listen(0, "127.0.0.1"), "listening");
  t.after(() => server.close().closeAllConnections());
  return `http://127.0.0.1:${server.address().port}`;
}

/**
 * `fault` is given each request's number, from 0, and may be async. It gives nothing to pass the request on, `lose` or
 * `hang` to do so but keep the answer, or `{ status, headers, json }` to answer in the gateway's place.
 */
export async function startRelay(t, channel, fault = () => undefined) {
  const requests = [];
  const origin = await listen(t, async (request, response) => {
    const url = new URL(request.url, channel.url);
    const record = { url, body: await buffer(request), at: performance.now() };
    const action = await fault(requests.push(record) - 1, record);
    if (action?.status) {
      const headers = { "content-type": "application/json", ...action.headers };
      return response.writeHead(action.status, headers).end(JSON.stringify(action.json));
    }
    const { method, headers } = request;
    const answer = await fetch(url, {
      method,
      headers: { authorization: headers.authorization, "content-type": headers["content-type"] ?? "text/plain" },
      body: method === "POST" ? record.body : undefined,
    });
    const text = await answer.text();
    if (action === "lose") response.destroy();
    else if (action !== "hang") response.writeHead(answer.status, { "content-type": "application/json" }).end(text);
  });
  return { url: origin + channel.path, requests };
}
