// Finds the tab that has the multiplexer for all of a user's tabs. The one with the Web Lock leads.
//
// Each tab keeps its own positions. Under a new leader its streams join again from there, so nothing is handed over.
import { after, type Timer } from "../backoff.js";
import { linkHere, type Link, type Listener } from "./exchange.js";
import { createGuests, type Call, type Delivery, type Guests } from "./guests.js";
import { newId, type Expect, type Request } from "./messages.js";
import { createMultiplexer, type Multiplexer } from "./multiplexer.js";

const TICK_MS = 1000;
/** Ticks without a word, though asked, after which the leader is taken to hang. */
const HUNG_TICKS = 4;
/** Long enough for every tab to answer a new leader. */
const GATHER_MS = 30;
/** A tab calls the leader each tick, and also whenever it has read this many characters. */
const REPORT_EVERY = 500_000;
/** A hidden leader's timers fire once a second, but messages reach it at once. So a tab calls it often after a request. */
const NUDGE_MS = 35;
const NUDGES = 30;

/** A term is a leader's time in office. A later one has a greater number. */
type Broadcast = { type: "leading"; term: number } | ({ type: "call" } & Call);

type Role =
  | { is: "starting" | "following" | "closed" }
  | { is: "leading"; multiplexer: Multiplexer; guests: Guests }
  | { is: "apart"; link: Link };

export function linkTabs(user: string, listener: Listener): Link {
  // The number changes with the messages, so that tabs of two releases keep apart.
  const name = `tidegate shared 1 ${user}`;
  const tab = `${name} ${newId()}`;
  const [everyone, mine] = [new BroadcastChannel(name), new BroadcastChannel(tab)];
  /** What a new leader must be told again. */
  const expects = new Map<string, Expect>();
  let role: Role = { is: "starting" };
  let term = 0;
  let quietTicks = 0;
  /** In this term: calls made, characters read, and how many of those the leader knows of. */
  let [count, read, reported] = [0, 0, 0];
  let claim: AbortController | undefined;
  let releaseTab: (() => void) | undefined;
  let nudging: Timer | undefined;

  const post = (message: Broadcast): void => everyone.postMessage(message);
  const call = (request?: Request): void =>
    post({ type: "call", term, tab, count: ++count, read: (reported = read), request });

  function become(next: Role): void {
    const last = role;
    role = next;
    if (last.is === "apart") last.link.close();
    if (last.is !== "leading") return;
    last.multiplexer.close();
    last.guests.close();
  }

  function send(request: Request): void {
    if (request.type === "join") expects.delete(request.owner);
    else if (request.type === "expect" && request.until) expects.set(request.owner, request);
    else if (request.type === "expect") expects.delete(request.owner);
    if (role.is === "leading") role.multiplexer.take(request, listener);
    else if (role.is === "apart") role.link.send(request);
    else if (role.is === "following" && term) callAndNudge(request, NUDGES);
  }

  function callAndNudge(request: Request | undefined, times: number): void {
    clearTimeout(nudging);
    if (role.is !== "following") return;
    call(request);
    if (times) nudging = after(NUDGE_MS, () => callAndNudge(undefined, times - 1));
  }

  function rejoin(): void {
    [...expects.values()].forEach(send);
    listener({ type: "rejoin" });
  }

  function lead(): void {
    term = Math.max(term + 1, Date.now()) + Math.random();
    const multiplexer = createMultiplexer(GATHER_MS);
    become({ is: "leading", multiplexer, guests: createGuests(multiplexer) });
    post({ type: "leading", term });
    rejoin();
  }

  function seekLock(steal: boolean): void {
    claim?.abort();
    const { signal } = (claim = new AbortController());
    quietTicks = 0;
    become({ is: "following" });
    call();
    navigator.locks
      .request(name, steal ? { steal } : { signal }, async () => {
        if (signal.aborted) return;
        lead();
        await new Promise((release) => (signal.onabort = release));
      })
      // It was stolen.
      .catch(() => !signal.aborted && role.is === "leading" && seekLock(false));
  }

  function hearLeader(theirs: number): void {
    if (theirs <= term) return;
    term = theirs;
    quietTicks = count = read = reported = 0;
    // The lock decides. If this tab has lost it, it is about to be told.
    if (role.is === "leading") lead();
    else rejoin();
  }

  everyone.onmessage = ({ data: message }: MessageEvent<Broadcast>) => {
    if (role.is !== "following" && role.is !== "leading") return;
    if (message.type === "leading") return hearLeader(message.term);
    if (role.is !== "leading") return;
    if (message.term === term) role.guests.take(message);
    else post({ type: "leading", term });
  };
  mine.onmessage = ({ data: { term: theirs, start, end, note, id } }: MessageEvent<Delivery>) => {
    if (theirs !== term || role.is !== "following") return;
    quietTicks = 0;
    const missed = start !== read;
    read = end;
    if (read - reported >= REPORT_EVERY) call();
    if (missed) rejoin();
    else if (note) listener(note, id);
  };
  const ticker = setInterval(() => {
    if (role.is !== "following") return;
    if (++quietTicks >= HUNG_TICKS) seekLock(true);
    else call();
  }, TICK_MS);

  // The leader waits for this lock to learn that the tab has gone, so the tab takes it before it says anything.
  navigator.locks
    .request(tab, async () => {
      if (role.is === "closed") return;
      seekLock(false);
      await new Promise<void>((release) => (releaseTab = release));
    })
    .catch(() => {
      // This page may not have locks.
      if (role.is === "closed") return;
      become({ is: "apart", link: linkHere(listener) });
      rejoin();
    });

  return {
    send,
    close() {
      become({ is: "closed" });
      clearInterval(ticker);
      clearTimeout(nudging);
      claim?.abort();
      releaseTab?.();
      everyone.close();
      mine.close();
    },
  };
}
