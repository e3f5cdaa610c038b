// Hands each request to the pool of its gateway.
import type { Note, Request } from "./messages.js";
import { createPool, type Pool } from "./pool.js";

export interface Multiplexer {
  /** The notes of a stream that joins go to `tell`. */
  take(request: Request, tell: (note: Note, id: string) => void): void;
  nudge(): void;
  close(): void;
}

export function createMultiplexer(gatherMs: number): Multiplexer {
  const pools = new Map<string, Pool>();
  return {
    take(request, tell) {
      const { gateway } = request;
      const key = `${gateway.withCredentials} ${gateway.url}`;
      const pool = pools.get(key) ?? createPool(gateway, gatherMs);
      pools.set(key, pool);
      if (request.type === "join") pool.join(request, (note) => tell(note, request.id));
      else if (request.type === "leave") pool.leave(request.id);
      else pool.expect(request);
    },
    nudge: () => pools.forEach((pool) => pool.nudge()),
    close: () => pools.forEach((pool) => pool.close()),
  };
}
