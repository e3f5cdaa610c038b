// What an app passes to `subscribe`, and what its callbacks are given.
import type { TidegateError } from "./error.js";
import type { ChannelEvent, GapReason } from "./event.js";
import type { Connect, Sink, Source } from "./source.js";

export type Handler<T = unknown> = (event: ChannelEvent<T>) => unknown;

/** A connection became ready, was lost after being ready, or failed before it was. */
export interface Metric {
  type: "connected" | "disconnected" | "failed";
  transport: "stream" | "poll";
  /** Since the attempt began or, for `disconnected`, since it became ready. */
  durationMs: number;
  attempt: number;
  /** Why it ended, as in `Cause`. */
  reason?: string;
  /** How long the client now waits before its next attempt. Absent when there will be none. */
  delayMs?: number;
}

/** Made by `oneConnection` or `acrossTabs`. */
export interface Sharing {
  /** The signed-in user whose tabs share, or "". */
  readonly user: string;
  /** @internal Lets a binding tell one way of sharing from another. */
  readonly kind?: string;
  /** @internal */
  open(
    url: URL,
    sink: Sink,
    connect: Connect,
    options: Pick<Options, "fetch" | "streamRetryMs" | "withCredentials">,
  ): Source;
}

export interface Options<T = unknown> {
  /** Topics or patterns. Default: all that the caller may read. */
  topics?: readonly string[];
  /** Only events with these names. */
  events?: readonly string[];
  /** Where to start with no position, and again after a gap. Default: `latest`. */
  from?: "latest" | "earliest" | "snapshot";
  /** Start after this event. A position kept by `persist` wins over it. */
  lastEventId?: string;

  /** A token, or a function that gets one: at the start, and with `refresh` when the last is refused or about to expire. */
  token?: string | ((context: { refresh: boolean }) => string | undefined | Promise<string | undefined>);
  /** Send cookies to another origin. */
  withCredentials?: boolean;

  /** Called with every event. */
  onEvent?: Handler<T>;
  /** Handlers by event name. */
  on?: Record<string, Handler<T>>;
  /** Turns a payload into `data`. Default: JSON, with `null` for an empty one. `String` keeps the text. */
  parse?: (text: string) => T;
  /** Loads the app's state, at the start, after a gap and after a change of topics. Events wait until it is done. */
  load?: (context: { reason: "start" | GapReason; signal: AbortSignal }) => unknown;
  /** Events may have been lost. With neither this nor `load`, a gap goes to `onError`. */
  onGap?: (reason: GapReason) => unknown;
  /** Default: `console.error`. */
  onError?: (error: TidegateError) => unknown;
  onMetric?: (metric: Metric) => unknown;
  /** A connection has brought its first event, `durationMs` after the attempt began. */
  onFirstEvent?: (metric: Pick<Metric, "transport" | "durationMs" | "attempt">) => unknown;
  /** @internal */
  onControl?: (name: string, data: string, position?: string) => unknown;
  /** @internal */
  onRetarget?: (url: URL) => unknown;

  /** Keep the position across reloads, in sessionStorage. A string keeps like subscriptions apart. */
  persist?: boolean | string;
  /** Share a connection: `oneConnection()` from `tidegate/shared`, or `acrossTabs(user)` from `tidegate/tabs`. */
  shared?: Sharing;
  /** Disconnect while the page is hidden, and catch up when it is shown. */
  pauseWhenHidden?: boolean;

  /** Defaults: a base of 1,000 ms, a cap of 30,000 ms, and no limit on retries. */
  backoff?: { baseMs?: number; capMs?: number; retries?: number };
  /** Use this transport alone. Default: stream, and poll while a proxy buffers. */
  transport?: "stream" | "poll";
  /** How long a stream may be silent before it is ready. Default: 5,000. */
  openTimeoutMs?: number;
  /** How often to try streaming again while polling. Default: 30,000. */
  streamRetryMs?: number;
  /** Replaces the global `fetch`, to add headers or an agent. */
  fetch?: (url: string, init: RequestInit) => Promise<Response>;
}
