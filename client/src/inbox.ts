// Holds a subscription's steps in order until the app can take them.
import { withFilter, type Parts, type Step } from "./cursor.js";
import { guard, report, TidegateError } from "./error.js";
import { matches, type Filter } from "./filter.js";
import { handOver, type Added } from "./handlers.js";
import { createLoader } from "./loader.js";
import type { ChannelEvent } from "./event.js";
import type { Handler, Options } from "./options.js";
import type { Sink } from "./source.js";
import type { Cause } from "./state.js";

/** Reading stops once this many characters wait. A step counts as at least `STEP_COST`. */
const MAX_WAITING = 4_000_000;
const STEP_COST = 400;
/** How many transient events are remembered. They have no id, and two connections that overlap both bring them. */
const REMEMBERED = 256;

export interface Inbox<T> extends Pick<Sink, "full"> {
  add(step?: Step): void;
  /** Drops the waiting events that `filter` doesn't ask for. */
  narrow(filter: Filter): void;
  on(name: string, handler: Handler<T>): () => void;
  iterate(): AsyncGenerator<ChannelEvent<T>, void>;
  /** With a cause, what is waiting is still handed over. With none the app has closed, and nothing is. */
  close(cause: Cause | null): void;
  reopen(): void;
}

const costOf = (step: Step): number => STEP_COST + (step.envelope?.data.length ?? 0);

/** `reached` is told where the app stands, as each step is handed over. */
export function createInbox<T>(
  options: Options<T>,
  reached: (parts: Parts) => void,
  loading: (loading: boolean) => void,
): Inbox<T> {
  const added: Added<T> = new Set();
  const transients: string[] = [];
  let queue: Step[] = [];
  let waiting = 0;
  let started = false;
  /** The app's `for await` loop, if it has one. */
  let loop: "idle" | "busy" | undefined;
  let closed: { cause: Cause | null } | undefined;
  let changed: Promise<void> | undefined;
  let announce: (() => void) | undefined;

  const hasHandlers = (): unknown => options.onEvent || options.on || added.size;
  const nextChange = (): Promise<void> => (changed ??= new Promise((resolve) => (announce = resolve)));
  const notify = (): void => {
    announce?.();
    changed = undefined;
  };
  const loader = createLoader(options, (busy) => {
    loading(busy);
    if (!busy) pump();
  });

  function tellGap({ gap }: Step): void {
    if (!gap) return;
    if (options.onGap) guard(() => options.onGap?.(gap));
    else if (!options.load) report(options, { reason: "gap", message: `Events may have been lost: ${gap}` });
  }

  /** Hands over steps up to the next event that parses, and gives that event. */
  function take(): ChannelEvent<T> | undefined {
    for (let step; !loader.owed() && closed?.cause !== null && (step = queue.shift());) {
      waiting -= costOf(step);
      tellGap(step);
      // Before the handlers run, since one of them may reload the page.
      reached(step.parts);
      const event = handOver(options, added, step);
      if (event) return event;
    }
    return undefined;
  }

  function pump(): void {
    // Until the app has a handler or a loop, events wait for one.
    if (!loop && hasHandlers()) while (take());
    notify();
  }

  /** A transient event is for an app that can take it now, and hasn't had it. */
  function wantsTransient({ envelope }: Step): boolean {
    const text = JSON.stringify(envelope);
    if (loader.owed() || (loop ? loop === "busy" : !hasHandlers()) || transients.includes(text)) return false;
    if (transients.push(text) > REMEMBERED) transients.shift();
    return true;
  }

  async function until(most: number): Promise<void> {
    while (waiting > most) await nextChange();
  }

  return {
    full: (most = MAX_WAITING) => (waiting > MAX_WAITING ? until(most) : undefined),
    add(step) {
      if (!step || (step.envelope?.transient && !wantsTransient(step))) return;
      const { gap, fixed } = step;
      const loads = options.load && (gap || fixed || !started);
      started = true;
      if (loads && gap) {
        // Changes from before a gap would undo part of the snapshot that follows it.
        queue = [];
        waiting = 0;
      }
      // Before the app's code runs, since it may change the topics.
      queue.push(loads ? { ...step, gap: undefined } : step);
      waiting += costOf(step);
      if (loads) {
        loader.need(gap);
        tellGap(step);
      }
      pump();
    },
    narrow(filter) {
      for (const step of queue) {
        step.parts = withFilter(step.parts, filter);
        if (!step.envelope || matches(filter, step.envelope.topic, step.envelope.event)) continue;
        waiting -= step.envelope.data.length;
        step.envelope = undefined;
      }
    },
    on(name, handler) {
      const entry: [string, Handler<T>] = [name, handler];
      added.add(entry);
      // Later, so that handlers added together all see what was waiting.
      queueMicrotask(pump);
      return () => void added.delete(entry);
    },
    async *iterate() {
      try {
        for (;;) {
          loop = "busy";
          const event = take();
          notify();
          if (event) yield event;
          else if (closed?.cause) throw new TidegateError(closed.cause);
          else if (closed) return;
          else {
            loop = "idle";
            await nextChange();
          }
        }
      } finally {
        loop = undefined;
      }
    },
    close(cause) {
      closed = { cause };
      loader.enable(false);
      notify();
    },
    reopen() {
      closed = undefined;
      loader.enable(true);
      queueMicrotask(pump);
    },
  };
}
