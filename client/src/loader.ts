// Runs the app's `load` until it succeeds: one call at a time, so an old snapshot never lands on a newer one.
import { backoffMs, sleep } from "./backoff.js";
import { report } from "./error.js";
import type { GapReason } from "./event.js";
import type { Options } from "./options.js";

export interface Loader {
  /** Asks for a fresh load, which outdates one that is running. A gap stays its reason until a load succeeds. */
  need(gap?: GapReason): void;
  /** While off, nothing is started or retried. Turning it off aborts the running load. */
  enable(on: boolean): void;
  /** Whether the app's state is yet to be loaded. */
  owed(): boolean;
}

export function createLoader<T>(options: Options<T>, changed: (loading: boolean) => void): Loader {
  let owed: "start" | GapReason | undefined;
  let running: AbortController | undefined;
  let enabled = true;

  async function run(): Promise<void> {
    if (running || !owed || !enabled) return;
    for (let attempt = 1; owed && enabled; attempt++) {
      const { signal } = (running = new AbortController());
      changed(true);
      try {
        await options.load?.({ reason: owed, signal });
        if (!signal.aborted) owed = undefined;
      } catch (cause) {
        if (!signal.aborted) report(options, { reason: "load", message: `load failed: ${String(cause)}`, cause });
        await sleep(backoffMs(attempt, options.backoff), signal);
      }
    }
    running = undefined;
    changed(false);
  }

  return {
    need(gap) {
      owed = gap ?? owed ?? "start";
      running?.abort();
      void run();
    },
    enable(on) {
      enabled = on;
      if (on) void run();
      else running?.abort();
    },
    owed: () => !!owed,
  };
}
