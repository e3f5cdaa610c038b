// `tidegate/eventsource`: the browser's `EventSource` for a channel, on a connection that doesn't give up.
import { after, backoffMs, type Timer } from "./backoff.js";
import { subscribe, type ChannelEvent, type Options, type State, type Subscription } from "./index.js";

export interface EventSourceInit extends Pick<
  Options,
  "withCredentials" | "token" | "lastEventId" | "backoff" | "fetch"
> {
  /** Retry even a final refusal, for callers that would else start a new source with no position. */
  keepTrying?: boolean;
}

type Native = globalThis.EventSource;

/** With no polling to turn to, a slow answer is better than another attempt. */
const OPEN_TIMEOUT_MS = 30_000;

/** An event's `data` as the stream would have carried it. */
function textOf(event: ChannelEvent<string>, enveloped: boolean): string {
  return enveloped
    ? JSON.stringify({ ...event, id: undefined, sequence: undefined })
    : event.data.replace(/\r\n?/g, "\n");
}

export class EventSource extends EventTarget implements Native {
  static readonly CONNECTING = 0;
  static readonly OPEN = 1;
  static readonly CLOSED = 2;
  readonly CONNECTING = 0;
  readonly OPEN = 1;
  readonly CLOSED = 2;

  readonly url: string;
  readonly withCredentials: boolean;
  onopen: Native["onopen"] = null;
  onmessage: Native["onmessage"] = null;
  onerror: Native["onerror"] = null;
  declare addEventListener: Native["addEventListener"];
  declare removeEventListener: Native["removeEventListener"];

  #readyState: number = this.CONNECTING;
  #position: string;
  #refusals = 0;
  #timer?: Timer;
  readonly #origin: string;
  readonly #init: EventSourceInit;
  readonly #subscription: Subscription<string>;

  constructor(url: string | URL, init?: EventSourceInit) {
    super();
    const { withCredentials = false, token, lastEventId, backoff, fetch } = (this.#init = init ?? {});
    try {
      const address = new URL(url, globalThis.document?.baseURI ?? globalThis.location?.href);
      const enveloped = address.searchParams.get("envelope") === "json";
      this.url = address.href;
      this.#origin = address.origin;
      this.#subscription = subscribe(address, {
        ...{ withCredentials, token, lastEventId, backoff, fetch },
        transport: "stream",
        openTimeoutMs: OPEN_TIMEOUT_MS,
        parse: String,
        onEvent: (event) => this.#deliver(event.event, textOf(event, enveloped), event.id),
        // Not where it stands in the stream: a page that reloads on it needs the new position to be fixed first.
        onGap: (reason) => this.#deliver("gap", JSON.stringify({ reason })),
        onControl: (name, data, id) => name !== "gap" && this.#deliver(name, data, id),
      });
    } catch {
      throw new DOMException("A channel's URL starts with http:// or https://", "SyntaxError");
    }
    this.withCredentials = withCredentials;
    this.#position = lastEventId ?? "";
    this.#subscription.subscribe((state) => this.#follow(state));
    this.addEventListener("open", (event) => this.onopen?.(event));
    this.addEventListener("message", (event) => this.onmessage?.(event));
    this.addEventListener("error", (event) => this.onerror?.(event));
  }

  get readyState(): number {
    return this.#readyState;
  }

  close(): void {
    this.#readyState = this.CLOSED;
    clearTimeout(this.#timer);
    this.#subscription.close();
  }

  #deliver(name: string, data: string, id = this.#position): void {
    if (this.#readyState === this.CONNECTING) {
      this.#readyState = this.OPEN;
      this.dispatchEvent(new Event("open"));
    }
    if (this.#readyState === this.CLOSED) return;
    this.#position = id;
    this.dispatchEvent(new MessageEvent(name, { data, lastEventId: id, origin: this.#origin }));
  }

  #follow({ status, cause }: State): void {
    if (status === "connected") this.#refusals = 0;
    if (!cause || status === "connecting" || cause.reason === "hidden" || this.#readyState === this.CLOSED) return;
    this.#readyState = this.CONNECTING;
    if (status === "closed" || cause.status === 204) {
      this.#subscription.close();
      if (!this.#init.keepTrying) this.#readyState = this.CLOSED;
      else this.#timer = after(backoffMs(++this.#refusals, this.#init.backoff), this.#subscription.reconnect);
    }
    this.dispatchEvent(Object.assign(new Event("error"), cause));
  }
}
