// The requests of one named run: their offsets, and what a writer does about each conflict.
import { TidegateError } from "../index.js";
import type { Answer, Call, Http } from "./http.js";

export type RunEnd = "complete" | "cancelled" | "aborted";

export interface RunState {
  events: number;
  end: RunEnd | null;
}

export interface UploadOptions {
  topic: string;
  id: string;
  /** Pieces are text for `split=none`, and offsets count bytes. Otherwise each piece is one event of an event stream. */
  isText?: boolean;
  idleTimeoutMs?: number;
  /** How many requests of others may take the run over, with no intent to write it. */
  strays?: number;
}

export function runPath(id: string): string {
  if (typeof id === "string" && /^[\w-]{1,128}$/.test(id)) return `/runs/${id}`;
  throw new TypeError("A run's id is 1 to 128 ASCII letters, digits, - and _");
}

/** The gateway would take a missing topic for the topic `default`, which others may be able to read. */
export function checkTopic(topic: string): string {
  if (typeof topic === "string" && topic) return topic;
  throw new TypeError("The topic must be a string that isn't empty");
}

const utf8 = (pieces: string[]): Uint8Array => new TextEncoder().encode(pieces.join(""));

/** Takes one request at a time. */
export class Upload {
  /** How much of the run comes before the next piece. */
  offset = 0;
  readonly #http: Http;
  readonly #path: string;
  readonly #query: Call["query"];
  readonly #isText: boolean;
  readonly #life = new AbortController();
  /** How much the run had at the gateway's last answer. */
  #stored: number | undefined;
  /** How often the run is taken back. Each failed try adds one, since it may reach a gateway after its retry. */
  #strays: number;

  constructor(http: Http, { topic, id, isText = false, idleTimeoutMs, strays = 0 }: UploadOptions) {
    const idleTimeout = idleTimeoutMs === undefined ? undefined : `${Math.ceil(idleTimeoutMs / 1000)}s`;
    this.#http = http;
    this.#path = runPath(id);
    this.#query = { topic: checkTopic(topic), split: isText ? "none" : undefined, idleTimeout };
    this.#isText = isText;
    this.#strays = strays;
  }

  /** Starts a run of events, or finds it. */
  async start(): Promise<RunState> {
    return this.#stateOf(await this.#post(":\n", {}));
  }

  /**
   * Stores the pieces, or with none asks how the run is. A run that was cancelled is an answer. Any other end than the
   * one that was asked for throws.
   */
  async send(pieces: string[], options: { end?: "complete" | "aborted"; event?: string } = {}): Promise<RunState> {
    const end = this.offset + (this.#isText ? utf8(pieces).length : pieces.length);
    const isAllNew = this.#stored === this.offset;
    for (;;) {
      const answer = await this.#post(pieces.join(""), options);
      const stored = this.#stored ?? 0;
      // What has expired can't be compared. It is passed over only if an earlier try of this request has stored it.
      const isOwn = isAllNew && answer.wasRepeated && stored > this.offset && stored <= end;
      if (answer.json.conflict === "expired" && isOwn) {
        pieces = this.#skip(pieces, stored - this.offset);
        this.offset = stored;
        continue;
      }
      // The run has lost what it had acknowledged. Only its end can still be written.
      if (answer.json.conflict === "offset") this.offset = stored;
      const state = this.#stateOf(answer, options.end);
      this.offset = end;
      return state;
    }
  }

  /** Ends the request under way, and refuses later ones. */
  abandon(reason?: unknown): void {
    this.#life.abort(reason);
  }

  #skip(pieces: string[], count: number): string[] {
    if (!this.#isText) return pieces.slice(count);
    return [new TextDecoder("utf-8", { ignoreBOM: true }).decode(utf8(pieces).subarray(count))];
  }

  async #request(call: Partial<Call>): Promise<Answer> {
    const answer = await this.#http({
      ...call,
      method: "POST",
      path: this.#path,
      query: { ...this.#query, ...call.query, offset: this.offset },
      type: this.#isText ? "text/plain; charset=utf-8" : "text/event-stream",
      signal: this.#life.signal,
    });
    const stored = answer.json.bytes ?? answer.json.events;
    if (typeof stored === "number") this.#stored = stored;
    return answer;
  }

  /** A quota slows a request, which may so time out although its events are being stored. */
  async #hasAdvanced(): Promise<boolean> {
    const before = this.#stored ?? 0;
    await this.#request({ body: "", isOnce: true }).catch(() => this.#life.signal.throwIfAborted());
    return (this.#stored ?? 0) > before;
  }

  /** Every try has the whole body, so that the gateway compares it with whatever has been stored meanwhile. */
  async #post(body: string, query: Call["query"]): Promise<Answer & { wasRepeated: boolean }> {
    let wasRepeated = false;
    const onRetry = (): void => {
      wasRepeated = true;
      this.#strays++;
    };
    const hasAdvanced = body ? () => this.#hasAdvanced() : undefined;
    for (;;) {
      const answer = await this.#request({ query, body, onRetry, hasAdvanced });
      if (answer.json.conflict !== "taken-over" || !this.#strays) return { ...answer, wasRepeated };
      wasRepeated = true;
      this.#strays--;
    }
  }

  #stateOf({ status, json, error }: Answer, wanted?: RunEnd): RunState {
    if (typeof json.events !== "number") throw error();
    const state = { events: json.events, end: json.end as RunEnd | null };
    if (state.end === "aborted" && wanted !== "aborted") {
      const message = `The run was aborted after ${state.events} events, and can't go on: write under another id`;
      throw new TidegateError({ reason: "aborted", message });
    }
    if (status === 200 || state.end === "cancelled") return state;
    if (json.conflict !== "expired") throw error();
    const message = "The run's events have expired, and can't be compared with the source's: use resume, or another id";
    throw new TidegateError({ reason: "expired", message, status });
  }
}
