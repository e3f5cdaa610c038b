// Moves a source's pieces into a run that has started, and ends the run as the source ends.
import { after, sleep } from "../backoff.js";
import { TidegateError } from "../index.js";
import { describe } from "./http.js";
import { Outbox } from "./outbox.js";
import type { RunState, Upload } from "./upload.js";

/** The least time between two requests with events, unless a body is full or the run ends. */
const PACE_MS = 50;
/** After this long without events, an empty request keeps the run alive and learns of a Stop. */
const ASK_MS = 1000;
/** How long a writer that is leaving tries to end its run. */
const PARTING_MS = 2000;
/** After these the run isn't ours to end, or the gateway is out of reach and a later worker may go on. */
const HANDS_OFF = ["aborted", "differs", "ended", "expired", "gave-up", "short", "taken-over", "topic-busy"];

/** Aborting `stop` must let go of the source. */
export type Pieces = (stop: AbortSignal) => AsyncIterable<string>;

async function fill(outbox: Outbox, pieces: Pieces, stop: AbortSignal): Promise<void> {
  try {
    let rested = performance.now();
    for await (const piece of pieces(stop)) {
      await outbox.put(piece);
      if (outbox.closed) return;
      if (performance.now() - rested < PACE_MS) continue;
      // A source that computes and never waits would keep timers and sockets from running.
      await sleep(0, stop);
      rested = performance.now();
    }
    outbox.close();
  } catch (cause) {
    const message = `The run's source failed: ${describe(cause)}`;
    outbox.close({ error: new TidegateError({ reason: "source", message, cause }) });
  }
}

/** Returns once the run has an end. */
async function drain(outbox: Outbox, upload: Upload): Promise<RunState> {
  let [lastRequest, lastEvents] = [performance.now(), -Infinity];
  for (;;) {
    await outbox.wait(lastRequest + ASK_MS - performance.now(), () => !outbox.isEmpty);
    const earlyMs = lastEvents + PACE_MS - performance.now();
    if (earlyMs > 0) await outbox.wait(earlyMs, () => outbox.hasFullBody);
    const pieces = outbox.take();
    const closed = outbox.isEmpty ? outbox.closed : undefined;
    lastRequest = performance.now();
    if (pieces.length) lastEvents = lastRequest;
    const state = await upload.send(pieces, { end: closed && (closed.failure ? "aborted" : "complete") });
    if (closed || state.end === "cancelled") return state;
  }
}

export async function abortRun(upload: Upload): Promise<void> {
  const timer = after(PARTING_MS, () => upload.abandon());
  // If this fails too, the gateway aborts the run once it has been idle.
  await upload.send([], { end: "aborted" }).catch(() => undefined);
  clearTimeout(timer);
}

/** Runs `work`, and cuts its requests short once `signal` has been aborted for a while. */
export async function withParting<T>(upload: Upload, signal: AbortSignal | undefined, work: () => Promise<T>) {
  signal?.throwIfAborted();
  let timer: ReturnType<typeof after> | undefined;
  const part = (): void => void (timer = after(PARTING_MS, () => upload.abandon(signal?.reason)));
  signal?.addEventListener("abort", part);
  try {
    return await work();
  } finally {
    clearTimeout(timer);
    signal?.removeEventListener("abort", part);
  }
}

/** Gives the state of a run that is complete or cancelled, and throws for any other. */
export async function pipe(upload: Upload, pieces: Pieces, signal?: AbortSignal): Promise<RunState> {
  const [outbox, stop] = [new Outbox(), new AbortController()];
  const leave = (error: unknown): void => {
    outbox.close({ error });
    stop.abort(error);
  };
  const interrupt = (): void => leave(signal?.reason);
  signal?.addEventListener("abort", interrupt);
  if (signal?.aborted) interrupt();
  else void fill(outbox, pieces, stop.signal);
  try {
    const state = await drain(outbox, upload);
    if (state.end === "aborted") throw outbox.closed?.failure?.error;
    if (state.end === "cancelled") leave(new DOMException("The run was cancelled", "AbortError"));
    return state;
  } catch (error) {
    const failure = outbox.closed?.failure;
    leave(error);
    if (error !== failure?.error && !HANDS_OFF.includes((error as TidegateError).reason)) await abortRun(upload);
    throw failure ? failure.error : error;
  } finally {
    signal?.removeEventListener("abort", interrupt);
  }
}
