// Makes this process's globals like React Native's: whatwg-fetch over XMLHttpRequest, with no streams.
import { request } from "node:http";

/** As much of it as whatwg-fetch uses. Like the real one under `fetch`, it answers only once the body has ended. */
class XMLHttpRequest {
  #headers = {};
  #target;
  #request;
  #answered = [];

  open(method, url) {
    this.#target = { method, url };
  }

  setRequestHeader(name, value) {
    this.#headers[name] = value;
  }

  getAllResponseHeaders() {
    return this.#answered.map(([name, value]) => `${name}: ${value}`).join("\r\n");
  }

  send(body) {
    const { method, url } = this.#target;
    this.#request = request(url, { method, headers: this.#headers, agent: false }, (response) => {
      this.status = response.statusCode;
      this.#answered = Object.entries(response.headers);
      this.responseText = "";
      response.setEncoding("utf8").on("data", (text) => (this.responseText += text));
      response.on("end", () => this.onload()).on("error", () => this.onerror());
    });
    this.#request.on("error", () => this.onerror()).end(body ?? undefined);
  }

  abort() {
    this.onabort();
    this.#request.destroy();
  }
}

/** Gives Node's own `fetch`, which streams as Expo's does. */
export async function becomeReactNative() {
  const { fetch } = globalThis;
  // Node's `fetch` loads when it is first used, and needs what is about to go.
  await fetch("data:,");
  for (const name of ["fetch", "Headers", "Request", "Response", "TextDecoder"]) delete globalThis[name];
  for (const name of ["throwIfAborted", "reason"]) delete AbortSignal.prototype[name];
  for (const name of ["any", "timeout"]) delete AbortSignal[name];
  Object.assign(globalThis, { XMLHttpRequest, window: globalThis });
  await import("whatwg-fetch");
  return fetch;
}
