// What the leading tab does for the others: it passes their requests to its multiplexer, and their notes back.
//
// A browser may drop the messages of a tab that isn't running. So both ways are counted, and a tab that finds a hole
// joins again from its own positions.
import type { Leave, Note, Request } from "./messages.js";
import type { Multiplexer } from "./multiplexer.js";

/** Characters that may be on their way to a tab. One that hangs is sent no more. */
const MAX_UNREAD = 8_000_000;

/** From a tab to the leader. With no request, it asks for a sign of life, and for any change that is due. */
export interface Call {
  term: number;
  /** The name of the tab's BroadcastChannel, and of a lock that it holds for as long as it lives. */
  tab: string;
  /** Counts the tab's calls in this term, from 1. */
  count: number;
  /** The `end` of the last delivery that it has read. */
  read: number;
  request?: Request;
}

/** From the leader to one tab. With no note, it is a sign of life. */
export interface Delivery {
  term: number;
  /** Where it lies in all that the tab has been sent in this term, in characters. */
  start: number;
  end: number;
  note?: Note;
  id?: string;
}

export interface Guests {
  take(call: Call): void;
  close(): void;
}

const sizeOf = (note?: Note): number =>
  note?.type === "blocks" ? note.blocks.reduce((sum, { data = "" }) => sum + data.length + 100, 1) : 1;

function admit(multiplexer: Multiplexer, { term, tab }: Call, gone: () => void): Guests {
  const channel = new BroadcastChannel(tab);
  const watching = new AbortController();
  /** By stream, what ends it. */
  const leaves = new Map<string, Leave>();
  let [calls, sent, read] = [0, 0, 0];

  function deliver(note?: Note, id?: string): void {
    channel.postMessage({ term, start: sent, end: (sent += sizeOf(note)), note, id } satisfies Delivery);
  }

  function dropStreams(): void {
    for (const leave of leaves.values()) multiplexer.take(leave, () => undefined);
    leaves.clear();
  }

  /** Leaves a hole for the tab to find. */
  function startOver(): void {
    dropStreams();
    sent++;
    deliver();
  }

  function tell(note: Note, id: string): void {
    if (!leaves.has(id)) return;
    if (sent - read > MAX_UNREAD) startOver();
    else deliver(note, id);
  }

  // A tab that crashes says nothing, but its lock is released.
  navigator.locks.request(tab, { signal: watching.signal }, gone).catch(() => undefined);
  return {
    take({ count, request, ...call }) {
      const missed = count !== calls + 1;
      [calls, read] = [count, call.read];
      if (missed) return startOver();
      if (!request) {
        multiplexer.nudge();
        return deliver();
      }
      if (request.type === "join") leaves.set(request.id, { type: "leave", gateway: request.gateway, id: request.id });
      else if (request.type === "leave") leaves.delete(request.id);
      multiplexer.take(request, tell);
    },
    close() {
      dropStreams();
      watching.abort();
      channel.close();
    },
  };
}

export function createGuests(multiplexer: Multiplexer): Guests {
  const guests = new Map<string, Guests>();
  function evict(tab: string): void {
    guests.get(tab)?.close();
    guests.delete(tab);
  }
  return {
    take(call) {
      const guest = guests.get(call.tab) ?? admit(multiplexer, call, () => evict(call.tab));
      guests.set(call.tab, guest);
      guest.take(call);
    },
    close: () => [...guests.keys()].forEach(evict),
  };
}
