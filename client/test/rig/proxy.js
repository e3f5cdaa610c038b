// A proxy between the browser and a gateway that misbehaves on demand. It also serves the test
// page, so each test has an origin, and with it locks and storage, of its own.
import { once } from "node:events";
import { createServer, request as forward } from "node:http";
import { text as textOf } from "node:stream/consumers";
import { fileURLToPath } from "node:url";
import { bundle } from "../../scripts/examples.js";

const bundles = {};

export async function startProxy(t, upstream, port = 0) {
  const open = new Set();
  let gate;
  const proxy = {
    upstream,
    /** Every request for a channel: its URL and headers, whether it is a poll, its `status` and whether it got `ready`. */
    requests: [],
    /** Those of the requests that ask for a shared connection. They also have their `body`. */
    shared: () => proxy.requests.filter(({ shared }) => shared),
    /** While set, requests for a shared connection get this status, or with `reset`, no answer. */
    refuseShared: undefined,
    /** A path that the gateway is served under. */
    prefix: "",
    /** While set, requests get this `{ status, headers }` and never reach the gateway. */
    answer: undefined,
    /** While set, a response is held until it ends: its `body` alone, or `all` of it. */
    buffer: undefined,
    /** While set, the gateway is asked for this position, whatever the client said. */
    rewind: undefined,
    /** While set, a stream is cut straight after the first match of this pattern. */
    cutAfter: undefined,
    /** As `cutAfter`, for the streams that are open too. */
    cutNow(pattern) {
      proxy.cutAfter = pattern;
      open.forEach((exchange) => (exchange.cutAfter = pattern));
    },
    /** New requests for events wait until the function that this gives is called. */
    holdRequests() {
      let release;
      gate = new Promise((resolve) => (release = resolve));
      return release;
    },
    openCount: () => open.size,
    cut: () => open.forEach(({ response }) => response.destroy()),
    /** Open responses stay open, and carry nothing more. */
    stall: () => open.forEach((exchange) => (exchange.stalled = true)),
    down() {
      proxy.answer = { status: 502 };
      proxy.cut();
    },
    up: () => (proxy.answer = undefined),
  };

  function relay(exchange, answer) {
    const { response, record } = exchange;
    const { buffer } = proxy;
    const held = [];
    exchange.cutAfter = proxy.cutAfter;
    record.status = answer.statusCode;
    let text = "";
    response.writeHead(answer.statusCode, answer.headers);
    if (buffer !== "all") response.flushHeaders();
    answer.on("error", () => response.destroy());
    answer.on("end", () => exchange.stalled || response.end(Buffer.concat(held)));
    answer.on("data", (chunk) => {
      if (exchange.stalled) return;
      const sent = text.length;
      const match = exchange.cutAfter?.exec((text += chunk.toString("latin1")));
      record.ready ||= chunk.includes("event: ready");
      if (match) {
        exchange.stalled = true;
        proxy.cutAfter = undefined;
        response.end(chunk.subarray(0, match.index + match[0].length - sent));
      } else if (buffer) held.push(chunk);
      else response.write(chunk);
    });
  }

  async function servePage({ pathname }, response) {
    if (pathname.endsWith(".js")) {
      const entry = fileURLToPath(new URL(`../pages${pathname.slice(0, -3)}`, import.meta.url));
      response.writeHead(200, { "content-type": "text/javascript" }).end(await (bundles[entry] ??= bundle(entry)));
    } else {
      const script = pathname === "/blank" ? "" : `<script type="module" src="${pathname}.js"></script>`;
      response.writeHead(200, { "content-type": "text/html" }).end(`<!doctype html><div id="app"></div>${script}`);
    }
  }

  const server = createServer(async (request, response) => {
    const url = new URL(proxy.upstream + request.url.replace(proxy.prefix, ""));
    if (!url.pathname.startsWith("/channels/")) return servePage(url, response);
    const { method, headers } = request;
    const record = { url: new URL(url), method, headers, poll: url.pathname.endsWith("/events") };
    proxy.requests.push(record);
    record.shared = method === "POST" && url.pathname === "/channels/-/stream";
    if (record.shared) record.body = await textOf(request).catch(() => "");
    if (gate && (method === "GET" || record.shared)) await gate;
    if (record.shared && proxy.refuseShared === "reset") response.destroy();
    else if (record.shared && proxy.refuseShared) return response.writeHead(proxy.refuseShared).end();
    if (response.destroyed) return;
    if (proxy.answer) return response.writeHead(proxy.answer.status, proxy.answer.headers).end("<h1>Sorry</h1>");
    if (proxy.rewind) url.searchParams.set("lastEventId", proxy.rewind);

    const exchange = { response, record };
    const outgoing = forward(url, { method, headers, agent: false }, (answer) => relay(exchange, answer));
    open.add(exchange);
    outgoing.on("error", () => response.destroy());
    response.on("close", () => {
      open.delete(exchange);
      outgoing.destroy();
    });
    if (record.shared) outgoing.end(record.body);
    else request.pipe(outgoing);
  });
  await once(server.listen(port, "127.0.0.1"), "listening");
  t.after(() => server.close().closeAllConnections());
  proxy.url = `http://127.0.0.1:${server.address().port}`;
  return proxy;
}
