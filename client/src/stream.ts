// The streaming transport: reads an event stream into frames.
import { request, type Attempt } from "./attempt.js";
import { createSplitter, type Block } from "./blocks.js";
import type { GapReason } from "./event.js";
import type { Envelope } from "./source.js";

/** The data of a control event. Each has some of these fields. */
export interface Control {
  reason: string;
  heartbeatMs: number;
  retryMs: number;
}

/** Gives a function that tells the attempt what the next blocks mean, and then how long its stream may be silent. */
export function interpret(attempt: Attempt): (blocks: Block[]) => number {
  let patienceMs = attempt.options.openTimeoutMs ?? 5000;
  let gap: GapReason | undefined;

  function take({ event = "", data, id, retry }: Block): void {
    const body = data ? (JSON.parse(data) as Control | Envelope) : undefined;
    const envelope = body && "data" in body ? body : undefined;
    if (retry) attempt.retry(+retry);
    if (id) {
      attempt.frame({ id, gap, envelope });
      gap = undefined;
    } else if (envelope) {
      attempt.frame({ id: attempt.position() ?? "", envelope });
    }
    if (!data || envelope) return;
    attempt.control(event, data);
    const { reason, heartbeatMs, retryMs } = body as Control;
    if (event === "gap") {
      gap = reason as GapReason;
    } else if (event === "ready") {
      patienceMs = 2 * heartbeatMs;
      attempt.ready();
    } else if (event === "reconnect" || event === "close") {
      const message = `The gateway ended the stream: ${reason}`;
      attempt.end({ reason, message, waitMs: retryMs, final: event === "close" });
    }
  }

  return (blocks) => {
    blocks.forEach(take);
    return patienceMs;
  };
}

export async function stream(attempt: Attempt): Promise<void> {
  const take = interpret(attempt);
  const split = createSplitter();
  attempt.watch(take([]));
  const url = new URL(attempt.url);
  url.searchParams.set("envelope", "json");
  const reader = (await request(attempt, url, "text/event-stream"))?.body?.getReader();
  while (reader && !attempt.signal.aborted) {
    const { done, value } = await reader.read();
    if (done) break;
    attempt.heard();
    const patienceMs = take(split(value));
    // Not reading is no silence of the gateway's.
    attempt.watch(Infinity);
    await attempt.full();
    attempt.watch(patienceMs);
  }
  attempt.end({ reason: "network", message: "The stream ended" });
}
