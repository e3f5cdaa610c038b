// Connects a page's subscriptions to a multiplexer, for as long as it has any.
import type { Note, Request } from "./messages.js";
import { createMultiplexer } from "./multiplexer.js";

/** The way to a multiplexer, in this tab or in another. */
export interface Link {
  send(request: Request): void;
  close(): void;
}

/** A note with no id is for every stream. */
export type Listener = (note: Note, id?: string) => void;

export interface Exchange {
  /** Keeps the link open until the function that it gives is called. */
  hold(): () => void;
  send(request: Request): void;
  /** By stream. */
  listeners: Map<string, (note: Note) => void>;
}

/** Longer than a tick, so that what one render or one handler changes is gathered. */
const GATHER_MS = 10;

export function linkHere(listener: Listener): Link {
  const multiplexer = createMultiplexer(GATHER_MS);
  return { send: (request) => multiplexer.take(request, listener), close: multiplexer.close };
}

export function createExchange(openLink: (listener: Listener) => Link): Exchange {
  const listeners: Exchange["listeners"] = new Map();
  let link: Link | undefined;
  let holders = 0;

  const listener: Listener = (note, id) => {
    for (const each of id ? [id] : [...listeners.keys()]) listeners.get(each)?.(note);
  };
  const closeIfUnused = (): void => {
    if (holders) return;
    link?.close();
    link = undefined;
  };

  return {
    hold() {
      holders++;
      link ??= openLink(listener);
      return () => {
        holders--;
        // A subscription that changes its topics is back within the tick.
        queueMicrotask(closeIfUnused);
      };
    },
    send: (request) => link?.send(request),
    listeners,
  };
}
