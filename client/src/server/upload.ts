// The requests of one named run: their offsets, and what a writer does about each conflict.
import { TidegateError } from "../index.js";
import type { Call, Http } from "./http.js";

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

/** Takes one request at a time. */
export class Upload {
  /** How much of the run comes before the next piece. */
  offset = 0;
  readonly #http: Http;
  readonly #path: string;
  readonly #query: Call["query"];
  readonly #isText: boolean;
  readonly #life = new AbortController();
  /** Up to here the run's events have expired, so they can't be compared and aren't sent. */
  #expired = 0;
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
    return this.#post(":\n", {});
  }

  /**
   * Stores the pieces, or with none asks how the run is. A run that was cancelled is an answer. Any other end than the
   * one that was asked for throws.
   */
  async send(pieces: string[], options: { end?: "complete" | "aborted"; event?: string } = {}): Promise<RunState> {
    for (;;) {
      let skipped = 0;
      for (const piece of pieces) {
        if (this.offset >= this.#expired) break;
        this.offset += this.#measure([piece]);
        skipped++;
      }
      pieces = pieces.slice(skipped);
      if (this.offset < this.#expired && options.end === "complete") {
        throw new TidegateError({ reason: "short", message: "The source ended before what the run already has" });
      }
      const expired = this.#expired;
      const state = await this.#post(pieces.join(""), options);
      if (this.#expired > expired) continue;
      this.offset += this.#measure(pieces);
      return state;
    }
  }

  /** Ends the request under way, and refuses later ones. */
  abandon(reason?: unknown): void {
    this.#life.abort(reason);
  }

  #measure(pieces: string[]): number {
    return this.#isText ? new TextEncoder().encode(pieces.join("")).length : pieces.length;
  }

  async #post(body: string, options: { end?: RunEnd; event?: string }): Promise<RunState> {
    for (;;) {
      const { status, json, error } = await this.#http({
        method: "POST",
        path: this.#path,
        query: { ...this.#query, ...options, offset: Math.max(this.offset, this.#expired) },
        type: this.#isText ? "text/plain; charset=utf-8" : "text/event-stream",
        body,
        signal: this.#life.signal,
        onRetry: () => this.#strays++,
      });
      if (typeof json.events !== "number") throw error();
      const state = { events: json.events, end: json.end as RunEnd | null };
      if (state.end === "cancelled") return state;
      if (state.end === "aborted" && options.end !== "aborted") {
        const message = `The run was aborted after ${state.events} events, and can't go on: write under another id`;
        throw new TidegateError({ reason: "aborted", message });
      }
      if (status === 200) return state;
      if (json.conflict === "taken-over" && this.#strays > 0) {
        this.#strays--;
        continue;
      }
      const stored = Number(json.bytes ?? json.events);
      if (json.conflict === "expired" && stored > Math.max(this.offset, this.#expired)) {
        this.#expired = stored;
        return state;
      }
      // The run has lost what it had acknowledged. Only its end can still be written.
      if (json.conflict === "offset") [this.offset, this.#expired] = [stored, 0];
      throw error();
    }
  }
}
