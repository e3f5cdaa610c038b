// Decides which connections to open for a gateway's streams, and when. Nothing here does I/O.
import type { Expect, Join, Retry } from "./messages.js";

const MAX_STREAMS = 32;
const MAX_BODY = 128 * 1024;
/** What a stream adds to the body beside its path: a name, a position and punctuation. */
const OVERHEAD = 200;
/** How long a connection that is still opening holds up the next. A snapshot that is cut goes on as plain history. */
const OPENING_MS = 500;
/** Subscriptions that ended within this time of each other ended for one cause. */
const TOGETHER_MS = 500;
/** How long a change waits at most for subscriptions that are getting their tokens. */
const MAX_GATHER_MS = 500;

export interface Connection {
  openedAt: number;
  /** By name, the streams that the gateway hasn't ended. Some may have left, or moved to a newer connection. */
  streams: Map<string, Stream>;
}

export interface Stream extends Join {
  phase: "opening" | "live" | "gone";
  /** The connection whose blocks it gets. */
  current?: Connection;
  /** The connection that takes over with its first block. */
  next?: Connection;
}

export const homeOf = (stream?: Stream): Connection | undefined => stream?.next ?? stream?.current;

/** Whether the gateway still serves a stream that has left. */
export const lingers = ({ streams }: Connection): boolean =>
  [...streams.values()].some(({ phase }) => phase === "gone");

function pack<S extends Stream>(streams: S[]): S[][] {
  const batches: S[][] = [];
  let size = 0;
  for (const stream of streams) {
    const batch = batches.at(-1);
    const own = stream.path.length + OVERHEAD;
    if (batch && batch.length < MAX_STREAMS && (size += own) <= MAX_BODY) {
      batch.push(stream);
    } else {
      batches.push([stream]);
      size = own;
    }
  }
  return batches;
}

/** Whether `connection` carries nothing but some of `streams`, and trials. */
const carriesOnly = (connection: Connection | undefined, streams: Stream[]): boolean =>
  !!connection &&
  [...connection.streams.values()].every((one) => homeOf(one) === connection && (one.trial || streams.includes(one)));

/** The streams of each connection to open. None, if those that are open will do. */
export function batchesToOpen<S extends Stream>(streams: S[]): S[][] {
  // A stream whose JWT is being renewed stays where it is, until its successor takes over.
  const regular = [...new Map(streams.filter(({ trial }) => !trial).map((one) => [one.owner, one])).values()];
  const batches = pack(regular);
  const homes = [...new Set(regular.map(homeOf))];
  const settled = homes.length <= batches.length && homes.every((home) => carriesOnly(home, regular));
  const isOpen = (batch: S[]): boolean =>
    batch.every((one) => homeOf(one) === homeOf(batch[0])) && carriesOnly(homeOf(batch[0]), batch);
  const trials = pack(streams.filter((one) => one.trial && !homeOf(one)));
  return [...(settled ? [] : batches.filter((batch) => !isOpen(batch))), ...trials];
}

/** Whether a stream that has backed off waits for one that is expected. The wait grows as the backoff does. */
const waitsFor = (own: Retry | undefined, { retry, from }: Expect): boolean =>
  !!own &&
  own.attempt === retry?.attempt &&
  Math.abs(own.since - retry.since) <= TOGETHER_MS &&
  from - own.since <= Math.min(5000 * 2 ** own.attempt, 35_000);

/** When to make a change that has been wanted `since`, so that those which belong with it are made too. */
export function dueAt(streams: Stream[], expected: Expect[], since: number, now: number): number {
  const waiting = streams.filter((one) => !homeOf(one));
  const leaving = streams.some(({ current }) => current && lingers(current));
  const opening = streams.map((one) => {
    const home = homeOf(one);
    return home && !one.trial && (one.next || one.phase === "opening") ? home.openedAt + OPENING_MS : 0;
  });
  const coming = expected.map((other) => {
    if (!leaving && waiting.length && waiting.every(({ retry }) => waitsFor(retry, other))) return other.until;
    return other.from <= now ? Math.min(other.until, since + MAX_GATHER_MS) : 0;
  });
  return Math.max(since, ...opening, ...coming);
}
