// A backend's handle on one channel.
import { createHttp, type ChannelOptions } from "./http.js";
import { publish, type BatchEntry, type Receipt } from "./publish.js";
import { checkTopic, runPath, type RunEnd } from "./upload.js";
import { writeRun, type Content, type RunResult, type WriteOptions } from "./write.js";

interface Abortable {
  signal?: AbortSignal;
}

export interface RunList {
  /** Newest first. `id` is `null` for a run without a name, and `started` once retention has taken the start. */
  runs: { id: string | null; started: string | null; events: number; end: RunEnd | null }[];
  /** The option `before` for the next page, or `null` if nothing older is kept. */
  before: string | null;
}

/** Its functions need no `this`. Each repeats a request that fails, and rejects with a `TidegateError`. */
export interface Channel {
  /** Publishes one event. A string is sent as it is, and any other value as JSON. */
  publish: (topic: string, data: unknown, options?: Pick<BatchEntry, "event" | "key"> & Abortable) => Promise<Receipt>;
  /** Publishes up to 1,000 events and 8 MiB. */
  publishBatch: (entries: Iterable<BatchEntry>, options?: Abortable) => Promise<Receipt[]>;
  /** Pipes a source into a named run. It resolves only if the run is complete, or was cancelled. */
  writeRun: (topic: string, id: string, source: Content, options?: WriteOptions) => Promise<RunResult>;
  /** Stops a run, wherever its writer is, and also before it has started. */
  cancelRun: (topic: string, id: string, options?: Abortable) => Promise<void>;
  listRuns: (topic: string, options?: { limit?: number; before?: string | null } & Abortable) => Promise<RunList>;
}

/** Connects to nothing by itself, and needs no closing. */
export function channel(url: string | URL, options: ChannelOptions): Channel {
  const http = createHttp(url, options);
  return {
    async publish(topic, data, { event, key, signal } = {}) {
      const [receipt] = await publish(http, [{ topic: checkTopic(topic), data, event, key }], signal);
      return receipt as Receipt;
    },
    publishBatch: (entries, { signal } = {}) => publish(http, entries, signal),
    writeRun: (topic, id, source, options) => writeRun(http, { topic, id }, source, options),
    async cancelRun(topic, id, { signal } = {}) {
      const answer = await http({ method: "DELETE", path: runPath(id), query: { topic: checkTopic(topic) }, signal });
      if (answer.status !== 204) throw answer.error();
    },
    async listRuns(topic, { limit, before, signal } = {}) {
      const query = { topic: checkTopic(topic), limit, before };
      const { status, json, error } = await http({ method: "GET", path: "/runs", query, signal });
      if (status !== 200 || !Array.isArray(json.runs)) throw error();
      return json as unknown as RunList;
    },
  };
}
