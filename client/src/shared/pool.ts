// Keeps one gateway's streams on as few connections as will hold them. `plan` decides, and this does it.
//
// A stream moves to a new connection from its position, and the old one feeds it until the new one does. What both bring
// is dropped by its subscription, as any repeat is. A connection is dropped once no stream needs it.
import type { Ending } from "../attempt.js";
import { after, backoffMs, type Timer } from "../backoff.js";
import type { Block } from "../blocks.js";
import type { Expect, Gateway, Join, Note } from "./messages.js";
import { batchesToOpen, dueAt, homeOf, lingers, type Connection, type Stream } from "./plan.js";
import { isEnding, readConnection, refusalIn, type Outcome } from "./wire.js";

/** How long a stream waits for the connection that it is moving to. */
const MOVE_MS = 5000;
/** How long a gateway is given to notice that a connection has gone. */
export const RELEASE_MS = 100;
/** Failed moves, after which a subscription that has closed matters more than that the others have no break. */
const MAX_FAILURES = 2;

interface Served extends Stream {
  tell(note: Note): void;
  /** The `retry:` that its next connection began with. */
  greeting?: Block;
}

interface Opened extends Connection {
  streams: Map<string, Served>;
  controller: AbortController;
  /** The channels whose streams it has in common with an older connection. */
  overlap: Set<string>;
}

export interface Pool {
  join(join: Join, tell: (note: Note) => void): void;
  leave(id: string): void;
  expect(expect: Expect): void;
  /** Makes a change that is due, ahead of a timer that is late. */
  nudge(): void;
  close(): void;
}

const channelOf = ({ path }: Stream): string => path.slice(0, path.indexOf("?"));

