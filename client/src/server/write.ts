// Writes one named run, from its start or from where an earlier worker stopped.
import type { Http } from "./http.js";
import { pipe, withParting } from "./pipe.js";
import { checkSource, discard, eventsOf, type RunSource } from "./source.js";
import { Upload } from "./upload.js";

type Eventually<T> = T | PromiseLike<T>;

/**
 * A function is called once the run has started. `signal` aborts when the run is cancelled or can't go on. `stored` is
 * how many events to leave out, which is 0 without `resume`.
 */
export type Content = Eventually<RunSource> | ((signal: AbortSignal, stored: number) => Eventually<RunSource>);

export interface WriteOptions {
  /** Ends the run as `aborted`, and rejects with the signal's reason. */
  signal?: AbortSignal;
  /** The source gives only the events that the run doesn't have yet. It must be a function. */
  resume?: boolean;
  /** How soon after this writer's death the run is aborted, if that is sooner than the channel's `idleTimeout`. */
  idleTimeoutMs?: number;
}

export interface RunResult {
  /** How many events the whole run has. */
  events: number;
  end: "complete" | "cancelled";
}

const isPromise = (value: unknown): boolean => typeof (value as PromiseLike<unknown> | null)?.then === "function";

export async function writeRun(
  http: Http,
  { topic, id }: { topic: string; id: string },
  content: Content,
  { signal, resume, idleTimeoutMs }: WriteOptions = {},
): Promise<RunResult> {
  let isRead = false;
  // A promise may fail while the run starts. That is reported when it is read.
  const given = typeof content === "function" ? undefined : Promise.resolve(content);
  given?.catch(() => undefined);
  try {
    if (resume && given) throw new TypeError("With resume, the source must be a function: (signal, stored) => …");
    if (given && !isPromise(content)) checkSource(content as RunSource);
    const upload = new Upload(http, { topic, id, idleTimeoutMs });
    const { events, end } = await withParting(upload, signal, async () => {
      const state = await upload.start();
      if (state.end === "cancelled" || (resume && state.end)) return state;
      const stored = (upload.offset = resume ? state.events : 0);
      async function* pieces(stop: AbortSignal): AsyncGenerator<string, void> {
        isRead = true;
        yield* eventsOf(await (typeof content === "function" ? content(stop, stored) : content), stop);
      }
      return pipe(upload, pieces, signal);
    });
    return { events, end: end === "cancelled" ? end : "complete" };
  } finally {
    if (given && !isRead) discard(given);
  }
}
