// The transport of one attempt: a stream on a shared connection, or one of its own while sharing isn't to be had.
import { cutBy, type Attempt, type Ending } from "../attempt.js";
import { after, type Timer } from "../backoff.js";
import type { Block } from "../blocks.js";
import type { Options } from "../options.js";
import { interpret, stream } from "../stream.js";
import type { Exchange } from "./exchange.js";
import { newId, type Gateway, type Note, type Retry } from "./messages.js";
import { RELEASE_MS } from "./pool.js";

/** What lasts from one of a subscription's attempts to the next. */
export interface Subscriber {
  exchange: Exchange;
  gateway: Gateway;
  /** As `namespace/name`. */
  channel: string;
  options: Pick<Options, "fetch" | "streamRetryMs">;
  owner: string;
  /** Whether its last stream has yet to be ready. */
  unproven: boolean;
  retry?: Retry;
}

function pathOf(channel: string, { url, token }: Attempt): string {
  const query = new URLSearchParams(url.search);
  query.set("envelope", "json");
  if (token) query.set("token", token.trim());
  return `${channel}?${query}`;
}

/**
 * Whether a request of its own might pass where the shared one was refused. A replaced `fetch` may add `Authorization`,
 * which counts only there. And behind a proxy that changes `Host`, a gateway takes its own origin for a stranger's.
 */
const mayPassAlone = ({ options }: Subscriber, { url, token }: Attempt, { status }: Ending): boolean =>
  status === 401 ? !!options.fetch && !token : status === 403 && url.origin === globalThis.location?.origin;

/** Resolves when the attempt is over. */
export function carry(subscriber: Subscriber, attempt: Attempt): Promise<void> {
  const { exchange, gateway, owner, options } = subscriber;
  const aloneMs = options.streamRetryMs ?? 30_000;
  let trial = subscriber.unproven;
  subscriber.unproven = true;
  /** Its shared stream and its own. It has both while it tries to share again, and neither while the app is behind. */
  let id: string | undefined;
  let own: AbortController | undefined;
  let timer: Timer | undefined;

  function ready(): void {
    trial = subscriber.unproven = false;
    attempt.ready();
  }
  const take = interpret({ ...attempt, ready });

  function join(): void {
    leave();
    if (attempt.signal.aborted) return;
    // Waiting for the others is no silence of the gateway's.
    if (!own) attempt.watch(Infinity);
    exchange.listeners.set((id = newId()), hear);
    const [path, position] = [pathOf(subscriber.channel, attempt), attempt.position()];
    const { retry } = subscriber;
    exchange.send({ type: "join", gateway, id, owner, path, position, trial, retry, aloneMs, fetch: options.fetch });
  }

  function leave(): void {
    clearTimeout(timer);
    if (!id) return;
    exchange.listeners.delete(id);
    exchange.send({ type: "leave", gateway, id });
    id = undefined;
  }

  function hangUp(): void {
    own?.abort();
    own = undefined;
  }

  function goAlone(): void {
    leave();
    if (own) return;
    const { signal } = (own = new AbortController());
    const alone: Attempt = {
      ...attempt,
      signal,
      ready() {
        attempt.skewMs = alone.skewMs;
        ready();
      },
      end: (ending) => signal.aborted || attempt.end(ending),
    };
    stream(alone).catch((error?: Error) => alone.end(cutBy(error)));
  }

  function joinAfter(ms: number): void {
    leave();
    // With no position, a shared stream would start later than its own, and couldn't go on from it.
    timer = after(ms, () => (own && (!attempt.position() || attempt.full()) ? joinAfter(aloneMs) : join()));
  }

  function read(blocks: Block[]): void {
    hangUp();
    attempt.heard();
    attempt.watch(take(blocks));
    const drained = attempt.full(0);
    if (!drained || attempt.signal.aborted) return;
    // The connection can't wait for one subscription. So it leaves, and its backlog stays on the server.
    leave();
    attempt.watch(Infinity);
    void drained.then(join);
  }

  function fail(ending: Ending): void {
    if (mayPassAlone(subscriber, attempt, ending)) return goAlone();
    if (!own) return attempt.end(ending);
    // Its own stream may be what leaves no room.
    if (ending.reason === "rate-limited") hangUp();
    joinAfter(own ? aloneMs : RELEASE_MS);
  }

  function hear(note: Note): void {
    try {
      if (note.type === "blocks") {
        attempt.skewMs = note.skewMs;
        read(note.blocks);
      } else if (note.type === "sent") {
        if (!own) attempt.watch(take([]));
      } else if (note.type === "ended") {
        fail(note.ending);
      } else if (note.type === "alone") {
        goAlone();
        joinAfter(note.until - Date.now());
      } else {
        join();
      }
    } catch (error) {
      attempt.end(cutBy(error as Error));
    }
  }

  return new Promise((resolve) => {
    attempt.signal.addEventListener("abort", () => {
      leave();
      hangUp();
      resolve();
    });
    join();
  });
}
