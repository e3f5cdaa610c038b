// Reads whatever an app gives as a run's content, and lets go of it when the run stops.
import { toData } from "./data.js";
import { EventStreamReader, frame } from "./event-stream.js";

/** Characters in one piece of text. */
const TEXT_PIECE = 16_384;

/**
 * A `Response`, and bytes, are read as an event stream. Any other item is one event: `{ event, data }` has a name, a
 * string is the data as it is, and another value becomes JSON.
 */
export type RunSource = Response | ReadableStream<unknown> | AsyncIterable<unknown> | (Iterable<unknown> & object);

interface Items {
  next(): IteratorResult<unknown> | Promise<{ done?: boolean; value?: unknown }>;
  release(): unknown;
}

// By shape, since an SDK or a framework may bring classes of its own.
const isResponse = (source: object): source is Response => "ok" in source && "body" in source;
const isStream = (source: object): source is ReadableStream<unknown> => "getReader" in source;

export function checkSource<T extends RunSource>(source: T): T {
  if (typeof source === "object" && source !== null) {
    if (isResponse(source) || isStream(source) || Symbol.asyncIterator in source || Symbol.iterator in source)
      return source;
  }
  throw new TypeError("A run's source is a Response, a ReadableStream, a Uint8Array or an iterable object");
}

/** An upstream may report its failure with a 2xx, in a body that would pass for an event stream with no events. */
function checkResponse({ ok, status, headers, body }: Response): void {
  if (!ok) throw new Error(`its answer was HTTP ${status}`);
  const type = headers.get("content-type");
  if (body && (type === null || /^text\/event-stream\s*(;|$)/i.test(type))) return;
  throw new Error(`its answer was HTTP ${status} with ${body ? type : "no body"}, in place of an event stream`);
}

function open(source: RunSource): Items {
  if (ArrayBuffer.isView(source)) return open([source]);
  if (isResponse(source)) return open(source.body ?? []);
  if (isStream(source)) {
    const reader = source.getReader();
    return { next: () => reader.read(), release: () => reader.cancel() };
  }
  const iterator = Symbol.asyncIterator in source ? source[Symbol.asyncIterator]() : source[Symbol.iterator]();
  return {
    next: () => iterator.next(),
    release() {
      // The iterator of a silent Node stream would put `return` off until the next chunk.
      (source as { destroy?: () => void }).destroy?.();
      return iterator.return?.();
    },
  };
}

/** A failure to let go is of no use to anybody, since the run has its end by then. */
const quietly = (run: () => unknown): void => void (async () => run())().catch(() => undefined);

/** Lets go of a source that won't be read. */
export const discard = (source: RunSource | PromiseLike<RunSource>): void =>
  quietly(async () => open(await source).release());

async function* itemsOf(source: RunSource, signal: AbortSignal): AsyncGenerator<unknown, void> {
  const items = open(checkSource(source));
  const release = (): void => quietly(items.release);
  if (signal.aborted) return release();
  signal.addEventListener("abort", release);
  if (isResponse(source)) checkResponse(source);
  for (let item; !signal.aborted && !(item = await items.next()).done;) yield item.value;
  signal.removeEventListener("abort", release);
}

function isNamed(item: unknown): item is { event: string | undefined; data: unknown } {
  if (typeof item !== "object" || item === null || Object.keys(item).sort().join() !== "data,event") return false;
  return ["string", "undefined"].includes(typeof (item as { event: unknown }).event);
}

/** Gives each event as it stands in a request's body. Aborting `signal` lets go of the source. */
export async function* eventsOf(source: RunSource, signal: AbortSignal): AsyncGenerator<string, void> {
  const reader = new EventStreamReader();
  for await (const item of itemsOf(source, signal)) {
    if (ArrayBuffer.isView(item)) for (const event of reader.read(item)) yield frame(event);
    else yield frame(isNamed(item) ? { event: item.event, data: toData(item.data) } : { data: toData(item) });
  }
  for (const event of reader.end()) yield frame(event);
}

/** Gives a stream's text in short pieces, none of which ends between the halves of a surrogate pair. */
export async function* textOf(source: ReadableStream<string>, signal: AbortSignal): AsyncGenerator<string, void> {
  let half = "";
  for await (const item of itemsOf(source, signal)) {
    if (typeof item !== "string") throw new TypeError("The stream must give strings");
    for (let start = 0; start < item.length; start += TEXT_PIECE) {
      const piece = half + item.slice(start, start + TEXT_PIECE);
      half = /[\ud800-\udbff]/.test(piece.slice(-1)) ? piece.slice(-1) : "";
      if (piece !== half) yield half ? piece.slice(0, -1) : piece;
    }
  }
  if (half) yield half;
}
