// The polling transport, for where a proxy buffers streams, and the probe that finds the way back.
import { request, type Attempt, type Transport } from "./attempt.js";
import { after, sleep } from "./backoff.js";
import type { GapReason } from "./event.js";
import type { Options } from "./options.js";
import type { Envelope } from "./source.js";

const LIMIT = 1000;
/** Under the 30 s after which many proxies give up. */
const WAIT_S = 20;
const ANSWER_MS = 15_000;
/** A busy channel is polled once a second, unless there is a backlog. */
const PACE_MS = 1000;
/** The gateway cuts a page short by its bytes too, so an answer of this many characters is taken for a backlog. */
const BACKLOG = 50_000;

interface Page {
  events: (Envelope & { id: string })[];
  lastEventId: string;
  gap: { reason: GapReason } | null;
  end?: { reason: string };
}

/** The one transport to use, if the app has chosen one or its `fetch` can't stream, as React Native's can't. */
export function onlyTransport({ transport, fetch }: Pick<Options, "transport" | "fetch">): Options["transport"] {
  // React Native's is whatwg-fetch, which marks itself. Of another replacement, only trying can tell.
  const streams = fetch ? !("polyfill" in fetch) : "body" in Response.prototype;
  return transport ?? (streams && "TextDecoder" in globalThis ? undefined : "poll");
}

export async function poll(attempt: Attempt): Promise<void> {
  // The first poll doesn't wait, so that the state says at once whether polling works.
  for (let wait = 0; !attempt.signal.aborted; wait = WAIT_S) {
    const began = Date.now();
    const url = new URL(attempt.url);
    url.pathname += "/events";
    url.searchParams.set("limit", `${LIMIT}`);
    url.searchParams.set("wait", `${wait}s`);
    attempt.watch(wait * 1000 + ANSWER_MS);
    const response = await request(attempt, url, "application/json");
    if (!response) return;
    const text = await response.text();
    const page = JSON.parse(text) as Page;

    attempt.heard();
    let gap = page.gap?.reason;
    for (const envelope of page.events) {
      attempt.frame({ id: envelope.id, gap, envelope });
      gap = undefined;
    }
    attempt.frame({ id: page.lastEventId, gap });
    if (page.end) {
      attempt.control("close", JSON.stringify(page.end));
      return attempt.end({ ...page.end, message: `The gateway ended the stream: ${page.end.reason}`, final: true });
    }
    // A change of topics is done at `ready`, so the backlog must come first, as it does on a stream.
    if (text.length < BACKLOG || !attempt.changing()) attempt.ready();

    attempt.watch(Infinity);
    await attempt.full();
    if (wait && text.length < BACKLOG) await sleep(Math.min(PACE_MS, began + PACE_MS - Date.now()), attempt.signal);
  }
}

/** Opens a throwaway stream now and then, beside the polls, and calls `ready` when one gets through. */
export async function probe(attempt: Attempt, stream: Transport, everyMs: number, ready: () => void): Promise<void> {
  const { signal } = attempt;
  const ignore = (): undefined => undefined;
  for (;;) {
    await sleep(everyMs, signal);
    if (signal.aborted) return;
    const trial = new AbortController();
    const end = (): void => trial.abort();
    const timer = after(attempt.options.openTimeoutMs ?? 5000, end);
    signal.addEventListener("abort", end);
    const deaf = { frame: ignore, full: ignore, watch: ignore, heard: ignore, retry: ignore, control: ignore };
    await stream({ ...attempt, ...deaf, signal: trial.signal, end, ready }).catch(end);
    clearTimeout(timer);
    signal.removeEventListener("abort", end);
  }
}