export function createPool(gateway: Gateway, gatherMs: number): Pool {
  const streams = new Map<string, Served>();
  const connections = new Set<Opened>();
  const expected = new Map<string, Expect>();
  let timer: Timer | undefined;
  /** Since when a change has been wanted. */
  let since: number | undefined;
  /** Moves that failed in a row, and the earliest time for the next. */
  let failures = 0;
  let moveAt = 0;
  let aloneUntil = 0;

  function forget(stream: Served): void {
    streams.delete(stream.id);
    stream.phase = "gone";
    stream.current = stream.next = undefined;
  }

  /** Drops the connections that nobody needs, and times the next change. That is never made in the middle of a tick. */
  function settle(byTimer = false): void {
    clearTimeout(timer);
    const all = [...streams.values()];
    for (const connection of connections) {
      if (all.some(({ current, next }) => current === connection || next === connection)) continue;
      connection.controller.abort();
      connections.delete(connection);
    }
    const now = Date.now();
    for (const [owner, { until }] of expected) if (until <= now) expected.delete(owner);
    const batches = batchesToOpen(all);
    if (!batches.length) {
      since = undefined;
      if (all.every(({ next }) => !next)) failures = 0;
      return;
    }
    since ??= now + gatherMs;
    const due = Math.max(dueAt(all, [...expected.values()], since, now), all.every(homeOf) ? moveAt : 0);
    if (due > now || !byTimer) {
      timer = after(Math.max(0, due - now), () => settle(true));
      return;
    }
    since = undefined;
    // A trial doesn't hurry a move that is backing off.
    batches.filter((batch) => now >= moveAt || !batch.every(homeOf)).forEach(open);
    settle();
  }

  function open(batch: Served[]): void {
    const connection: Opened = {
      openedAt: Date.now(),
      streams: new Map(batch.map((stream, index) => [`${index}`, stream])),
      controller: new AbortController(),
      overlap: new Set(batch.filter(homeOf).map(channelOf)),
    };
    connections.add(connection);
    for (const stream of batch) {
      // With no position, the new connection starts later than the old one, and couldn't go on from it.
      if (!stream.position) stream.current = undefined;
      stream.next = connection;
    }
    for (const stream of batch) if (!stream.current) stream.tell({ type: "sent" });
    const { signal } = connection.controller;
    const patience = after(MOVE_MS, () => {
      const stuck = batch.filter(({ current, next }) => current && next === connection);
      for (const stream of stuck) stream.next = undefined;
      if (stuck.length) putOffMove();
      settle();
    });
    const reading = readConnection(gateway, connection.streams, signal, (...run) => receive(connection, ...run));
    void reading.then((outcome) => {
      clearTimeout(patience);
      if (!signal.aborted) end(connection, outcome);
    });
  }

  function receive(connection: Opened, name: string, blocks: Block[], skewMs: number): void {
    const stream = connection.streams.get(name);
    if (!stream) return;
    const passed: Block[] = [];
    let changed = false;
    for (const block of blocks) {
      if (isEnding(block)) connection.streams.delete(name);
      if (stream.next === connection) {
        const refusal = refusalIn(block);
        if (refusal) return refuse(connection, stream, refusal);
        if (!block.data && !block.id) {
          stream.greeting = block;
          continue;
        }
        [stream.current, stream.next, changed] = [connection, undefined, true];
        if (stream.greeting) passed.push(stream.greeting);
      }
      if (stream.current !== connection) continue;
      passed.push(block);
      if (block.id) stream.position = block.id;
      if (block.event === "ready") [stream.phase, stream.trial] = ["live", false];
      // Its next connection started from a position that no longer holds.
      if (block.event === "gap") stream.next = undefined;
      if (isEnding(block)) forget(stream);
      changed ||= block.event === "ready" || block.event === "gap" || isEnding(block);
    }
    if (passed.length) stream.tell({ type: "blocks", blocks: passed, skewMs });
    if (changed) settle();
  }

  function refuse(connection: Opened, stream: Served, ending: Ending): void {
    stream.next = undefined;
    // The gateway names the limit. This one frees itself with time, so dropping the old connection wouldn't help.
    const tooOften = ending.message.includes("connectsPerMinute");
    if (tooOften && stream.current) moveAt = Date.now() + 500 + (ending.waitMs ?? 0);
    else if (!tooOften && ending.reason === "rate-limited" && connection.overlap.has(channelOf(stream))) dropOldFirst();
    else if (stream.current && !ending.status) putOffMove(ending.waitMs);
    else dismiss([stream], { type: "ended", ending });
    settle();
  }

  function end(connection: Opened, outcome: Outcome): void {
    const all = [...streams.values()];
    if (outcome === "unshared") {
      aloneUntil = Date.now() + Math.min(...all.map(({ aloneMs }) => aloneMs));
      dismiss(all, { type: "alone", until: aloneUntil });
    } else {
      const hit = all.filter(({ current, next }) => current === connection || next === connection);
      const wasMoving = hit.some(({ current, next }) => current && next === connection);
      for (const stream of hit) stream[stream.next === connection ? "next" : "current"] = undefined;
      const stranded = hit.filter((stream) => !homeOf(stream));
      if (wasMoving) putOffMove(outcome.waitMs);
      dismiss(stranded, { type: "ended", ending: outcome });
    }
    settle();
  }

  /** All are forgotten before any is told, since the app's code runs then. */
  function dismiss(some: Served[], note: Note): void {
    some.forEach(forget);
    for (const stream of some) stream.tell(note);
  }

  /** The streams that couldn't move stay on their old connection for now. */
  function putOffMove(waitMs = 0): void {
    const now = Date.now();
    if (now >= moveAt) failures++;
    moveAt = now + Math.max(waitMs, 500 + backoffMs(failures));
    if (failures >= MAX_FAILURES && [...connections].some(lingers)) dropOldFirst();
  }

  /** For when there is no room for two connections. A stream that is refused after this is told so. */
  function dropOldFirst(): void {
    for (const stream of streams.values()) stream.current = stream.next = undefined;
    since = Date.now() + RELEASE_MS;
  }

  return {
    join(join, tell) {
      expected.delete(join.owner);
      if (Date.now() < aloneUntil) return tell({ type: "alone", until: aloneUntil });
      streams.set(join.id, { ...join, tell, phase: "opening" });
      settle();
    },
    leave(id) {
      const stream = streams.get(id);
      if (!stream) return;
      if (stream.phase === "live") moveAt = 0;
      forget(stream);
      settle();
    },
    expect(expect) {
      expected.set(expect.owner, expect);
      settle();
    },
    nudge: () => settle(true),
    close() {
      streams.forEach(forget);
      settle();
    },
  };
}
