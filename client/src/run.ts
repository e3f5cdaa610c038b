// Follows one run to its end, and tells a finished answer from a cut one.
import { subscribe, TidegateError, type ChannelEvent, type GapReason, type Options } from "./index.js";

type Connection =
  "shared" | "token" | "withCredentials" | "backoff" | "transport" | "openTimeoutMs" | "fetch" | "onMetric";

export interface RunOptions extends Pick<Options<string>, Connection | "lastEventId"> {
  topic: string;
  /** `id:turn-3` is the run of that name. Default: `latest`. */
  run?: "latest" | "next" | "open" | `id:${string}`;
  /** Stops following. The run itself goes on. */
  signal?: AbortSignal;
}

/** `none`: no run was open. */
export type RunOutcome = "complete" | "cancelled" | "none";

/**
 * Its events' `data` is text. A loop over it ends only once it has had the whole run. Otherwise it throws a
 * `TidegateError`, whose reason is `aborted`, `gap`, or why the connection was given up. It can be read once.
 */
export interface Run extends AsyncIterable<ChannelEvent<string>> {
  /** Set once it has been read to its end. */
  readonly outcome?: RunOutcome;
  toStream(): ReadableStream<ChannelEvent<string>>;
  /** The topic's run after this one, with none missed in between. */
  next(): Run;
}

const OUTCOMES: Record<string, RunOutcome> = { complete: "complete", cancelled: "cancelled", "no-run": "none" };

/** React Native's signals have no such method, and no `reason`. */
function throwIfAborted(signal?: AbortSignal): void {
  if (signal?.aborted) throw signal.reason ?? Object.assign(new Error("Aborted"), { name: "AbortError" });
}

/** Connects when it is first read, and resumes by itself. */
export function followRun(url: string | URL, options: RunOptions): Run {
  const { topic, run = "latest", signal, ...connection } = options;
  const target = new URL(url, globalThis.document?.baseURI ?? globalThis.location?.href);
  target.searchParams.set("run", run);
  let outcome: RunOutcome | undefined;
  let endId: string | undefined;
  let stop: (() => void) | undefined;

  async function* read(): AsyncGenerator<ChannelEvent<string>, void> {
    throwIfAborted(signal);
    let gap: GapReason | undefined;
    const subscription = subscribe<string>(target, {
      ...connection,
      topics: [topic],
      parse: String,
      onGap: (reason) => (gap = reason),
      onControl: (name, _, position) => name === "close" && (endId = position),
      // The loop below throws it.
      onError: () => undefined,
    });
    stop = subscription.close;
    signal?.addEventListener("abort", stop);
    try {
      for await (const event of subscription) {
        if (gap) break;
        yield event;
      }
    } catch (error) {
      if (!gap && !(outcome = OUTCOMES[(error as TidegateError).reason])) throw error;
    } finally {
      signal?.removeEventListener("abort", stop);
    }
    if (gap) throw new TidegateError({ reason: "gap", message: `Part of the run may have been lost: ${gap}` });
    if (!outcome) throwIfAborted(signal);
  }

  const events = read();
  return {
    get outcome() {
      return outcome;
    },
    [Symbol.asyncIterator]: () => events,
    toStream: () =>
      new ReadableStream({
        async pull(controller) {
          const { done, value } = await events.next();
          if (done) controller.close();
          else controller.enqueue(value);
        },
        cancel: () => stop?.(),
      }),
    next: () => followRun(url, { ...options, run: "next", lastEventId: endId?.replace(/\.end$/, ".next") }),
  };
}
